"""Picks the reader for a name, and imports it only then."""

from pathlib import Path

from dprr_mpi.data.libsvm import LibsvmSource
from dprr_mpi.data.named import locate
from dprr_mpi.data.source import Needs, Source
from dprr_mpi.errors import InputError
from dprr_mpi.settings import FileSettings, flag

_ENDINGS = {
    ".csv": "csv",
    ".tsv": "tsv",
    ".tab": "tsv",
    ".npy": "npy",
    ".npz": "npz",
    ".mat": "mat",
}


def format_of(path: Path) -> str:
    if path.suffix.lower() in (".gz", ".bz2", ".xz"):
        path = path.with_suffix("")
    return _ENDINGS.get(path.suffix.lower(), "libsvm")


def open_source(name: str, settings: FileSettings, needs: Needs) -> Source:
    trained = needs.features is not None
    if name.partition(":")[0] == "synthetic":
        from dprr_mpi.data.synthetic import SyntheticSource

        return SyntheticSource(name, held_out=trained)
    path = locate(name)
    kind = settings.format or format_of(path)
    if kind in ("csv", "tsv"):
        from dprr_mpi.data.tables import TableSource

        return TableSource(path, settings, needs)
    if kind != "libsvm":
        from dprr_mpi.data.variables import open_arrays

        return open_arrays(path, kind, settings, needs)
    for setting in ("label", "exclude"):
        if getattr(settings, setting) is not None and not trained:
            raise InputError(
                f"{path}: read as LIBSVM, where {flag(setting)} has no meaning; for a table, "
                "pass --format csv"
            )
    return LibsvmSource(path, settings, needs)
