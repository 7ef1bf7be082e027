"""Standardises features with statistics that all agents share."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dprr_mpi.common.arrays import Floats
from dprr_mpi.common.group import Group
from dprr_mpi.data.rows import Rows


class Scaling(NamedTuple):
    """A feature becomes (value - center) / scale."""

    center: Floats
    scale: Floats

    def apply(self, rows: Rows) -> Rows:
        if rows.indptr is None:
            return Rows.dense((rows.entries - self.center) / self.scale)
        if self.center.any():
            from scipy.sparse import csr_array

            offsets = csr_array(np.ones((rows.count, 1))) @ csr_array(self.center[None])
            rows = Rows.of(rows.matrix() - offsets)
        return replace(rows, values=rows.entries / self.scale[rows.indices])


def _column_sums(rows: Rows, values: Floats, weights: Floats | None) -> Floats:
    """Of `values`, which stand in for the stored entries."""
    if rows.indptr is None:
        return np.asarray((values if weights is None else values * weights[:, None]).sum(axis=0))
    if weights is not None:
        values = values * np.repeat(weights, np.diff(rows.indptr))
    return np.bincount(rows.indices, values, rows.width).astype(np.float64)


def _counts_and_sums(rows: Rows, weights: Floats | None) -> Floats:
    parts = rows.entries != 0, rows.entries
    return np.concatenate([_column_sums(rows, part, weights) for part in parts], dtype=float)


def _squares_about(rows: Rows, mean: Floats, weights: Floats | None) -> Floats:
    if rows.indptr is None:
        return _column_sums(rows, np.square(rows.entries - mean), weights)
    total = rows.count if weights is None else weights.sum()
    zeros = np.maximum(total - _column_sums(rows, np.ones(len(rows.indices)), weights), 0)
    stored = _column_sums(rows, np.square(rows.entries - mean[rows.indices]), weights)
    return np.asarray(stored + zeros * mean**2)


def agree_on_scaling(
    group: Group, rows: Sequence[Rows], weights: Sequence[Floats | None], total: int, center: bool
) -> Scaling:
    """Divide by the standard deviation. With `center`, also take the mean off the columns that
    are mostly non-zero: the intercept absorbs it, and sparse columns stay sparse. The rows'
    weights have a mean of 1."""
    shards = list(zip(rows, weights, strict=True))
    sums = group.sum(np.array([_counts_and_sums(own, w) for own, w in shards]))
    density, mean = sums.reshape(2, -1) / total
    squares = group.sum(np.array([_squares_about(own, mean, w) for own, w in shards]))
    deviation = np.sqrt(squares / total)
    # A constant column's deviation is rounding error, so its size stands in.
    scale = np.where(deviation > 1e-12 * np.abs(mean), deviation, np.abs(mean))
    return Scaling(np.where(center & (density > 0.5), mean, 0.0), np.where(scale > 0, scale, 1.0))
