"""Python values, from data frames, typed files and text, as cells."""

import math
import re
from collections.abc import Iterable
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np

from dprr_mpi.common.arrays import Array
from dprr_mpi.common.streams import repair
from dprr_mpi.data.columns.cells import Column
from dprr_mpi.data.columns.numbers import read_cell, tidy

_CODE = re.compile(r"0\d+|-?\d{16,}")  # as a number it would lose its zeros or its last digits


def is_null(value: Any) -> bool:
    # By name, so that neither pandas nor numpy.ma is imported.
    if value is None or type(value).__name__ in ("NAType", "NaTType", "MaskedConstant"):
        return True
    return np.ndim(value) == 0 and bool(value != value)


def as_string(value: Any) -> str:
    if isinstance(value, bytes):
        return repair(value.decode(errors="surrogateescape"))
    if isinstance(value, bool | np.bool_):
        return str(int(value))
    if isinstance(value, timedelta):
        return str(value.total_seconds())
    return value if isinstance(value, str) else str(value).removesuffix(" 00:00:00")


class Spelling(NamedTuple):
    """How a column's text is read. With `codes`, 007 is a word and not the number 7."""

    mark: str = "."
    sure: bool = False
    codes: bool = False

    def read(self, value: Any) -> float | str:
        if not isinstance(value, str) and is_null(value):
            return math.nan
        text = tidy(as_string(value))
        if self.codes and _CODE.fullmatch(text):
            return text
        # Only text follows the decimal mark: a typed number was spelled just now.
        return read_cell(text, self.mark if isinstance(value, str | bytes) else ".", self.sure)

    def column(self, codes: Array, values: Iterable[Any]) -> Column:
        """Row i holds values[codes[i]], or a gap if its code is -1."""
        return Column.of(codes, [self.read(value) for value in values])

    def column_of(self, values: Iterable[Any]) -> Column:
        seen: dict[Any, int] = {}
        codes = [seen.setdefault(v if v.__hash__ else str(v), len(seen)) for v in values]
        return self.column(np.array(codes, np.intp), seen)
