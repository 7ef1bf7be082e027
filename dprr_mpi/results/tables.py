"""Writes CSV files that are safe to open in a spreadsheet."""

import csv
import io
import os
import sys
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO

from dprr_mpi.common.files import replacing
from dprr_mpi.data.labels import sort_key
from dprr_mpi.results.folder import writing


def as_text(name: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    risky = name.lstrip().startswith(("=", "+", "-", "@")) and sort_key(name)[1]
    return f"'{name}" if risky else name


def is_standard_output(name: str) -> bool:
    with suppress(OSError, ValueError):
        return name == "-" or os.path.samestat(Path(name).stat(), os.fstat(sys.stdout.fileno()))
    return False


def write_table(name: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """`name` is a path, or - for standard output."""

    def write(stream: IO[str]) -> None:
        writer = csv.writer(
            stream, delimiter="\t" if name.endswith(".tsv") else ",", lineterminator="\n"
        )
        writer.writerow(header)
        writer.writerows(rows)
        stream.flush()

    if name == "-":
        return write(sys.stdout)
    with writing(Path(name)), replacing(Path(name)) as stream:
        text = io.TextIOWrapper(stream, "utf-8", newline="")
        write(text)
        text.detach()
