"""F = (1/m) sum_j f_j + phi, with f_j = (m/N) times the sum of agent j's losses."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from dprr_mpi.arrays import Floats, Order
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
        self.kernels = [make_kernel(shard, loss) for shard in data.shards]
        self.curvature = measure_curvature(
            group, self.kernels, data.sizes, self.width, loss.smoothness
        )
        self.gradients = 0  # row gradients that methods have asked for
        self._separable = bool(getattr(penalty, "separable", False))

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

    def prox(self, v: Floats, step: float | Floats) -> Floats:
        """Return prox_{step phi} of each row. An array of steps must come from `prox_steps`."""
        if isinstance(step, np.ndarray):
            step = step[: self.features] if self._takes_steps else float(step[0])
        result = v.copy()
        result[:, : self.features] = self._on_weights(self.penalty.prox, v, step)
        return result

    @property
    def _takes_steps(self) -> bool:
        return self._separable or hasattr(self.penalty, "shared_steps")

    def prox_steps(self, steps: Floats) -> Floats:
        """Return steps per coordinate, none above those given, that the prox can take."""
        result, own = steps.copy(), steps[: self.features]
        if hasattr(self.penalty, "shared_steps"):
            result[: self.features] = self.penalty.shared_steps(own)
        elif not self._separable:
            result[: self.features] = own.min()
        return result

    def subgradient(self, x: Floats) -> Floats:
        """Return a subgradient of phi at each row."""
        if not hasattr(self.penalty, "subgradient"):
            raise InputError(
                "this method steps along a subgradient of the penalty, and a constraint or a "
                "penalty without `subgradient` offers none; use a method with a prox, such as dpg-rr"
            )
        weights = self._on_weights(self.penalty.subgradient, x)
        if self.features == self.width:
            return np.ascontiguousarray(weights)
        return np.column_stack([weights, np.zeros(len(x))])

    def penalty_value(self, x: Floats) -> float:
        """Return phi at one vector."""
        return float(self.penalty.value(x[: self.features]))
