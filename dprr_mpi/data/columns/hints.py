"""Columns and rows of a table that train, but perhaps should not."""

import re
import shlex
from collections.abc import Sequence

import numpy as np

from dprr_mpi.common.arrays import Floats
from dprr_mpi.common.group import Group
from dprr_mpi.data.columns.cells import Cells
from dprr_mpi.data.labels import distinct
from dprr_mpi.data.source import Source

_ID = re.compile(r"(?i:(.*[\W_])?(id|key|index))|.*[a-z](Id|ID)")
FEWEST_ROWS, FIRST_ROWS, WATCHED_COLUMNS = 20, 200, 2


def _distinct_whole(numbers: Floats) -> bool:
    return bool((numbers == np.round(numbers)).all()) and len(distinct(numbers)) == len(numbers)


def _id_ranges(cells: Cells, columns: list[int]) -> dict[int, tuple[float, float]]:
    """The least and greatest value of each column that holds distinct whole numbers."""
    if not cells.count:
        return {}
    first = cells.numbers[:FIRST_ROWS]
    whole = (first == np.round(first)).all(axis=0)
    found = {k: cells.numbers[:, k] for k in columns if whole[k] and _distinct_whole(first[:, k])}
    return {k: (own.min(), own.max()) for k, own in found.items() if _distinct_whole(own)}


def id_notes(
    group: Group, shards: Sequence[Cells], source: Source, columns: list[int]
) -> list[str]:
    """Distinct whole numbers that nearly fill their range, or that are named like an id."""
    notes, rows = [], sum(group.allgather([cells.count for cells in shards]))
    ranges = group.allgather([_id_ranges(cells, columns) for cells in shards])
    for k in sorted(set(columns).intersection(*ranges)):
        span = max(own[k][1] for own in ranges) - min(own[k][0] for own in ranges) + 1
        named = _ID.fullmatch(source.title(k))
        if span >= rows and (named or (rows >= FEWEST_ROWS and span <= 1.5 * rows)):
            notes.append(
                f"{source.name}, {source.describe(k)}: looks like an id, and is trained on as a "
                f"number; --exclude {shlex.quote(source.key(k))} leaves it out"
            )
    return notes


def total_notes(group: Group, shards: Sequence[Cells], columns: list[int]) -> list[str]:
    """A last row that is the sum of all others, in the first few `columns`."""
    watched = columns[:WATCHED_COLUMNS]

    def summed(cells: Cells) -> list[float]:
        sums = [
            cells.sums[k] if np.isfinite(cells.sums[k]) else np.nansum(cells.numbers[:, k])
            for k in watched
        ]
        return [*sums, np.nan_to_num(cells.numbers[:FIRST_ROWS, watched]).any(axis=1).sum()]

    *sums, filled = group.sum(np.array([summed(cells) for cells in shards], float)).tolist()
    notes = []
    for cells in shards if filled > 4 else ():
        for last in np.nan_to_num(cells.numbers[-1:, watched]):
            if last.any() and np.allclose(sums, 2 * last, rtol=1e-3, atol=0):
                where = cells.place(cells.count - 1)
                notes.append(f"{where}: is the sum of the rows above; remove it if it is a total")
    return notes
