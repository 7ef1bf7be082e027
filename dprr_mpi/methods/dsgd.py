"""Decentralised stochastic gradient descent, with subgradients for the penalty."""

from dprr_mpi.methods.needs import DOUBLY_STOCHASTIC, SUBGRADIENT
from dprr_mpi.methods.stochastic import StochasticMethod


class Dsgd(StochasticMethod):
    """Stochastic gradient descent with an exchange after every batch.

        x_j = sum_l A[j, l] x_l - gamma_t (the batch's estimate of grad f_j + subgradient of phi)

    In an epoch each agent draws N/m rows, rounded up to whole batches.

    The step must be below about 1 / (a batch's L), and must decay for the optimum to be reached.
    `--step auto` is a quarter of that bound. The theory covers a fixed undirected graph, and any
    other schedule draws a warning.

    Ram, Nedic and Veeravalli, "Distributed stochastic subgradient projection algorithms for convex
    optimization", 2010; in this order of steps, Lian et al., arXiv 1705.09056.
    """

    decay = "sqrt"
    needs = (SUBGRADIENT, DOUBLY_STOCHASTIC)

    def epoch(self, t: int) -> None:
        gamma = self.gamma(t)
        for picks in self.batches(t):
            direction = self.problem.subgradient(self.x)
            self.problem.add_sampled_gradient(self.x, picks, direction)
            self.mix(self.x, t)
            self.x -= gamma * direction

    def auto_step(self) -> float:
        return 0.25 / self.batch_smoothness()
