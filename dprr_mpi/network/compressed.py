"""--compress: gossip whose messages say only how a vector differs from the link's copy of it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count

import numpy as np

from dprr_mpi.common.arrays import Array, Floats
from dprr_mpi.common.capacity import check_memory
from dprr_mpi.common.compressors import Compressor
from dprr_mpi.common.errors import InputError
from dprr_mpi.common.state import State
from dprr_mpi.network.base import Network
from dprr_mpi.network.copies import ArcTable, Copies, Format
from dprr_mpi.network.neighbours import Gossip, Held
from dprr_mpi.network.topology.rounds import Rule

MOST_VECTORS = 8  # that a method exchanges
_FIRST_UNNAMED = "exchange 1"


class CompressedGossip(Gossip):
    """The error vanishes only if a link's copy follows one vector, so each vector has copies of its
    own. An array that the method declares is known by its name, and any other by its place among
    the epoch's exchanges.

    An iterate has `width` entries. Its last `statistics` are sent whole.
    """

    def __init__(
        self,
        network: Network,
        rule: Rule,
        compressor: Compressor,
        table: ArcTable,
        width: int,
        statistics: int,
    ) -> None:
        super().__init__(network, rule)
        self._compressor, self._width, self._statistics = compressor, width, statistics
        self._flag = f"--compress {compressor}"
        self.remedies = (f"finer messages than those of {self._flag}",)
        self._table = table
        self._copies: dict[tuple[str, int], Copies] = {}
        self._start = np.zeros(width)
        self._held: Held = dict
        self._unnamed = count(1)
        self._check_room(width)

    def _check_room(self, width: int) -> None:
        numbers = len(self._table) * (width + sum(kept for _, kept in self._copies))
        remedy = "use a --topology with fewer neighbours, such as ring"
        check_memory(8 * numbers, f"the links' copies of {self._flag}", remedy)

    def reset(self, mean_start: Callable[[], Floats]) -> None:
        self._copies.clear()
        self._start = mean_start()

    @contextmanager
    def epoch(self, held: Held) -> Iterator[None]:
        self._held, self._unnamed = held, count(1)
        try:
            yield
        finally:
            self._held = dict  # it leads to the shards, which a cycle would keep after the run

    def __call__(self, x: Floats, t: int) -> None:
        names = (name for name, array in self._held().items() if array is x)
        self.mix_as(next(names, None) or f"exchange {next(self._unnamed)}", x, t)

    def mix_as(self, name: str, x: Floats, t: int) -> None:
        network = self._network
        rows = network.as_rows(x)
        rounds, format = self._rule(t, network.clock), self._format(rows.shape[1])
        if not format.saves_bytes:
            network.mix(rows, rounds)
            return
        copies = self._copies_of(name, format.width)
        order = self._order(format.width)
        message = rows if order is None else rows.take(order, axis=1)
        network.mix(message, rounds, copies)
        if order is not None:
            rows[:, order] = message

    def _format(self, width: int) -> Format:
        """A vector that is as wide as some iterates is taken for such, side by side."""
        iterates, rest = divmod(width, self._width)
        return Format.of(self._compressor, width, 0 if rest else iterates * self._statistics)

    def _order(self, width: int) -> Array | None:
        """Return the entries with all statistics last, unless they are so already."""
        if self._format(width).whole <= self._statistics:
            return None
        is_statistic = np.arange(width) % self._width >= self._width - self._statistics
        return np.argsort(is_statistic, kind="stable")

    def _copies_of(self, name: str, width: int) -> Copies:
        if (name, width) in self._copies:
            return self._copies[name, width]
        if len(self._copies) == MOST_VECTORS:
            raise InputError(
                f"{self._flag} keeps copies of each vector that a method exchanges, and this one "
                f"has more than {MOST_VECTORS}. To exchange one vector often, keep it in self.x or "
                "in an array of the method's `state`, and pass that array itself to self.mix"
            )
        self._check_room(width)
        # What all agents know already need not be sent: a pretrained model, say.
        start = np.zeros(width)
        if name in ("x", _FIRST_UNNAMED) and width % self._width == 0:
            start[: self._width] = self._start
        order = self._order(width)
        start = start if order is None else start[order]
        self._copies[name, width] = Copies(self._table, self._format(width), start)
        return self._copies[name, width]

    def export(self, k: int) -> State:
        rows, each = self._table.rows_of(k), enumerate(self._copies.values())
        arrays = {f"copies.{number}": copies.rows[rows] for number, copies in each}
        return State({"copies": list(self._copies)}, arrays | {"copies.start": self._start})

    def restore(self, states: list[State]) -> None:
        self._copies.clear()
        self._start = states[0].arrays["copies.start"]
        for number, (name, width) in enumerate(states[0].numbers["copies"]):
            copies = self._copies_of(name, width)
            for k, state in enumerate(states):
                copies.rows[self._table.rows_of(k)] = state.arrays[f"copies.{number}"]
