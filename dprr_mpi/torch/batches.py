"""Takes a batch of rows from a Dataset."""

import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch.utils.data import IterableDataset, Subset, TensorDataset, default_collate

from dprr_mpi.common.arrays import Array
from dprr_mpi.common.errors import InputError


class Batches:
    """An item is (input, ..., target)."""

    def __init__(self, dataset: Any, name: str) -> None:
        indexed = hasattr(dataset, "__len__") and hasattr(dataset, "__getitem__")
        if not indexed or isinstance(dataset, IterableDataset):
            raise InputError(
                f"{name}: expected a Dataset with a length, whose items can be indexed"
            )
        self.count, self._name = len(dataset), name
        self._rows = np.arange(self.count)
        while type(dataset) is Subset:
            dataset, self._rows = dataset.dataset, np.asarray(dataset.indices, np.intp)[self._rows]
        self._dataset = dataset

    def take(self, rows: Array) -> tuple[Sequence[Any], Any]:
        """Return the module's inputs, and the targets."""
        dataset, rows = self._dataset, self._rows[rows]
        if type(dataset) is TensorDataset:
            index = torch.from_numpy(rows % len(dataset))
            batch = [tensor.index_select(0, index) for tensor in dataset.tensors]
        elif fetch := getattr(dataset, "__getitems__", None):
            batch = default_collate(fetch(rows.tolist()))
        else:
            batch = default_collate([dataset[row] for row in rows.tolist()])
        if not isinstance(batch, list | tuple) or len(batch) < 2:
            raise InputError(f"{self._name}: each item should be a pair of an input and a target")
        return batch[:-1], batch[-1]

    def checksum(self) -> str:
        """Of the length and a few items, since reading them all would cost an epoch."""
        inputs, target = self.take(np.unique(np.linspace(0, self.count - 1, 8).astype(np.intp)))
        tensors = [item for item in (*inputs, target) if isinstance(item, torch.Tensor)]
        content = b"".join(item.detach().to_dense().double().numpy().tobytes() for item in tensors)
        return f"{self.count} {zlib.crc32(content):08x}"
