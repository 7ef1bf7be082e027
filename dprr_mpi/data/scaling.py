"""Standardises features with statistics that all agents share."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dprr_mpi.arrays import Floats
from dprr_mpi.data.rows import Rows
from dprr_mpi.group import Group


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


def _counts_and_sums(rows: Rows) -> Floats:
    if rows.indptr is None:
        return np.concatenate([np.count_nonzero(rows.entries, axis=0), rows.entries.sum(axis=0)])
    counts = np.bincount(rows.indices, minlength=rows.width)
    return np.concatenate(
        [counts, np.bincount(rows.indices, rows.entries, rows.width)], dtype=float
    )


def _squares_about(rows: Rows, mean: Floats) -> Floats:
    squares: Floats
    if rows.indptr is None:
        squares = np.square(rows.entries - mean).sum(axis=0)
    else:
        zeros = rows.count - np.bincount(rows.indices, minlength=rows.width)
        stored = np.bincount(rows.indices, np.square(rows.entries - mean[rows.indices]), rows.width)
        squares = stored + zeros * mean**2
    return squares


def agree_on_scaling(group: Group, shards: Sequence[Rows], total: int, center: bool) -> Scaling:
    """Divide by the standard deviation. With `center`, also take the mean off the columns that
    are mostly non-zero: the intercept absorbs it, and sparse columns stay sparse."""
    density, mean = (
        group.sum(np.array([_counts_and_sums(r) for r in shards])).reshape(2, -1) / total
    )
    deviation = np.sqrt(group.sum(np.array([_squares_about(r, mean) for r in shards])) / total)
    # A constant column's deviation is rounding error, so its size stands in.
    scale = np.where(deviation > 1e-12 * np.abs(mean), deviation, np.abs(mean))
    return Scaling(np.where(center & (density > 0.5), mean, 0.0), np.where(scale > 0, scale, 1.0))
