"""Measures the agents' mean iterate. Nothing here changes an iterate."""

import math

import numpy as np

from dprr_mpi.arrays import Floats, inner
from dprr_mpi.data.dataset import Dataset
from dprr_mpi.network.base import Network
from dprr_mpi.problem.problem import Problem, make_kernel

Metrics = dict[str, float]


class Meter:
    def __init__(self, network: Network, problem: Problem, test: Dataset | None) -> None:
        self._network, self._problem, self._test = network, problem, test
        self._test_kernels = [make_kernel(s, problem.loss) for s in test.shards] if test else []

    def objective(self, x: Floats) -> float:
        """Return F at a vector that all agents know."""
        losses = self._network.sum(np.array([[k.evaluate(x)] for k in self._problem.kernels]))
        return float(losses[0]) / self._problem.total + self._problem.penalty_value(x)

    def mean(self, x: Floats) -> Floats:
        return self._network.sum(x) / self._network.size

    def measure(self, x: Floats, certify: bool) -> Metrics:
        """With `certify`, add the prox-gradient residual, which costs a gradient."""
        network, problem, mean = self._network, self._problem, self.mean(x)
        parts = np.zeros((len(x), 5 + certify * problem.width))
        parts[0, :2] = network.bytes_sent, problem.gradients
        for k, (kernel, own) in enumerate(zip(problem.kernels, x - mean, strict=True)):
            loss = kernel.evaluate(mean, parts[k, 5:] if certify else None)
            parts[k, 2:5] = loss, inner(own, own), self._test_sum(k, mean)
        totals = network.sum(parts)
        sent, gradients, loss, consensus, score = totals[:5].tolist()
        metrics = {
            "objective": loss / problem.total + problem.penalty_value(mean),
            "consensus": consensus,
            "nonzeros": int(np.count_nonzero(mean[: problem.features])),
            "rounds": network.clock,
            "bytes_sent": int(sent),
            "gradients": int(gradients),
        }
        if self._test and self._test.schema.classes:
            metrics["test_accuracy"] = score / self._test.total
        elif self._test:
            metrics["test_rmse"] = math.sqrt(score / self._test.total)
        if certify:
            metrics["residual"] = self._residual(mean, totals[5:] / problem.total)
        return metrics

    def _test_sum(self, k: int, x: Floats) -> float:
        """Correct predictions, or squared errors."""
        if self._test is None:
            return 0.0
        z, y = self._test_kernels[k].margins(x), self._test.shards[k].y
        if self._test.schema.classes:
            return float(np.count_nonzero((z > 0) == (y > 0)))
        return inner(z - y, z - y)

    def _residual(self, x: Floats, gradient: Floats) -> float:
        """|x - prox_{s phi}(x - s grad f(x))| / s with s = 1 / L. It is 0 only at an optimum."""
        step = 1 / self._problem.curvature.mean
        change = x - self._problem.prox((x - step * gradient)[None], step)[0]
        return math.sqrt(inner(change, change)) / step
