"""One agent's rows under a module and a loss, as terms. Simulated agents share the module."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import nn

from dprr_mpi.common.arrays import Array, Floats, Order
from dprr_mpi.common.errors import InputError
from dprr_mpi.kernels import draws
from dprr_mpi.problem.guard import NotFiniteError
from dprr_mpi.problem.scores import Scorer
from dprr_mpi.problem.terms import SummedPart
from dprr_mpi.torch import layout
from dprr_mpi.torch.batches import Batches
from dprr_mpi.torch.layout import Layout

LossFunction = Callable[[Any, Any], torch.Tensor]

FEWEST_CHUNK_ROWS = 256  # at a time, where all rows are evaluated


class Net:
    """A module and its loss. Layers that the user has put in eval mode stay there."""

    def __init__(self, module: nn.Module, loss: LossFunction, seed: int, batch: int) -> None:
        self.module, self._loss, self._seed = module, loss, seed
        self.chunk = max(batch, FEWEST_CHUNK_ROWS)
        self._trains = [layer.training or not module.training for layer in module.modules()]
        norms = nn.modules.batchnorm._BatchNorm
        self.needs_two_rows = any(isinstance(layer, norms) for layer in module.modules())

    def set_mode(self, training: bool) -> None:
        for layer, trains in zip(self.module.modules(), self._trains, strict=True):
            layer.training = training and trains

    def seed(self, *key: int) -> None:
        torch.default_generator.manual_seed(draws.key(b"torch", self._seed, *key) % 2**63)

    def loss(self, output: Any, target: Any) -> torch.Tensor:
        loss = self._loss(output, target)
        if not isinstance(loss, torch.Tensor) or loss.numel() != 1:
            found = tuple(loss.shape) if isinstance(loss, torch.Tensor) else type(loss).__name__
            raise InputError(f"loss: should return a batch's mean as one tensor, but gave {found}")
        return loss

    def split(self, rows: Array, size: int) -> list[Array]:
        starts = list(range(size, len(rows), size))
        if self.needs_two_rows and starts and starts[-1] == len(rows) - 1:
            del starts[-1]  # batch normalisation cannot take a last row alone
        return np.split(rows, starts)


class NetPart(SummedPart):
    is_repeatable = False  # training has dropout, and metrics do not
    resolution = 1e-3  # the module may compute in single precision

    def __init__(self, net: Net, places: Layout, data: Batches, agent: int) -> None:
        self._net, self._layout, self._data, self._agent = net, places, data, agent
        self.count = data.count
        self._epoch = 0  # outside an epoch it is 0, and the module is in eval mode
        self._running: Floats | None = None  # the buffers, as this epoch's gradients left them

    def begin_epoch(self, t: int, x: Floats) -> None:
        self._epoch, self._running = t, x[self._layout.trained :].copy()

    def end_epoch(self, x: Floats) -> None:
        if self._running is not None:
            x[self._layout.trained :] = self._running
        self._epoch, self._running = 0, None

    def batches(self, order: Order, batch: int) -> Sequence[Array]:
        return self._net.split(order.astype(np.intp), batch)

    def _enter(self, x: Floats) -> None:
        if not np.isfinite(x).all():
            raise NotFiniteError("the iterates are not finite")
        self._layout.load(x)
        if self._running is not None:
            layout.write(self._layout.buffers, self._running)
        self._net.set_mode(self._epoch > 0)

    def _mean_loss(self, rows: Array) -> torch.Tensor:
        inputs, target = self._data.take(rows)
        return self._net.loss(self._net.module(*inputs), target)

    def _checked(self, loss: float) -> float:
        if not math.isfinite(loss):
            raise NotFiniteError(f"the loss on agent {self._agent} is NaN or infinite")
        return loss

    def sweep(self, x: Floats, order: Order, step: float, batch: int) -> None:
        """In the module's own tensors, so x is converted only before and after."""
        parameters = self._layout.parameters
        self._enter(x)
        self._net.seed(self._agent, self._epoch)
        for rows in self.batches(order, batch):
            loss = self._mean_loss(rows)
            self._checked(loss.item())
            gradients = torch.autograd.grad(loss, parameters, allow_unused=True)
            with torch.no_grad():
                for parameter, gradient in zip(parameters, gradients, strict=True):
                    if gradient is not None:
                        parameter.add_(gradient, alpha=_bounded(-step * len(rows), gradient))
        self._layout.store(x)
        self._running = None  # they are in x now, and will be mixed

    def sum(self, x: Floats, rows: Array) -> tuple[float, Floats]:
        places, total = self._layout, 0.0
        self._enter(x)
        sums = [torch.zeros_like(parameter) for parameter in places.parameters]
        # The same rows get the same dropout, so that a difference of two gradients is small.
        self._net.seed(self._agent, self._epoch, int(rows[0]), int(rows[-1]))
        for chunk in self._net.split(rows, self._net.chunk):
            loss = self._mean_loss(chunk)
            total += len(chunk) * self._checked(loss.item())
            gradients = torch.autograd.grad(loss, places.parameters, allow_unused=True)
            for own, gradient in zip(sums, gradients, strict=True):
                if gradient is not None:
                    own.add_(gradient, alpha=len(chunk))
        if self._epoch:
            self._running = layout.read(places.buffers, np.empty(places.width - places.trained))
        return total, layout.read(sums, np.zeros(places.width))

    def value(self, x: Floats) -> float:
        self._enter(x)
        self._net.seed(self._agent, self._epoch)
        with torch.no_grad():
            chunks = self._net.split(np.arange(self.count), self._net.chunk)
            return self._checked(sum(len(rows) * self._mean_loss(rows).item() for rows in chunks))


def _bounded(factor: float, like: torch.Tensor) -> float:
    """PyTorch refuses a factor that overflows the tensor's type."""
    return max(factor, -torch.finfo(like.dtype).max)


class NetScorer(Scorer):
    """The mean loss, and the accuracy if outputs are scores of classes."""

    def __init__(
        self, net: Net, places: Layout, tests: list[Batches], total: int, classes: bool
    ) -> None:
        self._net, self._layout, self._tests, self._total = net, places, tests, total
        self.names: tuple[str, ...] = ("test_loss", "test_accuracy") if classes else ("test_loss",)

    @torch.no_grad()
    def sums(self, x: Floats) -> Floats:
        net, sums = self._net, np.zeros((len(self._tests), 2))
        self._layout.load(x)
        net.set_mode(False)
        for own, test in zip(sums, self._tests, strict=True):
            net.seed()
            for rows in net.split(np.arange(test.count), net.chunk) if test.count else ():
                inputs, target = test.take(rows)
                output = net.module(*inputs)
                own[0] += len(rows) * net.loss(output, target).item()
                if len(self.names) > 1:
                    own[1] += (output.argmax(dim=1) == target).sum().item()
        return sums[:, : len(self.names)]

    def scores(self, totals: list[float]) -> list[float]:
        return [total / self._total for total in totals]


def scores_classes(output: Any, target: Any) -> bool:
    tensors = isinstance(output, torch.Tensor) and isinstance(target, torch.Tensor)
    if not tensors or target.is_floating_point():
        return False
    return bool(output.ndim == 2 and output.shape[1] > 1 and target.ndim == 1)
