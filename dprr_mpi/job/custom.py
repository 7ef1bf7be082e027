"""The objects that a user of the API passes in place of names."""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dprr_mpi.common.arrays import Floats
from dprr_mpi.common.errors import InputError
from dprr_mpi.common.settings import Settings
from dprr_mpi.data.shards import Sources
from dprr_mpi.data.source import Needs
from dprr_mpi.job.training import Epoch
from dprr_mpi.methods.base import Method
from dprr_mpi.results.result import Result

if TYPE_CHECKING:
    from dprr_mpi.job.fingerprints import Fingerprint
    from dprr_mpi.job.models import Model
    from dprr_mpi.problem.losses.users import Loss
    from dprr_mpi.problem.penalties.users import Penalty

ARRAYS = ("init", "penalty_factor")  # settings that the API also takes as arrays


class Custom(NamedTuple):
    """Each takes the place of the setting with its name, and `model` that of a linear model."""

    data: Callable[[Needs], Sources] | None = None
    test_data: Callable[[Needs], Sources] | None = None
    loss: "Loss | None" = None
    penalty: "Penalty | None" = None
    topology: Any = None
    method: type[Method] | None = None
    init: Floats | None = None
    penalty_factor: Floats | None = None
    callback: Callable[[Epoch], object] | None = None
    model: "Callable[[], Model] | None" = None

    def fingerprints(self) -> "dict[str, Fingerprint]":
        """Of those that decide the iterates and have no checksum of their own."""
        parts = {"loss": self.loss, "penalty": self.penalty, "method": self.method}
        if all(part is None for part in parts.values()):
            return {}
        from dprr_mpi.job.fingerprints import fingerprint

        return {name: fingerprint(part) for name, part in parts.items() if part is not None}


def parse(given: dict[str, Any]) -> tuple[Settings, dict[str, Any]]:
    """Return the settings, and the objects that were given in place of names."""
    from dprr_mpi.job.fingerprints import label

    given = given | {"penalty": "none" if given["penalty"] is None else given["penalty"]}
    if isinstance(given.get("positive_label"), bool | np.bool_):
        given["positive_label"] = int(given["positive_label"])
    objects = {
        name: given[name]
        for name in ("loss", "penalty", "method", "topology", *ARRAYS)
        if not isinstance(given.get(name), str | os.PathLike | None)
    }
    _check_objects(objects)
    for name in objects.keys() & ARRAYS:
        try:
            objects[name] = np.asarray(objects[name], np.float64)
        except (TypeError, ValueError):
            raise InputError(f"{name}: expected an array of numbers") from None
    return Settings.parse(given | {name: label(thing) for name, thing in objects.items()}), objects


def _check_objects(objects: dict[str, Any]) -> None:
    wanted = {"loss": ("value", "derivative", "smoothness"), "penalty": ("value", "prox")}
    for name in wanted.keys() & objects.keys():
        if missing := [part for part in wanted[name] if not hasattr(objects[name], part)]:
            raise InputError(f"{name}: expected a name, or an object with {', '.join(missing)}")
    method = objects.get("method", Method)
    if isinstance(objects.get("init"), Result):
        raise InputError("init: expected weights, such as result.weights, or a result folder")
    if not (isinstance(method, type) and issubclass(method, Method)):
        raise InputError("method: expected a name, or a subclass of dprr_mpi.Method")
