"""How a part of a run keeps its state, so that checkpoints and trials need not know what it is."""

from collections.abc import Iterable
from typing import Any, NamedTuple, Protocol

import numpy as np

from dprr_mpi.common.arrays import Array
from dprr_mpi.common.group import Group


class State(NamedTuple):
    """One agent's. `numbers` are stored as JSON."""

    numbers: dict[str, Any]
    arrays: dict[str, Array]


class Stateful(Protocol):
    """The parts share an agent's one State, so each uses names of its own."""

    def reset(self) -> None:
        """Become as before the first epoch."""

    def export(self, k: int) -> State:
        """Return the state of local agent k. The agents' shares of a count add up to it."""

    def restore(self, states: list[State]) -> None:
        """Take the local agents' states."""


def pooled_count(group: Group, states: list[State], name: str) -> int:
    """Add up a count of which each agent's state has a share."""
    shares = np.zeros((len(group.agents), 1))
    shares[0] = sum(state.numbers.get(name, 0) for state in states)
    return int(group.sum(shares).item())


def merged(states: Iterable[State]) -> State:
    whole = State({}, {})
    for state in states:
        whole.numbers.update(state.numbers)
        whole.arrays.update(state.arrays)
    return whole
