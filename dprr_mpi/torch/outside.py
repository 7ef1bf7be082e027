"""The tensors outside x: frozen parameters, and buffers that look constant or do not fit there.

No probe can show that they stay constant. So every pass is followed by a comparison, and what any
agent has changed is averaged at the end of the epoch. Between epochs the module holds that mean.
"""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import nn

from dprr_mpi.common.arrays import Floats
from dprr_mpi.common.errors import InputError
from dprr_mpi.common.files import replacing
from dprr_mpi.common.state import State
from dprr_mpi.network.base import Network
from dprr_mpi.network.neighbours import ExactSums
from dprr_mpi.results import folder
from dprr_mpi.torch import layout, storing, tensors
from dprr_mpi.torch.tensors import Snapshot, Tensors


class _Look(NamedTuple):
    """What an agent tells the others of a tensor that it has changed."""

    form: tensors.Form | None
    is_plain: bool
    is_finite: bool

    @classmethod
    def of(cls, tensor: torch.Tensor | None) -> "_Look":
        if tensor is None or not tensors.is_plain(tensor):
            return cls(tensors.form(tensor), False, False)
        return cls(tensors.form(tensor), True, bool(tensor.isfinite().all()))


def _room_for_mean(name: str, looks: list[_Look]) -> torch.Tensor:
    form = looks[0].form
    if form is None or not all(look.is_plain and look.form == form for look in looks):
        raise InputError(
            f"module: training changes {name}, which cannot be averaged: that needs a dense, real "
            "tensor of one shape on all agents. If it is a cache, register it with persistent=False"
        )
    return torch.empty(form.shape, dtype=form.dtype)


class Outside:
    def __init__(
        self, network: Network, module: nn.Module, in_x: Collection[str], is_any_made: bool
    ) -> None:
        """`is_any_made` says that a forward pass registers further buffers."""
        self._network, self._module, self._in_x = network, module, in_x
        self._common = Snapshot(module, in_x)  # as the epoch began
        self._registered = set(self._common.tensors)
        self._is_empty = not (self._registered or is_any_made)
        self._changes: dict[int, Tensors] = {}  # each local agent's, since then
        self._initial: Tensors = {}  # the first values of those that training has changed

    def begin_epoch(self) -> None:
        self._note_changes()
        self._common = Snapshot(self._module, self._in_x)
        self._changes = {agent: {} for agent in self._network.agents}

    @contextmanager
    def turn(self, agent: int) -> Iterator[None]:
        """Within it, the module has this agent's own values."""
        tensors.put(self._module, self._changes[agent])
        try:
            yield
        finally:
            self._changes[agent] = self._common.restore()

    def end_epoch(self) -> None:
        """Call on all ranks."""
        changes = list(self._changes.values())
        if self._is_empty:  # so there is nothing to report, and the agents need not meet
            if new := [name for own in changes for name in own]:
                raise InputError(f"module: it registers {new[0]} in training; do so in __init__")
            return
        reports = self._network.allgather(
            [{name: _Look.of(tensor) for name, tensor in own.items()} for own in changes]
        )
        means, is_whole = {}, True
        for name in sorted({name for own in reports for name in own}):
            means[name] = _room_for_mean(name, [own[name] for own in reports if name in own])
            unchanged = _Look.of(self._common.tensors.get(name))
            wanted = _Look(tensors.form(means[name]), is_plain=True, is_finite=True)
            is_whole &= all(own.get(name, unchanged) == wanted for own in reports)
        if means:
            values = np.array([self._vector(own, means) for own in changes])
            layout.write(list(means.values()), self._mean(values, is_whole))
            tensors.put(self._module, dict(means))

    def _vector(self, changes: Tensors, means: dict[str, torch.Tensor]) -> Floats:
        """One agent's values, with NaN for a tensor that it has not made yet."""
        own = []
        for name, mean in means.items():
            value = changes.get(name, self._common.tensors.get(name))
            if value is None or tensors.form(value) != tensors.form(mean):
                value = torch.full(mean.shape, torch.nan)
            own.append(value)
        return layout.read(own, np.empty(sum(value.numel() for value in own)))

    def _mean(self, values: Floats, is_whole: bool) -> Floats:
        """Over the finite values, if there are any: a running minimum starts at infinity."""
        network, first_round = self._network, self._network.clock
        exact = ExactSums(network)
        if is_whole:
            mean = exact.mean(values)
        else:
            finite = np.isfinite(values)
            parts = np.where(finite, values, 0), finite, np.where(finite, 0, values)
            total, share, others = np.split(exact.mean(*parts), 3)
            mean = np.divide(total, share, out=others, where=share > 0)
        # Whole periods pass, or the method might meet only some of the schedule's graphs.
        network.clock += (first_round - network.clock) % (network.schedule.period or 1)
        return mean

    def _note_changes(self) -> None:
        """Those by a callback count too, as when it freezes a quantiser's observers."""
        for name in self._common.changes():
            self._initial.setdefault(name, self._common.tensors.get(name))

    def _changed(self) -> Tensors:
        self._note_changes()
        present = tensors.named(self._module)
        return tensors.copied({name: present[name] for name in sorted(self._initial)})

    def reset(self) -> None:
        self._note_changes()
        tensors.put(self._module, self._initial)
        for name in self._initial.keys() - self._registered:
            delattr(*tensors.owner(self._module, name))
        self._initial = {}
        self._common = Snapshot(self._module, self._in_x)

    def export(self, k: int) -> State:
        changed = self._changed()
        return State({"module": storing.to_text(changed)} if changed else {}, {})

    def restore(self, states: list[State]) -> None:
        if text := states[0].numbers.get("module"):
            tensors.put(self._module, storing.from_text(text))

    def save(self, out: Path) -> None:
        """The result's arrays hold only x."""
        path = out / folder.MODULE
        if changed := self._changed():
            with folder.writing(path), replacing(path) as stream:
                stream.write(storing.to_bytes(changed))

    def load(self, out: Path) -> None:
        """Call on all ranks."""
        path = out / folder.MODULE
        is_there = self._network.leads and path.exists()
        content = self._network.from_leader(path.read_bytes() if is_there else None)
        if content:
            tensors.put(self._module, storing.from_bytes(content))
