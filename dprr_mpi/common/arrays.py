"""Names for the array types in use, and sums that do not depend on the BLAS."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Order = NDArray[np.uint32]
Array = NDArray[Any]


def inner(a: Floats, b: Floats) -> float:
    """Return sum(a * b). BLAS would give other bits with another thread count or CPU."""
    return float((a * b).sum())


def row_inner(a: Floats, b: Floats) -> Floats:
    """Return [rows, 1] inner products, with the same bits however many rows there are."""
    return np.array([[inner(u, v)] for u, v in zip(a, b, strict=True)])
