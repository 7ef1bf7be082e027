"""The features that are in play. The agents agree on them among neighbours."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dprr_mpi.common.arrays import Array, Floats, Ints
from dprr_mpi.methods.dpg_vr.anchor import Anchor
from dprr_mpi.network.neighbours import Agreement
from dprr_mpi.problem.linear import LinearProblem
from dprr_mpi.problem.problem import Problem

FEWEST = 500  # features in a working set; otherwise it has twice the non-zeros
NEAR = 0.7  # of the penalty's threshold: from here on a gradient makes its feature a candidate
GOAL = 0.03  # of the residual, at which a stage ends


class Stage(NamedTuple):
    columns: Ints  # the features in play
    entries: Ints  # of x: theirs, and then those that are not penalised
    goal: float  # the residual at which to look at all features again


def applies(problem: Problem) -> bool:
    return (
        isinstance(problem, LinearProblem)
        and problem.penalty.is_sparse
        and problem.columns > 2 * FEWEST
    )


def carried(values: Floats, old: Ints, new: Ints, default: float | Floats = 0.0) -> Floats:
    """Move the last axis of `values` from one rising list of entries to another."""
    result = np.empty((*values.shape[:-1], len(new)))
    result[...] = default
    places = np.minimum(np.searchsorted(new, old), max(len(new) - 1, 0))
    kept = new[places] == old if len(new) else np.zeros(len(old), bool)
    result[..., places[kept]] = values[..., kept]
    return result


def next_stage(
    whole: LinearProblem, anchor: Anchor, entries: Ints, agreement: Agreement, t: int
) -> tuple[Stage, Anchor]:
    """Look at all features from an anchor on `entries`, and move the anchor to a new set."""
    is_whole = anchor.problem is whole
    own = anchor.gradients if is_whole else whole.anchor_gradients(anchor.rows)
    whole.gradients += 0 if is_whole else sum(whole.sizes)
    # A mean is large only where some agent's own value is, so the others need not be mixed.
    near = np.array([whole.per_column(whole.excess(gradient, NEAR) > 0) for gradient in own])
    nonzero = np.zeros(whole.width)
    nonzero[entries] = anchor.x
    columns = np.flatnonzero(agreement.union(near) | whole.per_column(whole.is_used(nonzero)))
    candidates = whole.entries_of(columns)
    x, own = nonzero[candidates], own[:, candidates]
    message = np.hstack([own + carried(anchor.offsets, entries, candidates), anchor.losses])
    agreed, mixed = agreement.average(message, t)
    gradient = agreed[:-1]

    view = whole.restricted(columns, with_rows=False)
    chosen = _most_pressing(view, x, gradient)
    inside = view.entries_of(np.flatnonzero(chosen))
    outside = gradient.copy()
    outside[inside] = 0
    # There is little point in solving further than the features left out allow.
    goal = max(GOAL * view.residual(x, gradient), view.residual(np.zeros_like(x), outside) / 3)
    stage = Stage(columns[chosen], candidates[inside], goal)
    moved = Anchor.at(whole.restricted(stage.columns), x[inside])
    objective = agreed[-1] + view.penalty_value(x)
    offsets = mixed[:, inside] - moved.gradients
    return stage, replace(moved, offsets=offsets, gradient=gradient[inside], objective=objective)


def _most_pressing(problem: LinearProblem, x: Floats, gradient: Floats) -> Array:
    """The non-zero features, and then those that promise most, or are closest to doing so."""
    nonzero = problem.per_column(problem.is_used(x))
    size = max(FEWEST, 2 * int(nonzero.sum()))
    if size >= problem.columns:
        return np.ones(problem.columns, bool)
    # In the features' own units. The entries of a group get one score, so it is never split.
    diagonal = np.maximum(problem.curvature.diagonal, 1e-300)
    units = problem.per_column(problem.usable_steps(1 / np.sqrt(diagonal)))
    scores = problem.per_column(problem.excess(gradient)) * units
    scores[nonzero] = np.inf
    return np.asarray(scores >= np.partition(scores, -size)[-size])
