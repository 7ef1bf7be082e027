"""What a race found: what each method spent to reach each gap."""

from dataclasses import dataclass
from statistics import median_high
from typing import NamedTuple

import numpy as np

from dprr_mpi.common.arrays import Floats
from dprr_mpi.results.result import Result

COSTS = ("epochs", "gradients", "rounds", "bytes", "seconds")


class Entry(NamedTuple):
    """One method's finished runs, a seed each, and why the others failed."""

    results: list[Result]
    failures: list[str]

    @property
    def seeds(self) -> int:
        return len(self.results) + len(self.failures)


def spent(result: Result) -> dict[str, Floats]:
    """Each of COSTS, up to each epoch."""
    metrics, clock = result.metrics, result.info["seconds"]
    # The clock also runs during the measurements, which are no part of a method.
    measured = metrics["seconds"] * (clock["compute"] + clock["exchange"]) / clock["train"]
    return {
        "epochs": metrics["epoch"],
        "gradients": metrics["gradients"],
        "rounds": metrics["rounds"],
        "bytes": metrics["bytes_sent"],
        "seconds": metrics.get("modelled_method_seconds", measured),
    }


@dataclass(frozen=True)
class Standings:
    """`entries` are by the methods' labels, `optimum` is the run that found F*, and `table` is the
    text of race.md."""

    entries: dict[str, Entry]
    optimum: Result
    gaps: list[float]
    table: str = ""

    def gap(self, result: Result) -> Floats:
        """F - F* after each epoch, relative to how far F* is above the loss's least value."""
        best, least = self.optimum.objective, self.optimum.info["least_objective"]
        return (result.metrics["objective"] - best) / (abs(best - least) or 1.0)

    def arrivals(self, method: str, gap: float) -> list[dict[str, float]]:
        """The costs of each seed that reaches the gap, when it first does."""
        return [
            {name: float(costs[within[0]]) for name, costs in spent(result).items()}
            for result in self.entries[method].results
            if len(within := np.flatnonzero(self.gap(result) <= gap))
        ]

    def cost(self, method: str, gap: float) -> dict[str, float] | None:
        """The median of each cost over all seeds, or None unless most of them reach the gap."""
        arrivals = self.arrivals(method, gap)
        missing = self.entries[method].seeds - len(arrivals)
        if missing >= len(arrivals):
            return None
        return {
            name: median_high([costs[name] for costs in arrivals] + [np.inf] * missing)
            for name in COSTS
        }
