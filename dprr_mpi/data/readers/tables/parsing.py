"""Has Arrow parse the columns that hold more than plain numbers."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import csv

from dprr_mpi.common.arrays import Array
from dprr_mpi.data.columns.cells import Column
from dprr_mpi.data.columns.numbers import GAPS
from dprr_mpi.data.columns.objects import Spelling
from dprr_mpi.data.readers.tables import arrow

_NULLS = sorted({spelled for gap in GAPS for spelled in (gap, gap.upper(), gap.title())})
_NUMBERS, _TEXT = pa.float64(), pa.dictionary(pa.int32(), pa.string())


class Parser:
    """Columns are tried as numbers if they last held nothing else, quoted or not.
    The others are read as text, each distinct cell once. Both ways give the same cells."""

    def __init__(self, delimiter: str, mark: str) -> None:
        self._delimiter, self._mark = delimiter, mark
        number = rf"[-+]?([0-9]+[{mark}]?[0-9]*|[{mark}][0-9]+)([eE][-+]?[0-9]+)?"
        self._plain = re.compile("|".join([number, *map(re.escape, _NULLS)]))
        self._text: set[int] = set()

    def learn(self, column: int, cells: Iterable[str]) -> None:
        if all(map(self._plain.fullmatch, cells)):
            self._text.discard(column)
        else:
            self._text.add(column)

    def parse(self, records: Array, spellings: dict[int, Spelling]) -> list[Column]:
        """`records` hold the columns of `spellings` and no others, in its order."""
        text = self._text | {k for k, spelling in spellings.items() if spelling.codes}
        try:
            table = self._read(records, list(spellings), text)
        except pa.ArrowInvalid:
            table = self._read(records, list(spellings), text := set(spellings))
        columns = []
        for (k, spelling), chunks in zip(spellings.items(), table.columns, strict=True):
            array = chunks.chunk(0) if chunks.num_chunks == 1 else chunks.combine_chunks()
            if k in text:
                self.learn(k, cells := array.dictionary.to_pylist())
                columns.append(spelling.column(arrow.values(array.indices, "int32", -1), cells))
            else:
                columns.append(Column(arrow.values(array, "float64", np.nan)))
        return columns

    def _read(self, records: Array, columns: list[int], text: set[int]) -> Any:
        types = {str(k): _TEXT if k in text else _NUMBERS for k in columns}
        return csv.read_csv(
            pa.BufferReader(pa.py_buffer(records)),
            csv.ReadOptions(column_names=list(types), use_threads=False, block_size=len(records)),
            csv.ParseOptions(
                delimiter=self._delimiter, newlines_in_values=True, ignore_empty_lines=False
            ),
            csv.ConvertOptions(
                check_utf8=False,
                column_types=types,
                null_values=_NULLS,
                decimal_point=self._mark,
            ),
        )
