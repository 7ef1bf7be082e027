"""What the calls of the Python API share. They never print or exit, and leave signals alone."""

import os
import sys
import warnings
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from time import monotonic
from typing import TYPE_CHECKING, Any

import numpy as np

from dprr_mpi.common import values
from dprr_mpi.common.errors import InputError
from dprr_mpi.common.settings import JobSettings, Settings, checked
from dprr_mpi.job.advice import advise, unconverged
from dprr_mpi.job.assembly import Assembly, Custom
from dprr_mpi.job.running import Listener, run_job
from dprr_mpi.job.training import Training
from dprr_mpi.methods.base import Method
from dprr_mpi.network.base import Network
from dprr_mpi.results.folder import load_result
from dprr_mpi.results.result import Result

if TYPE_CHECKING:
    from dprr_mpi.network.mpi import Communicator

_PACKAGE = str(Path(__file__).parent)


def on_ranks(
    comm: "Communicator | None", settings: dict[str, Any], body: Callable[[Network], Result]
) -> Result:
    """If any rank fails, all raise: it its own exception, and the others one that quotes it."""
    from dprr_mpi.network.mpi import MpiNetwork, checked_communicator

    timeout = JobSettings.stall_timeout
    with suppress(ValueError):  # refused later, on all ranks together
        timeout = values.not_negative(settings.get("stall_timeout"))
    network = MpiNetwork(checked_communicator(comm), timeout, timeout)
    try:
        network.open()
        result = body(network)
        network.close()
    except BaseException as error:
        verdict = network.fail(error, timeout or float("inf"))
        if verdict.own:
            raise
        raise verdict.error from None
    return result


def parse(given: dict[str, Any]) -> tuple[Settings, dict[str, Any]]:
    """Return the settings, and the objects that were given in place of names."""
    given = given | {"penalty": "none" if given["penalty"] is None else given["penalty"]}
    if isinstance(given.get("positive_label"), bool | np.bool_):
        given["positive_label"] = int(given["positive_label"])
    objects = {
        name: given[name]
        for name in ("loss", "penalty", "method", "topology", "init")
        if not isinstance(given.get(name), str | os.PathLike | None)
    }
    _check_objects(objects)
    if "init" in objects:
        objects["init"] = np.asarray(objects["init"], np.float64)
    return Settings.parse(given | {name: label(thing) for name, thing in objects.items()}), objects


def _check_objects(objects: dict[str, Any]) -> None:
    wanted = {"loss": ("value", "derivative", "smoothness"), "penalty": ("value", "prox")}
    for name in wanted.keys() & objects.keys():
        if missing := [part for part in wanted[name] if not hasattr(objects[name], part)]:
            raise InputError(f"{name}: expected a name, or an object with {', '.join(missing)}")
    if "loss" in objects:
        checked("the loss's smoothness", values.positive, objects["loss"].smoothness)
    method = objects.get("method", Method)
    if isinstance(objects.get("init"), Result):
        raise InputError("init: expected weights, such as result.weights, or a result folder")
    if not (isinstance(method, type) and issubclass(method, Method)):
        raise InputError("method: expected a name, or a subclass of dprr_mpi.Method")


def label(thing: Any) -> str:
    """Stands for an object in run.json, and where ranks or a resumed run compare settings."""
    if isinstance(thing, np.ndarray):
        return f"<array {zlib.crc32(thing.tobytes()):08x}>"
    if hasattr(thing, "__name__"):
        return f"<{thing.__name__}>"
    fields = (
        f" {name}={label(value) if isinstance(value, np.ndarray) else value}"
        for name, value in getattr(thing, "__dict__", {}).items()
        if isinstance(value, int | float | str | np.number | np.ndarray)
    )
    return f"<{type(thing).__name__}{''.join(fields)}>"


def _warn(note: str) -> None:
    """At the user's own line, however deep the call."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(note, stacklevel=level)


class _Warner(Listener):
    def started(self, run: Assembly, training: Training, path: Path | None) -> None:
        changes = [
            f"{what}: {text}" for what, text in run.data.summary.items() if what != "encoded"
        ]
        for note in changes + advise(run) if run.network.leads else ():
            _warn(note)


def call(network: Network, settings: Settings, custom: Custom) -> Result:
    start = monotonic()

    def wish() -> str | None:
        limit = settings.job.time_limit
        return "time-limit" if limit and monotonic() - start > limit else None

    outcome = run_job(network, settings, custom, _Warner(), wish, save=bool(settings.job.out))
    if outcome.result:
        if network.leads and (note := unconverged(outcome.result.info)):
            _warn(note)
        return outcome.result
    return network.from_leader(load_result(str(outcome.path)) if network.leads else None)  # type: ignore[return-value]
