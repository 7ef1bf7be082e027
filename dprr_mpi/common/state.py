"""How a part of a run keeps its state, so that checkpoints and trials need not know what it is."""

from collections.abc import Iterable
from typing import Any, NamedTuple, Protocol

from dprr_mpi.common.arrays import Array


class State(NamedTuple):
    """One agent's. `numbers` are stored as JSON."""

    numbers: dict[str, Any]
    arrays: dict[str, Array]


class Stateful(Protocol):
    """The parts share an agent's one State, so each uses names of its own."""

    def reset(self) -> None:
        """Become as before the first epoch."""

    def export(self, k: int) -> State:
        """Return the state of local agent k. A count for the whole process goes to its first."""

    def restore(self, states: list[State]) -> None:
        """Take the local agents' states."""


def merged(states: Iterable[State]) -> State:
    whole = State({}, {})
    for state in states:
        whole.numbers.update(state.numbers)
        whole.arrays.update(state.arrays)
    return whole
