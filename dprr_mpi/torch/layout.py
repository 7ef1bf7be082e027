"""Where a module's tensors lie in the vector that agents exchange."""

from collections.abc import Callable, Collection, Sequence

import numpy as np
import torch
from torch import nn

from dprr_mpi.common.arrays import Floats
from dprr_mpi.common.errors import InputError

Choice = Callable[[str, nn.Parameter], bool]

_NORMS = (nn.modules.batchnorm._NormBase, nn.LayerNorm, nn.GroupNorm, nn.RMSNorm)


def weights_only(module: nn.Module) -> Choice:
    """Leaves out biases and the parameters of normalisation layers."""
    layers = (layer for layer in module.modules() if isinstance(layer, _NORMS))
    of_norms = {id(parameter) for layer in layers for parameter in layer.parameters()}
    return lambda name, value: "bias" not in name.rpartition(".")[2] and id(value) not in of_norms


def write(tensors: Sequence[torch.Tensor], x: Floats) -> None:
    """Set the tensors from the first entries of x."""
    source, start = torch.from_numpy(x if x.flags.writeable else x.copy()), 0
    with torch.no_grad():
        for tensor in tensors:
            values = source[start : start + tensor.numel()].view(tensor.shape)
            tensor.copy_(values if tensor.is_floating_point() else values.round())
            start += tensor.numel()


def read(tensors: Sequence[torch.Tensor], x: Floats) -> Floats:
    """Set the first entries of x from the tensors."""
    target, start = torch.from_numpy(x), 0
    for tensor in tensors:
        target[start : start + tensor.numel()].view(tensor.shape).copy_(tensor.detach())
        start += tensor.numel()
    return x


class Layout:
    """Penalised parameters come first, then the other trained ones, then the buffers that training
    changes. Frozen parameters and constant buffers are no part of it."""

    def __init__(self, module: nn.Module, penalised: Choice, buffers: Collection[str]) -> None:
        trained = [(name, p) for name, p in module.named_parameters() if p.requires_grad]
        if not trained:
            raise InputError("module: has no parameter to train")
        first = [p for name, p in trained if penalised(name, p)]
        self.parameters = first + [p for _, p in trained if not any(p is q for q in first)]
        self._module, self._buffers = module, sorted(buffers)
        self.penalised = sum(p.numel() for p in first)
        self.trained = sum(p.numel() for p in self.parameters)
        self.width = self.trained + sum(buffer.numel() for buffer in self.buffers)

    @property
    def buffers(self) -> list[torch.Tensor]:
        """Looked up each time, since a module may assign new ones."""
        return [self._module.get_buffer(name) for name in self._buffers]

    def load(self, x: Floats) -> None:
        write([*self.parameters, *self.buffers], x)

    def store(self, x: Floats | None = None) -> Floats:
        return read([*self.parameters, *self.buffers], np.empty(self.width) if x is None else x)
