"""Counts over all agents' rows, from which a column is judged. No cell leaves its agent."""

import zlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dprr_mpi.common.arrays import Array
from dprr_mpi.common.group import Group
from dprr_mpi.data.columns.cells import GAP, Cells, Column
from dprr_mpi.data.columns.numbers import is_dressed_number
from dprr_mpi.data.labels import distinct
from dprr_mpi.kernels import draws

SKETCH = 2048  # hashes per column: distinct values are counted exactly up to this, then within 5%


class Tally(NamedTuple):
    """How many cells of a column are of each kind."""

    gaps: int
    numbers: int  # true, false and dates included
    dates: int
    infinite: int
    words: int
    dressed: int  # those of the words that are numbers but for a sign such as $ or %

    @property
    def strays(self) -> int:
        return self.infinite + self.words

    @property
    def filled(self) -> int:
        return self.numbers + self.strays


def _tally(column: Column) -> Tally:
    gaps, infinite = int(column.gaps.sum()), int(np.isinf(column.numbers).sum())
    words = dressed = 0
    if column.words:
        words = int(column.strays.sum()) - infinite
        dressed = 0 if column.words.declared else int(column.words.where(is_dressed_number).sum())
    numbers = len(column.numbers) - gaps - infinite - words
    return Tally(gaps, numbers, int(column.dates.sum()), infinite, words, dressed)


def tally_columns(group: Group, shards: Sequence[Cells], also: set[int]) -> dict[int, Tally]:
    """Tally the columns that hold anything but finite numbers on some agent, and those `also`."""
    columns = sorted(also.union(*group.allgather([cells.unusual_columns() for cells in shards])))
    if not columns:
        return {}
    own = np.array([[_tally(cells.column(k)) for k in columns] for cells in shards], float)
    totals = group.sum(own.reshape(len(shards), -1)).reshape(len(columns), -1).astype(int)
    return {k: Tally(*counts) for k, counts in zip(columns, totals.tolist(), strict=True)}


def _sketch(names: Sequence[str]) -> Array:
    checksums = np.array([zlib.crc32(name.encode()) for name in names if name != GAP], np.int64)
    return distinct(draws.uniform(draws.key(b"distinct"), checksums))[:SKETCH]


def count_distinct(group: Group, names: Sequence[Sequence[Sequence[str]]]) -> list[int]:
    """`names` holds, for each local agent, several lists. Count each list's distinct names over
    all agents, from their smallest hashes. The answer does not depend on who holds which."""
    counts = []
    sketches = group.allgather([[_sketch(own) for own in lists] for lists in names])
    for parts in zip(*sketches, strict=True):
        hashes = distinct(np.concatenate(parts))
        exact = len(hashes) < SKETCH
        counts.append(len(hashes) if exact else round((SKETCH - 1) / hashes[SKETCH - 1]))
    return counts
