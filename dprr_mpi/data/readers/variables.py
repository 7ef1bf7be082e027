"""Finds the features and the labels among a binary file's named matrices."""

import math
from dataclasses import replace
from pathlib import Path

from dprr_mpi.common.arrays import Array
from dprr_mpi.common.errors import InputError
from dprr_mpi.common.settings import FileSettings
from dprr_mpi.common.wording import listing
from dprr_mpi.data.columns import label_cells
from dprr_mpi.data.columns.choice import LABEL_NAMES
from dprr_mpi.data.readers import hdf5, matlab, numpy_files
from dprr_mpi.data.readers.matrices import Matrix, MatrixSource
from dprr_mpi.data.readers.side_files import LabelledSource
from dprr_mpi.data.source import Needs, Source

_READERS = {
    "npy": numpy_files.read_npy,
    "npz": numpy_files.read_npz,
    "mat": matlab.read_mat,
    "hdf5": hdf5.read_hdf5,
}


def open_arrays(
    path: Path, kind: str, settings: FileSettings, needs: Needs, labels: Array | None
) -> Source:
    """`labels` are those of another file."""
    variables = _READERS[kind](path)
    matrix = variables.pop(_features_name(path, variables, settings.matrix))
    if matrix.pickled:
        matrix.whole()  # refuses
    if len(matrix.shape) != 2:
        raise InputError(f"{path}: the features have shape {matrix.shape}, not rows by columns")
    notes: list[str] = []
    weights = variables.pop(settings.weight or "", None)
    settings = settings if weights is None else replace(settings, weight=None)
    if not needs.labels_elsewhere:
        name = _labels_name(path, variables, matrix, settings.label, notes)
        labels = None if name is None else _as_labels(path, variables[name], needs)
    if labels is not None and matrix.shape[0] != labels.size == matrix.shape[1]:
        matrix = Matrix.of(matrix.whole().T)
        notes.append(f"{path}: read as one sample per column, which is what fits the labels")
    if matrix.shape[1] > settings.max_features:
        raise InputError(
            f"{path}: {matrix.shape[1]} columns are above the limit of {settings.max_features}; "
            "--max-features raises it"
        )
    try:
        source = MatrixSource(str(path), matrix, labels, settings, needs)
    except InputError as error:
        if labels is not None:
            raise
        others = f"; its other variables are {listing(list(variables))}" if variables else ""
        raise InputError(f"{error}{others}; --label also takes a file") from None
    source.notes += notes
    if weights is None or not needs.weighted:
        return source
    return LabelledSource(source, None, label_cells.weights_from_array(weights.whole(), str(path)))


def read_label_array(path: Path, kind: str, needs: Needs) -> Array:
    """The labels in a file that is there for them alone."""
    variables = _READERS[kind](path)
    vectors = [name for name, matrix in variables.items() if _is_vector(matrix)]
    name = _only(_named(variables, LABEL_NAMES), vectors, list(variables))
    if name is None:
        raise InputError(f"{path}: a file of labels needs one vector, or one named 'y'")
    return _as_labels(path, variables[name], needs)


def _as_labels(path: Path, matrix: Matrix, needs: Needs) -> Array:
    labels = matrix.whole()
    labels = labels.toarray() if hasattr(labels, "toarray") else labels
    return label_cells.from_array(labels, needs, str(path))


def _named(variables: dict[str, Matrix], names: tuple[str, ...]) -> list[str]:
    """In HDF5, whatever their group."""
    return [name for name in variables if name.rpartition("/")[2].lower() in names]


def _only(*choices: list[str]) -> str | None:
    """The name in the first list that has just one."""
    return next((names[0] for names in choices if len(names) == 1), None)


def _is_vector(matrix: Matrix) -> bool:
    return math.prod(matrix.shape) == max(matrix.shape, default=1)


def _features_name(path: Path, variables: dict[str, Matrix], wanted: str | None) -> str:
    if wanted is None:
        tables = [name for name, matrix in variables.items() if not _is_vector(matrix)]
        readable = [name for name in tables if not variables[name].pickled]
        wanted = _only(_named(variables, ("x",)), readable, tables)
    if wanted is not None and wanted.lstrip("/") in variables:
        return wanted.lstrip("/")
    raise InputError(
        f"{path}: name the features' variable with --matrix; it holds {listing(list(variables))}"
    )


def _labels_name(
    path: Path, variables: dict[str, Matrix], features: Matrix, wanted: str | None, notes: list[str]
) -> str | None:
    if wanted is not None:
        return wanted.lstrip("/") if wanted.lstrip("/") in variables else None
    fitting = [
        name
        for name, matrix in variables.items()
        if _is_vector(matrix)
        and math.prod(matrix.shape) == features.shape[0]
        and not matrix.pickled
    ]
    usual = _named(variables, LABEL_NAMES)
    name = _only(usual, fitting)
    if name and name not in usual:
        notes.append(f"{path}: took the variable {name!r} as the labels; --label names another")
    return name
