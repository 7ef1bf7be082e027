"""Features from one source, with labels or weights that were read elsewhere."""

from collections.abc import Iterator
from typing import Any

from dprr_mpi.common.arrays import Array
from dprr_mpi.common.errors import InputError
from dprr_mpi.data.labels import as_text
from dprr_mpi.data.source import Block, Source


def fitting_labels(labels: Array, rows: int, name: str, what: str = "labels") -> Array:
    if labels.size != rows or (rows and rows not in labels.shape):
        raise InputError(f"{name}: {rows} rows, but {what} of shape {labels.shape}")
    return labels.reshape(-1)


class LabelledSource(Source):
    def __init__(
        self, features: Source, labels: Array | None, weights: Array | None = None
    ) -> None:
        super().__init__(features.name)
        self._features, self.size = features, features.size
        self.width, self.columns = features.width, features.columns
        self.positions, self.twins = features.positions, features.twins
        self.tabular, self.has_row_index = features.tabular, features.has_row_index
        self.notes, self.index_ranges = features.notes, features.index_ranges
        self.label, self.formats = features.label, features.formats
        rows = sum(block.size for block in features.blocks())
        self.labelled = features.labelled or labels is not None
        self._arrays = {
            what: fitting_labels(self._without_header(array, rows), rows, self.name, what)
            for what, array in (("labels", labels), ("weights", weights))
            if array is not None
        }

    def _without_header(self, array: Array, rows: int) -> Array:
        if array.shape != (rows + 1,) or not self.size or as_text(array[:1])[0] != "0":
            return array
        self.notes.append(f"{self.name}: took its second file's first line, 0, for pandas' header")
        return array[1:]

    @property
    def categorical(self) -> set[int]:
        return self._features.categorical

    def select(self, columns: tuple[str, ...]) -> None:
        self._features.select(columns)
        self.columns, self.positions = columns, self._features.positions

    def blocks(self) -> Iterator[Block]:
        first = 0
        for block in self._features.blocks():
            self.done = self._features.done
            own: dict[str, Any] = {
                what: array[first : first + block.size].take for what, array in self._arrays.items()
            }
            yield block._replace(**own)
            first += block.size
