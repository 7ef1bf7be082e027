"""Reads HDF5 files, and MATLAB's v7.3 files which are HDF5 inside, as named matrices."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dprr_mpi.common.errors import InputError
from dprr_mpi.common.extras import require
from dprr_mpi.data.readers.matrices import Matrix, rows_per_block
from dprr_mpi.data.readers.numpy_files import checked_matrix, reading


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    h5py = require("h5py", f"{path}: an HDF5 or MATLAB v7.3 file", "formats")
    # Many ranks read at once, often on a file system without locks.
    with reading(path), h5py.File(path, "r", locking=False) as file:
        yield file


def _dense(path: Path, name: str, shape: tuple[int, ...], transposed: bool) -> Matrix:
    """MATLAB stores by columns, so HDF5 sees each of its matrices transposed."""
    shape = shape[::-1] if transposed else shape

    def stretch(rows: range) -> Iterator[Any]:
        with _opened(path) as file:
            data = file[name]
            step = rows_per_block(shape[0], data.size)
            if data.chunks:  # each chunk is then unpacked once
                tall = data.chunks[-1 if transposed else 0]
                step = -(-step // tall) * tall
            for first in range(rows.start, rows.stop, step):
                part = slice(first, min(first + step, rows.stop))
                yield data[..., part].T if transposed else data[part]

    return Matrix(shape, partial(stretch, range(shape[0])), stretch)


def read_hdf5(path: Path) -> dict[str, Matrix]:
    """Arrays in groups are named by their path."""
    found: dict[str, Matrix] = {}

    def visit(name: str, item: Any) -> None:
        if "pandas_type" in item.attrs:
            raise InputError(f"{path}: a pandas store; save the frame with to_parquet or to_csv")
        if getattr(item, "shape", None):
            found[name] = _dense(path, name, item.shape, transposed=False)

    with _opened(path) as file:
        file.visititems(visit)
    return found


def _strings(characters: Any) -> list[str]:
    return [row.astype("<u2").tobytes().decode("utf-16-le") for row in characters[()].T]


def _cell(item: Any) -> str:
    if item.attrs.get("MATLAB_empty"):
        return ""
    is_text = item.attrs.get("MATLAB_class") == b"char"
    return "".join(_strings(item)) if is_text else str(np.ravel(item[()])[0])


def _sparse(group: Any) -> Matrix:
    from scipy.sparse import csc_array

    ends = group["jc"][()].astype(np.int64)
    values, rows = (group.get(name, np.empty(0))[: ends[-1]] for name in ("data", "ir"))
    shape = int(group.attrs["MATLAB_sparse"]), len(ends) - 1
    arrays: Any = np.asarray(values), np.asarray(rows, np.int64), ends
    return checked_matrix(csc_array(arrays, shape=shape))


def read_mat73(path: Path) -> dict[str, Matrix]:
    """Structs and objects are passed over."""
    found = {}
    with _opened(path) as file:
        for name, item in file.items():
            kind = item.attrs.get("MATLAB_class")
            if "MATLAB_sparse" in item.attrs:
                found[name] = _sparse(item)
            elif not getattr(item, "shape", None) or {"MATLAB_empty", "MATLAB_object_decode"} & set(
                item.attrs
            ):
                continue
            elif kind == b"char":
                found[name] = Matrix.of(_strings(item))
            elif kind == b"cell":
                if max(item.shape) == item.size:
                    found[name] = Matrix.of([_cell(file[link]) for link in item[()].flat])
            else:
                found[name] = _dense(path, name, item.shape, transposed=True)
    return found
