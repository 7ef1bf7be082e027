"""What the two ends of each link know of each other's vector, when messages are compressed."""

import math
from typing import NamedTuple

import numpy as np

from dprr_mpi.common.arrays import Array, Floats, Ints
from dprr_mpi.common.compressors import Compressor
from dprr_mpi.kernels.compression import Arcs, CopyPacker, packed_length
from dprr_mpi.network.topology.graphs import Graphs
from dprr_mpi.network.topology.schedule import Schedule


class Format(NamedTuple):
    """Of a message. kernels/compression.h says what the fields mean."""

    bits: int
    entries: int
    picked: int
    whole: int

    @classmethod
    def of(cls, compressor: Compressor, width: int, whole: int) -> "Format":
        entries = width - whole
        # Rounded first, since 0.07 * 100 is a little above 7.
        picked = max(1, math.ceil(round(compressor.fraction * entries, 6)))
        return cls(compressor.bits, entries, picked, whole)

    @property
    def width(self) -> int:
        return self.entries + self.whole

    @property
    def saves_bytes(self) -> bool:
        return packed_length(self) < self.width


def safe_gain(compressor: Compressor, schedule: Schedule) -> float:
    """The share of each link's weight that a round applies.

    A round's longest stride is the largest eigenvalue of I - A. That is at most what the two ends
    of some link give away together, a bound that is loose on dense graphs.
    """
    graphs = schedule.sample
    given_away = 1 - graphs.own
    pairs = given_away[graphs.graph, graphs.source] + given_away[graphs.graph, graphs.target]
    stride = float(pairs.max(initial=0))
    if stride > compressor.longest_stride and schedule.period == 1 and not schedule.directed:
        stride = 1 - schedule.spectrum.lowest
    return compressor.gain * compressor.longest_stride / max(stride, compressor.longest_stride)


class ArcTable:
    """Numbers the arcs that ever start or end at a local agent."""

    def __init__(self, source: Ints, target: Ints, agents: range, size: int, gain: float) -> None:
        self._agents, self._size, self._gain = agents, size, gain
        is_ours = self._is_local(source) | self._is_local(target)
        self._keys = np.sort(source[is_ours] * size + target[is_ours])
        self._last: tuple[Graphs, tuple[Arcs, Arcs]] | None = None
        ends = np.concatenate(np.divmod(self._keys, size))
        order = np.argsort(ends, kind="stable")
        self._rows_by_agent = np.tile(np.arange(len(self)), 2)[order]
        self._first_rows = np.searchsorted(ends[order], np.arange(agents.start, agents.stop + 1))

    def __len__(self) -> int:
        return len(self._keys)

    def _is_local(self, agents: Ints) -> Array:
        return (self._agents.start <= agents) & (agents < self._agents.stop)

    def rows_of(self, k: int) -> Ints:
        """Local agent k's arcs, in an order that is the same on a rank and in the simulator."""
        return self._rows_by_agent[self._first_rows[k] : self._first_rows[k + 1]]

    def arcs(self, graphs: Graphs) -> tuple[Arcs, Arcs]:
        """Return the local agents' arcs in, and their arcs out."""
        if self._last is None or self._last[0] is not graphs:
            self._last = graphs, (self._at(graphs, graphs.target), self._at(graphs, graphs.source))
        return self._last[1]

    def _at(self, graphs: Graphs, ends: Ints) -> Arcs:
        """An agent's arcs keep the order of their other ends, as its `Links` do."""
        local = len(self._agents)
        ours = np.flatnonzero(self._is_local(ends))
        turns = graphs.graph[ours] * local + ends[ours] - self._agents.start
        order = np.argsort(turns, kind="stable")
        arcs = ours[order]
        start = np.searchsorted(turns[order], np.arange(graphs.count * local + 1))
        rows = np.searchsorted(self._keys, graphs.source[arcs] * self._size + graphs.target[arcs])
        return Arcs(start, rows, self._gain * graphs.weight[arcs])


class Copies:
    """Of one vector of each agent: `rows` has one for each arc of the table."""

    def __init__(self, table: ArcTable, format: Format, start: Floats) -> None:
        self._table = table
        self.rows = np.tile(start, (len(table), 1))
        self._packer = CopyPacker(format, self.rows)

    def packer(self, graphs: Graphs) -> CopyPacker:
        self._packer.use(*self._table.arcs(graphs))
        return self._packer
