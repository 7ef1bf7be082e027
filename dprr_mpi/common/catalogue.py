"""Finds a built-in part, such as a loss, by its name, and refuses one that is not whole."""

import inspect
from collections.abc import Collection, Mapping
from typing import TypeVar

from dprr_mpi.common.errors import InputError

T = TypeVar("T")
Kind = TypeVar("Kind", bound=type)


def _refuse(kind: type, lacking: Collection[str]) -> None:
    if lacking:
        raise InputError(f"{kind.__name__} lacks {', '.join(sorted(lacking))}")


def find(kinds: Mapping[str, Kind], name: str, flag: str) -> Kind:
    if name not in kinds:
        raise InputError(f"{flag} {name}: expected one of: {' '.join(kinds)}")
    _refuse(kinds[name], getattr(kinds[name], "__abstractmethods__", ()))
    return kinds[name]


def whole(part: T) -> T:
    """Return it, if it has every attribute that its bases declare."""
    declared = {name for base in type(part).__mro__ for name in inspect.get_annotations(base)}
    _refuse(type(part), [name for name in declared if not hasattr(part, name)])
    return part
