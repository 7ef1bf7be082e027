"""Turns the shards of a table or a dense array into features."""

from dataclasses import replace
from functools import reduce

import numpy as np

from dprr_mpi.common.errors import InputError
from dprr_mpi.common.group import Group
from dprr_mpi.common.settings import DataSettings
from dprr_mpi.data.columns import hints
from dprr_mpi.data.columns.cells import Cells
from dprr_mpi.data.columns.conform import check_cells
from dprr_mpi.data.columns.encoding import Encoding
from dprr_mpi.data.columns.survey import Survey
from dprr_mpi.data.schema import Schema
from dprr_mpi.data.shards import RawShard


def drop_gaps(raw: list[RawShard], columns: list[int]) -> None:
    for shard in raw:
        if isinstance(cells := shard.rows, Cells) and columns:
            shard.keep(~reduce(np.logical_or, (cells.column(k).gaps for k in columns)))


def tables_of(raw: list[RawShard], width: int) -> list[Cells]:
    """An agent whose rows are sparse, or that has none, takes part with an empty table."""
    return [s.rows if isinstance(s.rows, Cells) else Cells.empty(width) for s in raw]


def apply_encoding(raw: list[RawShard], encoding: Encoding) -> None:
    for shard in raw:
        if isinstance(shard.rows, Cells):
            shard.rows = encoding.apply(shard.rows)


def encode(
    group: Group, raw: list[RawShard], schema: Schema, settings: DataSettings
) -> tuple[Schema, dict[str, str]]:
    source = raw[0].source
    width = source.width or 0
    survey = Survey(group, tables_of(raw, width), source, settings.missing)
    if settings.missing == "drop":
        drop_gaps(raw, list(survey.gaps))
    tables = tables_of(raw, width)
    encoding = survey.encoding(tables)
    if source.tabular:
        numeric = [k for k in encoding.kept if k not in encoding.categories]
        source.notes += hints.id_notes(group, tables, source, numeric)
        source.notes += hints.total_notes(group, tables, numeric)
    del tables
    apply_encoding(raw, encoding)
    names = None
    if source.columns or not encoding.is_plain:
        titles = source.columns or [str(source.position(k)) for k in range(width)]
        names = encoding.feature_names(list(titles))
    schema = replace(schema, features=encoding.features, columns=names, encoding=encoding)
    return schema, survey.summary(encoding, filled=settings.missing == "fill")


def take_as_numbers(
    group: Group, raw: list[RawShard], schema: Schema, settings: DataSettings
) -> Schema:
    """For sparse matrices, though some agents' may be dense."""
    source = raw[0].source
    if settings.categorical:
        raise InputError(f"{source.name}: --categorical needs a table or a dense array")
    schema = replace(schema, features=source.width or 0, columns=source.columns)
    check_cells(group, tables_of(raw, schema.features), source, schema.inputs, settings.missing)
    apply_encoding(raw, schema.inputs)
    return schema
