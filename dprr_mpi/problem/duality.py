"""A duality gap: a proof of how far a linear model's objective is from the optimum at most."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from dprr_mpi.common.arrays import Floats, inner
from dprr_mpi.problem.problem import Problem

if TYPE_CHECKING:
    from dprr_mpi.problem.linear import LinearProblem


def least_gap(problem: Problem, x: Floats, gradient: Floats) -> float:
    """The penalty's part of the gap, which needs no pass over the rows. It is not a proof."""
    gradient = gradient[: problem.features]
    slope = inner(gradient, x[: problem.features])
    points = problem.penalty.dual_points(gradient)
    return problem.penalty_value(x) + min(s * slope + conjugate for s, conjugate in points)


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
    gap = max(objective - bound, 0.0)
    return gap and (gap / abs(objective) if objective else math.inf)
