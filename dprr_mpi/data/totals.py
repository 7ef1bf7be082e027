"""Notices the row of totals that spreadsheets put under a table."""

import math
import re

from dprr_mpi.data.cells import read_number

_TOTAL = re.compile(r"(?i)((grand |sub)?totals?|sum|summe|average|mean):?")
WATCHED_COLUMNS = 2


def named_total(records: list[list[str]], label: int | None) -> bool:
    """Whether the last record calls itself a total, by a word that its column has nowhere else."""
    *others, last = records
    return any(
        _TOTAL.fullmatch(cell.strip()) and all(record[k] != cell for record in others)
        for k, cell in enumerate(last)
        if k != label
    )


class TotalsWatch:
    """Adds up a few columns, to tell whether the last row is the sum of the others."""

    def __init__(self, columns: list[int], mark: str) -> None:
        self._columns, self._mark = columns[:WATCHED_COLUMNS], mark
        self._sums = self._last = [0.0] * len(self._columns)
        self._filled = 0

    def add(self, record: list[str]) -> None:
        self._last = [read_number(record[k], self._mark) or 0.0 for k in self._columns]
        self._sums = [a + b for a, b in zip(self._sums, self._last, strict=True)]
        self._filled += any(self._last)

    def last_is_sum(self) -> bool:
        pairs = zip(self._sums, self._last, strict=True)
        matches = all(math.isclose(total, 2 * last, rel_tol=1e-3) for total, last in pairs)
        return matches and any(self._last) and self._filled > 4
