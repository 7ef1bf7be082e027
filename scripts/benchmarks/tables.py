"""Loading a CSV of 500,000 rows by 40 columns, against pandas."""

import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow
from pyarrow import csv

from common import alternate, pick, row, usage

# In a new process, like ours, so that both sides pay for fresh memory.
PANDAS = """
import pandas, sys, time
start = time.perf_counter()
pandas.read_csv(sys.argv[1])
print(time.perf_counter() - start)
"""


def _write(path: Path, gaps: bool = False, texts: int = 0, distinct: bool = False) -> Path:
    """The first column of text is the label, and the others have from 3 to 1,000 categories."""
    random, rows = np.random.default_rng(0), 500_000
    columns = {f"x{k}": random.normal(size=rows).round(5) for k in range(39)}
    columns["y"] = random.integers(2, size=rows)
    if gaps:
        columns["x0"][::50] = np.nan
    if texts:
        columns["y"] = np.array(["False", "True"])[columns["y"]]
    for k, count in enumerate([3, 20, 200, 1000][: max(texts - 1, 0)]):
        names = np.array([f"Kind {code}" for code in range(count)])
        columns[f"x{k}"] = names[random.integers(count, size=rows)]
    if distinct:
        columns["x0"] = np.char.add("row-", np.arange(rows).astype(str))
    csv.write_csv(pyarrow.table(columns), path, csv.WriteOptions(quoting_style="none"))
    return path


def _pandas(path: Path) -> float:
    return float(subprocess.check_output([sys.executable, "-c", PANDAS, path]))


def _with_text(path: Path) -> Iterator[str]:
    for name, options in {
        "a label of True and False": {"texts": 1},
        "five columns of text": {"texts": 5},
        "a column of distinct text": {"distinct": True},
    }.items():
        _write(path, **options)
        theirs, ours = alternate(5, lambda: _pandas(path), lambda: usage(path, 1, 1))
        title = f"Loading a CSV with {name}: 1 rank / `pandas.read_csv`"
        yield row(title, *pick("load", ours), theirs, "s", "<= 1.5")


def measure(folder: Path) -> Iterator[str]:
    yield from _with_text(folder / "table.csv")
    for name, gaps in (("with NaN", True), ("of numbers", False)):
        path = _write(folder / "table.csv", gaps)
        theirs, one, ten = alternate(
            5,
            lambda path=path: _pandas(path),
            lambda path=path: usage(path, 1, 1),
            lambda path=path: usage(path, 10, 1),
        )
        for ranks, side, target in (("1 rank", one, "<= 1.5"), ("10 ranks", ten, "<= 5")):
            title = f"Loading a CSV {name}: {ranks} / `pandas.read_csv`"
            yield row(title, *pick("load", side), theirs, "s", target)
    yield row("Its peak memory per rank: 10 ranks / 1 rank", *pick("memory", ten, one), "MB", "")
    read = usage(path, 32, 1, "--partition", "blocks")["read"]
    yield row(
        "Bytes that 32 ranks read with `blocks` / the file",
        [read],
        [path.stat().st_size],
        "MB",
        "<= 1.2",
    )
