"""The distributed subgradient method (Nedic and Ozdaglar)."""

import math

from dprr_mpi.methods.base import Method
from dprr_mpi.methods.needs import DOUBLY_STOCHASTIC, SUBGRADIENT


class Dgm(Method):
    """One round of exchange and one full subgradient step.

        x_j = sum_l A[j, l] x_l - gamma_t (grad f_j(x_j) + subgradient of phi at x_j)

    It reaches the optimum if the steps fall to 0 and their sum has no bound. A constant step below
    about 1 / L reaches a neighbourhood of it. `--step auto` starts at up to 8 / L.

    Nedic and Ozdaglar, "Distributed subgradient methods for multi-agent optimization", 2009.
    """

    rounds = "1"
    decay = "sqrt"
    deterministic = True
    needs = (SUBGRADIENT, DOUBLY_STOCHASTIC)

    def epoch(self, t: int) -> None:
        direction = self.problem.gradient(self.x) + self.problem.subgradient(self.x)
        self.mix(self.x, t)
        self.x -= self.gamma(t) * direction

    def auto_step(self) -> float:
        """A decaying step may start above 1 / L, if the run is long enough for it to fall."""
        factor = 0.5
        if (self.settings.step_decay or self.decay) != "none":
            factor = min(
                math.sqrt(self.settings.epochs) / 2, 8 if self.problem.bounded_slope else 3
            )
        return factor / self.problem.curvature.largest
