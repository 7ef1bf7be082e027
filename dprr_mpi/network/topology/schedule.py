"""A schedule says which graph each round uses."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from dprr_mpi.common.arrays import Ints
from dprr_mpi.kernels import draws
from dprr_mpi.network.topology.graphs import Graphs
from dprr_mpi.network.topology.spectrum import Spectrum, find_spectrum

FOREVER = 2**62
ARCS_PER_BLOCK = 2**15

Draw = Callable[[int, int], Graphs]  # the graphs of `count` rounds from round `first` on


class Window(NamedTuple):
    """The links of some rounds: round `clock` + k has those of graph `first` + k, with the graphs
    in turn, less those that the key and the rate fail."""

    graphs: Graphs
    first: int
    clock: int
    key: int = 0
    drop_rate: float = 0.0


class Schedule:
    agents: int
    period: int | None  # None if the graphs never repeat
    push_sum: bool  # whether only the columns sum to 1, so that a mean is a ratio of two sums

    def block(self, clock: int) -> tuple[Graphs, int, int]:
        """Return graphs, the one that round `clock` uses, and for how many rounds they hold."""
        raise NotImplementedError

    def span(self, first: int, count: int) -> Graphs:
        """Return the graphs of `count` rounds."""
        raise NotImplementedError

    def window(self, clock: int, rounds: int) -> Window:
        """Return the links of at least that many rounds, without weighing each round's."""
        return Window(self.span(clock, rounds), 0, clock)

    def possible_arcs(self, most: int) -> tuple[Ints, Ints] | None:
        """Return the sources and targets of all arcs that a round may have, each once, or None if
        an agent may have more than `most` neighbours. Graphs that never repeat may have any."""
        if self.agents - 1 > most:
            return None
        source, target = np.nonzero(~np.eye(self.agents, dtype=bool))
        return source, target

    @property
    def sample(self) -> Graphs:
        """One period, or the first rounds."""
        return self.block(0)[0]

    def _distinct(self, source: Ints, target: Ints) -> tuple[Ints, Ints]:
        keys = np.unique(source * self.agents + target, return_counts=True)[0]
        return keys // self.agents, keys % self.agents

    @cached_property
    def directed(self) -> bool:
        return self.push_sum or self.sample.directed

    @cached_property
    def spectrum(self) -> Spectrum:
        """Only for a fixed undirected graph."""
        return find_spectrum(self.sample)


class Periodic(Schedule):
    def __init__(self, graphs: Graphs) -> None:
        self._graphs = graphs
        self.agents, self.period, self.push_sum = graphs.agents, graphs.count, graphs.push_sum

    def block(self, clock: int) -> tuple[Graphs, int, int]:
        return self._graphs, clock % self._graphs.count, FOREVER

    def span(self, first: int, count: int) -> Graphs:
        return self._graphs.take((first + np.arange(count)) % self._graphs.count)

    def window(self, clock: int, rounds: int) -> Window:
        return Window(self._graphs, clock % self._graphs.count, clock)

    def possible_arcs(self, most: int) -> tuple[Ints, Ints] | None:
        source, target = self._graphs.source, self._graphs.target
        both_ways = self._distinct(np.append(source, target), np.append(target, source))
        if np.bincount(both_ways[0]).max(initial=0) > most:
            return None
        return self._distinct(source, target)


class Drawn(Schedule):
    """Graphs made a block of rounds at a time. A round's graph depends on its number alone."""

    def __init__(
        self, agents: int, draw: Draw, arcs_per_round: float, push_sum: bool = False
    ) -> None:
        self.agents, self.period, self.push_sum = agents, None, push_sum
        self._length = max(1, int(ARCS_PER_BLOCK // max(arcs_per_round, agents, 32)))
        # tol:EPS looks ahead of the rounds, which then want the same blocks again.
        self._draw = lru_cache(maxsize=4)(draw)

    def block(self, clock: int) -> tuple[Graphs, int, int]:
        at = clock % self._length
        return self._draw(clock - at, self._length), at, self._length - at

    def span(self, first: int, count: int) -> Graphs:
        return self._draw(first, count)


class FailingLinks(Drawn):
    """Each link fails in each round with chance `rate`, the same way at both its ends."""

    def __init__(self, intact: Schedule, rate: float, seed: int) -> None:
        arcs = len(intact.sample.weight) / intact.sample.count
        super().__init__(intact.agents, self._survivors, arcs, intact.push_sum)
        self._intact, self._rate, self._key = intact, rate, draws.key(b"drop", seed)
        self._balanced = lru_cache(maxsize=1)(self._balance)

    def _balance(self, graphs: Graphs) -> Graphs:
        if self.push_sum:
            return replace(graphs, push_sum=True)  # a lost arc's share stays with its sender
        # Losing a one-way arc would unbalance a column, so such links carry both ways.
        return graphs.symmetric() if graphs.directed else graphs

    def _survivors(self, first: int, count: int) -> Graphs:
        graphs = self._balance(self._intact.span(first, count))
        rounds = first + graphs.graph
        lucks = draws.lucks(self._key, self.agents, rounds, graphs.source, graphs.target)
        return graphs.only(lucks >= self._rate)

    def window(self, clock: int, rounds: int) -> Window:
        graphs, first, *_ = self._intact.window(clock, rounds)
        return Window(self._balanced(graphs), first, clock, self._key, self._rate)

    def possible_arcs(self, most: int) -> tuple[Ints, Ints] | None:
        if (arcs := self._intact.possible_arcs(most)) is None:
            return None
        source, target = arcs
        return self._distinct(np.append(source, target), np.append(target, source))
