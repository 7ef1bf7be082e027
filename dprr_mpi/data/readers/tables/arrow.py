"""Arrow's arrays as columns of cells. They are read through their buffers, because Arrow's own
conversions import pandas on every rank."""

from typing import Any

import numpy as np
import pyarrow as pa

from dprr_mpi.common.arrays import Array, Ints
from dprr_mpi.data.columns.cells import Column
from dprr_mpi.data.columns.objects import Spelling

pa.enable_signal_handlers(False)  # Arrow would take a signal to stop as a failed read


def values(array: Any, dtype: str, null: float) -> Array:
    """A fixed-width array's values, with `null` in place of each one that is missing."""
    validity, data = array.buffers()[:2]
    span = slice(array.offset, array.offset + len(array))
    found = np.frombuffer(data, dtype, span.stop)[span]
    if not array.null_count:
        return found
    present = np.unpackbits(np.frombuffer(validity, np.uint8), bitorder="little")[span]
    return np.where(present, found, null)


def is_flat(kind: Any) -> bool:
    """Whether a column of this type holds one value in a cell."""
    return not pa.types.is_nested(getattr(kind, "storage_type", kind))


def _without_views(array: Any) -> Any:
    """Polars writes text as views, which few of Arrow's functions take."""
    if pa.types.is_string_view(array.type):
        return array.cast(pa.large_string())
    return array.cast(pa.large_binary()) if pa.types.is_binary_view(array.type) else array


def as_column(array: Any, picks: Ints, spelling: Spelling) -> Column:
    array = getattr(array, "storage", array)
    kind = array.type
    is_code = spelling.codes and pa.types.is_integer(kind)
    numeric = pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_null
    if any(test(kind) for test in numeric) and not is_code:
        return Column(values(array.cast(pa.float64(), safe=False), "float64", np.nan)[picks])
    if pa.types.is_dictionary(kind):
        array = pa.DictionaryArray.from_arrays(array.indices, _without_views(array.dictionary))
    array = _without_views(array).take(
        pa.Array.from_buffers(pa.int64(), len(picks), [None, pa.py_buffer(picks)])
    )
    if pa.types.is_dictionary(kind):
        array = array.dictionary_decode()  # its dictionary may serve far more rows than these
    if pa.types.is_timestamp(kind):  # Python's own types end at microseconds
        array = array.cast(pa.timestamp("us", kind.tz), safe=False)
    elif pa.types.is_duration(kind):
        array = array.cast(pa.duration("us"), safe=False)
    array = array.dictionary_encode()
    return spelling.column(values(array.indices, "int32", -1), array.dictionary.to_pylist())
