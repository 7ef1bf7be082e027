"""Measures the agents' mean iterate. Nothing here changes an iterate.

On a wide problem the sums cover only the entries that matter: the non-zeros, and those whose
gradient on some agent is large enough for the mean gradient to move them.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from dprr_mpi.common.arrays import Floats, row_inner
from dprr_mpi.methods.insight import Report
from dprr_mpi.network.base import Network
from dprr_mpi.problem.problem import Problem
from dprr_mpi.problem.scores import Scorer

Metrics = dict[str, float]

WIDE = 2048  # entries, from which finding the non-zeros first is worth a round of messages


class Goals(NamedTuple):
    """A figure is worked out in full only if it may be below its goal, or if `exact`."""

    tol: float | None = None
    gap: float | None = None
    exact: bool = False


class Meter:
    def __init__(self, network: Network, problem: Problem, scorer: Scorer | None) -> None:
        self._network, self._problem, self._scorer = network, problem, scorer

    def objective(self, x: Floats) -> float:
        """Return F at a vector that all agents know."""
        problem = self._problem
        return self._objective(problem, x, problem.sums(problem.for_each_agent(x)))

    def _objective(self, problem: Problem, x: Floats, sums: Floats) -> float:
        return self._network.sum(sums).item() / problem.total + problem.penalty_value(x)

    def reported_objective(self, report: Report) -> float:
        return self._objective(report.problem, report.x, report.losses / self._problem.weight)

    def mean(self, x: Floats) -> Floats:
        if x.shape[1] < WIDE:
            return self._network.sum(x) / self._network.size
        return self._mean_on(x, np.flatnonzero(self._network.union(x != 0)))

    def _mean_on(self, values: Floats, entries: np.ndarray) -> Floats:
        mean = np.zeros(values.shape[1])
        if len(entries):
            mean[entries] = self._network.sum(values.take(entries, axis=1)) / self._network.size
        return mean

    def _totals(self, **parts: Floats) -> dict[str, list[float]]:
        """Add up several [local agents, k] arrays over all agents at once."""
        totals = iter(self._network.sum(np.concatenate(list(parts.values()), axis=1)).tolist())
        return {name: [next(totals) for _ in part[0]] for name, part in parts.items()}

    def measure(self, x: Floats, goals: Goals, report: Report | None = None) -> Metrics:
        """A `report` from the method spares the mean and a pass over the rows."""
        network, problem, agents = self._network, self._problem, len(x)
        gradients = None
        if report:
            mean, consensus, losses = x[0], np.zeros((agents, 1)), report.losses / problem.weight
        else:
            mean = self.mean(x)
            gradients = np.zeros(x.shape) if any(goals) else None
            consensus = row_inner(x - mean, x - mean)
            losses = problem.sums(problem.for_each_agent(mean), gradients)
        counts = np.zeros((agents, 2))
        counts[0] = network.bytes_sent, problem.gradients
        test = self._scorer.sums(mean) if self._scorer else np.empty((agents, 0))
        totals = self._totals(counts=counts, loss=losses, consensus=consensus, test=test)
        view, weights = (report.problem, report.x) if report else (problem, mean)
        metrics = {
            "objective": totals["loss"][0] / problem.total + view.penalty_value(weights),
            "consensus": totals["consensus"][0],
            "nonzeros": int(np.count_nonzero(weights[: view.features])),
            "rounds": network.clock,
            "bytes_sent": int(totals["counts"][0]),
            "gradients": int(totals["counts"][1]),
        }
        if self._scorer:
            metrics |= zip(self._scorer.names, self._scorer.scores(totals["test"]), strict=True)
        if not any(goals):
            return metrics

        @cache
        def own() -> Floats:
            """The gradients of the f_j."""
            if report is None or gradients is not None:
                return np.asarray(problem.weight * np.asarray(gradients))
            if report.problem is not problem:
                return problem.anchor_gradients(report.rows)
            return report.gradients

        return metrics | self._certificates(mean, own, goals, report, metrics["objective"])

    @property
    def _is_sparse(self) -> bool:
        return self._problem.width >= WIDE and self._problem.penalty.is_sparse

    def _gradient(self, x: Floats, own: Floats, everywhere: bool = True) -> Floats:
        """The mean gradient. On a wide problem it is left 0 where that changes no certificate, and
        unless `everywhere`, wherever x is 0."""
        problem = self._problem
        if not self._is_sparse:
            return self._network.sum(own) / self._network.size
        matters = problem.is_used(x)
        if everywhere:
            pressed = [problem.excess(gradient) > 0 for gradient in own]
            matters |= self._network.union(np.array(pressed))
        unpenalised = np.arange(problem.features, problem.width)
        return self._mean_on(own, np.append(np.flatnonzero(matters), unpenalised))

    def _certificates(
        self,
        x: Floats,
        own: Callable[[], Floats],
        goals: Goals,
        report: Report | None,
        objective: float,
    ) -> Metrics:
        problem = self._problem
        whole = cache(lambda: self._gradient(x, own()))
        if goals.exact or not (report or self._is_sparse):
            estimate = problem, x, whole()
        elif report and report.estimate is not None:
            estimate = report.problem, report.x, report.estimate
        else:
            estimate = problem, x, self._gradient(x, own(), everywhere=False)
        found = {}
        if goals.tol or goals.exact:
            found["residual"] = estimate[0].residual(*estimate[1:])
            if goals.tol and found["residual"] < goals.tol:
                found["residual"] = problem.residual(x, whole())
        if goals.gap:
            from dprr_mpi.problem.duality import least_gap

            if goals.exact or least_gap(*estimate) <= goals.gap * abs(objective):
                gap = problem.duality_gap(x, lambda own: self._gradient(x, own))
                found["duality_gap"] = gap
        return found
