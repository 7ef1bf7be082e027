"""Puts the parts of a run together from its settings, and checks that all ranks agree on them."""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dprr_mpi import __version__
from dprr_mpi.common.arrays import Array, Floats
from dprr_mpi.common.errors import InputError
from dprr_mpi.common.settings import Settings, differences
from dprr_mpi.data.dataset import Dataset
from dprr_mpi.data.shards import Watcher, unwatched
from dprr_mpi.job.metrics import Meter
from dprr_mpi.job.models import Custom, Model, linear_model
from dprr_mpi.job.training import Training
from dprr_mpi.job.tuning.journal import Journal
from dprr_mpi.methods import find_method
from dprr_mpi.methods.base import Method
from dprr_mpi.methods.dpg_vr import DpgVr
from dprr_mpi.methods.needs import FIXED, UNDIRECTED, check_needs
from dprr_mpi.network.base import Network
from dprr_mpi.network.neighbours import Neighbours
from dprr_mpi.network.topology.catalogue import make_schedule
from dprr_mpi.network.topology.rounds import make_rule
from dprr_mpi.problem.linear import LinearProblem
from dprr_mpi.problem.penalties import Penalty, check_penalty, make_penalty
from dprr_mpi.results.folder import load_result

__all__ = ["Assembly", "Custom", "agree", "assemble"]

# May differ from host to host.
_PER_RANK = ("checkpoint_dir", "progress", "time_limit")


class Assembly(NamedTuple):
    """A run with its data loaded, before its starting point and step are set."""

    network: Network
    settings: Settings
    custom: Custom
    model: Model
    method: Method
    rounds: str
    checksums: dict[str, Any]

    @property
    def data(self) -> Dataset:
        return self.model.data

    @property
    def test(self) -> Dataset | None:
        return self.model.test

    def start(self) -> Floats:
        """Return the local agents' first iterates."""
        problem = self.model.problem
        x = np.empty((len(problem.agents), problem.width))
        x[:] = self._given_start() if problem.is_linear else problem.origin
        for k, row in enumerate(x):
            if math.isinf(problem.penalty_value(row)):
                x[k] = problem.prox(row[None], 1.0)[0]
        return x

    def _given_start(self) -> Floats | float:
        init, schema = self.settings.method.init, self.data.schema
        if self.custom.init is not None:
            shape = schema.weights_of(self.model.problem.origin).shape
            if self.custom.init.shape != shape or not np.isfinite(self.custom.init).all():
                raise InputError(f"init: expected {' by '.join(map(str, shape))} finite weights")
            return schema.from_user_units(self.custom.init, 0.0)
        if init in ("zeros", "ones"):
            return float(init == "ones")
        if not Path(init).is_dir():
            raise InputError(f"--init {init}: expected zeros, ones or a result folder")
        return load_result(init).start_for(schema, self.network.agents, self.network.size, init)

    def plain_step(self, x: Floats) -> float | None:
        """Return the step, unless it is to be searched for."""
        choice, method = self.settings.method.step, self.method
        if choice == "search" or (choice == "auto" and not method.problem.is_linear):
            return None
        method.x = x
        if choice == "theory" and not method.problem.is_linear:
            raise InputError("--step theory: the smoothness of general terms is not known")
        if isinstance(choice, str):
            choice = method.auto_step() if choice == "auto" else method.theory_step()
        return float(choice)

    def use_lam(self, lam: float) -> None:
        self.model.problem.penalty = self._penalty_at(lam)

    def _penalty_at(self, lam: float) -> Penalty:
        schema = self.data.schema
        return make_penalty(replace(self.settings.model, lam=lam), schema.features, schema.outputs)

    def cross_validate(self, journal: Journal) -> dict[str, Array]:
        """Return the arrays of path.npz."""
        from dprr_mpi.job.tuning.cross_validation import CrossValidation, dense_rows

        network, problem, schema = self.network, self.model.problem, self.data.schema
        assert isinstance(problem, LinearProblem)
        suits_dpg_vr = isinstance(self.method, DpgVr) or self.rounds.startswith("chebyshev:")
        rounds = self.rounds if suits_dpg_vr else DpgVr.rounds
        mix = Neighbours(network, make_rule(rounds, network.schedule))
        found = CrossValidation(
            network, mix, problem, self._penalty_at, self.settings, journal
        ).run()
        network.clock = network.bytes_sent = problem.gradients = 0
        path = {name: found[name] for name in ("lam", "loss", "spread")}
        ends, is_weight = (
            np.cumsum(found["model_counts"]),
            found["model_entries"] < problem.features,
        )
        path["nonzeros"] = np.array([own.sum() for own in np.split(is_weight, ends[:-1])])
        if network.leads:
            models = map(schema.to_user_units, dense_rows(found, "model", problem.width))
            path["weights"], path["intercept"] = map(np.array, zip(*models, strict=True))
        return path

    def searched_step(self, x: Floats, journal: Journal) -> float:
        from dprr_mpi.job.tuning.step_search import StepSearch

        network, problem, epochs = self.network, self.model.problem, self.settings.method.epochs
        self.method.x = x
        new_method = partial(self._started, x, trial=True)
        step = StepSearch(network, new_method, self.method.auto_step(), epochs, journal).run()
        network.clock = network.bytes_sent = problem.gradients = 0
        return step

    def _started(self, x: Floats, step: float, trial: bool = False) -> Method:
        method = self.method
        if trial:
            method = type(method)(method.problem, method.mix, method.settings)
        method.x, method.step = x.copy(), step
        method.setup()
        return method

    def training(self, x: Floats, step: float) -> Training:
        meter = Meter(self.network, self.model.problem, self.model.scorer)
        return Training(self.network, self._started(x, step), meter, self.data.schema.shaped)


