"""Cholesky's factor of a Gram matrix whose columns may depend on each other.

It avoids BLAS and LAPACK, so that ranks and the simulator get the same bits on every CPU.
"""

from collections.abc import Iterator

import numpy as np

from dprr_mpi.common.arrays import Floats, Ints
from dprr_mpi.kernels.dense import add_gram, combination, dot

BLOCK = 64  # rows or columns that stay in the cache


def product(left: Floats, right: Floats) -> Floats:
    left = np.ascontiguousarray(left)
    found = np.empty((len(left), right.shape[1]))
    for first in range(0, right.shape[1], BLOCK):
        some = np.ascontiguousarray(right[:, first : first + BLOCK])
        for row, out in zip(left, found, strict=True):
            out[first : first + BLOCK] = combination(some, row)
    return found


class Factor:
    """A column is `lost` if those `kept` before it explain all but the share `least` of its sum of
    squares. They are tried in `order`, or else the least explained first, which is more exact."""

    def __init__(self, gram: Floats, least: float, order: Ints | None = None) -> None:
        diagonal = gram.diagonal()
        self._sizes = np.sqrt(np.where(diagonal > 0, diagonal, 1))
        unexplained = diagonal / self._sizes**2
        rest = np.ascontiguousarray(gram / self._sizes / self._sizes[:, None])  # its upper triangle
        rows = np.empty(gram.shape)
        kept: list[int] = []
        for column in _largest(unexplained) if order is None else order.tolist():
            if not unexplained[column] > least:
                continue
            recent = rows[len(kept) // BLOCK * BLOCK : len(kept)]  # not yet taken off the rest
            row = np.append(rest[:column, column], rest[column, column:])
            row -= combination(recent, recent[:, column].copy())
            row /= np.sqrt(unexplained[column])
            unexplained -= row * row
            unexplained[column] = 0
            rows[len(kept)] = row
            kept.append(column)
            if len(kept) % BLOCK == 0:
                add_gram(rows[len(kept) - BLOCK : len(kept)], np.full(BLOCK, -1.0), rest)
        self.kept = np.array(kept, np.int64)
        self.lost = np.delete(np.arange(len(gram)), self.kept)
        self._rows = rows[: len(kept)]
        self._triangle = np.ascontiguousarray(np.triu(self._rows[:, self.kept]))

    def _backward(self, right: Floats) -> Floats:
        """inverse(R) right, for a matrix."""
        found = np.array(right, order="C")
        for k in reversed(range(len(found))):
            found[k] -= combination(found[k + 1 :], self._triangle[k, k + 1 :])
            found[k] /= self._triangle[k, k]
        return found

    def solve(self, right: Floats) -> Floats:
        """On the kept columns. The others get 0."""
        triangle, values = self._triangle, (right / self._sizes)[self.kept]
        for k in range(len(values)):
            values[k] /= triangle[k, k]
            values[k + 1 :] -= values[k] * triangle[k, k + 1 :]
        for k in reversed(range(len(values))):
            values[k] = (values[k] - dot(triangle[k, k + 1 :], values[k + 1 :])) / triangle[k, k]
        found = np.zeros(len(right))
        found[self.kept] = values
        return found / self._sizes

    def inverse(self) -> Floats:
        """On the kept columns. The others get 0."""
        root = np.zeros((len(self._sizes), len(self.kept)))
        root[self.kept] = self._backward(np.eye(len(self.kept)))
        root /= self._sizes[:, None]
        inverse = np.zeros((len(root), len(root)))
        add_gram(np.ascontiguousarray(root.T), np.ones(len(self.kept)), inverse)
        return np.triu(inverse) + np.triu(inverse, 1).T

    def null_vectors(self) -> Floats:
        """A row for each lost column, with 1 there and 0 at the other lost ones."""
        vectors = np.zeros((len(self.lost), len(self._sizes)))
        if len(self.lost):
            vectors[:, self.kept] = -self._backward(self._rows[:, self.lost]).T
            vectors *= self._sizes[self.lost, None] / self._sizes
            vectors[np.arange(len(self.lost)), self.lost] = 1
        return vectors


def _largest(values: Floats) -> Iterator[int]:
    """The caller changes `values` between turns."""
    return (int(values.argmax()) for _ in range(len(values)))
