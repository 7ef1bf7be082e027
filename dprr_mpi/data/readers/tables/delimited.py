"""Reads CSV and its relatives. A rank finds all records, and parses only its own."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from dprr_mpi.common.arrays import Ints
from dprr_mpi.common.errors import InputError
from dprr_mpi.common.settings import FileSettings
from dprr_mpi.data.columns.cells import Cells, Place
from dprr_mpi.data.columns.numbers import GAPS, is_gap, is_number
from dprr_mpi.data.columns.objects import Spelling
from dprr_mpi.data.readers.lines import LongLineError, TextFile
from dprr_mpi.data.readers.tables.dialect import LONGEST_LINE, clean, decimal_mark, detect
from dprr_mpi.data.readers.tables.source import Batch, TableSource
from dprr_mpi.data.readers.tables.totals import calls_itself_a_total
from dprr_mpi.data.source import LABEL, Block, Needs
from dprr_mpi.kernels.records import Records, WrongWidth

if TYPE_CHECKING:
    from dprr_mpi.data.readers.tables.parsing import Parser

# A wide table needs larger chunks, since Arrow has a fixed cost for each column of each.
CHUNK_BYTES, CHUNK_BYTES_PER_COLUMN, LARGEST_CHUNK = 2**20, 2**13, 2**26
# Stands in for a delimiter that has several bytes, or that could be part of a number.
STAND_IN, _SAFE = "\x1f", re.compile(r"(?![-+.eE0-9])[\x01-\x7f]")
_GAPS = "".join(f"{gap}\n" for gap in sorted(GAPS)).encode()


class DelimitedSource(TableSource):
    def __init__(self, file: TextFile, settings: FileSettings, needs: Needs) -> None:
        super().__init__(str(file.path))
        self._file, self._empty_rows = file, 0
        self._dialect = dialect = detect(file, settings, self.notes, needs)
        self._delimiter = dialect.delimiter if _SAFE.match(dialect.delimiter) else STAND_IN
        self._headers = self._repeatable(
            dialect.preamble, numeric_too=not dialect.is_header_like_a_row
        )
        # Positions in flags count the columns that hold something.
        self._used = sorted(set(range(dialect.width)) - self._spacers(needs))
        self.spacers = tuple(sorted(set(range(self._used[-1])) - set(self._used)))
        names = dialect.names and [dialect.names[k] for k in self._used]
        self.choose(names, len(self._used), settings, needs)

        numeric = [k for k in self.positions if k not in self._coded]
        numeric += [
            k for name, k in self.field_columns.items() if name != LABEL or needs.numeric_labels
        ]
        mark, sure = decimal_mark(dialect, [self._used[k] for k in numeric], settings)
        if needs.encoding and mark == dialect.delimiter:
            # The training file's mark may not be this file's, and then 1.234 would be misread.
            sure = any(
                mark in row[self._used[k]]
                for row in dialect.sample[:20]
                if len(row) >= dialect.width
                for k in numeric
            )
        self._spelling = Spelling(mark, sure)

    @cached_property
    def _parser(self) -> "Parser":
        from dprr_mpi.data.readers.tables.parsing import Parser

        parser = Parser(self._delimiter, self._spelling.mark)
        for k in self._used:
            parser.learn(k, (row[k] for row in self._dialect.sample[:20] if k < len(row)))
        return parser

    def _repeatable(self, lines: list[str], numeric_too: bool) -> bytes:
        """The lines that files joined with cat repeat, as Records wants them."""
        delimiter, unseen = self._dialect.delimiter, str.maketrans("", "", ' "#\0\n')
        squeezed = [line.translate(unseen) for line in lines]
        return "".join(
            line.replace(delimiter, self._delimiter) + "\n"
            for line, written in zip(squeezed, lines, strict=True)
            if line and (numeric_too or not all(map(is_number, written.split(delimiter))))
        ).encode()

    def _spacers(self, needs: Needs) -> set[int]:
        """The unnamed columns that are empty in all rows."""
        dialect, blank = self._dialect, set(self._dialect.blank)
        expected = needs.features + (not needs.optional_labels) if needs.features else 0
        if not dialect.names and dialect.width - len(blank) < expected:
            return set()  # these are gaps, or else the columns would not fit the model
        for records, first in self._records(None) if blank and not dialect.is_whole else ():
            columns = sorted(blank)
            with self._refusing_widths(records, first, None):
                numbers, others = records.numbers(np.arange(records.count), columns, _GAPS)
            blank = {k for k, own in zip(columns, numbers.T, strict=True) if np.isnan(own).all()}
            blank -= set(others)
            if not blank:
                break
        return blank

    def blocks(self) -> Iterator[Block]:
        return self._blocks(None, is_last=True)

    def divides(self, shares: int) -> bool:
        return self._file.divisible

    def share(self, number: int, shares: int) -> Iterator[Block]:
        stretch = self._file.stretch(number, shares, len(self._dialect.preamble))
        return self._blocks(stretch, is_last=number == shares - 1)

    def _place(self, stretch: range | None, line: int) -> Place:
        return Place(self.name, self._file.unit, self._file.lines_before(stretch) + line)

    def _blocks(self, stretch: range | None, is_last: bool) -> Iterator[Block]:
        def place(lines: Ints, row: int) -> Place:
            return self._place(stretch, int(lines[row]))

        recent: list[Records] = []
        for records, first in self._records(stretch):
            recent, lines = [*recent[-1:], records], first + records.lines
            read = partial(self._read, records, first, stretch)
            yield self.block(Batch(records.count, read, partial(place, lines)))
        label = None if self.label_column is None else self._used[self.label_column]
        if is_last and recent and calls_itself_a_total(recent, self._split, label):
            problem = f"{place(lines, -1)}: looks like a row of totals"
            if not self._needs.encoding:
                raise InputError(f"{problem}; remove it, or if it is data, move it up")
            self.notes.append(problem)
        if self._needs.optional_labels and self._empty_rows:
            self.notes.append(f"{self.name}: rows whose cells are all empty get no prediction")

    def _records(self, stretch: range | None) -> Iterator[tuple[Records, int]]:
        """Yield the records of each chunk, with the number of the chunk's first line."""
        dialect, held, line = self._dialect, bytearray(), 1
        skipped = len(dialect.preamble) if stretch is None else 0
        size = min(max(CHUNK_BYTES, CHUNK_BYTES_PER_COLUMN * dialect.width), LARGEST_CHUNK)
        try:
            for chunk in self._file.chunks(size, LONGEST_LINE, stretch, self.advance):
                chunk = clean(chunk, self._file, self.notes)
                if skipped:
                    *above, chunk = chunk.split(b"\n", skipped)
                    skipped, line = skipped - len(above), line + len(above)
                if self._delimiter != dialect.delimiter:
                    chunk = chunk.replace(dialect.delimiter.encode(), STAND_IN.encode())
                if not (text := held + chunk if held else chunk):
                    continue
                records = Records(text, ord(self._delimiter), dialect.width, self._headers)
                for row in np.flatnonzero(records.spans > 1).tolist():
                    self._check_quotes(records, row, line, stretch)
                self._empty_rows += records.empty
                if records.count:
                    yield records, line
                held, line = text[records.used :], line + records.used_lines
                if len(held) > LONGEST_LINE:
                    break
        except LongLineError as error:
            raise InputError(f"{self._place(stretch, line)}: {error}") from None
        if held and stretch and stretch.stop < self._file.path.stat().st_size:
            # The next agent took the line after this stretch for the start of a row.
            raise InputError(
                f"{self._place(stretch, line)}: a quoted cell with a line break runs into the next "
                "agent's share, so blocks cannot read this file; pass --partition contiguous"
            )
        if held:
            raise InputError(f"{self._place(stretch, line)}: a quote is left open")

    def _check_quotes(self, records: Records, row: int, first: int, stretch: range | None) -> None:
        """Two stray quotes turn the rows between them into one cell. Each line then looks like a
        row by itself."""
        text, width, span = records.record(row), self._dialect.width, int(records.spans[row])
        delimiter = self._delimiter.encode()
        if text.count(delimiter) < span * (width - 1) or width == 1:
            return
        lines = [line.split(delimiter) for line in text.split(b"\n") if line.strip()]
        if self._delimiter == " ":
            lines = [list(filter(None, cells)) for cells in lines]
        sample = [row for row in self._dialect.sample[:20] if len(row) >= width]
        numeric = [k for k in range(width) if sample and all(is_number(row[k]) for row in sample)]

        def is_row(cells: list[bytearray]) -> bool:
            found = (cells[k].decode().strip('" ') for k in numeric)
            return len(cells) >= width and all(is_number(cell) or is_gap(cell) for cell in found)

        if all(map(is_row, lines)) and (numeric or len(lines) > 2):
            place = self._place(stretch, first + int(records.lines[row]))
            raise InputError(
                f"{place}: a quoted cell takes in the rows up to line {place.number + span - 1}; "
                "is a quote left open?"
            )

    def _split(self, record: bytearray) -> list[str]:
        text = io.StringIO(record.decode()[: csv.field_size_limit()])
        return next(csv.reader(text, delimiter=self._delimiter, skipinitialspace=True))

    @contextmanager
    def _refusing_widths(
        self, records: Records, first: int, stretch: range | None
    ) -> Iterator[None]:
        try:
            yield
        except WrongWidth as wrong:
            row, cells = wrong.args
            raise InputError(
                f"{self._place(stretch, first + int(records.lines[row]))}: {cells} cells, where "
                f"the table has {self._dialect.width}; mend or remove the {self._file.unit} (look "
                "for an open quote or a stray delimiter)"
            ) from None

    def _read(
        self, records: Records, first: int, stretch: range | None, picks: Ints, columns: list[int]
    ) -> Cells:
        """Plain numbers are read as they are found, in a third of the time that Arrow takes."""
        slots = {self._used[k]: slot for slot, k in enumerate(columns)}
        spellings = {self._used[k]: self.spelling(k) for k in columns}
        with self._refusing_widths(records, first, stretch):
            numbers, others = records.numbers(picks, list(slots), _GAPS)
        special = (k for k, spelling in spellings.items() if spelling.codes or spelling.mark != ".")
        cells, others = Cells(numbers, {}), sorted({*others, *special})
        if others:
            parsed = self._parser.parse(
                records.copy(picks, others), {k: spellings[k] for k in others}
            )
            for k, column in zip(others, parsed, strict=True):
                numbers[:, slots[k]] = column.numbers
                if column.words:
                    cells.words[slots[k]] = column.words
        return cells
