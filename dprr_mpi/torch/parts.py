"""One agent's rows under a module and a loss, as terms."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import torch

from dprr_mpi.common.arrays import Array, Floats, Order
from dprr_mpi.common.state import State
from dprr_mpi.problem.guard import NotFiniteError, check_finite
from dprr_mpi.problem.terms import SummedPart
from dprr_mpi.torch import layout
from dprr_mpi.torch.batches import Batches
from dprr_mpi.torch.layout import Layout
from dprr_mpi.torch.net import Net, Outcome
from dprr_mpi.torch.outside import Outside


class Shared(NamedTuple):
    """What the local agents have in common."""

    net: Net
    places: Layout
    outside: Outside
    mean_weight: float | None  # of a row in the loss, unless each weighs one
    shard_weights: list[float]  # how many average rows each agent has
    folding: set[str]  # layers whose eval() cuts parameters off from the loss

    def load(self, x: Floats) -> None:
        self.net.modes.train()
        self.places.load(x)


class NetPart(SummedPart):
    is_repeatable = False  # training has dropout, and metrics do not
    resolution = 1e-3  # the module may compute in single precision

    def __init__(self, shared: Shared, data: Batches, agent: int) -> None:
        self._shared, self._data, self._agent = shared, data, agent
        self._net, self._layout = shared.net, shared.places
        self._is_weighted = shared.mean_weight is not None
        self.count, self.weight = data.count, shared.shard_weights[agent]
        self._epoch = 0  # outside an epoch it is 0, and the module is evaluated in eval mode
        self._running: Floats | None = None  # the buffers, as this epoch's gradients left them

    def reset(self) -> None:
        """Plain steps keep nothing from one epoch to the next."""

    def export(self) -> State:
        return State({}, {})

    def restore(self, state: State) -> None:
        pass

    def begin_epoch(self, t: int, x: Floats) -> None:
        self._epoch, self._running = t, x[self._layout.trained :].copy()

    def end_epoch(self, x: Floats) -> None:
        if self._running is not None:
            x[self._layout.trained :] = self._running
        self._epoch, self._running = 0, None

    def batches(self, order: Order, batch: int) -> Sequence[Array]:
        return self._net.split(order.astype(np.intp), batch)

    @contextmanager
    def _at(self, x: Floats, needs_gradients: bool = True) -> Iterator[None]:
        """Within it, the module is this agent's at x."""
        shared = self._shared
        check_finite(x, "the iterates are not finite")
        shared.load(x)
        if self._running is not None:
            layout.write(self._layout.buffers, self._running)
        if self._epoch:
            turn = shared.outside.turn(self._agent)
        else:
            unfolded = shared.folding if needs_gradients else ()
            turn = self._net.modes.evaluating(self._layout.names, unfolded)
        with turn:
            yield

    def _forward(self, rows: Array) -> Outcome:
        return self._net.forward(self._data.take(rows), len(rows), self._is_weighted)

    def _weighed(self, outcome: Outcome) -> tuple[float, float]:
        """Return how many average rows the batch counts for, and the sum of its terms."""
        count = outcome.weight() / (self._shared.mean_weight or 1.0)
        total = count and count * outcome.loss.item()  # the mean of nothing is NaN
        if not math.isfinite(total):
            raise NotFiniteError(f"the loss on agent {self._agent} is NaN or infinite")
        return count, total

    def _add_gradient(self, outcome: Outcome, targets: list[torch.Tensor], factor: float) -> float:
        """Add `factor` times the gradient of the batch's sum, and return that sum."""
        count, total = self._weighed(outcome)
        if count:
            self._net.backward(outcome.loss)
            with torch.no_grad():
                for target, parameter in zip(targets, self._layout.parameters, strict=True):
                    if parameter.grad is not None:
                        target.add_(parameter.grad, alpha=_bounded(factor * count, target))
        return total

    def sweep(self, x: Floats, order: Order, step: float, batch: int) -> None:
        """In the module's own tensors, so x is converted only before and after."""
        with self._at(x):
            self._net.seed(self._agent, self._epoch)
            self._descend(self.batches(order, batch), step)
            self._store(x)
        self._running = None  # they are in x now, and will be mixed

    def _descend(self, batches: Sequence[Array], step: float) -> None:
        parameters: list[torch.Tensor] = list(self._layout.parameters)
        for rows in batches:
            self._add_gradient(self._forward(rows), parameters, -step)

    def _store(self, x: Floats) -> None:
        self._layout.store(x)

    def sum(self, x: Floats, rows: Array) -> tuple[float, Floats]:
        if len(rows) == 1 and not (self._epoch or self._net.evaluates_one_row):
            twice, gradient = self.sum(x, rows.repeat(2))  # the guess at a step asks for one row
            return twice / 2, gradient / 2
        places, total = self._layout, 0.0
        sums = [torch.zeros_like(parameter) for parameter in places.parameters]
        with self._at(x):
            # The same rows get the same dropout, so that a difference of two gradients is small.
            self._net.seed(self._agent, self._epoch, int(rows[0]), int(rows[-1]))
            for outcome in self._net.outcomes(self._data, rows, self._is_weighted):
                total += self._add_gradient(outcome, sums, 1.0)
            if self._epoch:
                self._running = layout.read(places.buffers, np.empty(places.width - places.trained))
        return total, layout.read(sums, np.zeros(places.width))

    def value(self, x: Floats) -> float:
        with self._at(x, needs_gradients=False), torch.no_grad():
            self._net.seed(self._agent, self._epoch)
            outcomes = self._net.outcomes(self._data, np.arange(self.count), self._is_weighted)
            return sum(self._weighed(outcome)[1] for outcome in outcomes)


def _bounded(factor: float, like: torch.Tensor) -> float:
    """PyTorch refuses a factor that overflows the tensor's type."""
    return max(factor, -torch.finfo(like.dtype).max)
