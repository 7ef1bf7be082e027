"""A linear model: each term is a loss of one row's margin, on compiled kernels."""

import copy
from collections.abc import Callable

import numpy as np

from dprr_mpi.common.arrays import Array, Floats, Ints, Order
from dprr_mpi.common.group import Group
from dprr_mpi.data.dataset import Dataset, Shard
from dprr_mpi.data.rows import Rows
from dprr_mpi.kernels.shard import ShardKernel, add_sampled_gradients
from dprr_mpi.kernels.softmax import SoftmaxKernel
from dprr_mpi.problem.curvature import Curvature, measure_curvature
from dprr_mpi.problem.losses.base import BaseLoss, Kernel
from dprr_mpi.problem.penalties.base import BasePenalty
from dprr_mpi.problem.problem import Problem


def margins(rows: Rows, x: Floats, outputs: int) -> Floats:
    """[rows], or [rows, classes]."""
    y = np.zeros(rows.count)
    if outputs > 1:
        return SoftmaxKernel(rows, y, None, outputs).margins(x)
    return ShardKernel(rows, y, None, "squared").margins(x)


class LinearProblem(Problem):
    """x holds `outputs` entries for each of its `columns` features, and then the intercepts."""

    is_linear = True
    parts: list[Kernel]

    def __init__(
        self,
        group: Group,
        data: Dataset,
        loss: BaseLoss,
        penalty: BasePenalty,
        rough: bool = False,
    ) -> None:
        schema = data.schema
        self.columns, self.outputs = schema.features, schema.outputs
        super().__init__(group, data.sizes, schema.width, self.columns * self.outputs, penalty)
        self.loss = loss
        self.origin = np.zeros(self.width)
        self.bounded_slope = loss.bounded_slope
        self._hold(data.shards)
        self.curvature = self._measure_curvature(rough)

    def _hold(self, shards: list[Shard]) -> None:
        self.shards = shards
        self.parts = [self.loss.kernel(shard, self.outputs) for shard in shards]

    def _measure_curvature(self, rough: bool) -> Curvature:
        weights = [shard.weights for shard in self.shards]
        if factors := self.loss.curvature_factors(self.group, self.shards):
            weights = list(map(Shard.weighted, self.shards, factors))
        kernels = [
            ShardKernel(shard.rows, shard.y, some, "squared")
            for shard, some in zip(self.shards, weights, strict=True)
        ]
        width, smoothness = self.width // self.outputs, self.loss.smoothness
        found = measure_curvature(self.group, kernels, self.all_sizes, width, smoothness, rough)
        if self.outputs == 1:
            return found
        diagonal, density = (
            np.repeat(own, self.outputs) for own in (found.diagonal, found.density)
        )
        return found._replace(diagonal=diagonal, density=density)

    def feature_sizes(self) -> Floats:
        diagonal = self.curvature.diagonal[: self.features : self.outputs]
        return np.sqrt(diagonal / self.loss.smoothness)

    def check_has_gap(self) -> None:
        if not (self.loss.has_conjugate and self.penalty.has_dual):
            super().check_has_gap()

    def duality_gap(self, x: Floats, pooled: Callable[[Floats], Floats]) -> float:
        from dprr_mpi.problem.duality import duality_gap

        return duality_gap(self, x, pooled)

    def new_anchors(self) -> list[Floats]:
        """Each row's margins and then its slopes."""
        return [np.empty((n, 2 * self.outputs)) for n in self.sizes]

    def margins(self, anchor: Floats) -> Floats:
        return anchor[:, 0] if self.outputs == 1 else anchor[:, : self.outputs]

    def slopes(self, anchor: Floats) -> Floats:
        return anchor[:, 1] if self.outputs == 1 else anchor[:, self.outputs :]

    def add_sampled_gradient(
        self,
        x: Floats,
        picks: Order,
        out: Floats,
        table: Floats | None = None,
        mean: Floats | None = None,
    ) -> None:
        """With a table of slopes and the gradient that it stands for, the estimate is SAGA's."""
        with self.guard.spoiling(out):
            if self.outputs == 1:
                add_sampled_gradients(self.parts, x, picks, self.weight, out, table, mean)  # type: ignore[arg-type]
            for k, part in enumerate(self.parts if self.outputs > 1 else ()):
                saga = () if table is None or mean is None else (table[k], mean[k])
                part.add_sampled(x[k], picks[k], self.weight, out[k], *saga)  # type: ignore[union-attr]
        self.gradients += picks.size

    def gradients_from(self, slopes: list[Floats]) -> Floats:
        """Return the gradient that each f_j has if its rows have these slopes."""
        gradients = np.zeros((len(self.parts), self.width))
        for part, own, out in self.group.turns(zip(self.parts, slopes, gradients, strict=True)):
            part.add_rows(self.weight * own, out)
        return gradients

    def anchor_gradients(self, anchors: list[Floats]) -> Floats:
        return self.gradients_from(list(map(self.slopes, anchors)))

    def per_column(self, values: Array) -> Array:
        """From a value for each entry of x to the largest of each feature."""
        weights = values[: self.features]
        return weights if self.outputs == 1 else weights.reshape(-1, self.outputs).max(axis=1)

    def entries_of(self, columns: Ints) -> Ints:
        """The entries of x for some features, and then those that are not penalised."""
        weights = columns[:, None] * self.outputs + np.arange(self.outputs)
        return np.append(weights, np.arange(self.features, self.width))

    def restricted(self, columns: Ints, with_rows: bool = True) -> "LinearProblem":
        """The same problem with all other features held at zero."""
        view, entries = copy.copy(self), self.entries_of(columns)
        view.columns, view.width, view.gradients = len(columns), len(entries), 0
        view.features = view.width - (self.width - self.features)
        view.origin = np.zeros(view.width)
        diagonal, density = self.curvature.diagonal[entries], self.curvature.density[entries]
        view.curvature = self.curvature._replace(diagonal=diagonal, density=density)
        view.penalty = self.penalty.restricted(entries[: view.features])
        stored = entries[:: self.outputs] // self.outputs
        shards = self.group.turns(self.shards) if with_rows else []
        view._hold([shard._replace(rows=shard.rows.select(stored)) for shard in shards])
        return view

    def reweighted(self, factors: list[Array] | None) -> "LinearProblem":
        """A copy in which each row's weight is multiplied by its factor."""
        view = copy.copy(self)
        if factors is not None:
            pairs = zip(self.shards, factors, strict=True)
            view._hold([shard._replace(weights=shard.weighted(own * 1.0)) for shard, own in pairs])
        return view
