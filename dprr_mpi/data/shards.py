"""Streams sources past the agents of this process, each keeping only its own rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dprr_mpi.arrays import Array
from dprr_mpi.data import partition
from dprr_mpi.data.builder import RowsBuilder
from dprr_mpi.data.columns import listing
from dprr_mpi.data.formats import open_source
from dprr_mpi.data.rows import Rows
from dprr_mpi.data.source import Needs, Source
from dprr_mpi.errors import InputError
from dprr_mpi.group import Group, from_each
from dprr_mpi.settings import FileSettings

Sources = Source | Sequence[Source]  # one for all agents to share out, or one per local agent


@dataclass
class RawShard:
    source: Source
    rows: Rows
    labels: Array


def open_sources(group: Group, name: str, settings: FileSettings, needs: Needs) -> Sources:
    if "{rank}" not in name:
        return open_source(name, settings, needs)
    return [open_source(name.replace("{rank}", str(j)), settings, needs) for j in group.agents]


def read_shards(group: Group, sources: Sources, how: str, seed: int) -> list[RawShard]:
    if not isinstance(sources, Source):
        _match_columns(group, sources)
        return [read_whole(source) for source in sources]
    shards, seen = _deal(sources, partition.plan(how, sources, group.size, seed), group.agents)
    totals = from_each(group, seen)
    if len(set(totals)) > 1:
        other = next(j for j, total in enumerate(totals) if total != totals[0])
        raise InputError(
            f"{sources.name}: rank 0 sees {totals[0]} rows and rank {other} sees {totals[other]}; "
            "give every host the same file, or put {rank} in the path"
        )
    return shards


def read_whole(source: Source) -> RawShard:
    return _deal(source, partition.plan("contiguous", source, 1, 0), range(1))[0][0]


def _deal(source: Source, owners: partition.Owners, agents: range) -> tuple[list[RawShard], int]:
    builders = [RowsBuilder(source.width or 0) for _ in agents]
    labels: list[list[Array]] = [[] for _ in agents]
    seen = 0
    for block in source.blocks():
        owner = owners(seen, block)
        seen += block.size
        local = np.flatnonzero((owner >= agents.start) & (owner < agents.stop))
        local = local[np.argsort(owner[local], kind="stable")]
        ends = np.searchsorted(owner[local], np.array(agents), "right").tolist()
        for k, (start, end) in enumerate(zip([0, *ends], ends, strict=False)):
            if start < end:
                if source.labelled:
                    labels[k].append(block.labels(local[start:end]))
                builders[k].add(block.rows(local[start:end]))
    return [
        RawShard(source, builder.finish(), np.concatenate(parts) if parts else np.empty(0))
        for builder, parts in zip(builders, labels, strict=True)
    ], seen


def _match_columns(group: Group, sources: Sequence[Source]) -> None:
    """Put every agent's columns in agent 0's order."""
    name, width, columns = group.allgather(
        [
            (source.name, source.width, source.columns) if agent == 0 else ("", None, None)
            for agent, source in zip(group.agents, sources, strict=True)
        ]
    )[0]
    for source in sources:
        if columns and source.columns:
            if odd := sorted(set(columns) ^ set(source.columns)):
                raise InputError(f"only one of {name} and {source.name} has {listing(odd)}")
            source.select(columns)
        elif columns or source.columns:
            raise InputError(f"only one of {name} and {source.name} names its columns")
        elif source.width != width:
            raise InputError(f"{source.name} has {source.width} features, but {name} has {width}")


def align(shard: RawShard, index_base: int, features: int) -> None:
    """Count the shard's columns from 0, give it the model's width and pick its layout."""
    rows, source = shard.rows, shard.source
    if source.width is None and index_base:
        if source.has_index_zero:
            raise InputError(
                f"{source.name}: has index 0, but the model counts from 1; if all files count "
                "from 0, train with --index-base 0"
            )
        np.subtract(rows.indices, 1, out=rows.indices)
        rows = replace(rows, width=max(rows.width - 1, 0))
    elif source.width not in (None, features):
        raise InputError(f"{source.name}: {source.width} features, but the model has {features}")
    shard.rows = rows.with_width(features).compact()
