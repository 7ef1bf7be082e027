"""DPG-VR as a solver, for the path of lam and the check after a run."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dprr_mpi.common.arrays import Floats
from dprr_mpi.common.settings import MethodSettings
from dprr_mpi.methods.dpg_vr import costs
from dprr_mpi.methods.dpg_vr.method import DpgVr
from dprr_mpi.methods.dpg_vr.newton import blocks_in_play
from dprr_mpi.network.neighbours import Neighbours
from dprr_mpi.problem.problem import Problem

FEWEST_NEWTON_STEPS = 2
NOTHING_LEFT = 1e-5  # a promised decrease, relative to the objective


class Solution(NamedTuple):
    x: Floats
    lowest: float  # of the objectives on the way
    is_hard: bool  # whether it took Newton's steps


def solve(
    problem: Problem,
    mix: Neighbours,
    x: Floats,
    *,
    epochs: int,
    tol: float = 0.0,
    budget: float = math.inf,
    is_hard: bool = False,
    seed: int = 0,
    between: Callable[[int], None] = lambda t: None,
) -> Solution:
    """Go on from x, which all agents hold, until the residual is at most `tol`, or the epochs or
    the `budget` of `costs` are spent. If `is_hard`, it starts with Newton's steps."""
    method = DpgVr(problem, mix, MethodSettings(seed=seed))
    method.x = problem.for_each_agent(x).copy()
    method.step = method.auto_step()
    lowest = math.inf
    with problem.uncounted(), problem.guard.trial(), np.errstate(all="ignore"):
        method.setup()
        method.newton.is_active = is_hard
        if budget < math.inf:
            method.begin(1)
        for t in range(1, epochs + 1):
            between(t)
            if budget < math.inf:
                budget -= _choose_within(method, budget, t)
            method.epoch(t)
            lowest = min(lowest, method.anchor.objective)
            is_hard |= method.newton.is_active
            if budget <= 0 or (budget < math.inf and _is_sure(method)):
                break
            if method.anchor.residual <= tol:
                if method.stage is None or method.began == t:
                    break
                method.stage = method.stage._replace(goal=math.inf)  # look at all features first
    return Solution(method.x[0], lowest, is_hard)


def _choose_within(method: DpgVr, budget: float, t: int) -> float:
    """Take a Newton step next if the budget allows. Return the epoch's cost."""
    view, rounds = method.anchor.problem, method.mix.usual_rounds
    blocks = blocks_in_play(method.anchor)
    cost = costs.of_newton(view, blocks, rounds)
    steps = 1 if method.newton.is_active else FEWEST_NEWTON_STEPS
    method.newton.is_active = cost * steps <= budget and len(blocks) == 1
    method.newton.since = t
    return cost if method.newton.is_active else costs.of_pass(view, rounds)


def _is_sure(method: DpgVr) -> bool:
    is_accurate = method.newton.damping < 0.02 and not method.stage
    return is_accurate and method.newton.promise < NOTHING_LEFT * abs(method.anchor.objective)
