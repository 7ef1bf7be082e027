"""What a trial of the module shows, before training. It leaves the tensors as they were."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import nn

from dprr_mpi.common.errors import InputError
from dprr_mpi.network.base import Network
from dprr_mpi.torch import modes, tensors
from dprr_mpi.torch.batches import Batch, Batches
from dprr_mpi.torch.entropy import Watch
from dprr_mpi.torch.net import Net
from dprr_mpi.torch.tensors import Snapshot

PROBED_ROWS = 8


class Findings(NamedTuple):
    fitting: dict[str, torch.dtype]  # tensors that a forward pass changes, and their types after it
    unfit: set[str]  # those that it changes so that they cannot lie in x
    attributes: set[str]  # plain numbers that it changes
    scores_classes: bool
    has_entropy: bool
    computes_own_loss: bool
    folding: set[str]  # layers whose eval() cuts gradients, as by folding an adapter into a weight


def probe(network: Network, net: Net, data: Sequence[Batches]) -> Findings:
    """From a few rows of each agent. All ranks get the same."""
    each = network.allgather([_probe(net, own) for own in data])
    return Findings(
        fitting={name: kind for own in each for name, kind in own.fitting.items()},
        unfit={name for own in each for name in own.unfit},
        attributes={name for own in each for name in own.attributes},
        scores_classes=all(own.scores_classes for own in each),
        has_entropy=any(own.has_entropy for own in each),
        computes_own_loss=any(own.computes_own_loss for own in each),
        folding={name for own in each for name in own.folding},
    )


def _probe(net: Net, data: Batches) -> Findings:
    before, numbers = Snapshot(net.module), _numbers(net.module)
    rows = np.arange(min(data.count, PROBED_ROWS))
    net.seed()
    outcome = net.forward(data.take(rows), len(rows), watched=True)
    if not outcome.loss.requires_grad:
        raise InputError("loss: has no gradient, since it depends on no parameter that is trained")
    reached = _reached(net, outcome.loss)
    changes = before.restore()
    for name, value in changes.items():
        if value is not None and not tensors.is_plain(value):
            raise InputError(
                f"module: training changes {name}, which is sparse, complex or quantised, and so "
                "cannot be averaged"
            )
    fitting = {
        name: value.dtype
        for name, value in changes.items()
        if value is not None and _fits(before.tensors.get(name), value)
    }
    attributes = {name for name, now in _numbers(net.module).items() if numbers.get(name) != now}
    with net.modes.evaluating(in_x=()):
        loss = net.forward(data.take(rows), len(rows), watched=False).loss
        cut_off = reached - _reached(net, loss)
        inner = None if outcome.entropy else _inner_entropy(net, data.take(rows), len(rows))
    return Findings(
        fitting=fitting,
        unfit=changes.keys() - fitting.keys(),
        attributes=attributes,
        scores_classes=bool(inner) or outcome.hits() is not None,
        has_entropy=bool(inner or outcome.entropy),
        computes_own_loss=bool(inner),
        folding=modes.switchers(net.module, cut_off),
    )


def _reached(net: Net, loss: torch.Tensor) -> set[str]:
    net.backward(loss)
    return {name for name, value in net.module.named_parameters() if value.grad is not None}


def _inner_entropy(net: Net, batch: Batch, rows: int) -> bool:
    """Whether the loss is a cross entropy that the module has worked out."""
    with torch.no_grad(), Watch() as watch:
        loss = net.forward(batch, rows, watched=False).loss
    return watch.seen is not None and tensors.same(watch.seen.value, loss)


def _fits(before: torch.Tensor | None, after: torch.Tensor) -> bool:
    if before is None or before.shape != after.shape:
        return False
    return tensors.is_plain(before) and bool(before.isfinite().all() and after.isfinite().all())


def _numbers(module: nn.Module) -> dict[str, str]:
    """As text, in which NaN equals itself."""
    return {
        f"{prefix}.{name}".lstrip("."): repr(value)
        for prefix, layer in module.named_modules()
        for name, value in vars(layer).items()
        if isinstance(value, int | float)
    }


def shard_weights(network: Network, net: Net, data: Sequence[Batches]) -> list[float] | None:
    """Return what each agent's rows weigh in the loss, or None if each row weighs one."""
    own = []
    for agent, shard in zip(network.agents, data, strict=True):
        with net.modes.evaluating(in_x=()), torch.no_grad():
            net.seed(agent, 0)
            outcomes = net.outcomes(shard, np.arange(shard.count), watched=True)
            own.append([(outcome.weight(), outcome.is_by_rows()) for outcome in outcomes])
    each = network.allgather(own)
    totals = [float(sum(weight for weight, _ in chunks)) for chunks in each]
    if not any(totals):
        raise InputError("loss: it ignores every target of the training rows")
    return None if all(by_rows for chunks in each for _, by_rows in chunks) else totals
