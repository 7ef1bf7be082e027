"""From the agents' mean iterate to the model, where a fit without a penalty makes them differ."""

from typing import NamedTuple

from dprr_mpi.common.arrays import Floats
from dprr_mpi.job.assembly import Assembly
from dprr_mpi.job.metrics import Meter
from dprr_mpi.results.record import Record

ROUNDING = 1e-9  # of the objective at the start


class Settled(NamedTuple):
    x: Floats | None = None  # None if the mean iterate is the model
    covariance: Floats | None = None


def check(run: Assembly) -> None:
    if run.settings.model.standard_errors:
        from dprr_mpi.job import inference

        inference.check(run)


def settle(run: Assembly, meter: Meter, info: Record, mean: Floats) -> Settled:
    """For a finished run. `info` gets the record of the standard errors."""
    if run.settings.model.standard_errors:
        from dprr_mpi.job.inference import infer

        info["inference"], x, covariance = infer(run, info, mean)
        if x is not None:
            return Settled(x, covariance)
    if run.model.is_free is None:
        return Settled()
    from dprr_mpi.problem.statistics.collinear import shortest

    x = shortest(run.network, run.data, run.model.is_free, mean)
    if (x == mean).all():
        return Settled()
    # Columns that only seem to depend on each other may have been told apart by the run.
    ceiling = info["final"]["objective"] + ROUNDING * abs(info["objective_at_start"])
    return Settled(x if meter.objective(x) <= ceiling else None)
