"""What all tables share: choosing their columns, and decoding a batch's rows once."""

import re
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np

from dprr_mpi.common.arrays import Array, Ints
from dprr_mpi.common.errors import InputError
from dprr_mpi.common.settings import FileSettings
from dprr_mpi.common.wording import listing
from dprr_mpi.data.columns import label_cells
from dprr_mpi.data.columns.cells import Cells, Column, Place
from dprr_mpi.data.columns.choice import choose_columns, find_columns, plain_name, weight_column
from dprr_mpi.data.columns.objects import Spelling
from dprr_mpi.data.source import Block, Needs, Source

# What pandas calls an index or a column that has no name.
_NO_NAME = re.compile(r"Unnamed: \d+(\.\d+)?|")
_INDEX = re.compile(r"__index_level_\d+__")


class Batch(NamedTuple):
    """Consecutive rows. `read` takes rising positions among them, and the table's columns."""

    size: int
    read: Callable[[Ints, list[int]], Cells]
    place: Callable[[int], Place]


def _with_index_marked(names: Sequence[str], wanted: Collection[str]) -> list[str]:
    """Unnamed columns at the front are a row index, named "". Later ones go by their position.
    A model of format 1 may have been trained on such a column, and then it is `wanted`."""
    marked: list[str] = []
    for k, name in enumerate(names):
        if name not in wanted and _NO_NAME.fullmatch(name):
            name = f"column {k + 1}" if any(marked) else ""
        marked.append("" if _INDEX.fullmatch(name) and name not in wanted else name)
    return marked


class TableSource(Source):
    tabular = True
    positions: list[int]

    def choose(
        self, names: Sequence[str] | None, width: int, settings: FileSettings, needs: Needs
    ) -> None:
        """Call once the table's header is known."""
        self._names = names = names and _with_index_marked(names, set(needs.columns or ()))
        self._needs = needs
        self._spelling = Spelling(
            "," if settings.decimal == "comma" else ".", bool(settings.decimal)
        )
        self.label_column, self.positions = choose_columns(self.name, names, width, settings, needs)
        self.weight_column = weight_column(names, width, settings, needs)
        self.labelled, self.width = self.label_column is not None, len(self.positions)
        if self.label_column is not None:
            self.label = (names[self.label_column] if names else "") or str(self.label_column + 1)
        self._excluded = find_columns(self.name, "", settings.exclude, names, width, must=False)
        self._coded = find_columns(
            self.name, "--categorical", needs.categorical, names, width, True
        )
        if names:
            unused = {k for k, name in enumerate(names) if not name} - {self.label_column}
            self.has_row_index = bool(unused - self._excluded)
            self.select(needs.columns or tuple(names[k] for k in self.positions))
        if needs.encoding:
            categories = needs.encoding.without_left_out().categories
            self._coded = {column for k, column in enumerate(self.positions) if k in categories}

    @property
    def categorical(self) -> set[int]:
        return {k for k, column in enumerate(self.positions) if column in self._coded}

    def select(self, columns: tuple[str, ...]) -> None:
        names, offered = self._names or [], set(self.positions)
        exact: dict[str, list[int]] = {}
        plain: dict[str, list[int]] = {}
        for column, name in enumerate(names):
            exact.setdefault(name, []).append(column)
            plain.setdefault(plain_name(name), []).append(column)
        found = {}
        for name in columns:
            namesakes = exact.get(name) or plain.get(plain_name(name), [])
            found[name] = [c for c in self._among_twins(name, namesakes) if c in offered]
            if len(namesakes) > 1 and found[name]:
                self.twins[name] = namesakes.index(found[name][0])
        if missing := [name for name in columns if not found[name]]:
            raise InputError(f"{self.name}: has no column {listing(missing)}")
        if repeated := [name for name in found if len(found[name]) > 1]:
            spare = ",".join(str(column + 1) for name in repeated for column in found[name][1:])
            raise InputError(
                f"{self.name}: several columns are named {listing(repeated)}; rename them, or keep "
                f"the first with --exclude {spare}"
            )
        self.positions = [found[name][0] for name in columns]
        self.columns, self.width = columns, len(columns)

    def _among_twins(self, name: str, namesakes: list[int]) -> list[int]:
        """Of several columns with one name, those that can be meant."""
        encoding = self._needs.encoding
        if len(namesakes) < 2 or not encoding:
            return namesakes
        if name in encoding.twins:
            return namesakes[encoding.twins[name] :][:1]
        return [column for column in namesakes if column not in self._excluded]

    def spelling(self, column: int) -> Spelling:
        return self._spelling._replace(codes=True) if column in self._coded else self._spelling

    def block(self, batch: Batch) -> Block:
        rows = _Decoded(self, batch, self._needs)
        weights = None if self.weight_column is None else rows.weights
        return Block(batch.size, rows.cells, rows.labels, rows.expect, weights)

    def describe_label(self) -> str:
        assert self.label_column is not None
        return f"column {self.label_column + 1}" + (f" ({self.label!r})" if self._names else "")


class _Decoded:
    """The expected rows of one batch, decoded together however many agents share them."""

    def __init__(self, source: TableSource, batch: Batch, needs: Needs) -> None:
        self._source, self._batch, self._needs = source, batch, needs
        self._picks: Ints | None = None

    def expect(self, picks: Ints) -> None:
        source, locate = self._source, self._batch.place
        width, label, weight = len(source.positions), source.label_column, source.weight_column
        others = list(dict.fromkeys(k for k in (label, weight) if k is not None))
        cells = self._batch.read(picks, source.positions + others)
        if label is not None:
            self._labels = self._targets(cells.column(width), picks)
        if weight is not None:
            column = cells.column(width + others.index(weight))
            self._weights = label_cells.weights_from(
                column, lambda row: str(locate(int(picks[row])))
            )
        words = {k: own for k, own in cells.words.items() if k < width}
        self._picks = picks
        self._cells = Cells(cells.numbers[:, :width], words, lambda row: locate(int(picks[row])))

    def _targets(self, column: Column, picks: Ints) -> Array:
        def where(row: int) -> str:
            return f"{self._batch.place(int(picks[row]))}, {self._source.describe_label()}"

        return label_cells.from_column(column, self._needs, where)

    def cells(self, picks: Ints) -> Cells:
        assert self._picks is not None
        whole = len(picks) == len(self._picks)
        return self._cells if whole else self._cells.take(np.searchsorted(self._picks, picks))

    def labels(self, picks: Ints) -> Array:
        assert self._source.label_column is not None
        if self._picks is None:
            cells = self._batch.read(picks, [self._source.label_column])
            return self._targets(cells.column(0), picks)
        return np.asarray(self._labels[np.searchsorted(self._picks, picks)])

    def weights(self, picks: Ints) -> Array:
        assert self._picks is not None
        return np.asarray(self._weights[np.searchsorted(self._picks, picks)])
