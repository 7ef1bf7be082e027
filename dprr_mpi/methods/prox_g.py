"""Prox-G (Chen and Ozdaglar), without acceleration."""

from dprr_mpi.methods.base import Method


class ProxG(Method):
    """One full local gradient step, t rounds of exchange, and one prox.

        x_j = prox_{gamma phi}(mix(x - gamma grad f(x))_j)

    The proof takes gamma <= 1 / L; once the exchange is exact, any gamma < 2 / L converges.
    `--step theory` is 1 / L, and `--step auto` is 1.8 over the agents' mean smoothness.

    Chen and Ozdaglar, "A fast distributed proximal-gradient method", 2012.
    """

    deterministic = True

    def epoch(self, t: int) -> None:
        gamma = self.gamma(t)
        self.x -= gamma * self.problem.gradient(self.x)
        self.mix(self.x, t)
        self.x = self.problem.prox(self.x, gamma)

    def auto_step(self) -> float:
        """Just inside 2 / L, up to which proximal gradient descent converges."""
        return 1.8 / self.problem.curvature.mean

    def theory_step(self) -> float:
        return 1 / self.problem.curvature.largest
