"""Numbers as people write them in tables."""

import math
import re
from collections.abc import Iterable

_SPACES = " \u00a0\u202f\u2009'\u2019"  # these group thousands under either decimal mark


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{other}{_SPACES}]\d{{3}})+"
    return re.compile(rf"[-+]?(?:(?:{grouped}|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?")


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = {
    ".": str.maketrans("", "", "," + _SPACES),
    ",": str.maketrans(",", ".", "." + _SPACES),
}


def read_number(cell: str, mark: str) -> float | None:
    """Read a finite number with the decimal `mark`, whose thousands may be grouped."""
    cell = cell.strip().replace("\u2212", "-")
    if not _NUMBER[mark].fullmatch(cell):
        return None
    value = float(cell.translate(_PLAIN[mark]))
    return value if math.isfinite(value) else None


def is_number(cell: str) -> bool:
    return any(read_number(cell, mark) is not None for mark in ".,")


def marks_shown(cells: Iterable[str]) -> dict[str, int]:
    """Count, for each decimal mark, the cells that are numbers under that mark alone."""
    counts = {".": 0, ",": 0}
    for cell in cells:
        if "." in cell or "," in cell:
            marks = [mark for mark in counts if read_number(cell, mark) is not None]
            if len(marks) == 1:
                counts[marks[0]] += 1
    return counts
