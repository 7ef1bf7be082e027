"""All agents in one process."""

import os
from collections.abc import Sequence
from typing import TypeVar

from dprr_mpi.arrays import Floats
from dprr_mpi.kernels.mixing import Mixer
from dprr_mpi.network.base import Network, children, parent
from dprr_mpi.topology.graphs import Graphs

T = TypeVar("T")


class SimulatedNetwork(Network):
    def __init__(self, size: int) -> None:
        super().__init__(size, range(size))
        self.hosts, self.cores = [os.uname().nodename] * size, 1

    def _use(self, graphs: Graphs) -> None:
        self._mixer = Mixer(graphs)

    def _exchange(self, x: Floats, first: int, rounds: int) -> int:
        return self._mixer.mix(x, first, rounds)

    def gather(self, values: Sequence[T]) -> list[T]:
        return list(values)

    allgather = gather

    def sum(self, values: Floats) -> Floats:
        totals = values[: max(1, parent(self.size - 1) + 1)].copy()
        for agent in reversed(range(len(totals))):
            total = totals[agent]
            for child in children(agent, self.size):
                total += totals[child] if child < len(totals) else values[child]
        return totals[0].copy()  # type: ignore[no-any-return]

    def agreed_stop(self, epoch: int, wish: str | None) -> str | None:
        return wish
