"""DPG-RR (Jiang, Zeng, Sun, Chen and Xie)."""

import math
from collections.abc import Iterator

from dprr_mpi.arrays import Order
from dprr_mpi.methods.base import Method


class DpgRr(Method):
    """A reshuffled pass of gradient steps, t rounds of exchange, one prox."""

    def epoch(self, t: int) -> None:
        gamma = self.gamma(t)
        self.problem.sweep(self.x, self.orders(t), gamma, self.settings.batch_size)
        self.mix(self.x, t)
        self.x = self.problem.prox(self.x, gamma)

    def orders(self, t: int) -> Iterator[Order]:
        return self.permutations(t)

    def auto_step(self) -> float:
        return 1.0

    def theory_step(self) -> float:
        """M = sqrt(6) / (6 L n), where L is the smoothness of one row's (m/N) loss."""
        problem = self.problem
        smoothness = problem.weight * problem.curvature.row_largest
        bound = math.sqrt(6) / (6 * smoothness * max(problem.all_sizes))
        return bound / math.sqrt(self.settings.epochs)
