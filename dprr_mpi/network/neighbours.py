"""How a method reaches the other agents: only along the links of each round's graph."""

from functools import cached_property
from typing import Protocol

import numpy as np

from dprr_mpi.common.arrays import Array, Floats
from dprr_mpi.network.base import Network, as_bits, from_bits
from dprr_mpi.network.topology.chebyshev import Chebyshev
from dprr_mpi.network.topology.rounds import Contraction, Reach, Rule

# An average that all agents act on must be at least this accurate, whatever --rounds says.
ROUGHEST = 0.03


class Agreement(Protocol):
    """Gives every agent the same answer, to the last bit."""

    @property
    def usual_rounds(self) -> int:
        """About how many rounds an average takes."""

    def average(self, values: Floats, t: int) -> tuple[Floats, Floats]:
        """Take [local agents, k]. Return an estimate [k] of the mean, and each agent's own."""

    def union(self, masks: Array) -> Array:
        """Take [local agents, k] truths. Return the [k] that hold on any agent."""


class Neighbours:
    """Calling it does epoch t's rounds of mixing, in place."""

    def __init__(self, network: Network, rule: Rule) -> None:
        self._network, self._rule = network, rule

    def __call__(self, x: Floats, t: int) -> None:
        self._mix(x, self._rule, t)

    def _mix(self, x: Floats, rule: Rule, t: int) -> None:
        network = self._network
        if isinstance(rule, Chebyshev):
            rule.mix(x, lambda v: network.mix(v, 1))
        elif network.schedule.push_sum:
            self._push_sum(x, rule(t, network.clock))
        else:
            network.mix(x, rule(t, network.clock))

    def _push_sum(self, x: Floats, rounds: int) -> None:
        """A weight travels with the vector, and undoes the favour that the arcs do some agents. It
        starts at 1 in each exchange, since a prox in between would not keep a weighted sum."""
        message = np.hstack([x.reshape(len(x), -1), np.ones((len(x), 1))])
        self._network.mix(message, rounds)
        sums, weights = message[:, :-1], message[:, -1:]
        x[...] = (sums / weights).reshape(x.shape)

    @property
    def lowest_eigenvalue(self) -> float:
        """A bound from below, for a whole exchange on a fixed undirected graph."""
        if isinstance(self._rule, Chebyshev):
            return -self._rule.tolerance
        return min(0.0, self._network.schedule.spectrum.lowest)

    @cached_property
    def _accurate_rule(self) -> Rule:
        if isinstance(self._rule, Chebyshev):
            return self._rule.at_least(ROUGHEST)
        fewest = Contraction(self._network.schedule, ROUGHEST)
        return lambda t, clock: max(self._rule(t, clock), fewest.rounds(clock))

    @cached_property
    def _from_all(self) -> Contraction:
        """Rounds that come this close to the average give every agent a share of every other."""
        return Contraction(self._network.schedule, 0.5 / self._network.size)

    @cached_property
    def _from_one(self) -> Reach:
        return Reach(self._network.schedule)

    def _union_rounds(self) -> int:
        if isinstance(self._rule, Chebyshev):
            # On a fixed undirected graph, any two agents are joined by way of agent 0.
            return 2 * self._from_one.rounds(0, 0)
        return self._from_all.rounds(self._network.clock)

    @cached_property
    def usual_rounds(self) -> int:
        return self._accurate_rule(1, 0) + self._from_one.rounds(0, 0)

    def average(self, values: Floats, t: int) -> tuple[Floats, Floats]:
        """The agents mix, and then pass on one agent's result. They take turns to be that one."""
        network, mixed = self._network, np.array(values, order="C")
        self._mix(mixed, self._accurate_rule, t)
        speaker, shared = t % network.size, np.zeros_like(mixed)
        if speaker in network.agents:
            shared[speaker - network.agents.start] = mixed[speaker - network.agents.start]
        network.spread(shared, self._from_one.rounds(speaker, network.clock))
        return shared[0], mixed

    def union(self, masks: Array) -> Array:
        bits = as_bits(masks)
        self._network.spread(bits, self._union_rounds())
        return from_bits(bits[0], masks.shape[1])


class AllAtOnce:
    """An Agreement by sums over all agents. It is for monitoring, and never for a method's run."""

    usual_rounds = 2

    def __init__(self, network: Network) -> None:
        self._network, self.union = network, network.union

    def average(self, values: Floats, t: int) -> tuple[Floats, Floats]:
        mean = self._network.sum(values) / self._network.size
        return mean, np.broadcast_to(mean, values.shape)
