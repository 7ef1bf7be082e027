"""Looks for evidence that a run has ended short of the optimum: a point with a lower objective."""

from typing import cast

import numpy as np

from dprr_mpi.common.arrays import Floats
from dprr_mpi.common.settings import MethodSettings
from dprr_mpi.job.metrics import Meter
from dprr_mpi.methods.dpg_vr import DpgVr, costs, newton
from dprr_mpi.network.base import Network
from dprr_mpi.network.neighbours import AllAtOnce, Neighbours
from dprr_mpi.problem.linear import LinearProblem

SHARE = 0.1  # of the run's cost
FEWEST_NEWTON_STEPS = 2
NOTHING_LEFT = 1e-5  # a promised decrease, relative to the objective


def lowest_objective_nearby(
    network: Network, problem: LinearProblem, x: Floats, passes: int, rounds: int
) -> float:
    """Go on from x with dpg-vr on a copy, for a tenth of what the run's passes and rounds cost but
    for at least an epoch. This is monitoring, so it averages by sums over all agents."""
    counted = problem.gradients
    method = DpgVr(problem, cast(Neighbours, AllAtOnce(network)), MethodSettings())
    method.x, method.step = problem.for_each_agent(x).copy(), method.auto_step()
    budget = SHARE * (
        passes * (costs.EPOCH + 2 * costs.of_gradient(problem)) + rounds * costs.ROUND
    )
    meter, depth = Meter(network, problem, None), method.mix.usual_rounds
    lowest, t = np.inf, 0
    with problem.guard.trial(), np.errstate(all="ignore"):
        method.setup()
        method.begin(1)
        while budget > 0 or not t:
            view, blocks = method.anchor.problem, newton.blocks_in_play(method.anchor)
            cost = costs.of_newton(view, blocks, depth)
            is_newton = cost * (1 if method.newton.is_active else FEWEST_NEWTON_STEPS) <= budget
            is_newton &= len(blocks) == 1
            method.newton.is_active, method.newton.since = is_newton, t + 1
            budget -= cost if is_newton else costs.of_pass(view, depth)
            method.epoch(t := t + 1)
            report = method.report()
            assert report is not None
            lowest = min(lowest, meter.reported_objective(report))
            is_sure = is_newton and method.newton.damping < 0.02 and not method.stage
            if is_sure and method.newton.promise < NOTHING_LEFT * abs(lowest):
                break
    problem.gradients = counted
    return float(lowest)
