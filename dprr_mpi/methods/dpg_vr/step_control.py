"""How DPG-VR sets the step of its pass for each coordinate. The constants are measured."""

import numpy as np

from dprr_mpi.common.arrays import Array, Floats, inner
from dprr_mpi.problem.problem import Problem

# The last move's length, as a multiple of the best one, that the gain steers towards. Momentum is
# stable up to 4/3.
OVERSHOOT = 1.25
GAIN_CHANGE, GAIN_RANGE, BACK_OFF = (0.1, 1.3), (1e-12, 1e4), 0.1
EASE_OFF = 0.5
# What happens to a coordinate's reach when it goes on, turns back, or is held by the prox.
GOES_ON, TURNS, HELD, MOST_REACH = (1.2, 2.0), 0.75, 0.25, 1e3


def _clip(value: float, limits: tuple[float, float]) -> float:
    return min(max(value, limits[0]), limits[1])


class StepControl:
    """The step is gamma * gain * metric * reach.

    `metric` is fixed: it undoes the features' units and favours rare ones. `gain` follows the
    curvature seen along the last move. `reach` is per coordinate: it fades where the prox holds a
    weight at zero or a bound, so that the pass works on the weights in play.
    """

    def __init__(self, problem: Problem) -> None:
        self.gain, self.slope = 1.0, 0.0
        self.reach, self.move = np.ones(problem.width), np.zeros(problem.width)
        self.use(problem)

    def use(self, problem: Problem) -> None:
        self._problem = problem
        self._metric: Floats | None = None  # made on first use

    def steps(self, gamma: float, direction: Floats) -> Floats:
        """Return this epoch's steps. `direction` is the subgradient of F at the anchor."""
        problem = self._problem
        if self._metric is None:
            self._metric = _metric(problem)
        if self.slope < 0:
            # For a quadratic, the slope along a move falls to 0 at the move's best length.
            overshoot = 1 - inner(direction, self.move) / self.slope
            self.gain *= _clip(OVERSHOOT / max(1e-9, overshoot), GAIN_CHANGE)
        self.gain = _clip(self.gain, GAIN_RANGE)
        step = gamma * self.gain
        if problem.penalty.takes_steps:
            # A held weight keeps a step that is safe without the pass, so that it can wake.
            least = min(1, 1 / (step * problem.curvature.row_mean))
            self.reach = np.minimum(np.maximum(self.reach, least), MOST_REACH)
        return np.asarray(step * self.reach * self._metric)

    def learn(self, move: Floats, direction: Floats, moved: Array) -> None:
        """Take this epoch's move from the anchor, and the subgradient that it set out along."""
        if self._problem.penalty.takes_steps:
            going = np.minimum(np.maximum(1 / self.reach, GOES_ON[0]), GOES_ON[1])
            self.reach *= np.where(moved, np.where(move * self.move < 0, TURNS, going), HELD)
        self.move, self.slope = move, inner(direction, move)

    def forget_move(self) -> None:
        self.slope = 0.0

    def ease_off(self) -> None:
        """The objective rose, which the rows' noise can cause while the mean move is short."""
        self.gain *= EASE_OFF
        self.forget_move()

    def back_off(self) -> None:
        self.gain *= BACK_OFF
        self.forget_move()


def _metric(problem: Problem) -> Floats:
    curvature = problem.curvature
    metric, used = np.ones(problem.width), curvature.diagonal > 0
    if not problem.penalty.takes_steps or not used.any():
        return metric
    # Two square roots, because a power's last bits depend on the CPU.
    rarity = 1 / np.sqrt(np.sqrt(curvature.density[used] + problem.weight))
    metric[used] = rarity * curvature.density[used] / curvature.diagonal[used]
    metric[~used] = metric[used].max()
    # An average row keeps its curvature, so gamma means the same on any metric and working set.
    return np.asarray(
        metric * (problem.outputs * curvature.row_mean / (metric * curvature.diagonal).sum())
    )
