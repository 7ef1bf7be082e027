"""All agents in one process."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import TypeVar

import numpy as np

from dprr_mpi.common.arrays import Floats
from dprr_mpi.common.errors import InputError
from dprr_mpi.common.settings import MOST_AGENTS
from dprr_mpi.kernels.mixing import Mixer
from dprr_mpi.network.base import Network
from dprr_mpi.network.topology.graphs import Graphs
from dprr_mpi.network.topology.summing import summing_graphs

T = TypeVar("T")


class SimulatedNetwork(Network):
    def __init__(self, size: int) -> None:
        if size > MOST_AGENTS:
            raise InputError(f"--agents {size}: the simulator holds at most {MOST_AGENTS:,}")
        super().__init__(size, range(size))
        self.hosts, self.cores = [os.uname().nodename] * size, 1
        self._summing = summing_graphs(size)
        self._summer = Mixer(self._summing)

    def model_links(self, link: str) -> None:
        from dprr_mpi.common.links import parse_links
        from dprr_mpi.network.clocks import Clocks

        self.clocks = Clocks(self.size, parse_links(link))

    def turns(self, items: Iterable[T]) -> Iterable[T]:
        return self.clocks.turns(items) if self.clocks else items

    def alike(self) -> AbstractContextManager[None]:
        return self.clocks.alike() if self.clocks else nullcontext()

    def _use(self, graphs: Graphs) -> None:
        self._mixing, self._mixer = graphs, Mixer(graphs)

    def _rounds(
        self, graphs: Graphs, mixer: Mixer, x: Floats, first: int, count: int, merging: bool
    ) -> int:
        if self.clocks is None:
            return mixer.mix(x, first, count, merging)
        with self.clocks.rounds(graphs, first, count, x[0].nbytes):
            return mixer.mix(x, first, count, merging)

    def _exchange(self, x: Floats, first: int, rounds: int, merging: bool) -> int:
        return self._rounds(self._mixing, self._mixer, x, first, rounds, merging)

    def _reduce(self, values: Floats, merging: bool) -> int:
        return self._rounds(self._summing, self._summer, values, 0, self._summing.count, merging)

    def each_to_leader(self, values: Sequence[T]) -> Iterator[T]:
        return iter(values)

    def allgather(self, values: Sequence[T]) -> list[T]:
        if self.clocks:  # during training these are a few bytes, up and down the tree of a sum
            self._reduce(np.zeros((self.size, 1)), merging=False)
        return list(values)

    def agreed_stop(self, epoch: int, wish: str | None) -> str | None:
        return wish
