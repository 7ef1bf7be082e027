"""What is to be fitted, whatever the method: the problem, its data, and how it is scored."""

from collections.abc import Callable
from dataclasses import replace
from time import perf_counter
from typing import Any, NamedTuple

from dprr_mpi.common.arrays import Floats
from dprr_mpi.common.capacity import check_memory
from dprr_mpi.common.settings import Settings
from dprr_mpi.common.wording import counted
from dprr_mpi.data.dataset import Dataset, Task, load_training
from dprr_mpi.data.readers.opening import open_sources, refuse_shared_labels
from dprr_mpi.data.schema import Schema
from dprr_mpi.data.shards import Sources, Watcher
from dprr_mpi.data.source import LabelRange, Needs
from dprr_mpi.job.training import Epoch
from dprr_mpi.methods.base import Method
from dprr_mpi.network.base import Network
from dprr_mpi.problem.linear import LinearProblem
from dprr_mpi.problem.losses import CompiledLoss, Loss, make_loss
from dprr_mpi.problem.penalties import Penalty, make_penalty
from dprr_mpi.problem.problem import Problem
from dprr_mpi.problem.scores import LinearScorer, Scorer

BYTES_PER_WEIGHT = 64  # for each agent; measured peaks are from 90 to 110


class Model(NamedTuple):
    problem: Problem
    scorer: Scorer | None
    data: Dataset
    test: Dataset | None
    checksums: dict[str, Any]  # of the data and the test data, for --resume
    load_seconds: float = 0.0
    loss: str | None = None  # its name, which the labels may have decided

    @classmethod
    def without_rows(
        cls, problem: Problem, shape: tuple[int, ...], checksum: Any, scorer: Scorer | None = None
    ) -> "Model":
        """For terms whose data is the user's own business."""
        data = Dataset([], problem.all_sizes, Schema(problem.width, shape=shape), [], {})
        return cls(problem, scorer, data, None, {"data": checksum, "test_data": None})


class Custom(NamedTuple):
    """Objects from the Python API. Each takes the place of the setting with its name, and `model`
    that of a linear model."""

    data: Callable[[Needs], Sources] | None = None
    test_data: Callable[[Needs], Sources] | None = None
    loss: Loss | None = None
    penalty: Penalty | None = None
    topology: Any = None
    method: type[Method] | None = None
    init: Floats | None = None
    callback: Callable[[Epoch], object] | None = None
    model: Callable[[], Model] | None = None


def linear_model(
    network: Network, settings: Settings, custom: Custom, watcher: Watcher, rough: bool
) -> Model:
    name, start = settings.model.loss, perf_counter()
    loss: Loss | CompiledLoss = custom.loss or make_loss(name or "logistic", settings.model)
    task: Task = "two classes" if getattr(loss, "classification", False) else "numbers"
    if name in (None, "softmax"):
        task = "many classes" if name else "any classes"
    data, test = _load(network, settings, custom, task, watcher)
    schema, agents = data.schema, len(network.agents)
    check_memory(
        BYTES_PER_WEIGHT * agents * schema.width,
        f"{counted(agents, 'agent')} with {counted(schema.width, 'weight')} each",
        "use fewer --agents" if agents > 1 else "use fewer features",
    )
    if schema.outputs > 1:
        name, loss = "softmax", make_loss("softmax", settings.model)
    name = name or "logistic"
    checksums = {
        name: dataset and network.allgather([shard.checksum() for shard in dataset.shards])
        for name, dataset in (("data", data), ("test_data", test))
    }
    load_seconds = perf_counter() - start
    penalty = custom.penalty or make_penalty(
        replace(settings.model, loss=name), schema.features, schema.outputs
    )
    problem = LinearProblem(network, data, loss, penalty, rough)
    scorer = LinearScorer(test, name) if test else None
    return Model(problem, scorer, data, test, checksums, load_seconds, name)


def _load(
    network: Network, settings: Settings, custom: Custom, task: Task, watcher: Watcher
) -> tuple[Dataset, Dataset | None]:
    files, given, seed = settings.files, settings.data, settings.method.seed
    if given.test_data not in (None, given.data) and not (given.test_label or custom.data):
        both = f"{given.data} and {given.test_data}"
        refuse_shared_labels(files.label, both, "pass --test-label too, or ")
    counts = LabelRange(lambda y: y < 0, "is negative, and this loss fits counts")
    allowed = counts if settings.model.loss == "poisson" else None
    needs = Needs(
        task == "numbers", categorical=given.categorical, label_range=allowed, weighted=True
    )
    needs = needs._replace(missing_labels=given.missing == "drop")
    sources = custom.data(needs) if custom.data else open_sources(network, given.data, files, needs)
    data = load_training(network, sources, given, seed, task, files.index_base, watcher)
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
