"""A point that all agents hold, with what they know of the objective there."""

from dataclasses import dataclass, replace

import numpy as np

from dprr_mpi.common.arrays import Floats, inner
from dprr_mpi.network.neighbours import Agreement
from dprr_mpi.problem.problem import Problem


@dataclass(frozen=True)
class Anchor:
    """`x`, `gradient` and `objective` are the same on every agent. The rest is each agent's own."""

    problem: Problem
    x: Floats
    losses: Floats  # f_j(x), as a column
    gradients: Floats  # of f_j
    rows: list[Floats]  # what the corrected pass needs
    offsets: Floats  # from an agent's gradient to the network's; they sum to 0 over the agents
    gradient: Floats  # an estimate of the network's
    objective: float = np.inf  # an estimate too

    @classmethod
    def at(cls, problem: Problem, x: Floats, counted: bool = True) -> "Anchor":
        """Takes a pass over the rows, and no exchange."""
        rows, before = problem.new_anchors(), problem.gradients
        losses, gradients = problem.anchored_gradient(problem.for_each_agent(x), rows)
        problem.gradients = problem.gradients if counted else before
        return cls(problem, x, losses, gradients, rows, np.zeros_like(gradients), np.zeros_like(x))

    def tracked(self, agreement: Agreement, t: int, last: "Anchor") -> tuple["Anchor", float]:
        """Estimate the network's gradient, starting from the `last` anchor's offsets. So mixing
        need only even out what has changed. Return the change of the objective too."""
        step = self.x - last.x
        # The agents' losses change in unlike ways, but alike once their own slopes are taken off.
        bends = self.losses - last.losses - [[inner(own, step)] for own in last.gradients]
        message = np.hstack([self.gradients + last.offsets, self.losses, bends])
        agreed, own = agreement.average(message, t)
        width = len(self.x)
        loss, bend = agreed[width:].tolist()
        penalty, before = map(self.problem.penalty_value, (self.x, last.x))
        offsets = own[:, :width] - self.gradients
        tracked = replace(self, offsets=offsets, gradient=agreed[:width], objective=loss + penalty)
        return tracked, inner(last.gradient, step) + bend + (penalty - before)

    @property
    def residual(self) -> float:
        return self.problem.residual(self.x, self.gradient)
