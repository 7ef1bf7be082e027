"""A duality gap: a proof of how far a linear model's objective is from the optimum at most."""

import math
from collections.abc import Callable

import numpy as np

from dprr_mpi.common.arrays import Floats, inner
from dprr_mpi.common.errors import InputError
from dprr_mpi.common.group import Group
from dprr_mpi.data.dataset import Shard
from dprr_mpi.problem.linear import LinearProblem
from dprr_mpi.problem.losses import CompiledLoss
from dprr_mpi.problem.penalties import ElasticNet, GroupL1
from dprr_mpi.problem.problem import Problem


def check_has_gap(problem: Problem) -> None:
    penalty = problem.penalty
    built_in = isinstance(problem, LinearProblem) and isinstance(problem.loss, CompiledLoss)
    if not built_in or not (problem.threshold or (isinstance(penalty, ElasticNet) and penalty.l2)):
        raise InputError(
            "--gap needs a built-in loss, and the penalty l1, elastic-net or group-l1 with --lam "
            "above 0; use --tol"
        )


def _x_log_x(x: Floats) -> Floats:
    return np.asarray(x * np.log(np.where(x > 0, x, 1)))


def _conjugate(kind: str, weighted_slopes: Floats, shard: Shard) -> float:
    """The sum over the rows of their losses' conjugates, at slopes that the losses can have."""
    slopes, y = shard.unweighted(weighted_slopes), shard.y
    match kind:
        case "logistic":
            each = _x_log_x(-y * slopes) + _x_log_x(1 + y * slopes)
        case "softmax":
            each = _x_log_x(slopes + shard.one_hot(slopes.shape[1])).sum(axis=1)
        case "poisson":
            each = _x_log_x(slopes + y) - (slopes + y)
        case _:
            each = slopes * y + slopes * slopes / (4 if kind == "squared-hinge" else 2)
    return float(shard.weighted(each).sum())


def _balanced(group: Group, problem: LinearProblem, slopes: list[Floats]) -> list[Floats]:
    """With an intercept the slopes must add up to 0. Make them, and keep each one valid."""
    if problem.outputs == 1:
        sides = [[own[own > 0].sum(), -own[own < 0].sum()] for own in slopes]
        up, down = group.sum(np.array(sides)).tolist()
        factors = down / up if up > down else 1, up / down if down > up else 1
        return [own * np.where(own > 0, *factors) for own in slopes]
    # Blend every row's chances with one common set, just enough to match the classes' sizes.
    weights = [shard.weighted(np.ones(shard.rows.count))[:, None] for shard in problem.shards]
    truths = [w * s.one_hot(problem.outputs) for w, s in zip(weights, problem.shards, strict=True)]
    sums = [
        [*truth.sum(axis=0), *own.sum(axis=0)] for truth, own in zip(truths, slopes, strict=True)
    ]
    sizes, excess = group.sum(np.array(sums)).reshape(2, -1) / problem.total
    share = max(float((excess / np.maximum(sizes + excess, 1e-300)).max()), 0.0)
    common = share * sizes - (1 - share) * excess
    return [
        (1 - share) * own + w * common - share * truth
        for own, w, truth in zip(slopes, weights, truths, strict=True)
    ]


def _dual_points(problem: Problem, gradient: Floats) -> list[tuple[float, float]]:
    """Return factors by which the slopes may be shrunk, each with the penalty's conjugate there."""
    penalty, weights = problem.penalty, gradient[: problem.features]
    assert isinstance(penalty, ElasticNet | GroupL1)
    pressure = penalty.pressure(weights)
    largest = float(pressure.max(initial=0))
    points = [(problem.threshold / largest if largest > problem.threshold else 1.0, 0.0)]
    if isinstance(penalty, ElasticNet) and penalty.l2:
        excess = np.maximum(pressure - penalty.l1, 0)
        points.append((1.0, inner(excess, excess) / (2 * penalty.l2)))
    return points


def least_gap(problem: Problem, x: Floats, gradient: Floats) -> float:
    """The penalty's part of the gap, which needs no pass over the rows. It is not a proof."""
    slope = inner(gradient[: problem.features], x[: problem.features])
    parts = (factor * slope + conjugate for factor, conjugate in _dual_points(problem, gradient))
    return problem.penalty_value(x) + min(parts)


def duality_gap(
    group: Group, problem: LinearProblem, x: Floats, pooled: Callable[[Floats], Floats]
) -> float:
    """Return a bound on (F(x) - F*) / |F(x)|. `pooled` averages the agents' gradients."""
    assert isinstance(problem.loss, CompiledLoss)
    anchors = problem.new_anchors()
    losses = problem.sums(problem.for_each_agent(x), None, anchors)
    slopes = list(map(problem.slopes, anchors))
    if problem.width > problem.features:
        slopes = _balanced(group, problem, slopes)
    points = _dual_points(problem, pooled(problem.gradients_from(slopes)))
    conjugates = [
        [_conjugate(problem.loss.kind, factor * own, shard) for factor, _ in points]
        for own, shard in zip(slopes, problem.shards, strict=True)
    ]
    loss, *totals = (group.sum(np.hstack([losses, conjugates])) / problem.total).tolist()
    objective = loss + problem.penalty_value(x)
    bound = max(-total - conjugate for total, (_, conjugate) in zip(totals, points, strict=True))
    gap = max(objective - bound, 0.0)
    return gap and (gap / abs(objective) if objective else math.inf)
