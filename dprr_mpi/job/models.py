"""What is to be fitted, whatever the method: the problem, its data, and how it is scored."""

from dataclasses import replace
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

from dprr_mpi.common.capacity import check_memory
from dprr_mpi.common.errors import InputError
from dprr_mpi.common.settings import JobSettings, ModelSettings, Settings
from dprr_mpi.common.wording import counted
from dprr_mpi.data.dataset import Dataset, Task, load_training
from dprr_mpi.data.readers.opening import open_sources, refuse_shared_labels
from dprr_mpi.data.schema import Schema
from dprr_mpi.data.shards import Watcher
from dprr_mpi.data.source import EDITION, Needs
from dprr_mpi.job.coverage import coverage_of
from dprr_mpi.job.custom import Custom
from dprr_mpi.network.base import Network
from dprr_mpi.problem.linear import LinearProblem
from dprr_mpi.problem.losses.base import BaseLoss
from dprr_mpi.problem.losses.built_in import default_loss, make_loss
from dprr_mpi.problem.penalties.base import BasePenalty, Coverage
from dprr_mpi.problem.penalties.built_in import make_penalty
from dprr_mpi.problem.problem import Problem
from dprr_mpi.problem.scores import LinearScorer, Scorer
from dprr_mpi.results.folder import edition_of
from dprr_mpi.results.output import earlier_run

BYTES_PER_WEIGHT = 64  # for each agent; measured peaks are from 90 to 110


class Model(NamedTuple):
    problem: Problem
    scorer: Scorer | None
    data: Dataset
    test: Dataset | None
    checksums: dict[str, Any]  # of the data and the test data, for --resume
    load_seconds: float = 0.0
    loss: str | None = None  # its name, which the labels may have decided
    coverage: Coverage = Coverage(0)  # of a linear model's penalty

    def penalty_at(self, settings: ModelSettings, lam: float) -> BasePenalty:
        return make_penalty(replace(settings, lam=lam), *self.coverage)

    @classmethod
    def without_rows(
        cls, problem: Problem, shape: tuple[int, ...], checksum: Any, scorer: Scorer | None = None
    ) -> "Model":
        """For terms whose data is the user's own business."""
        data = Dataset([], problem.all_sizes, Schema(problem.width, shape=shape), [], {})
        return cls(problem, scorer, data, None, {"data": checksum, "test_data": None})


def linear_model(
    network: Network, settings: Settings, custom: Custom, watcher: Watcher, rough: bool
) -> Model:
    start = perf_counter()
    loss = _given_loss(settings, custom)
    data, test = _load(network, settings, custom, loss, watcher)
    schema, agents = data.schema, len(network.agents)
    check_memory(
        BYTES_PER_WEIGHT * agents * schema.width,
        f"{counted(agents, 'agent')} with {counted(schema.width, 'weight')} each",
        "use fewer --agents" if agents > 1 else "use fewer features",
    )
    loss = loss or default_loss(schema.outputs, settings.model)
    checksums = {
        name: dataset and network.allgather([shard.checksum() for shard in dataset.shards])
        for name, dataset in (("data", data), ("test_data", test))
    }
    load_seconds = perf_counter() - start
    coverage = coverage_of(settings.model, custom.penalty_factor, schema)
    problem = LinearProblem(network, data, loss, _penalty(settings, custom, coverage), rough)
    scorer = LinearScorer(test, loss) if test else None
    name = settings.model.loss or loss.name
    return Model(problem, scorer, data, test, checksums, load_seconds, name, coverage)


def _given_loss(settings: Settings, custom: Custom) -> BaseLoss | None:
    if custom.loss is not None:
        from dprr_mpi.problem.losses.users import UsersLoss

        return UsersLoss(custom.loss)
    return make_loss(settings.model.loss, settings.model) if settings.model.loss else None


def _penalty(settings: Settings, custom: Custom, coverage: Coverage) -> BasePenalty:
    if custom.penalty is not None:
        from dprr_mpi.problem.penalties.users import UsersPenalty

        if coverage.factors is not None:
            raise InputError("unpenalised and penalty_factor need a built-in penalty, not your own")
        return UsersPenalty(custom.penalty)
    return make_penalty(settings.model, *coverage)


def _edition(network: Network, job: JobSettings) -> int:
    """A run that is resumed reads its files by the rules that it began with."""
    if not (job.resume and job.out):
        return EDITION
    earlier = earlier_run(Path(job.out)) if network.leads else None
    return network.from_leader(edition_of(earlier["model"]) if earlier else EDITION)


def _load(
    network: Network, settings: Settings, custom: Custom, loss: BaseLoss | None, watcher: Watcher
) -> tuple[Dataset, Dataset | None]:
    files, given, seed = settings.files, settings.data, settings.method.seed
    if given.test_data not in (None, given.data) and not (given.test_label or custom.data):
        both = f"{given.data} and {given.test_data}"
        refuse_shared_labels(files.label, both, "pass --test-label too, or ")
    task: Task = loss.task if loss else "any classes"
    allowed = loss.label_range if loss else None
    needs = Needs(
        task == "numbers", categorical=given.categorical, label_range=allowed, weighted=True
    )
    edition = _edition(network, settings.job)
    needs = needs._replace(missing_labels=given.missing == "drop", edition=edition)
    sources = custom.data(needs) if custom.data else open_sources(network, given.data, files, needs)
    data = load_training(network, sources, given, seed, task, files.index_base, watcher, edition)
    if given.test_data is None:
        return data, None
    from dprr_mpi.data.held_out import Reading, load_test

    needs = data.schema.needs()._replace(label_range=allowed)
    if custom.test_data:
        sources = custom.test_data(needs)
    else:
        files = replace(files, label=given.test_label or files.label)
        sources = open_sources(network, given.test_data, files, needs)
    base = files.index_base if given.test_index_base is None else given.test_index_base
    reading = Reading(given.missing, base, "--test-index-base")
    return data, load_test(network, sources, data.schema, reading, given.partition, watcher)
