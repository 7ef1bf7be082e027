"""The Network interface."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from time import perf_counter
from typing import TypeVar

import numpy as np

from dprr_mpi.arrays import Floats
from dprr_mpi.topology.graphs import Graphs
from dprr_mpi.topology.schedule import Schedule

T = TypeVar("T")


class Network(ABC):
    """`mix` is for methods. The rest is a Group, for set-up, metrics and stopping."""

    schedule: Schedule
    library: str | None = None  # the MPI library, if any
    hosts: list[str]  # of each agent
    cores: int  # that this host's agents may use

    def __init__(self, size: int, agents: range) -> None:
        self.size, self.agents = size, agents
        self.clock = 0
        self.bytes_sent = 0  # by this process's agents
        self.seconds = 0.0  # spent in `mix`
        self._graphs: Graphs | None = None

    @property
    def leads(self) -> bool:
        """Whether this process holds agent 0, and so gathers the metrics and results."""
        return self.agents.start == 0

    def mix(self, x: Floats, rounds: int) -> None:
        """Do `rounds` rounds of x_j = sum_l A(clock)[j, l] x_l, in place on [local agents, ...]."""
        start = perf_counter()
        if x.dtype != np.float64 or not x.flags.c_contiguous or len(x) != len(self.agents):
            raise ValueError("mix takes a contiguous float64 array with one row per local agent")
        x = x.reshape(len(x), -1)
        while rounds > 0:
            graphs, first, count = self.schedule.block(self.clock)
            if graphs is not self._graphs:
                self._graphs = graphs
                self._use(graphs)
            count = min(count, rounds)
            self.bytes_sent += self._exchange(x, first, count) * x.shape[1] * x.itemsize
            self.clock += count
            rounds -= count
        self.seconds += perf_counter() - start

    def from_leader(self, value: T) -> T:
        """Return the `value` that agent 0's process passed."""
        return self.allgather([[value] if agent == 0 else [] for agent in self.agents])[0][0]

    @abstractmethod
    def _use(self, graphs: Graphs) -> None:
        """Prepare for rounds on these graphs."""

    @abstractmethod
    def _exchange(self, x: Floats, first: int, rounds: int) -> int:
        """Mix from graph `first` on. Return how many messages this process's agents sent."""

    @abstractmethod
    def gather(self, values: Sequence[T]) -> list[T]: ...

    @abstractmethod
    def allgather(self, values: Sequence[T]) -> list[T]: ...

    @abstractmethod
    def sum(self, values: Floats) -> Floats: ...

    @abstractmethod
    def agreed_stop(self, epoch: int, wish: str | None) -> str | None:
        """Call after each epoch, with this process's reason to stop if it has one.

        Returns a reason on all processes at the same epoch. Until one has a wish, nothing is sent.
        """
