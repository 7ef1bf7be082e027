"""The Network interface."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from time import perf_counter
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from dprr_mpi.common.arrays import Array, Floats
from dprr_mpi.common.errors import InputError
from dprr_mpi.common.group import Group
from dprr_mpi.common.state import State
from dprr_mpi.network.topology.graphs import Graphs
from dprr_mpi.network.topology.schedule import Schedule

if TYPE_CHECKING:
    from dprr_mpi.network.clocks import Clocks

T = TypeVar("T")


def as_bits(masks: Array) -> Floats:
    """Pack each row of truths into the bits of doubles, which is what messages carry."""
    packed = np.packbits(masks, axis=1)
    bits = np.zeros((len(masks), packed.shape[1] // 8 + 1))
    bits.view(np.uint8)[:, : packed.shape[1]] = packed
    return bits


def from_bits(bits: Floats, count: int) -> Array:
    return np.unpackbits(bits.view(np.uint8), count=count).view(bool)


class Network(Group, ABC):
    """`mix` and `spread` are for methods. The rest is a Group, for set-up, metrics and stopping."""

    schedule: Schedule
    library: str | None = None  # the MPI library, if any
    hosts: list[str]  # of each agent
    cores: int  # that this host's agents may use
    clocks: "Clocks | None" = None  # in the simulator, with --link

    def __init__(self, size: int, agents: range) -> None:
        self.size, self.agents = size, agents
        self.clock = 0
        self.bytes_sent = 0  # by this process's agents
        self.bytes_summed = 0  # the same, in sums and unions over all agents
        self.seconds = 0.0  # spent in `mix`
        self._graphs: Graphs | None = None

    def reset(self) -> None:
        self.clock = self.bytes_sent = 0

    def export(self, k: int) -> State:
        counts = {"bytes_sent": self.bytes_sent, "bytes_summed": self.bytes_summed}
        numbers: dict[str, Any] = {"clock": self.clock} | (
            dict.fromkeys(counts, 0) if k else counts
        )
        if self.clocks:
            numbers["modelled"] = self.clocks.of_agent(k)
        return State(numbers, {})

    def restore(self, states: list[State]) -> None:
        """One state may stand for all agents."""
        each = [state.numbers for state in states]
        self.clock = each[0]["clock"]
        self.bytes_sent = sum(numbers["bytes_sent"] for numbers in each)
        self.bytes_summed += sum(numbers.get("bytes_summed", 0) for numbers in each)
        if self.clocks:
            times = [numbers.get("modelled", (0.0, 0.0)) for numbers in each]
            self.clocks.set(np.resize(times, (len(self.agents), 2)).T)

    @property
    def leads(self) -> bool:
        """Whether this process holds agent 0, and so gathers the metrics and results."""
        return self.agents.start == 0

    def model_links(self, link: str) -> None:
        """Keep `clocks` from now on, as if the agents had the links of this --link."""
        raise InputError("--link is for the simulator; ranks have real links, which probe measures")

    def mix(self, x: Floats, rounds: int) -> None:
        """Do `rounds` rounds of x_j = sum_l A(clock)[j, l] x_l, in place on [local agents, ...]."""
        self._do_rounds(x, rounds, merging=False)

    def spread(self, x: Floats, rounds: int) -> None:
        """The same rounds, in which each agent ORs what it receives into the bits of its own."""
        self._do_rounds(x, rounds, merging=True)

    def _do_rounds(self, x: Floats, rounds: int, merging: bool) -> None:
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
            self.bytes_sent += self._exchange(x, first, count, merging) * x.shape[1] * x.itemsize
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
    def _exchange(self, x: Floats, first: int, rounds: int, merging: bool) -> int:
        """Mix from graph `first` on. Return how many messages this process's agents sent."""

    def gather(self, values: Sequence[T]) -> list[T]:
        return list(self.each_to_leader(values))

    @abstractmethod
    def allgather(self, values: Sequence[T]) -> list[T]: ...

    @abstractmethod
    def each_to_leader(self, values: Sequence[T]) -> Iterator[T]:
        """As `gather`, but agent 0's process holds one value at a time. All must run it out."""

    @abstractmethod
    def _reduce(self, values: Floats, merging: bool) -> int:
        """Leave the total in each local row. Return how many messages this process sent."""

    def _total(self, values: Floats, merging: bool) -> Floats:
        totals = np.array(values, np.float64, order="C")
        self.bytes_summed += self._reduce(totals, merging) * totals[0].nbytes
        return np.asarray(totals[0].copy() if len(totals) > 1 else totals[0])

    def sum(self, values: Floats) -> Floats:
        return self._total(values, merging=False)

    def union(self, masks: Array) -> Array:
        """Take [local agents, k] truths. Return the [k] that hold on any agent."""
        return from_bits(self._total(as_bits(masks), merging=True), masks.shape[1])

    @abstractmethod
    def agreed_stop(self, epoch: int, wish: str | None) -> str | None:
        """Call after each epoch, with this process's reason to stop if it has one.

        Returns a reason on all processes at the same epoch. Until one has a wish, nothing is sent.
        """
