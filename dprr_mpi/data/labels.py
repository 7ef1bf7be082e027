"""Class names, and the agents' agreement on which class is +1."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dprr_mpi.arrays import Array, Floats
from dprr_mpi.data.columns import listing
from dprr_mpi.errors import InputError
from dprr_mpi.group import Group

MOST_CLASSES = 10_000


def sort_key(label: str | float) -> tuple[float, str]:
    """Numbers by value, then words."""
    try:
        number = math.nan if "_" in str(label) else float(label)
    except ValueError:
        number = math.nan
    return (number, "") if math.isfinite(number) else (math.inf, str(label))


def spell(label: str | float) -> str:
    """Return one spelling for `1`, `+1` and `1.000000`."""
    number, word = sort_key(label)
    if number == math.inf:
        return word
    return str(int(number)) if number.is_integer() and abs(number) < 1e16 else repr(number)


def distinct(labels: Array) -> Array:
    # Asking for counts keeps NumPy from importing numpy.ma on every rank.
    return np.unique(labels, return_counts=True)[0]


class Classes(NamedTuple):
    """The names of -1 and +1. If `rest`, every class but the positive one is -1."""

    negative: str
    positive: str
    rest: bool = False

    def signs(self, labels: Array, file: str) -> Floats:
        values = distinct(labels)
        names = [spell(value) for value in values.tolist()]
        unknown = [name for name in names if name not in (self.negative, self.positive)]
        if unknown and not self.rest:
            raise InputError(
                f"{file}: has the label {listing(unknown)}, but the model's classes are "
                f"{self.negative!r} and {self.positive!r}"
            )
        signs = np.array([1.0 if name == self.positive else -1.0 for name in names])
        return signs[np.searchsorted(values, labels)]


def agree_on_classes(
    group: Group, labels: Sequence[Array], positive: str | None, file: str
) -> Classes:
    own = [[spell(v) for v in distinct(shard)[: MOST_CLASSES + 1].tolist()] for shard in labels]
    names = sorted({name for shard in group.allgather(own) for name in shard}, key=sort_key)
    if len(names) > MOST_CLASSES or (len(names) > 2 and positive is None):
        count = f"more than {MOST_CLASSES}" if len(names) > MOST_CLASSES else len(names)
        raise InputError(
            f"{file}: {count} classes ({listing(names)}), but this loss takes two; pick one "
            "against the rest with --positive-label, or fit numbers with --loss squared"
        )
    if len(names) == 1:
        raise InputError(f"{file}: only one class ({names[0]!r}), but this loss takes two")
    positive = names[1] if positive is None else spell(positive)
    if positive not in names:
        raise InputError(f"--positive-label {positive}: {file} has only {listing(names, 20)}")
    others = [name for name in names if name != positive]
    if len(others) == 1:
        return Classes(others[0], positive)
    if alike := [name for name in others if name.casefold() == positive.casefold()]:
        raise InputError(f"{file}: has both {positive!r} and {listing(alike)}; use one spelling")
    return Classes(f"not {positive}", positive, rest=True)
