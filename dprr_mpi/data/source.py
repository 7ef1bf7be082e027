"""What every reader offers: rows in blocks, decoded only when an agent asks for them."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from dprr_mpi.arrays import Array, Ints
from dprr_mpi.data.rows import Rows


class Block(NamedTuple):
    """Consecutive rows. The functions take rising positions within the block, and their results
    may be overwritten by the next call. Labels are an array of floats or of strings."""

    size: int
    rows: Callable[[Ints], Rows]
    labels: Callable[[Ints], Array]


class Needs(NamedTuple):
    """What the caller knows in advance. `features` and `columns` are a trained model's."""

    numeric_labels: bool = False
    optional_labels: bool = False
    features: int | None = None
    columns: tuple[str, ...] | None = None


class Source:
    """A data set that can be read more than once."""

    width: int | None = None  # None where only the indices tell
    columns: tuple[str, ...] | None = None
    label: str | None = None  # where the labels were found, if there was a choice
    labelled = True
    has_index_zero = False

    def __init__(self, name: str) -> None:
        self.name = name
        self.notes: list[str] = []

    def blocks(self) -> Iterator[Block]:
        raise NotImplementedError

    def select(self, columns: tuple[str, ...]) -> None:
        """Deliver these named columns, in this order. Only for a source that has `columns`."""
        raise NotImplementedError
