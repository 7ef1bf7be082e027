"""A linear model: each term is a loss of one row's margin, on compiled kernels."""

import copy

import numpy as np

from dprr_mpi.common.arrays import Array, Floats, Ints, Order
from dprr_mpi.common.group import Group
from dprr_mpi.data.dataset import Dataset, Shard
from dprr_mpi.data.rows import Rows
from dprr_mpi.kernels.shard import ShardKernel, add_sampled_gradients
from dprr_mpi.kernels.softmax import SoftmaxKernel
from dprr_mpi.problem.curvature import Curvature, measure_curvature
from dprr_mpi.problem.losses import CompiledLoss, Loss, poisson_curvature
from dprr_mpi.problem.penalties import GroupL1, Penalty
from dprr_mpi.problem.problem import Problem

Kernel = ShardKernel | SoftmaxKernel


def make_kernel(shard: Shard, loss: Loss | CompiledLoss, outputs: int) -> Kernel:
    if outputs > 1:
        return SoftmaxKernel(*shard, outputs)
    if isinstance(loss, CompiledLoss):
        return ShardKernel(*shard, None, loss.kind, loss.delta)
    return ShardKernel(*shard, loss, None, 0.0)


def margins(rows: Rows, x: Floats, outputs: int) -> Floats:
    """[rows], or [rows, classes]."""
    shard = Shard(rows, np.zeros(rows.count))
    return make_kernel(shard, CompiledLoss("squared", 1.0, False), outputs).margins(x)


class LinearProblem(Problem):
    """x holds `outputs` entries for each of its `columns` features, and then the intercepts."""

    is_linear = True
    parts: list[Kernel]

    def __init__(
        self,
        group: Group,
        data: Dataset,
        loss: Loss | CompiledLoss,
        penalty: Penalty,
        rough: bool = False,
    ) -> None:
        schema = data.schema
        self.columns, self.outputs = schema.features, schema.outputs
        super().__init__(group, data.sizes, schema.width, self.columns * self.outputs, penalty)
        self.loss, self.origin = loss, np.zeros(self.width)
        self.bounded_slope = bool(getattr(loss, "bounded_slope", False))
        self._hold(data.shards)
        self.curvature = self._measure_curvature(rough)

    def _hold(self, shards: list[Shard]) -> None:
        self.shards = shards
        self.parts = [make_kernel(shard, self.loss, self.outputs) for shard in shards]

    def _measure_curvature(self, rough: bool) -> Curvature:
        weights = [shard.weights for shard in self.shards]
        if getattr(self.loss, "kind", "") == "poisson":
            mean = self._group.sum(np.array([[s.y.sum()] for s in self.shards])).item() / self.total
            weights = [shard.weighted(poisson_curvature(shard.y, mean)) for shard in self.shards]
        kernels = [
            ShardKernel(shard.rows, shard.y, own, None, "squared", 0.0)
            for shard, own in zip(self.shards, weights, strict=True)
        ]
        width, smoothness = self.width // self.outputs, self.loss.smoothness
        found = measure_curvature(self._group, kernels, self.all_sizes, width, smoothness, rough)
        if self.outputs == 1:
            return found
        diagonal, density = (
            np.repeat(own, self.outputs) for own in (found.diagonal, found.density)
        )
        return found._replace(diagonal=diagonal, density=density)

    def new_anchors(self) -> list[Floats]:
        """Each row's margins and then its slopes."""
        return [np.empty((n, 2 * self.outputs)) for n in self.sizes]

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
        for part, own, out in self.turns(zip(self.parts, slopes, gradients, strict=True)):
            part.add_rows(self.weight * own, out)
        return gradients

    def anchor_gradients(self, anchors: list[Floats]) -> Floats:
        """On all features, from the anchors of a restricted problem."""
        return self.gradients_from(list(map(self.slopes, anchors)))

    def per_column(self, values: Floats) -> Floats:
        """From a value for each entry of x to the largest of each feature."""
        weights = values[: self.features]
        return weights if self.outputs == 1 else weights.reshape(-1, self.outputs).max(axis=1)

    def pressed(self, vector: Floats, level: float) -> Array:
        """Return which features have a pressure above `level`."""
        return self.per_column(self.pressure(vector)) > level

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
        if isinstance(self.penalty, GroupL1):
            view.penalty = self.penalty.restricted(entries[: view.features])
        stored = entries[:: self.outputs] // self.outputs
        shards = self.turns(self.shards) if with_rows else []
        view._hold([shard._replace(rows=shard.rows.select(stored)) for shard in shards])
        return view

    def reweighted(self, factors: list[Array] | None) -> "LinearProblem":
        """A copy in which each row's weight is multiplied by its factor."""
        view = copy.copy(self)
        if factors is not None:
            pairs = zip(self.shards, factors, strict=True)
            view._hold([shard._replace(weights=shard.weighted(own * 1.0)) for shard, own in pairs])
        return view
