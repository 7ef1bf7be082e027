"""Looks for evidence that a run has ended short of the optimum: a point with a lower objective."""

from typing import cast

from dprr_mpi.common.arrays import Floats
from dprr_mpi.methods.dpg_vr import costs, solve
from dprr_mpi.network.base import Network
from dprr_mpi.network.neighbours import AllAtOnce, Neighbours
from dprr_mpi.problem.problem import Problem

SHARE = 0.1  # of the run's cost


def lowest_objective_nearby(network: Network, problem: Problem, x: Floats, passes: int) -> float:
    """Go on from x with dpg-vr on a copy, for a tenth of what the run's passes and rounds cost but
    for at least an epoch. This is monitoring, so it averages by sums over all agents."""
    cost = passes * (costs.EPOCH + 2 * costs.of_gradient(problem)) + network.clock * costs.ROUND
    sums = cast(Neighbours, AllAtOnce(network))
    return solve(problem, sums, x, epochs=10**9, budget=SHARE * cost).lowest
