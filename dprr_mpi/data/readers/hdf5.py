"""Reads HDF5 files as named matrices."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from dprr_mpi.common.errors import InputError
from dprr_mpi.common.extras import require
from dprr_mpi.data.readers.matrices import Matrix, reading, rows_per_block


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    h5py = require("h5py", f"{path}: an HDF5 or MATLAB v7.3 file", "formats")
    # Many ranks read at once, often on a file system without locks.
    with reading(path), h5py.File(path, "r", locking=False) as file:
        yield file


def dense(path: Path, name: str, shape: tuple[int, ...], transposed: bool) -> Matrix:
    """MATLAB stores by columns, so HDF5 sees each of its matrices transposed."""
    shape = shape[::-1] if transposed else shape

    def stretch(rows: range) -> Iterator[Any]:
        with opened(path) as file:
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
            found[name] = dense(path, name, item.shape, transposed=False)

    with opened(path) as file:
        file.visititems(visit)
    return found
