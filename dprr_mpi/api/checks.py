"""Checks of a user's own gradient and prox."""

import math
from typing import Any

import numpy as np

from dprr_mpi.common.arrays import Floats, inner
from dprr_mpi.common.errors import InputError
from dprr_mpi.problem.penalties.users import Penalty, ShapedPenalty
from dprr_mpi.problem.terms import Terms, TermsPart

DIRECTIONS = 8


def check_gradient(terms: Terms, x: Any, rows: Any = None, tolerance: float = 1e-5) -> float:
    """Compare the gradient at x with central differences of the value, along random directions.

    Return the largest error, relative to the gradient's size. Raise InputError if it is above
    `tolerance`. By default all terms are checked together, and then a few of them, since an
    `evaluate` may be right for all rows and wrong for some. Choose an x away from any kink.
    """
    start, random = np.asarray(x, np.float64), np.random.default_rng(0)
    part, x = TermsPart(terms, start.shape, 0), start.reshape(-1)
    choices = [np.asarray(rows, np.intp)] if rows is not None else [np.arange(part.count)]
    if rows is None:
        choices.append(random.integers(part.count, size=3)[[0, 1, 2, 0]])
    worst = 0.0
    for picks in choices:
        value, gradient = part.sum(x, picks)
        gradient, size = gradient.copy(), np.maximum(np.abs(x), np.abs(x).mean() or 1.0)
        for _ in range(DIRECTIONS):
            direction = size * random.normal(size=len(x))
            slope, scale = (
                inner(gradient, direction),
                math.sqrt(inner(gradient, gradient * size**2)),
            )
            errors = []
            for h in (1e-3, 1e-4, 1e-5, 1e-6, 1e-7):  # the best length depends on the terms
                try:
                    up, down = (part.sum(x + sign * h * direction, picks)[0] for sign in (1, -1))
                except ArithmeticError:
                    continue
                measured, rounding = (up - down) / (2 * h), 1e-15 * abs(value) / h
                curved = abs(up - 2 * value + down) / h  # gives a scale where the gradient is 0
                error = max(abs(measured - slope) - rounding, 0.0)
                errors.append((error and error / max(scale, abs(measured), curved), measured))
            error, measured = min(errors, default=(math.inf, math.nan))
            if error > tolerance:
                which = (
                    "all terms" if len(picks) == part.count else f"the terms {picks.tolist()[:8]}"
                )
                raise InputError(
                    f"the gradient of {which} gives a slope of {slope:.6g} where their value has "
                    f"{measured:.6g}; both should be sums over the rows, repeats included"
                )
            worst = max(worst, error)
    return worst


def check_prox(penalty: Penalty, v: Any, step: float = 1.0, tolerance: float = 1e-9) -> float:
    """Look for a point x with a lower value(x) + |x - v|^2 / (2 step) than prox(v, step) has.

    Return the largest relative improvement that was found. Raise InputError if it is above
    `tolerance`. The steps 0.3 and 3 times `step` are checked too.
    """
    given = np.asarray(v, np.float64)
    shaped = ShapedPenalty(penalty, given.shape)
    return max(_check_prox(shaped, given.reshape(-1), k * step, tolerance) for k in (1, 0.3, 3))


def _check_prox(penalty: ShapedPenalty, v: Floats, step: float, tolerance: float) -> float:
    def objective(x: Floats) -> float:
        return penalty.value(x) + inner(x - v, x - v) / (2 * step)

    best, random = penalty.prox(v, step).copy(), np.random.default_rng(0)
    least = objective(best)
    if math.isinf(least):
        raise InputError(
            f"prox(v, {step:g}) gives a point at which the penalty's value is infinite"
        )
    size = np.abs(v).mean() or 1.0
    shaken = [v + size * random.normal(size=len(v)) for _ in range(DIRECTIONS)]
    targets = [v, np.zeros_like(v), 2 * best, *shaken]
    targets += [penalty.prox(point, step).copy() for point in shaken]
    targets += [penalty.prox(v, factor * step).copy() for factor in (0.5, 2)]
    lowest = min(
        objective(best + share * (target - best))
        for target in targets
        for share in (1, 1e-1, 1e-2, 1e-3, 1e-4)
    )
    improvement = max(least - lowest, 0.0) / (abs(least) or size**2 / step)
    if improvement > tolerance:
        raise InputError(
            f"prox(v, {step:g}) does not minimise value(x) + |x - v|^2 / (2 step): it gives "
            f"{least:.9g}, and another point gives {lowest:.9g}"
        )
    return improvement
