"""F = (1/m) sum_j f_j + phi, with f_j = (m/N) times the sum of agent j's losses."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from dprr_mpi.arrays import Floats, Order, inner, row_inner
from dprr_mpi.data.dataset import Dataset, Shard
from dprr_mpi.errors import InputError
from dprr_mpi.group import Group
from dprr_mpi.kernels.shard import ShardKernel, add_sampled_gradients
from dprr_mpi.problem.curvature import measure_curvature
from dprr_mpi.problem.losses import CompiledLoss, Loss
from dprr_mpi.problem.penalties import Penalty


def make_kernel(shard: Shard, loss: Loss | CompiledLoss) -> ShardKernel:
    if isinstance(loss, CompiledLoss):
        return ShardKernel(shard.rows, shard.y, None, loss.kind, loss.delta)
    return ShardKernel(shard.rows, shard.y, loss, None, 0.0)


class Problem:
    """The part of the problem that this process holds. Iterates are [local agents, width]."""

    def __init__(
        self, group: Group, data: Dataset, loss: Loss | CompiledLoss, penalty: Penalty
    ) -> None:
        self.loss, self.penalty = loss, penalty
        self.agents, self.sizes = group.agents, [shard.rows.count for shard in data.shards]
        self.all_sizes, self.total = data.sizes, data.total
        self.features, self.width = data.schema.features, data.schema.width
        self.weight = group.size / data.total  # m / N
        self.typical_rows = sum(n * n for n in data.sizes) / data.total  # in a random row's shard
        self.kernels = [make_kernel(shard, loss) for shard in data.shards]
        self.curvature = measure_curvature(
            group, self.kernels, data.sizes, self.width, loss.smoothness
        )
        self.gradients = 0  # row gradients that methods have asked for
        self._group = group
        self._separable = bool(getattr(penalty, "separable", False))

    @property
    def bounded_slope(self) -> bool:
        """Whether a step that is too long does bounded harm, as it does with the logistic loss."""
        return bool(getattr(self.loss, "bounded_slope", False))

    @property
    def row_smoothness(self) -> float:
        """The curvature that a step on one row must respect."""
        return self.curvature.row_mean if self.bounded_slope else self.curvature.row_largest

    def disagreement(self) -> tuple[float, float]:
        """Return how far the agents' gradients are from their mean at x = 0, and how hard the
        penalty pulls against that mean, both relative to it. For set-up only: all agents meet."""
        group, counted = self._group, self.gradients
        own, self.gradients = self.gradient(np.zeros((len(self.agents), self.width))), counted
        mean = group.sum(own) / group.size
        spread = group.sum(row_inner(own - mean, own - mean))[0] / group.size
        step, size = 1 / self.curvature.mean, max(inner(mean, mean), 1e-300)
        pull = mean + self.prox(-step * mean[None], step)[0] / step
        return math.sqrt(spread / size), math.sqrt(inner(pull, pull) / size)

    def _checked(self, x: Floats) -> Floats:
        """The kernels trust their arguments, and a user's method may pass anything."""
        if x.shape != (len(self.agents), self.width):
            raise ValueError(f"expected shape {(len(self.agents), self.width)}, got {x.shape}")
        return x

    def sweep(self, x: Floats, orders: Iterable[Order], gamma: float, batch: int = 1) -> None:
        """In place, for each batch B of an agent's order: x -= gamma (m/N) sum_B grad loss_i(x)."""
        for kernel, own, order, size in zip(
            self.kernels, self._checked(x), orders, self.sizes, strict=True
        ):
            order = np.ascontiguousarray(order, np.uint32)
            if batch < 1 or order.max(initial=0) >= size:
                raise ValueError(f"expected rows from 0 to {size - 1}, and a batch of 1 or more")
            kernel.sweep(own, order, gamma * self.weight, batch)
            self.gradients += len(order)

    def gradient(self, x: Floats) -> Floats:
        """Return grad f_j(x_j) for each agent."""
        result = np.zeros(x.shape)
        for kernel, own, out in zip(self.kernels, self._checked(x), result, strict=True):
            kernel.evaluate(own, out)
        self.gradients += sum(self.sizes)
        return self.weight * result

    def anchored_gradient(self, x: Floats, anchors: list[Floats]) -> tuple[Floats, Floats]:
        """Return f_j(x_j) and its gradient. Each row's margin and slope go to `anchors`."""
        result = np.zeros(x.shape)
        parts = zip(self.kernels, self._checked(x), result, anchors, strict=True)
        losses = np.array([kernel.evaluate(own, out, anchor) for kernel, own, out, anchor in parts])
        self.gradients += sum(self.sizes)
        return self.weight * losses, self.weight * result

    def corrected_sweep(
        self,
        anchors: list[Floats],
        drift: Floats,
        steps: Floats,
        orders: Iterable[Order],
        batch: int,
    ) -> Floats:
        """Pass over the rows from the anchor w of `anchored_gradient`, each doing
        x -= steps (grad loss_i(x) - grad loss_i(w) + drift) / typical_rows.

        Return x - w, weighted so that the agents' mean counts each shard by its rows.
        """
        moves = np.empty(self._checked(drift).shape)
        scales = self._checked(steps) / self.typical_rows
        for k, (kernel, order) in enumerate(zip(self.kernels, orders, strict=True)):
            kernel.corrected_sweep(
                moves[k], scales[k] * drift[k], scales[k], order, batch, anchors[k]
            )
            moves[k] *= self.weight * self.sizes[k]
        self.gradients += sum(self.sizes)
        return moves

    def add_sampled_gradient(
        self,
        x: Floats,
        picks: Order,
        out: Floats,
        table: Floats | None = None,
        mean: Floats | None = None,
    ) -> None:
        """Add an estimate of grad f_j(x_j), from rows picks[j], to out[j]; SAGA's with a table."""
        add_sampled_gradients(self.kernels, x, picks, self.weight, out, table, mean)
        self.gradients += picks.size

    def _on_weights(self, function: Callable[..., Floats], x: Floats, *arguments: Any) -> Floats:
        """Apply one of the penalty's functions to each row, the intercept left out."""
        weights = x[:, : self.features]
        if self._separable:
            return function(weights, *arguments)
        return np.array([function(row.copy(), *arguments) for row in weights], np.float64)

    def prox(self, v: Floats, step: float) -> Floats:
        """Return prox_{step phi} of each row."""
        result = v.copy()
        result[:, : self.features] = self._on_weights(self.penalty.prox, v, step)
        return result

    @property
    def takes_steps(self) -> bool:
        """Whether the prox can take different steps along different coordinates."""
        return self._separable or hasattr(self.penalty, "shared_steps")

    def usable_steps(self, steps: Floats) -> Floats:
        """Lower a step per agent and coordinate until `scaled_prox` can take them."""
        if self._separable:
            return steps
        share = getattr(self.penalty, "shared_steps", lambda own: np.full_like(own, own.min()))
        result = steps.copy()
        result[:, : self.features] = self._on_weights(share, steps)
        return result

    def scaled_prox(self, v: Floats, steps: Floats) -> Floats:
        """The prox with steps from `usable_steps`."""
        result = v.copy()
        for row, own in zip(result[:, : self.features], steps[:, : self.features], strict=True):
            row[:] = self.penalty.prox(row.copy(), own if self.takes_steps else float(own[0]))
        return result

    def subgradient(self, x: Floats) -> Floats:
        """Return a subgradient of phi at each row."""
        if not hasattr(self.penalty, "subgradient"):
            raise InputError(
                "this method steps along a subgradient of the penalty, and a constraint or a "
                "penalty without `subgradient` offers none; use one with a prox, such as dpg-rr"
            )
        weights = self._on_weights(self.penalty.subgradient, x)
        if self.features == self.width:
            return np.ascontiguousarray(weights)
        return np.column_stack([weights, np.zeros(len(x))])

    def penalty_value(self, x: Floats) -> float:
        """Return phi at one vector."""
        return float(self.penalty.value(x[: self.features]))
