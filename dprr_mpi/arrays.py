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
