"""How DPG-VR sets its step for each agent and coordinate. The constants are measured."""

import numpy as np

from dprr_mpi.arrays import Array, Floats, row_inner
from dprr_mpi.problem.problem import Problem

# The last move's length, as a multiple of the best one, that the gain steers towards. Momentum is
# stable up to 4/3.
OVERSHOOT = 1.25
GAIN_CHANGE, GAIN_RANGE, BACK_OFF = (0.1, 1.3), (1e-12, 1e4), 0.1
# What happens to a coordinate's reach when it goes on, turns back, or is held by the prox.
GOES_ON, TURNS, HELD, MOST_REACH = (1.2, 2.0), 0.75, 0.25, 1e3


class StepControl:
    """The step is gamma * gain * metric * reach.

    `metric` is fixed: it undoes the features' units and favours rare ones. `gain` follows the
    curvature seen along the last move. `reach` is per coordinate: it fades where the prox holds a
    weight at zero or a bound, so that the pass works on the weights in play. It changes gradually,
    or the traces that inexact mixing leaves in a held weight would set off full steps.
    """

    state = ("gain", "reach", "move", "slope")

    def __init__(self, problem: Problem) -> None:
        self._problem, self._metric = problem, _metric(problem)
        shape = len(problem.agents), problem.width
        self.gain, self.reach = np.ones((shape[0], 1)), np.ones(shape)
        self.move, self.slope = np.zeros(shape), np.zeros((shape[0], 1))

    def steps(self, gamma: float, direction: Floats, too_far: Array) -> Floats:
        """Return this epoch's steps. `direction` is the subgradient of F at the new anchor."""
        # For a quadratic, the slope along a move falls to 0 at the move's best length.
        descended = self.slope < 0
        overshoot = 1 - row_inner(direction, self.move) / np.where(descended, self.slope, -1)
        change = np.clip(OVERSHOOT / np.fmax(overshoot, 1e-9), *GAIN_CHANGE)
        self.gain *= np.where(too_far, BACK_OFF, np.where(descended, change, 1))
        self.gain = np.clip(self.gain, *GAIN_RANGE)
        steps = gamma * self.gain
        if self._problem.takes_steps:
            # A held weight keeps a step that is safe without the pass, so that it can wake.
            least = np.minimum(1, 1 / (steps * self._problem.curvature.row_mean))
            self.reach = np.clip(self.reach, least, MOST_REACH)
            steps = steps * self.reach
        return self._problem.usable_steps(steps * self._metric)

    def learn(self, move: Floats, direction: Floats, moved: Array) -> None:
        """Take this epoch's move from the anchor, and the subgradient that it set out along."""
        if self._problem.takes_steps:
            going = np.where(move * self.move < 0, TURNS, np.clip(1 / self.reach, *GOES_ON))
            self.reach *= np.where(moved, going, HELD)
        self.move, self.slope = move, row_inner(direction, move)


def _metric(problem: Problem) -> Floats:
    curvature = problem.curvature
    metric = np.ones(problem.width)
    if not problem.takes_steps:
        return metric
    used = curvature.diagonal > 0
    # Two square roots, because a power's last bits depend on the CPU.
    rarity = 1 / np.sqrt(np.sqrt(curvature.density[used] + problem.weight))
    metric[used] = rarity * curvature.density[used] / curvature.diagonal[used]
    metric[~used] = metric[used].max()
    metric = problem.usable_steps(metric[None])[0]
    # An average row keeps its curvature, so gamma means what it does without a metric.
    return np.asarray(metric * (curvature.diagonal.sum() / (metric * curvature.diagonal).sum()))
