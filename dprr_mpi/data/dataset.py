"""Loads the agents' shards, and has the agents agree on what they mean."""

import zlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dprr_mpi.arrays import Floats
from dprr_mpi.data.labels import agree_on_classes
from dprr_mpi.data.rows import Rows
from dprr_mpi.data.scaling import agree_on_scaling
from dprr_mpi.data.schema import Schema
from dprr_mpi.data.shards import RawShard, Sources, align, read_shards
from dprr_mpi.data.source import Source
from dprr_mpi.errors import InputError
from dprr_mpi.group import Group
from dprr_mpi.settings import DataSettings


class Shard(NamedTuple):
    rows: Rows
    y: Floats

    def checksum(self) -> int:
        checksum = 0
        for array in (self.y, self.rows.indptr, self.rows.indices, self.rows.values):
            if array is not None:
                checksum = zlib.crc32(array.reshape(-1).data, checksum)
        return checksum


class Dataset(NamedTuple):
    shards: list[Shard]  # of this process's agents
    sizes: list[int]  # of all agents
    schema: Schema
    notes: list[str]

    @property
    def total(self) -> int:
        return sum(self.sizes)


def load_training(
    group: Group,
    sources: Sources,
    settings: DataSettings,
    seed: int,
    classify: bool,
    index_base: int | None = None,
) -> Dataset:
    raw = read_shards(group, sources, settings.partition, seed)
    facts = group.allgather([(s.rows.count, s.rows.width, s.source.name) for s in raw])
    sizes, name = [count for count, _, _ in facts], settings.data
    if not any(sizes):
        raise InputError(f"{name}: no rows")
    if sum(sizes) < group.size and isinstance(sources, Source):
        raise InputError(f"{name}: {sum(sizes)} rows are fewer than the {group.size} agents")
    if 0 in sizes:
        raise InputError(f"{facts[sizes.index(0)][2]}: no rows for rank {sizes.index(0)}")

    source = raw[0].source
    base = _index_base(group, raw, index_base) if source.width is None else None
    features = max(width for _, width, _ in facts) - (base or 0)
    if features < 1:
        raise InputError(f"{name}: no features")
    for shard in raw:
        align(shard, base or 0, features)

    schema = Schema(
        features, settings.intercept, columns=source.columns, label=source.label, index_base=base
    )
    if classify:
        labels = [shard.labels for shard in raw]
        classes = agree_on_classes(group, labels, settings.positive_label, name)
        schema = replace(schema, classes=classes)
    elif settings.positive_label is not None:
        raise InputError("--positive-label picks a class, but this loss fits numbers")
    if settings.scale:
        rows = [shard.rows for shard in raw]
        scaling = agree_on_scaling(group, rows, sum(sizes), center=settings.intercept)
        schema = replace(schema, scaling=scaling)
    return _finish(group, raw, schema)


def load_test(group: Group, sources: Sources, schema: Schema, index_base: int | None) -> Dataset:
    """Load rows that follow a trained model's schema."""
    raw = read_shards(group, sources, "shuffled", 0)
    base = _index_base(group, raw, schema.index_base if index_base is None else index_base)
    for shard in raw:
        align(shard, base, schema.features)
    dataset = _finish(group, raw, schema)
    if not dataset.total:
        raise InputError(f"{raw[0].source.name}: no rows")
    return dataset


def _index_base(group: Group, raw: list[RawShard], known: int | None) -> int:
    zero = any(group.allgather([shard.source.has_index_zero for shard in raw]))
    return int(not zero) if known is None else known


def _finish(group: Group, raw: list[RawShard], schema: Schema) -> Dataset:
    shards = [
        Shard(
            schema.rows(shard.rows),
            schema.targets(shard.labels, shard.source.name)
            if shard.source.labelled
            else np.zeros(shard.rows.count),
        )
        for shard in raw
    ]
    facts = group.allgather([(shard.rows.count, shard.source.notes) for shard in raw])
    notes = list(dict.fromkeys(note for _, notes in facts for note in notes))
    return Dataset(shards, [count for count, _ in facts], schema, notes)
