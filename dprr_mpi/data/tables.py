"""Reads CSV and TSV files."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

from dprr_mpi.arrays import Array, Floats, Ints
from dprr_mpi.data import cells
from dprr_mpi.data.columns import choose_columns, listing
from dprr_mpi.data.labels import spell
from dprr_mpi.data.records import Record, decimal_mark, detect, read_lines, read_records
from dprr_mpi.data.rows import Rows
from dprr_mpi.data.source import Block, Needs, Source
from dprr_mpi.data.totals import TotalsWatch, named_total
from dprr_mpi.errors import InputError
from dprr_mpi.settings import FileSettings

BLOCK_CELLS = 50_000

_TRUTHS = {"true": 1.0, "false": 0.0}
_MISSING = re.compile(r"(?i)|nan|n/a|na|null|\?|#.*[!?]|#n/a|[-+]?inf(inity)?")


class TableSource(Source):
    def __init__(self, path: Path, settings: FileSettings, needs: Needs) -> None:
        super().__init__(str(path))
        self._path, self._settings, self._needs = path, settings, needs
        self._dialect = dialect = detect(path, settings, self.notes)
        # Positions in flags count the columns that hold something.
        self._used = sorted(set(range(dialect.width)) - set(dialect.blank))
        names = dialect.names and [dialect.names[k] for k in self._used]
        label, features = choose_columns(self.name, names, len(self._used), settings, needs)
        self._features = [self._used[k] for k in features]
        self._label = None if label is None else self._used[label]
        if needs.optional_labels and not any(
            any(row[self._label :][:1]) for _, row in dialect.sample
        ):
            self._label = None  # a column left empty for the answers
        self.labelled, self.width = self._label is not None, len(features)
        if label is not None:
            self.label = names[label] if names else str(label + 1)
        if names:
            self.select(needs.columns or tuple(names[k] for k in features))
        target = [self._label] if self._label is not None and needs.numeric_labels else []
        self._mark, self._sure_of_mark = decimal_mark(dialect, self._features + target, settings)

    def select(self, columns: tuple[str, ...]) -> None:
        names = [(self._dialect.names or [])[k] for k in self._features]
        if "" in columns:
            position = self._used.index(self._features[names.index("")]) + 1
            raise InputError(
                f"{self.name}: column {position} has no name; name it, or if it numbers the "
                f"rows, leave it out with --exclude {position}"
            )
        counts = Counter(names)
        if missing := [name for name in columns if not counts[name]]:
            raise InputError(f"{self.name}: has no column {listing(missing)}")
        if repeated := [name for name in dict.fromkeys(columns) if counts[name] > 1]:
            raise InputError(
                f"{self.name}: several columns are named {listing(repeated)}; rename them, or "
                "--exclude all but one by position"
            )
        place = dict(zip(names, self._features, strict=True))
        self._features = [place[name] for name in columns]
        self.columns, self.width = columns, len(columns)

    def blocks(self) -> Iterator[Block]:
        dialect = self._dialect
        lines = read_lines(self._path, self._settings.encoding, self.notes)
        block: list[Record] = []
        totals = TotalsWatch(self._features, self._mark)
        for line, record in read_records(self.name, lines, dialect.delimiter):
            if line < dialect.sample[0][0]:
                continue
            if len(block) * dialect.width >= BLOCK_CELLS:
                yield self._block(block)
                block = []
            if len(record) != dialect.width or dialect.blank:
                self._check_shape(line, record)
            block.append((line, record))
            totals.add(record)
        where = f"{self.name}, line {block[-1][0]}"
        if named_total([record for _, record in block], self._label):
            raise InputError(f"{where}: looks like a row of totals; remove it")
        if totals.last_is_sum():
            self.notes.append(f"{where}: is the sum of the rows above; remove it if it is a total")
        yield self._block(block)

    def _block(self, records: list[Record]) -> Block:
        return Block(len(records), partial(self._rows, records), partial(self._labels, records))

    def _check_shape(self, line: int, record: list[str]) -> None:
        width = self._dialect.width
        if len(record) < width or any(map(str.strip, record[width:])):
            raise InputError(
                f"{self.name}, line {line}: {len(record)} cells, where the table has {width}; "
                "mend or remove the line (look for an open quote, a stray delimiter, "
                "or row names that the header leaves out)"
            )
        if any(record[k].strip() for k in self._dialect.blank):
            raise InputError(f"{self.name}, line {line}: a value in a column that began empty")

    def _rows(self, records: list[Record], picks: Ints) -> Rows:
        return Rows.dense(self._numbers([records[k] for k in picks], self._features))

    def _labels(self, records: list[Record], picks: Ints) -> Array:
        assert self._label is not None
        picked = [records[k] for k in picks]
        if self._needs.numeric_labels:
            return self._numbers(picked, [self._label])[:, 0]
        spelling: dict[str, str] = {}
        for line, record in picked:
            if (cell := record[self._label]) not in spelling:
                spelling[cell] = self._class(line, cell)
        return np.array([spelling[record[self._label]] for _, record in picked], dtype=str)

    def _class(self, line: int, cell: str) -> str:
        assert self._label is not None
        if _MISSING.fullmatch(cell.strip()):
            raise self._refuse(line, self._label, f"the label is missing ({cell!r}); fill it in")
        if "\n" in cell.strip():
            raise self._refuse(line, self._label, "the label spans lines; is a quote left open?")
        number = cells.read_number(cell, self._mark)
        return " ".join(cell.split()) if number is None else spell(number)

    def _numbers(self, records: list[Record], columns: list[int]) -> Floats:
        shape = len(records), len(columns)
        text = "\0".join([record[k] for _, record in records for k in columns])
        comma = self._mark == ","
        # float() is fast, but also takes 1_000, and a point where the mark is a comma.
        if "_" not in text and not (comma and "." in text):
            with suppress(ValueError):
                plain = (text.replace(",", ".") if comma else text).split("\0")
                values = np.array(list(map(float, plain))).reshape(shape)
                if np.isfinite(values).all():
                    return values
        slow = [self._number(line, k, record[k]) for line, record in records for k in columns]
        return np.array(slow).reshape(shape)

    def _number(self, line: int, column: int, cell: str) -> float:
        mark, cell = self._mark, cell.strip()
        number = _TRUTHS.get(cell.lower(), cells.read_number(cell, mark))
        doubtful = ("," if mark == "." else ".") in cell and not self._sure_of_mark
        if number is not None and not doubtful:
            return number
        if cells.is_number(cell):
            problem = (
                f"the decimal mark in {cell!r} is in doubt; use one throughout, and name it "
                "with --decimal point or --decimal comma"
            )
        elif column == self._label:
            problem = f"{cell[:40]!r} is not a finite number, which this loss needs as its target"
        else:
            names = self._dialect.names
            key = names[column] if names else self._used.index(column) + 1
            what = f"{cell[:40]!r} is not a finite number" if cell else "the cell is empty"
            problem = f"{what}; put a number there, or leave the column out with --exclude {key!r}"
        raise self._refuse(line, column, problem)

    def _refuse(self, line: int, column: int, problem: str) -> InputError:
        name = f" ({self._dialect.names[column]!r})" if self._dialect.names else ""
        position = self._used.index(column) + 1
        return InputError(f"{self.name}, line {line}, column {position}{name}: {problem}")
