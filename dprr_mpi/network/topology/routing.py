"""Works out the routes of exact sums. Every agent knows the schedule, so all find the same."""

from functools import lru_cache

import numpy as np

from dprr_mpi.common.arrays import Ints
from dprr_mpi.common.errors import InputError
from dprr_mpi.kernels.flooding import Flood
from dprr_mpi.network.topology.routes import Route, tree_route
from dprr_mpi.network.topology.schedule import Schedule

# Numbers that take about as long to send as a round's latency. Slow links have more latency too, so
# this varies little between networks.
LONG = 4096
MOST_ROUNDS = 2**22
MOST_GUESSES = 8  # at the graph's centre; a grid needs five
CACHED_HOPS = 2**18


class Router:
    """A route depends on the schedule, the clock and the message's length alone."""

    def __init__(self, schedule: Schedule) -> None:
        self._schedule = schedule
        self._m = m = schedule.agents
        self._horizon = 4 * m.bit_length()  # rounds to look at; it grows as needed
        self._flood = lru_cache(maxsize=1)(lambda *span: Flood(schedule.window(*span)))
        self._plan = lru_cache(maxsize=4 + CACHED_HOPS // (m + 100))(self._plan_within)
        self._central, self._contenders = self._find_centre() if m > 1 else (tree_route(1), [0])

    @property
    def usual_rounds(self) -> int:
        return self._central.rounds

    def route(self, clock: int, numbers: int) -> Route:
        if self._m == 1:
            return self._central
        phase = clock % self._schedule.period if self._schedule.period else clock
        turn = self._contenders[clock // self.usual_rounds % len(self._contenders)]
        routes = (self._fastest(root, phase) for root in (turn, self._central.root))
        wide = min(routes, key=lambda route: route.rounds)
        if (wide.load - wide.rounds) * numbers <= LONG:
            return wide
        # One message at a time takes more rounds, which pays if the graph has other ways.
        narrow = self._plan(wide.root, phase, wide.rounds * (self._m.bit_length() + 1), 1) or wide
        return min(wide, narrow, key=lambda route: route.rounds * LONG + route.load * numbers)

    def _plan_within(self, root: int, clock: int, most: int, fan: int) -> Route | None:
        flood = self._flood(clock, most)
        if (inward := flood.inward(root, most, fan)) is None:
            return None
        gathered = int(inward[0][0, -1]) + 1
        if (outward := flood.outward(root, gathered, most - gathered, fan)) is None:
            return None
        return Route(root, inward[0], outward[0], inward[1] + outward[1])

    def _fastest(self, root: int, clock: int) -> Route:
        while (route := self._plan(root, clock, self._horizon, self._m)) is None:
            self._look_further(clock)
        return route

    def _look_further(self, clock: int) -> None:
        self._horizon *= 2
        # Graphs that never repeat must all be held, so far fewer of them fit.
        if self._horizon > (MOST_ROUNDS if self._schedule.period else 2**14 + 64 * self._m):
            raise InputError(
                f"the schedule does not join all agents in the {self._horizon // 2:,} rounds from "
                f"round {clock} on, so they cannot add up their vectors"
            )

    def _distances_from(self, agent: int) -> Ints:
        """The rounds that its message needs to reach each agent."""
        while not (
            found := self._flood(0, self._horizon).outward(agent, 0, self._horizon, self._m)
        ):
            self._look_further(0)
        rounds, _, targets = found[0]
        distances = np.zeros(self._m, np.int64)
        distances[targets] = rounds + 1
        return distances

    def _find_centre(self) -> tuple[Route, list[int]]:
        """Return the shortest route that a few guesses find, and the agents that may be as central.
        Each guess finds a far agent, whose distances rule out others."""
        least = np.zeros(self._m, np.int64)  # rounds that each agent needs to hear from all
        best = route = self._fastest(0, 0)
        for _ in range(MOST_GUESSES):
            least = np.maximum(least, self._distances_from(int(route.outward[2, -1])))
            least[route.root] = route.inward[0, -1] + 1
            if least.min() > best.inward[0, -1]:
                break
            route = self._fastest(int(least.argmin()), 0)
            best = min(best, route, key=lambda found: found.rounds)
        if self._schedule.period != 1:  # who is central changes with the round
            return best, list(range(self._m))
        return best, np.flatnonzero(least <= best.inward[0, -1] + 1).tolist()
