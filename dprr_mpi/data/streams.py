"""Opens files whatever their compression and text encoding."""

import codecs
import importlib
import io
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, cast

from dprr_mpi.errors import InputError

_COMPRESSION = {rb"\x1f\x8b": "gzip", rb"BZh\d1AY&SY": "bz2", rb"\xfd7zXZ\x00": "lzma"}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def require_file(path: Path) -> None:
    if not path.exists():
        raise InputError(f"{path}: no such file")
    if not path.is_file():
        raise InputError(f"{path}: not a regular file (a folder or a pipe cannot be read as data)")


@contextmanager
def open_binary(path: Path) -> Iterator[IO[bytes]]:
    """Open a plain, gzip, bzip2 or xz file, told apart by content."""
    require_file(path)
    try:
        with path.open("rb") as raw:
            start = raw.peek(10)
            for magic, module in _COMPRESSION.items():
                if re.match(magic, start):
                    with importlib.import_module(module).open(raw) as unpacked:
                        yield unpacked
                    return
            yield raw
    except Exception as error:
        # Matched by name, so that a plain file needs neither zlib nor lzma imported.
        damaged = type(error).__module__ in ("zlib", "_lzma")
        if damaged or isinstance(error, OSError | EOFError | UnicodeError):
            raise InputError(f"{path}: cannot be read: {error}") from error
        raise


def marked_encoding(path: Path) -> str | None:
    """Return the UTF-16 or UTF-32 encoding that a file's first bytes show, if any."""
    with open_binary(path) as stream:
        start = stream.read(64)
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path}: a workbook or archive; save it as CSV, or name its --format")
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) // 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


@contextmanager
def open_text(path: Path, encoding: str | None) -> Iterator[IO[str]]:
    """Open text with every line end turned into a newline.

    Without a marked or given encoding it is UTF-8, and bytes that are not are kept as surrogates
    for `repair`.
    """
    encoding = marked_encoding(path) or encoding
    with open_binary(path) as stream:
        errors = "strict" if encoding else "surrogateescape"
        yield io.TextIOWrapper(stream, encoding or "utf-8", errors)


@contextmanager
def open_utf8(path: Path, encoding: str | None) -> Iterator[Callable[[memoryview], int]]:
    """Yield a `readinto` for the text as UTF-8. A file that needs no recoding is not copied."""
    if not (encoding or marked_encoding(path)):
        with open_binary(path) as stream:
            yield cast(io.BufferedIOBase, stream).readinto
        return
    with open_text(path, encoding) as text:
        waiting = bytearray()

        def read_into(buffer: memoryview) -> int:
            if not waiting:
                waiting.extend(text.read(len(buffer)).encode())
            count = min(len(buffer), len(waiting))
            buffer[:count] = waiting[:count]
            del waiting[:count]
            return count

        yield read_into


def repair(text: str) -> str:
    """Read the bytes that were not UTF-8 as Windows-1252. Other text is returned as it is."""
    return re.sub(
        "[\udc80-\udcff]+",
        lambda bad: bad[0].encode(errors="surrogateescape").decode("cp1252", "backslashreplace"),
        text,
    )


def read_text(path: Path, limit: int = 2**28) -> str:
    """Read a small text file whole."""
    with open_text(path, None) as stream:
        text = stream.read(limit + 1)
    if len(text) > limit:
        raise InputError(f"{path}: larger than the limit of {limit >> 20} MiB")
    return repair(text).lstrip("\ufeff")
