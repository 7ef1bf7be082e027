"""Switches a module between training and evaluation through its own train() and eval()."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager

from torch import nn

from dprr_mpi.torch.tensors import Snapshot


def flags(module: nn.Module) -> list[bool]:
    return [layer.training for layer in module.modules()]


def switch(module: nn.Module, wanted: Sequence[bool]) -> None:
    """Parents come first, since they switch their children too."""
    for layer, training in zip(module.modules(), wanted, strict=True):
        if training and not layer.training:
            layer.train()
        elif layer.training and not training:
            layer.eval()


def switchers(module: nn.Module, parameters: Collection[str]) -> set[str]:
    """Name the innermost layer around each parameter that has a train() or eval() of its own."""
    special = [
        name
        for name, layer in module.named_modules()
        if (type(layer).train, type(layer).eval) != (nn.Module.train, nn.Module.eval)
    ]
    found = set()
    for parameter in parameters:
        around = [name for name in special if not name or parameter.startswith(f"{name}.")]
        found.update(around[-1:])
    return found


class Modes:
    """The module rests in training mode, and its tensors are set only there: eval() may fold some
    into others, as a LoRA adapter does. Layers that the user has put in eval mode stay in it."""

    def __init__(self, module: nn.Module) -> None:
        self._module = module
        allowed = [training or not module.training for training in flags(module)]
        module.train()
        self._training = [a and b for a, b in zip(allowed, flags(module), strict=True)]
        switch(module, self._training)

    def train(self) -> None:
        if flags(self._module) != self._training:
            self._module.train()
            switch(self._module, self._training)

    @contextmanager
    def evaluating(self, in_x: Collection[str], unfolded: Collection[str] = ()) -> Iterator[None]:
        """Leaves no trace in the tensors, but for those `in_x`, which are set before each use.
        The layers named in `unfolded` stay in training mode, and their children do not."""
        module, before = self._module, Snapshot(self._module, in_x)
        module.eval()
        try:
            if unfolded:
                layers = module.named_modules()
                switch(module, [layer.training or name in unfolded for name, layer in layers])
            yield
        finally:
            module.train()
            switch(module, self._training)
            before.restore()  # unfolding is exact only to rounding
