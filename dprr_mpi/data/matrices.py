"""Rows that are already numbers: arrays in memory, or matrices that a file yields in parts."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dprr_mpi.arrays import Array, Ints
from dprr_mpi.data.columns import listing
from dprr_mpi.data.labels import spell
from dprr_mpi.data.rows import Rows
from dprr_mpi.data.source import Block, Needs, Source
from dprr_mpi.errors import InputError

BLOCK_ENTRIES = 2**18


@dataclass(frozen=True)
class Matrix:
    """`parts` yields consecutive rows as NumPy arrays or SciPy CSR matrices."""

    shape: tuple[int, ...]
    parts: Callable[[], Iterator[Any]]

    @classmethod
    def of(cls, data: Any) -> "Matrix":
        sparse = hasattr(data, "tocsr")
        data = data.tocsr() if sparse else np.asarray(data)

        def parts() -> Iterator[Any]:
            count = data.shape[0]
            step = rows_per_block(count, data.size)
            return (data[first : first + step] for first in range(0, count, step))

        return cls(data.shape, parts)

    def whole(self) -> Any:
        parts = list(self.parts())
        if parts and hasattr(parts[0], "tocsr"):
            from scipy.sparse import vstack

            return vstack(parts)
        return np.concatenate(parts) if parts else np.empty(self.shape)


def column_names(table: Any) -> tuple[str, ...] | None:
    """A data frame's column names, if they are distinct strings."""
    names = tuple(getattr(table, "columns", ()))
    named = names and all(isinstance(name, str) for name in names) and len(set(names)) == len(names)
    return names if named else None


def as_numbers(table: Any, name: str) -> Any:
    """Return a data frame or a masked array as floats, with NaN for what is missing."""
    try:
        if hasattr(table, "mask") and isinstance(table, np.ndarray):
            return table.astype(np.float64).filled(np.nan)  # type: ignore[attr-defined]
        return table.to_numpy().astype(np.float64) if hasattr(table, "to_numpy") else table
    except (TypeError, ValueError) as error:
        raise InputError(f"{name}: the features must be numbers: {error}") from None


def rows_per_block(rows: int, entries: int) -> int:
    return max(1, BLOCK_ENTRIES * rows // max(entries, 1))


class MatrixSource(Source):
    """`labels` is an array, the label's column in the matrix, or None."""

    def __init__(
        self,
        name: str,
        matrix: Matrix,
        labels: Array | int | None,
        needs: Needs,
        features: list[int] | None = None,
    ) -> None:
        super().__init__(name)
        if len(matrix.shape) != 2:
            raise InputError(f"{name}: the features have shape {matrix.shape}, not rows by columns")
        if isinstance(labels, np.ndarray):
            labels = self._checked_labels(labels, matrix.shape[0], needs)
        self._matrix, self._label = matrix, labels
        self._features = None if features == list(range(matrix.shape[1])) else features
        self.width = matrix.shape[1] if features is None else len(features)
        self.labelled = labels is not None

    def select(self, columns: tuple[str, ...]) -> None:
        positions = self._features or range(self._matrix.shape[1])
        place = dict(zip(self.columns or (), positions, strict=True))
        if missing := [name for name in columns if name not in place]:
            raise InputError(f"{self.name}: has no column {listing(missing)}")
        self._features = [place[name] for name in columns]
        self.columns, self.width = columns, len(columns)

    def _checked_labels(self, labels: Array, rows: int, needs: Needs) -> Array:
        if labels.size != rows or rows not in labels.shape:
            raise InputError(f"{self.name}: {rows} rows, but labels of shape {labels.shape}")
        labels = labels.reshape(-1)
        if labels.dtype.kind in "biuf":
            return labels.astype(np.float64)
        if labels.dtype.kind not in "OSU":
            raise InputError(f"{self.name}: labels of type {labels.dtype} cannot be used")
        for row, label in enumerate(labels.tolist()):
            if label is None or label != label:
                raise InputError(f"{self.name}, row {row + 1}: the label is missing")
        try:
            return labels.astype(np.float64)
        except ValueError as error:
            if needs.numeric_labels:
                raise InputError(f"{self.name}: this loss needs numeric targets: {error}") from None
        return np.array([spell(label) for label in labels.astype(str).tolist()], dtype=str)

    def blocks(self) -> Iterator[Block]:
        first = 0
        for part in self._matrix.parts():
            if part.dtype.kind not in "biuf":
                raise InputError(f"{self.name}: the features are {part.dtype}, not real numbers")
            size = part.shape[0]
            yield Block(size, partial(self._rows, part, first), partial(self._labels, part, first))
            first += size

    def _rows(self, part: Any, first: int, picks: Ints) -> Rows:
        part = part[picks]
        rows = Rows.of(part if self._features is None else part[:, self._features])
        finite = np.isfinite(rows.entries)
        if finite.all():
            return rows
        at = int(finite.argmin())
        if rows.indptr is None:
            row, column = divmod(at, rows.width)
        else:
            row, column = int(np.searchsorted(rows.indptr, at, "right")) - 1, rows.indices[at]
        column = column if self._features is None else self._features[column]
        raise InputError(
            f"{self.name}, row {first + picks[row] + 1}, column {column + 1}: NaN or infinity; "
            "put a number there, or leave the column out"
        )

    def _labels(self, part: Any, first: int, picks: Ints) -> Array:
        labels: Array
        if isinstance(self._label, np.ndarray):
            labels = self._label[first + picks]
        else:
            column = part[:, [self._label]]
            column = column.toarray() if hasattr(column, "toarray") else column
            labels = column[picks, 0].astype(np.float64)
        if labels.dtype.kind == "f" and not np.isfinite(labels).all():
            row = first + picks[np.isfinite(labels).argmin()] + 1
            raise InputError(f"{self.name}, row {row}: the label is NaN or infinite")
        return labels
