"""A module and its loss. Simulated agents share them."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from dprr_mpi.common.arrays import Array
from dprr_mpi.common.errors import InputError
from dprr_mpi.kernels import draws
from dprr_mpi.torch.batches import Batch, Batches
from dprr_mpi.torch.entropy import IGNORED, Entropy, Watch
from dprr_mpi.torch.layout import layers_of
from dprr_mpi.torch.modes import Modes

LossFunction = Callable[[Any, Any], torch.Tensor]

FEWEST_CHUNK_ROWS = 256  # at a time, where all rows are evaluated


class Outcome(NamedTuple):
    """Of a batch. `entropy` is known only if the batch was watched."""

    rows: int
    output: Any
    target: Any
    loss: torch.Tensor
    entropy: Entropy | None

    def weight(self) -> float:
        """What the loss is a mean over."""
        return self.entropy.divisor() if self.entropy and self.entropy.is_mean else self.rows

    def is_by_rows(self) -> bool:
        has_weights = self.entropy is not None and self.entropy.class_weights is not None
        return self.weight() == self.rows and not has_weights

    def hits(self) -> torch.Tensor | None:
        """Whether each target that counts has the highest score, if there are scores of classes."""
        scores, target, entropy = self.output, self.target, self.entropy
        if not _scores_classes(scores, target):
            if entropy is None:
                return None
            scores, target = entropy.scores, entropy.target
        counts = (target != IGNORED) & (target != (entropy.ignored if entropy else IGNORED))
        return torch.eq(scores.argmax(dim=1), target)[counts]


def _scores_classes(output: Any, target: Any) -> bool:
    tensors = isinstance(output, torch.Tensor) and isinstance(target, torch.Tensor)
    if not tensors or target.is_floating_point():
        return False
    return bool(output.ndim == 2 and output.shape[1] > 1 and target.shape == output.shape[:1])


class Net:
    computes_own_loss = False  # the module calls cross_entropy, and the loss hands that on

    def __init__(self, module: nn.Module, loss: LossFunction, seed: int, batch: int) -> None:
        self.module, self._loss, self._seed = module, loss, seed
        self.modes = Modes(module)
        self.chunk = max(batch, FEWEST_CHUNK_ROWS)
        norms = layers_of(module, (nn.modules.batchnorm._BatchNorm,))
        self.needs_two_rows = bool(norms)
        self.evaluates_one_row = all(getattr(norm, "track_running_stats", True) for norm in norms)
        self._parameters = list(module.parameters())

    def seed(self, *key: int) -> None:
        torch.default_generator.manual_seed(draws.key(b"torch", self._seed, *key) % 2**63)

    def forward(self, batch: Batch, rows: int, watched: bool) -> Outcome:
        watch = Watch()
        with watch if watched and self.computes_own_loss else nullcontext():
            output = self.module(*batch.inputs, **batch.keywords)
        with watch if watched else nullcontext():
            loss = self._loss(output, batch.target)
        if not isinstance(loss, torch.Tensor) or loss.numel() != 1:
            found = tuple(loss.shape) if isinstance(loss, torch.Tensor) else type(loss).__name__
            raise InputError(f"loss: should return a batch's mean as one tensor, but gave {found}")
        return Outcome(rows, output, batch.target, loss, watch.seen)

    def backward(self, loss: torch.Tensor) -> None:
        """Leave the gradients in `grad`. Reentrant checkpointing allows no other way."""
        for parameter in self._parameters:
            parameter.grad = None
        if loss.requires_grad:
            torch.autograd.backward(loss)

    def split(self, rows: Array, size: int) -> list[Array]:
        starts = list(range(size, len(rows), size))
        if self.needs_two_rows and starts and starts[-1] == len(rows) - 1:
            del starts[-1]  # batch normalisation cannot take a last row alone
        return np.split(rows, starts)

    def outcomes(self, data: Batches, rows: Array, watched: bool) -> Iterator[Outcome]:
        """Of the rows, a chunk at a time."""
        for chunk in self.split(rows, self.chunk) if len(rows) else ():
            yield self.forward(data.take(chunk), len(chunk), watched)
