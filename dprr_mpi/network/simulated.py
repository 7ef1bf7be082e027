"""All agents in one process."""

import os
from collections.abc import Sequence
from typing import TypeVar

from dprr_mpi.arrays import Floats
from dprr_mpi.kernels.mixing import Mixer
from dprr_mpi.network.base import Network
from dprr_mpi.topology.graphs import Graphs
from dprr_mpi.topology.summing import summing_graphs

T = TypeVar("T")


class SimulatedNetwork(Network):
    def __init__(self, size: int) -> None:
        super().__init__(size, range(size))
        self.hosts, self.cores = [os.uname().nodename] * size, 1
        graphs = summing_graphs(size)
        self._summer, self._sum_rounds = Mixer(graphs), graphs.count

    def _use(self, graphs: Graphs) -> None:
        self._mixer = Mixer(graphs)

    def _exchange(self, x: Floats, first: int, rounds: int) -> int:
        return self._mixer.mix(x, first, rounds)

    def gather(self, values: Sequence[T]) -> list[T]:
        return list(values)

    allgather = gather

    def sum(self, values: Floats) -> Floats:
        totals = values.copy()
        self._summer.mix(totals, 0, self._sum_rounds)
        return totals[:1].flatten()

    def agreed_stop(self, epoch: int, wish: str | None) -> str | None:
        return wish
