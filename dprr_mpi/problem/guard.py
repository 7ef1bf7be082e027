"""Keeps a trial run going when a user's code meets a step that is far too long."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from dprr_mpi.common.arrays import Floats
from dprr_mpi.common.errors import DivergenceError


class NotFiniteError(DivergenceError, ArithmeticError):
    """A user's code returned NaN or infinity, or was about to be given one."""


class Guard:
    """An exception on one rank would leave the others waiting in their rounds. So in a trial an
    overflow turns into NaN, which the search then sees on all ranks at once."""

    def __init__(self) -> None:
        self._tolerant = False
        self._outputs: tuple[Floats, ...] = ()
        self.failure: str | None = None  # the first in the last trial

    @contextmanager
    def trial(self) -> Iterator[None]:
        self._tolerant, self.failure = True, None
        try:
            yield
        finally:
            self._tolerant = False

    def spoiling(self, *outputs: Floats) -> "Guard":
        """A context that fills `outputs` with NaN if its body overflows in a trial."""
        self._outputs = outputs
        return self

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> bool:
        outputs, self._outputs = self._outputs, ()
        if not (self._tolerant and isinstance(error, ArithmeticError | np.linalg.LinAlgError)):
            return False
        self.failure = self.failure or str(error)
        for output in outputs:
            output[...] = np.nan
        return True
