"""Finds flags that have no effect, and warns of them."""

import sys
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

from dprr_mpi.common.settings import FORMATS, flag
from dprr_mpi.data.readers.formats import ARRAYS
from dprr_mpi.data.readers.paths import is_per_rank
from dprr_mpi.methods import METHODS, is_solver
from dprr_mpi.network.topology.catalogue import UNSEEDED
from dprr_mpi.problem.losses.built_in import LOSSES
from dprr_mpi.problem.penalties.built_in import PENALTIES
from dprr_mpi.results.record import Record

Idle = tuple[str, str]  # names of flags, and the circumstance in which they do nothing

_TEXT, _TABLES = ("csv", "tsv"), ("csv", "tsv", "xlsx", "parquet", "feather")
_READ_FOR = {
    "format label exclude weight offset exposure fold_by categorical": FORMATS,
    "missing": (*_TABLES, *ARRAYS),
    "min_count": (*_TABLES, *ARRAYS),
    "matrix": ("npz", "mat", "hdf5"),
    "sheet": ("xlsx",),
    "header": (*_TEXT, "xlsx"),
    "delimiter": _TEXT,
    "decimal": _TABLES,
    "encoding": (*_TEXT, "libsvm"),
    "index_base": ("libsvm",),
    "max_features": ("libsvm", *ARRAYS),
}


def typed(arguments: Sequence[str]) -> set[str]:
    """The names of the flags among these words."""
    flags = (word.partition("=")[0] for word in arguments if word.startswith("--"))
    return {word.removeprefix("--").replace("-", "_") for word in flags}


def by_name(idle: Iterable[Idle]) -> dict[str, str]:
    """The first circumstance of each flag."""
    found: dict[str, str] = {}
    for names, circumstance in idle:
        for name in names.split():
            found.setdefault(name, circumstance)
    return found


def warn(idle: Iterable[Idle], given: Collection[str]) -> None:
    for name, circumstance in by_name(idle).items():
        if name in given:
            print(
                f"warning: {flag(name)} has no effect {circumstance}", file=sys.stderr, flush=True
            )


def in_reading(formats: Collection[str]) -> Iterator[Idle]:
    """`formats` are those of all files that were read."""
    circumstance = f"on {' and '.join(sorted(formats))} files"
    for names, readers in _READ_FOR.items():
        if not set(readers) & set(formats):
            yield names, circumstance if formats else "on synthetic data; name a file with --data"


def in_all(infos: Sequence[Record]) -> Iterator[Idle]:
    """What has no effect in any of these runs, each given by its run.json."""
    each = [by_name(in_run(info)) for info in infos]
    for name, circumstance in each[0].items() if each else ():
        if all(name in idle for idle in each):
            yield name, circumstance


def in_run(info: Record) -> Iterator[Idle]:
    """`info` is the run's run.json."""
    yield from _in_model(info["flags"])
    yield from _in_method(info["flags"])
    if not info["mpi_library"]:
        yield "stall_timeout", "in the simulator"
    if info["agents"] == 1:
        yield "topology drop_rate partition compress", "with one agent"
    if "formats" in info:
        yield from _in_data(info["flags"], info["formats"]["data"], info["formats"]["test_data"])


def _in_model(flags: dict[str, Any]) -> Iterator[Idle]:
    yield _unread(PENALTIES, flags["penalty"]), f"with --penalty {flags['penalty']}"
    yield _unread(LOSSES, flags["loss"]), f"with the {flags['loss']} loss"
    if flags["lam"] == 0:
        yield "l1_ratio", "with --lam 0"
    if flags["lam"] != "cv":
        yield "folds fold_by", "without --lam cv"


def _unread(kinds: Mapping[str, Any], name: str) -> str:
    """The flags that only the other losses, or penalties, read."""
    read = {flag for kind in kinds.values() for flag in kind.flags}
    return " ".join(sorted(read - set(kinds[name].flags)))


def _in_method(flags: dict[str, Any]) -> Iterator[Idle]:
    name = flags["method"]
    if not (is_solver(name) and flags["tol"]):
        yield "polish", "without --method dpg-vr and --tol"
    if is_solver(name):
        yield "rounds", f"with {name}, whose sums are always exact"
    elif flags["lam"] != "cv":
        yield "latency", "without --method dpg-vr or --lam cv"
    if METHODS[name].deterministic and flags["lam"] != "cv":
        yield "batch_size no_shuffle", f"with {name}, which takes full gradients"
        in_order = flags["partition"] in ("contiguous", "blocks", "by-label")
        draws_graphs = flags["topology"] not in UNSEEDED or flags["drop_rate"]
        if (in_order or is_per_rank(flags["data"])) and not draws_graphs:
            yield "seed", "since this method, partition and topology draw nothing"


def _in_data(flags: dict[str, Any], data: Sequence[str], test: Sequence[str]) -> Iterator[Idle]:
    if is_per_rank(flags["data"]):
        yield "partition", "when each agent has its own files"
    if flags["test_data"] is None:
        yield "test_label test_index_base", "without --test-data"
    if "libsvm" not in test:
        yield "test_index_base", "unless the test data is LIBSVM"
    if not test and not flags["label"]:
        yield "test_label", "on synthetic data"
    for names, circumstance in in_reading({*data, *test}):
        # LIBSVM rows have no gaps, but may lack their label.
        if not (names == "missing" and flags["missing"] == "drop" and "libsvm" in (*data, *test)):
            yield names, circumstance
