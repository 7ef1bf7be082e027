"""A quadratic model of a linear model's objective on a few weights, and its minimiser."""

import math
from itertools import combinations_with_replacement

import numpy as np

from dprr_mpi.common.arrays import Floats, Ints, inner
from dprr_mpi.data.dataset import Shard
from dprr_mpi.kernels.quadratic import Quadratic
from dprr_mpi.problem.linear import LinearProblem
from dprr_mpi.problem.losses import second_derivatives
from dprr_mpi.problem.penalties import Box, ElasticNet

RIDGE = 1e-13  # relative; keeps the model's minimum finite where the rows do not determine it
MOST_ITERATIONS = 1000


def local_hessians(
    problem: LinearProblem, anchors: list[Floats], blocks: list[Ints], damping: float
) -> Floats:
    """Return [local agents, numbers]: the lower triangles of each f_j's Hessian on these blocks of
    entries, at its anchor, one after the other."""
    found = []
    for shard, anchor in problem.turns(zip(problem.shards, anchors, strict=True)):
        slopes = shard.unweighted(problem.slopes(anchor))
        if problem.outputs == 1:
            bends = second_derivatives(problem.loss, anchor[:, 0], shard.y, slopes, min(damping, 1))
            hessians = [shard.rows.select(block).gram(shard.weighted(bends)) for block in blocks]
        else:
            chances = np.maximum(slopes + shard.one_hot(problem.outputs), 0)
            floors = _floors(shard, anchor[:, : problem.outputs], damping)
            hessians = [_softmax_hessian(shard, chances, floors, block) for block in blocks]
        found.append(np.concatenate([h[np.tri(len(h), dtype=bool)] for h in hessians]))
    return np.asarray(problem.weight * np.array(found))


def _floors(shard: Shard, z: Floats, damping: float) -> Floats:
    """A row that is sure of its class has no curvature, yet a step can undo that, and most of all
    if the row is long. So each gets a share of the curvature that bounds its loss on the way."""
    lengths = shard.rows.squared_lengths()
    shares = np.minimum(1e-3 * damping * lengths / (np.median(lengths) or lengths.mean() or 1), 1)
    second, first = np.partition(z, -2, axis=1)[:, -2:].T
    distances = np.maximum(first[:, None] - z, (first - second)[:, None])
    return np.asarray(shares[:, None] / (2 * np.maximum(distances, 2)))


def _softmax_hessian(shard: Shard, chances: Floats, floors: Floats, entries: Ints) -> Floats:
    """A Gram matrix for each pair of classes, on the features that either has in play."""
    features, classes = np.divmod(entries, chances.shape[1])
    columns, features = np.unique(features, return_inverse=True)
    rows, hessian = shard.rows.select(columns), np.zeros((len(entries), len(entries)))
    members = {k: np.flatnonzero(classes == k) for k in np.unique(classes).tolist()}
    for (a, first), (b, second) in combinations_with_replacement(members.items(), 2):
        bends = -chances[:, a] * chances[:, b]
        if a == b:
            bends = np.maximum(bends + chances[:, a], floors[:, a])
        used = np.union1d(features[first], features[second])
        gram = rows.select(used).gram(shard.weighted(bends))
        gram += np.tril(gram, -1).T
        block = gram[np.ix_(*(np.searchsorted(used, features[own]) for own in (first, second)))]
        hessian[np.ix_(first, second)], hessian[np.ix_(second, first)] = block, block.T
    return hessian


class QuadraticModel:
    """A Hessian on some entries of x, with the penalty."""

    def __init__(self, problem: LinearProblem, triangle: Floats, entries: Ints) -> None:
        size, penalty = len(entries), problem.penalty
        self._problem, self.entries = problem, entries
        self._h = h = np.zeros((size, size))
        h[np.tri(size, dtype=bool)] = triangle
        h += np.tril(h, -1).T
        is_penalised = entries < problem.features
        l1, l2 = (penalty.l1, penalty.l2) if isinstance(penalty, ElasticNet) else (0.0, 0.0)
        box = penalty if isinstance(penalty, Box) else Box(-math.inf, math.inf)
        self._l1, self._l2 = np.where(is_penalised, l1, 0.0), np.where(is_penalised, l2, 0.0)
        self._lower = np.where(is_penalised, box.lower, -math.inf)
        self._upper = np.where(is_penalised, box.upper, math.inf)
        diagonal = np.einsum("kk->k", h)
        least = 1e-6 * problem.curvature.diagonal[entries]
        diagonal += RIDGE * np.maximum(diagonal, least) + 1e-150 + self._l2

    def minimiser(self, x: Floats, gradient: Floats) -> Floats:
        """Return the entries' best values, for the model around x."""
        entries = self.entries
        if not isinstance(self._problem.penalty, ElasticNet | Box):
            return _by_proximal_steps(self._problem, self._h, entries, x, gradient)[entries]
        slope = gradient[entries] + self._l2 * x[entries]
        return Quadratic(self._h, slope, x[entries], self._l1, self._lower, self._upper).minimise()


def _by_proximal_steps(
    problem: LinearProblem, h: Floats, entries: Ints, x: Floats, gradient: Floats
) -> Floats:
    """For a penalty that is known only by its prox: accelerated steps, restarted when uphill."""
    # An intercept is solved for exactly, which is as good as centring the features.
    free, h, gradient = np.flatnonzero(entries >= problem.features), h.copy(), gradient.copy()
    eliminated, original = [], np.diagonal(h).copy()
    for k in free.tolist():
        if h[k, k] < 1e-9 * original[k]:  # softmax's last intercept follows from the others
            h[k], h[:, k], gradient[entries[k]], h[k, k] = 0, 0, 0, 1
        row, shift = h[k] / h[k, k], gradient[entries[k]] / h[k, k]
        eliminated.append((entries[k], row, shift))
        gradient[entries] -= shift * h[k]
        h -= np.outer(h[k], row)
        h[k, k] = 1
    scales = np.sqrt(np.maximum(np.diagonal(h), 1e-150))
    steps = np.ones((1, problem.width))
    # By Gershgorin's circles, once the features' units are undone.
    steps[0, entries] = 1 / (scales * np.maximum((np.abs(h) / scales).sum(axis=1), scales))
    steps = problem.usable_steps(steps)
    best, ahead, streak, first = x, x, 0, None
    for _ in range(MOST_ITERATIONS):
        slope = np.zeros(problem.width)
        slope[entries] = gradient[entries] + (h * (ahead - x)[entries]).sum(axis=1)
        last, best = best, problem.scaled_prox(ahead - steps * slope, steps)[0]
        pull = (ahead - best) / steps[0]
        size = inner(pull, ahead - best)
        first = size if first is None else first
        if not size > 1e-8 * first:
            break
        streak = 0 if inner(pull, best - last) > 0 else streak + 1
        ahead = best + streak / (streak + 3) * (best - last)
    for entry, row, shift in reversed(eliminated):
        best[entry] = x[entry]
        best[entry] -= shift + inner(row, (best - x)[entries])
    return best