def agree(network: Network, facts: dict[str, Any]) -> None:
    """Stop unless all ranks hold the same `facts`."""
    if changes := differences(network.from_leader(facts), facts):
        rank = network.agents.start
        raise InputError(f"the ranks disagree: on rank {rank} {'; '.join(changes)} as on rank 0")


def assemble(
    network: Network, settings: Settings, custom: Custom, watcher: Watcher = unwatched
) -> Assembly:
    shared = {name: value for name, value in settings.flat().items() if name not in _PER_RANK}
    agree(network, shared | {"the version": __version__, "a callback": bool(custom.callback)})
    kind = custom.method or find_method(settings.method.method)
    if custom.penalty is None:
        check_penalty(settings.model)
    topology = settings.network.topology if custom.topology is None else custom.topology
    schedule = make_schedule(
        topology, network.size, settings.method.seed, settings.network.drop_rate
    )
    network.schedule = schedule
    checksums: dict[str, Any] = {"schedule": schedule.sample.checksum()}
    agree(network, {"the schedule's checksum": checksums["schedule"]})

    model = (
        custom.model()
        if custom.model
        else linear_model(network, settings, custom, watcher, kind.rough_curvature)
    )
    settings = replace(
        settings, model=replace(settings.model, loss=model.loss or settings.model.loss)
    )
    if settings.model.lam == "cv" and (custom.penalty or not model.problem.is_linear):
        raise InputError("--lam cv needs a linear model and a built-in penalty")
    rounds = settings.network.rounds or kind.rounds
    check_needs(settings.method.method, kind.needs, model.problem, schedule)
    if settings.model.lam == "cv":
        check_needs("--lam cv runs dpg-vr, which", DpgVr.needs, model.problem, schedule)
    if rounds.startswith("chebyshev:"):
        check_needs(f"--rounds {rounds}", (UNDIRECTED, FIXED), model.problem, schedule)
    if settings.method.gap:
        from dprr_mpi.problem.duality import check_has_gap

        check_has_gap(model.problem)
    method = kind(model.problem, Neighbours(network, make_rule(rounds, schedule)), settings.method)
    return Assembly(network, settings, custom, model, method, rounds, checksums | model.checksums)
