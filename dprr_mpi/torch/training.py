"""`train` and `train_simulated` for a PyTorch module."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import nn

from dprr_mpi.api import calls
from dprr_mpi.api.general import general_problem, parse_general, simulated
from dprr_mpi.common import values
from dprr_mpi.common.errors import InputError
from dprr_mpi.common.settings import checked
from dprr_mpi.job.assembly import agree
from dprr_mpi.job.custom import Custom
from dprr_mpi.job.fingerprints import label
from dprr_mpi.job.models import Model
from dprr_mpi.methods import find_method
from dprr_mpi.network.base import Network
from dprr_mpi.problem.terms import SummedPart
from dprr_mpi.results.result import Result
from dprr_mpi.torch.batches import Batches
from dprr_mpi.torch.layout import Layout, weights_only
from dprr_mpi.torch.parts import LossFunction, Net, NetPart, NetScorer, scores_classes

if TYPE_CHECKING:
    from dprr_mpi.network.mpi import Communicator

DEFAULTS: dict[str, Any] = {"penalty": "none", "batch_size": 32, "epochs": 20}


def train(
    module: nn.Module,
    dataset: Any,
    loss: LossFunction,
    comm: "Communicator | None" = None,
    test: Any = None,
    **settings: Any,
) -> Result:
    """Train `module` on this rank's own `dataset`. Call it on every rank of `comm`.

    `loss(output, target)` returns a batch's mean. All agents start from rank 0's module, and each
    rank's module ends up holding the agents' mean. `test` is this rank's share of the test rows.

    `settings` are those of `minimize`, with batches of 32 and 20 epochs by default, and these:
    `lr`, the step on a batch's mean loss, in place of `step`; `penalised(name, parameter)`, which
    by default leaves out biases and normalisation layers; and `threads` for each rank (default 1).
    """
    return calls.on_ranks(
        comm, settings, lambda network: _run(network, module, [dataset], loss, [test], settings)
    )


def train_simulated(
    module: nn.Module,
    datasets: Sequence[Any],
    loss: LossFunction,
    test: Any = None,
    **settings: Any,
) -> Result:
    """Do as `train` does, with one of the `datasets` for each agent, all in this process.

    `test` is a list with one data set for each agent, or one data set.
    """
    network = simulated(datasets, "datasets", settings)
    tests = [test, *[None] * (network.size - 1)]
    if isinstance(test, list) and test and not isinstance(test[0], tuple):
        tests = test
    if len(tests) != network.size:
        raise InputError("test: expected one data set, or one for each agent")
    return _run(network, module, datasets, loss, tests, settings)


def _tensors(module: nn.Module) -> dict[str, torch.Tensor]:
    return dict(module.named_parameters()) | dict(module.named_buffers())


def _copy(module: nn.Module) -> dict[str, torch.Tensor]:
    return {name: tensor.detach().clone() for name, tensor in _tensors(module).items()}


@torch.no_grad()
def _restore(module: nn.Module, state: dict[str, torch.Tensor]) -> None:
    for name, tensor in _tensors(module).items():
        tensor.copy_(state[name])


@contextmanager
def _borrowed(module: nn.Module, threads: int) -> Iterator[None]:
    """Give back the modes, threads and random state, and after a failure the module's values."""
    modes, state = [layer.training for layer in module.modules()], _copy(module)
    before = torch.get_num_threads()
    torch.set_num_threads(threads)  # sums are split by thread, so this decides their last bits
    try:
        with torch.random.fork_rng(devices=[]), torch.enable_grad():
            yield
    except BaseException:
        _restore(module, state)
        raise
    finally:
        torch.set_num_threads(before)
        for layer, training in zip(module.modules(), modes, strict=True):
            layer.training = training


def _check_module(module: Any) -> None:
    if not isinstance(module, nn.Module):
        raise InputError("module: expected a torch.nn.Module")
    for name, tensor in _tensors(module).items():
        if nn.parameter.is_lazy(tensor):
            raise InputError(f"module: {name} has no shape yet; pass one batch through it first")
        if tensor.device.type != "cpu" or (tensor.is_complex() and tensor.requires_grad):
            raise InputError(f"module: {name} should be a real tensor on the CPU")


def _probe(net: Net, data: Batches, state: dict[str, torch.Tensor]) -> tuple[set[str], bool]:
    """Return the buffers that training changes, and whether the outputs score classes."""
    if not data.count:
        return set(), True
    net.set_mode(True)
    net.seed()
    inputs, target = data.take(np.arange(min(data.count, 8)))
    with torch.no_grad():
        output = net.module(*inputs)
    buffers = net.module.named_buffers()
    changed = {name for name, buffer in buffers if not torch.equal(buffer, state[name])}
    _restore(net.module, state)
    return changed, scores_classes(output, target)


def _run(
    network: Network,
    module: nn.Module,
    datasets: Sequence[Any],
    loss: LossFunction,
    tests: Sequence[Any],
    given: dict[str, Any],
) -> Result:
    given = DEFAULTS | given
    lr, callback, choice = (given.pop(name, None) for name in ("lr", "callback", "penalised"))
    threads = checked("threads", values.whole(1), given.pop("threads", 1))
    settings, objects = parse_general(given, "module")
    _check_module(module)
    data = [
        Batches(own, f"agent {j}'s dataset")
        for own, j in zip(datasets, network.agents, strict=True)
    ]
    rows = sum(network.allgather([own.count for own in data])) / network.size
    kind = objects.get("method") or find_method(settings.method.method)
    # A pass steps on gamma (m/N) times a batch's sum, and other methods on gamma times its mean.
    per_rate = rows / settings.method.batch_size if kind.sums_batches else 1.0
    if lr is not None:
        if "step" in given:
            raise InputError("lr and step are two ways to give the step; pass one")
        step = checked("lr", values.positive, lr) * per_rate
        settings = replace(settings, method=replace(settings.method, step=step))

    with _borrowed(module, threads):
        shapes = [
            (n, tuple(t.shape), str(t.dtype), t.requires_grad) for n, t in _tensors(module).items()
        ]
        agree(network, {"the module's layout": label(np.array(str(shapes)))})
        state = network.from_leader(_copy(module) if network.leads else {})
        _restore(module, state)
        net = Net(module, loss, settings.method.seed, settings.method.batch_size)
        changed, classes = zip(
            *network.allgather([_probe(net, own, state) for own in data]), strict=True
        )
        places = Layout(module, choice or weights_only(module), set().union(*changed))

        def model() -> Model:
            x0, penalty = places.store(), objects.get("penalty")
            parts: list[SummedPart] = [
                NetPart(net, places, own, j) for own, j in zip(data, network.agents, strict=True)
            ]
            problem = general_problem(network, parts, x0, (places.penalised,), penalty, settings)
            marks = [
                f"{places.penalised} {places.width} {_seeded(net, own.checksum)}" for own in data
            ]
            held = [Batches([] if own is None else own, "test") for own in tests]
            total = sum(network.allgather([own.count for own in held]))
            scorer = NetScorer(net, places, held, total, all(classes)) if total else None
            return Model.without_rows(problem, (places.width,), network.allgather(marks), scorer)

        result = calls.call(network, settings, Custom(callback=callback, model=model, **objects))
        places.load(result.mean)
    result.info["lr"] = result.info["step"] and result.info["step"] / per_rate
    return result


def _seeded(net: Net, action: Callable[[], str]) -> str:
    """A data set may augment its items at random."""
    net.seed()
    return action()
