"""A duality gap: a proof of how far a linear model's objective is from the optimum at most."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from dprr_mpi.common.arrays import Floats, inner
from dprr_mpi.problem.problem import Problem

if TYPE_CHECKING:
    from dprr_mpi.problem.linear import LinearProblem

ROUNDING = 4e-16  # of the objective: a smaller gap cannot be told from the sums' own error


def least_gap(problem: Problem, x: Floats, gradient: Floats) -> float:
    """An estimate from below that needs no pass over the rows: the penalty's part of the gap, and
    the least that shrinking the slopes costs a loss with this curvature. It is not a proof."""
    gradient = gradient[: problem.features]
    reach = inner(gradient, gradient) / (2 * problem.curvature.mean)
    slope = inner(gradient, x[: problem.features])
    points = problem.penalty.dual_points(gradient)
    return problem.penalty_value(x) + min(
        s * slope + conjugate + (1 - s) ** 2 * reach for s, conjugate in points
    )


def duality_gap(problem: "LinearProblem", x: Floats, pooled: Callable[[Floats], Floats]) -> float:
    group, loss = problem.group, problem.loss
    anchors = problem.new_anchors()
    losses = problem.sums(problem.for_each_agent(x), None, anchors)
    slopes = list(map(problem.slopes, anchors))
    if problem.width > problem.features:  # an intercept's gradient must be 0
        slopes = loss.balanced(group, problem.shards, slopes)
    gradient = pooled(problem.gradients_from(slopes))
    points = problem.penalty.dual_points(gradient[: problem.features])
    conjugates = [
        [
            shard.weighted(loss.conjugate(shard.unweighted(s * some), shard.y)).sum()
            for s, _ in points
        ]
        for some, shard in group.turns(zip(slopes, problem.shards, strict=True))
    ]
    mean_loss, *totals = (group.sum(np.hstack([losses, conjugates])) / problem.total).tolist()
    objective = mean_loss + problem.penalty_value(x)
    bound = max(-total - conjugate for total, (_, conjugate) in zip(totals, points, strict=True))
    return float(max(objective - bound, 0.0) + ROUNDING * abs(objective))
