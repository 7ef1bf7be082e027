"""A quadratic model of a linear model's objective on a few weights, and its minimiser."""

import numpy as np

from dprr_mpi.common.arrays import Floats, Ints, inner
from dprr_mpi.kernels.quadratic import Quadratic
from dprr_mpi.problem.linear import LinearProblem
from dprr_mpi.problem.penalties.base import Entrywise

RIDGE = 1e-13  # relative; keeps the model's minimum finite where the rows do not determine it
MOST_ITERATIONS = 1000


def local_hessians(
    problem: LinearProblem, anchors: list[Floats], blocks: list[Ints], damping: float
) -> Floats:
    """Return [local agents, numbers]: the lower triangles of each f_j's Hessian on these blocks of
    entries, at its anchor, one after the other."""
    found = []
    for shard, anchor in problem.group.turns(zip(problem.shards, anchors, strict=True)):
        slopes = shard.unweighted(problem.slopes(anchor))
        hessians = problem.loss.hessians(shard, problem.margins(anchor), slopes, blocks, damping)
        found.append(np.concatenate([h[np.tri(len(h), dtype=bool)] for h in hessians]))
    return np.asarray(problem.weight * np.array(found))


class QuadraticModel:
    """A Hessian on some entries of x, with the penalty."""

    def __init__(self, problem: LinearProblem, triangle: Floats, entries: Ints) -> None:
        size, penalty = len(entries), problem.penalty
        self._problem, self.entries = problem, entries
        self._h = h = np.zeros((size, size))
        h[np.tri(size, dtype=bool)] = triangle
        h += np.tril(h, -1).T
        is_penalised = entries < problem.features
        form = np.where(is_penalised[:, None], penalty.entrywise() or Entrywise(), Entrywise())
        self._l1, self._l2, self._lower, self._upper = form.T.copy()
        diagonal = np.einsum("kk->k", h)
        least = 1e-6 * problem.curvature.diagonal[entries]
        diagonal += RIDGE * np.maximum(diagonal, least) + 1e-150 + self._l2

    def minimiser(self, x: Floats, gradient: Floats) -> Floats:
        """Return the entries' best values, for the model around x."""
        entries = self.entries
        if not self._problem.penalty.entrywise():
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
    steps = np.ones(problem.width)
    # By Gershgorin's circles, once the features' units are undone.
    steps[entries] = 1 / (scales * np.maximum((np.abs(h) / scales).sum(axis=1), scales))
    steps = problem.usable_steps(steps)
    best, ahead, streak, first = x, x, 0, None
    for _ in range(MOST_ITERATIONS):
        slope = np.zeros(problem.width)
        slope[entries] = gradient[entries] + (h * (ahead - x)[entries]).sum(axis=1)
        last, best = best, problem.scaled_prox(ahead - steps * slope, steps)
        pull = (ahead - best) / steps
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
