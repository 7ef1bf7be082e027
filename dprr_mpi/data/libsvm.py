"""Streams LIBSVM text through the compiled parser."""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dprr_mpi.arrays import Array, Ints
from dprr_mpi.data import streams
from dprr_mpi.data.rows import Rows
from dprr_mpi.data.source import Block, Needs, Source
from dprr_mpi.errors import InputError
from dprr_mpi.kernels.libsvm import Fault, Parser
from dprr_mpi.settings import FileSettings

BLOCK_BYTES = 2**18  # text and parsed entries together stay in the L2 cache
LONGEST_LINE = 2**26

_NOT_FINITE = re.compile(r"(?i)(\d+:)?[-+]?(nan|inf|infinity|[\d.]+e\+?\d{3,})")
_WORD = re.compile(r"[^\W\d][^:,;]*")


class LibsvmSource(Source):
    """Rows of `label index:value ...`. The first row decides whether labels are numbers, words
    or absent. Indices come out as written; the loader takes off the base."""

    def __init__(self, path: Path, settings: FileSettings, needs: Needs) -> None:
        super().__init__(str(path))
        self._path, self._settings, self._needs = path, settings, needs
        self._parser = Parser(settings.max_features)
        self._words = False
        self._text, self._line = memoryview(b""), 1

    def blocks(self) -> Iterator[Block]:
        self._line, first = 1, True
        for text in self._whole_lines():
            self._text = text
            self._parser.load(text)
            if self._parser.rows:
                if first:
                    self._judge_first_label()
                first = False
                yield Block(self._parser.rows, self._rows, self._labels)
            self._line += self._parser.lines

    def _whole_lines(self) -> Iterator[memoryview]:
        """Each block lives in one buffer, which the next overwrites."""
        buffer, filled, mark = bytearray(BLOCK_BYTES), 0, codecs.BOM_UTF8
        with streams.open_utf8(self._path, self._settings.encoding) as read_into:
            while count := read_into(memoryview(buffer)[filled:]):
                filled += count
                end = buffer.rfind(b"\n", 0, filled) + 1
                # A last carriage return waits, as a newline may follow it.
                end = max(end, buffer.rfind(b"\r", end, filled - 1) + 1)
                if end:
                    yield _with_newlines(buffer, len(mark) * buffer.startswith(mark), end)
                    buffer[: filled - end], filled, mark = buffer[end:filled], filled - end, b""
                elif filled >= LONGEST_LINE:
                    limit = f"{LONGEST_LINE >> 20} MiB"
                    raise InputError(
                        f"{self.name}, line {self._line}: longer than the limit of {limit}"
                    )
                elif filled == len(buffer):
                    buffer = buffer * 2
        last = buffer[:filled].removeprefix(mark).rstrip(b"\x1a") + b"\n"
        yield _with_newlines(last, 0, len(last))

    def _token(self, offset: int) -> str:
        return streams.repair(self._parser.token(offset).decode(errors="surrogateescape"))

    def _refuse(self, offset: int, problem: str) -> InputError:
        line = self._line + bytes(self._text[:offset]).count(b"\n")
        return InputError(f"{self.name}, line {line}: {problem}")

    def _bad_token(self, offset: int, wanted: str) -> InputError:
        token = self._token(offset)
        if _NOT_FINITE.fullmatch(token):
            return self._refuse(offset, f"{token!r} is not finite; NaN and infinity are refused")
        hint = "; if this is a table, pass --format csv" * (":" not in token)
        return self._refuse(offset, f"malformed token {token[:40]!r}: expected {wanted}{hint}")

    def _judge_first_label(self) -> None:
        token = self._token(self._parser.offset(0))
        self.labelled = not (":" in token and self._needs.optional_labels)
        self._words = _is_word(token) and not self._needs.numeric_labels

    def _labels(self, picks: Ints) -> Array:
        if self._words:
            offsets = [self._parser.offset(row) for row in picks.tolist()]
            words = [self._token(offset) for offset in offsets]
            for word in dict.fromkeys(words):
                if not _is_word(word):
                    wanted = "a word for a label, as in the first row"
                    raise self._bad_token(offsets[words.index(word)], wanted)
            return np.array(words, dtype=str)
        labels = self._parser.labels(picks)
        if np.isnan(labels).any():
            row = int(picks[np.isnan(labels).argmax()])
            raise self._bad_token(self._parser.offset(row), "a number for a label")
        return labels

    def _rows(self, picks: Ints) -> Rows:
        try:
            indptr, indices, values, highest = self._parser.entries(picks, self.labelled)
        except Fault as fault:
            kind, offset, index = fault.args
            if kind == "repeated":
                raise self._refuse(offset, f"index {index} is repeated") from None
            if kind == "too large":
                raise self._refuse(
                    offset,
                    f"the index in {self._token(offset)[:40]!r} is above the limit of "
                    f"{self._settings.max_features}; --max-features raises it",
                ) from None
            raise self._bad_token(offset, "index:value") from None
        self.has_index_zero = self._parser.lowest == 0
        return Rows(len(picks), highest + 1, indptr, indices, values)


def _is_word(token: str) -> bool:
    return bool(_WORD.fullmatch(token)) and not _NOT_FINITE.fullmatch(token)


def _with_newlines(text: bytearray, start: int, end: int) -> memoryview:
    if text.find(b"\r", start, end) < 0:
        return memoryview(text)[start:end]
    return memoryview(text[start:end].replace(b"\r\n", b"\n").replace(b"\r", b"\n"))
