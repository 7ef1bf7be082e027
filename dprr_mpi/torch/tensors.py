"""Copies, compares and puts back a module's tensors, whatever their kind."""

from collections.abc import Collection
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import nn

Tensors = dict[str, torch.Tensor | None]  # by name; a buffer may be registered as None


class Form(NamedTuple):
    shape: tuple[int, ...]
    dtype: torch.dtype
    layout: str


def named(module: nn.Module) -> Tensors:
    unset = {
        f"{prefix}.{leaf}".lstrip("."): None
        for prefix, layer in module.named_modules()
        for leaf, buffer in layer._buffers.items()
        if buffer is None
    }
    return {**dict(module.named_parameters()), **dict(module.named_buffers()), **unset}


def copied(tensors: Tensors) -> Tensors:
    return {name: None if t is None else t.detach().clone() for name, t in tensors.items()}


def owner(module: nn.Module, name: str) -> tuple[Any, str]:
    """Return the layer that holds a tensor, and its name there. Scripted modules have no lookup."""
    *path, leaf = name.split(".")
    return reduce(getattr, path, module), leaf


def form(tensor: torch.Tensor | None) -> Form | None:
    return None if tensor is None else Form(tuple(tensor.shape), tensor.dtype, str(tensor.layout))


def is_plain(tensor: torch.Tensor | None) -> bool:
    """Whether it is dense and real, so that it can be read as doubles."""
    if tensor is None or tensor.layout != torch.strided:
        return False
    return not (tensor.is_complex() or tensor.is_quantized)


def is_writable(tensor: torch.Tensor) -> bool:
    """The entries of an expanded tensor share their memory."""
    return is_plain(tensor) and 0 not in tensor.stride()


def same(a: torch.Tensor | None, b: torch.Tensor | None) -> bool:
    """NaN is the same as NaN."""
    if a is None or b is None or form(a) != form(b):
        return a is b
    if a.layout != torch.strided:
        first, second = (tensor.to_sparse().coalesce() for tensor in (a, b))
        return same(first.indices(), second.indices()) and same(first.values(), second.values())
    return torch.equal(a, b) or bool(((a == b) | (a.isnan() & b.isnan())).all())


@torch.no_grad()
def put(module: nn.Module, values: Tensors) -> None:
    """In place where that is possible, since layers may share a tensor."""
    for name, value in values.items():
        layer, leaf = owner(module, name)
        present = getattr(layer, leaf, None)
        if value is None:
            setattr(layer, leaf, None)
        elif present is not None and form(present) == form(value) and is_writable(present):
            present.copy_(value)
        elif isinstance(present, nn.Parameter):
            present.data = value.clone()
        elif hasattr(layer, leaf):
            setattr(layer, leaf, value.clone())
        else:
            layer.register_buffer(leaf, value.clone())


class Snapshot:
    """A module's tensors as they are now, except those that are `left_out`."""

    def __init__(self, module: nn.Module, left_out: Collection[str] = ()) -> None:
        self._module, self._left_out = module, left_out
        self.tensors = copied(self._present())

    def _present(self) -> Tensors:
        return {name: t for name, t in named(self._module).items() if name not in self._left_out}

    def _is_cache(self, name: str, tensor: torch.Tensor | None) -> bool:
        """A buffer that is not persistent, and is rebuilt in another shape. Its layer may have
        noted that shape elsewhere, so the old one must not come back."""
        layer, leaf = owner(self._module, name)
        is_rebuilt = form(tensor) != form(self.tensors.get(name))
        return is_rebuilt and leaf in getattr(layer, "_non_persistent_buffers_set", ())

    def changes(self) -> Tensors:
        return {
            name: tensor
            for name, tensor in self._present().items()
            if not same(tensor, self.tensors.get(name)) and not self._is_cache(name, tensor)
        }

    def restore(self) -> Tensors:
        """Put back what has changed, and return the values that it had changed to."""
        changes = copied(self.changes())
        put(self._module, {name: self.tensors[name] for name in changes if name in self.tensors})
        for name in changes.keys() - self.tensors.keys():
            delattr(*owner(self._module, name))
        return changes
