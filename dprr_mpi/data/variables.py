"""Finds the features and the labels among a binary file's named matrices."""

import math
from pathlib import Path

from dprr_mpi.arrays import Array
from dprr_mpi.data import binary
from dprr_mpi.data.columns import LABEL_NAMES, choose_columns, listing
from dprr_mpi.data.matrices import Matrix, MatrixSource
from dprr_mpi.data.source import Needs, Source
from dprr_mpi.errors import InputError
from dprr_mpi.settings import FileSettings

_READERS = {"npy": binary.read_npy, "npz": binary.read_npz, "mat": binary.read_mat}


def open_arrays(path: Path, kind: str, settings: FileSettings, needs: Needs) -> Source:
    variables = _READERS[kind](path)
    matrix = variables.pop(_features_name(path, variables, settings.matrix))
    if len(matrix.shape) != 2:
        raise InputError(f"{path}: the features have shape {matrix.shape}, not rows by columns")
    notes: list[str] = []
    labels = _separate_labels(path, variables, matrix, settings.label, notes)
    if labels is not None and matrix.shape[0] != labels.size == matrix.shape[1]:
        matrix = Matrix.of(matrix.whole().T)
        notes.append(f"{path}: read as one sample per column, which is what fits the labels")
    if matrix.shape[1] > settings.max_features:
        raise InputError(
            f"{path}: {matrix.shape[1]} columns are above the limit of {settings.max_features}; "
            "--max-features raises it"
        )
    try:
        column, features = choose_columns(
            str(path), None, matrix.shape[1], settings, needs, label_elsewhere=labels is not None
        )
    except InputError as error:
        others = f"; its other variables are {listing(list(variables))}" if variables else ""
        raise InputError(f"{error}{others}; --label also takes a .npy file") from None
    source = MatrixSource(str(path), matrix, column if labels is None else labels, needs, features)
    source.notes += notes
    return source


def _is_vector(matrix: Matrix) -> bool:
    return math.prod(matrix.shape) == max(matrix.shape, default=1)


def _features_name(path: Path, variables: dict[str, Matrix], wanted: str | None) -> str:
    if wanted in variables:
        return wanted
    if wanted is None:
        for candidates in (
            [name for name in variables if name.lower() == "x"],
            [name for name, matrix in variables.items() if not _is_vector(matrix)],
        ):
            if len(candidates) == 1:
                return candidates[0]
    raise InputError(
        f"{path}: name the features' variable with --matrix; it holds {listing(list(variables))}"
    )


def _separate_labels(
    path: Path, variables: dict[str, Matrix], features: Matrix, wanted: str | None, notes: list[str]
) -> Array | None:
    if wanted is None:
        fitting = [
            name
            for name, matrix in variables.items()
            if _is_vector(matrix) and math.prod(matrix.shape) == features.shape[0]
        ]
        usual = [name for name in variables if name.lower() in LABEL_NAMES]
        wanted = next((names[0] for names in (usual, fitting) if len(names) == 1), None)
        if wanted and wanted not in usual:
            notes.append(
                f"{path}: took the variable {wanted!r} as the labels; --label names another"
            )
    if wanted in variables:
        labels = variables[wanted].whole()
    elif wanted is not None and wanted.endswith(".npy"):
        # Beside the data, so that a test file or another rank's file can have its own.
        beside = path.parent / wanted.replace("{stem}", path.stem)
        labels = binary.read_npy(beside if beside.exists() else Path(wanted))["X"].whole()
    else:
        return None
    result: Array = labels.toarray() if hasattr(labels, "toarray") else labels
    return result
