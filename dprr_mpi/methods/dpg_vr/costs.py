"""Rough costs of the two kinds of epoch for one agent, in nanoseconds of a typical machine.

They depend on sizes alone, so that all agents choose alike and a run can be repeated.
"""

from dprr_mpi.common.arrays import Ints
from dprr_mpi.problem.problem import Problem

EPOCH, ROW, ENTRY = 2e5, 15.0, 1.5  # an epoch's fixed part; and in each pass over the rows
ROUND, NUMBER_SENT = 2e4, 20.0
LANES = 8  # dense rows and the factorisation use vector instructions


def of_gradient(problem: Problem) -> float:
    rows = problem.total / len(problem.all_sizes)
    entries = float(problem.curvature.density.sum()) / min(problem.outputs, LANES / 2)
    return rows * (ROW + ENTRY * entries)


def _of_exchange(numbers: float, rounds: int) -> float:
    return rounds * (ROUND + NUMBER_SENT * numbers)


def of_pass(problem: Problem, rounds: int) -> float:
    """`rounds` are those of one exchange."""
    return EPOCH + 3 * of_gradient(problem) + 2 * _of_exchange(problem.width, rounds)


def of_newton(problem: Problem, blocks: list[Ints], rounds: int) -> float:
    rows = problem.total / len(problem.all_sizes)
    cost = 2 * EPOCH + 3 * of_gradient(problem) + _of_exchange(problem.width, rounds)
    for block in blocks:
        size, per_row = len(block), float(problem.curvature.density[block].sum())
        cost += rows * per_row**2 / (2 * LANES if 3 * per_row > 2 * size else 0.5)
        cost += size**3 / (2 * LANES) + _of_exchange(size**2 / 2, rounds)
    return cost
