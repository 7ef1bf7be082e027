"""Splits a table into records, and works out its delimiter, header and decimal mark."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from dprr_mpi.data import cells, streams
from dprr_mpi.errors import InputError
from dprr_mpi.settings import FileSettings

LONGEST_LINE = 2**24
MOST_COLUMNS = 100_000
SAMPLE_LINES, SAMPLE_CHARACTERS = 200, 2**16

Record = tuple[int, list[str]]  # the line it starts on, and its cells


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    names: list[str] | None
    width: int
    blank: list[int]  # spacer columns, with no name and no values
    sample: list[Record]  # the first rows of data


def read_lines(path: Path, encoding: str | None, notes: list[str]) -> Iterator[str]:
    note = f"{path} is not UTF-8 and was read as Windows-1252; --encoding names another code page"
    with streams.open_text(path, encoding) as stream:
        for number, line in enumerate(iter(lambda: stream.readline(LONGEST_LINE + 1), ""), 1):
            if len(line) > LONGEST_LINE:
                limit = f"{LONGEST_LINE:,} characters"
                raise InputError(f"{path}, line {number}: longer than the limit of {limit}")
            if not line.isascii():
                raw, line = line, streams.repair(line)
                if raw != line and note not in notes:
                    notes.append(note)
                line = unicodedata.normalize(
                    "NFC", line.replace("\ufeff", "").replace("\u200b", "")
                )
            yield line.strip("\x1a")


def read_records(file: str, lines: Iterable[str], delimiter: str) -> Iterator[Record]:
    """Yield the records that hold anything."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for record in reader:
            if reader.line_num > line and any(
                _hides_rows(c, delimiter, len(record)) for c in record
            ):
                raise csv.Error(f"a quoted cell takes in the rows up to line {reader.line_num}")
            if any(map(str.strip, record)):
                yield line, record
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{file}, line {line}: {error}; is a quote left open?") from None


def _hides_rows(cell: str, delimiter: str, width: int) -> bool:
    return 0 < cell.count("\n") * (width - 1) <= cell.count(delimiter)


def detect(path: Path, settings: FileSettings, notes: list[str]) -> Dialect:
    lines = _sample(path, settings, notes)
    declared = re.fullmatch(r'"?sep=(.)"?\W*', lines[0]) if lines else None
    if declared:
        lines[0] = ""
    delimiter = settings.delimiter or (declared[1] if declared else _delimiter(path, lines))
    records = [
        (line, [cell.strip() for cell in record])
        for line, record in read_records(str(path), lines, delimiter)
    ]
    if not records:
        raise InputError(f"{path}: no rows")
    usual = Counter(_filled(record) for _, record in reversed(records)).most_common(1)[0][0]
    if usual > MOST_COLUMNS:
        raise InputError(f"{path}: more than the limit of {MOST_COLUMNS:,} columns; use .npz")

    while len(records) > 1 and _is_title(records[0][1], records[1][1], usual):
        notes.append(f"{path}, line {records.pop(0)[0]}: skipped as a title")
    names = None
    if _has_header(path, records, settings):
        # pandas calls a column without a name "Unnamed: 0".
        names = [
            re.sub(r"^Unnamed: \d+$", "", " ".join(name.split())) for name in records.pop(0)[1]
        ]
        if not records:
            raise InputError(f"{path}: no rows below the header")
    table = [names or [], *(record for _, record in records)]
    width = _length(names) if names else Counter(map(_length, table[1:])).most_common(1)[0][0]
    blank = [k for k in range(width) if not any(k < len(row) and row[k] for row in table)]
    return Dialect(delimiter, names and names[:width], width, blank, records)


def _sample(path: Path, settings: FileSettings, notes: list[str]) -> list[str]:
    lines: list[str] = []
    filled = size = 0
    for line in read_lines(path, settings.encoding, notes):
        lines.append(line)
        if max(map(line.count, ",;\t|")) > MOST_COLUMNS:
            limit = f"{MOST_COLUMNS:,} columns"
            raise InputError(f"{path}, line {len(lines)}: more than the limit of {limit}; use .npz")
        filled += bool(line.strip(" \t\n,;"))
        size += len(line)
        if filled >= SAMPLE_LINES or (filled >= 8 and size > SAMPLE_CHARACTERS):
            break
    return lines


def _delimiter(path: Path, lines: list[str]) -> str:
    """The one that leaves the most numbers. A comma loses a tie: it may be a decimal mark."""

    def score(delimiter: str) -> int:
        sample: list[Record] = []
        with suppress(InputError):
            sample += islice(read_records(str(path), lines, delimiter), 20)
        split = [record for _, record in sample if len(record) > 1]
        if 2 * len(split) < len(sample) or not split:
            return -1
        return sum(cells.is_number(cell) for record in split for cell in record[:50])

    best = max("\t;|,", key=score)
    return " " if score(best) < 0 < score(" ") else best


def _filled(record: list[str]) -> int:
    return sum(map(bool, record))


def _length(record: list[str]) -> int:
    return max(k for k, cell in enumerate(record) if cell) + 1


def _is_title(record: list[str], following: list[str], usual: int) -> bool:
    """Text that fills too few cells to be a row, or that has a fuller header below it."""
    if cells.is_number(next(filter(None, record))) or _filled(record) >= usual:
        return False
    return _filled(record) == 1 or not any(map(cells.is_number, following))


def _has_header(path: Path, records: list[Record], settings: FileSettings) -> bool:
    if settings.header:
        return settings.header == "yes"
    line, first = records[0]
    numbers = [cell for cell in first if cells.is_number(cell)]
    label = settings.label or "0"
    if not numbers or (not cells.is_number(label) and label in first):
        return True
    below = [record for _, record in records[1:20]]
    text_over_numbers = any(
        cell and not cells.is_number(cell) and cells.is_number(row[k])
        for row in below[:1]
        for k, cell in enumerate(first[: len(row)])
    )
    # Columns may be named by position or by year.
    base = int(numbers[0]) if re.fullmatch("[0-9]{1,4}", numbers[0]) else 0
    counts = len(numbers) > 2 and numbers == [str(base + k) for k in range(len(numbers))]
    if text_over_numbers or counts:
        raise InputError(
            f"{path}, line {line}: cannot tell whether this row names the columns; "
            "pass --header yes or --header no"
        )
    return False


def decimal_mark(dialect: Dialect, columns: list[int], settings: FileSettings) -> tuple[str, bool]:
    """Return the decimal mark of the given columns, and whether it is beyond doubt."""
    if settings.decimal:
        return "." if settings.decimal == "point" else ",", True
    shown = cells.marks_shown(row[k] for _, row in dialect.sample for k in columns if k < len(row))
    if shown["."] or shown[","]:
        return max(shown, key=shown.__getitem__), not (shown["."] and shown[","])
    return "," if dialect.delimiter == ";" else ".", False
