"""Reading text, sharing a large file among ranks, and growth with the size of the data."""

import io
from collections.abc import Iterator
from pathlib import Path

from sklearn.datasets import dump_svmlight_file, load_svmlight_file

from common import alternate, pick, random_data, row, seconds, train, usage
from dprr_mpi.data.readers.named import locate


def _text(rows: int, features: int, per_row: int) -> bytes:
    dump_svmlight_file(
        *random_data(rows, features, per_row), text := io.BytesIO(), zero_based=False
    )
    return text.getvalue()


def _repeat(path: Path, text: bytes, copies: int) -> Path:
    with path.open("wb") as stream:
        stream.writelines([text] * copies)
    return path


def _reading(name: str, path: Path) -> str:
    times = alternate(
        5,
        lambda: seconds(lambda: load_svmlight_file(path)),
        lambda: train(path.parent, 1, f"--data {path} --epochs 1")["seconds"]["load"],
    )
    return row(f"Reading {name}: `load_svmlight_file` / ours", *times, "s", ">= 5")


def measure(folder: Path) -> Iterator[str]:
    text = _text(10_000, 1000, 30)
    base = _repeat(folder / "base", text, 5)
    yield _reading("a9a 20 times over", _repeat(folder / "a9a", locate("a9a").read_bytes(), 20))
    yield _reading("16-digit values", base)

    large = _repeat(folder / "large", text, 10**9 // len(text) + 1)
    one, two = alternate(11, lambda: usage(large, 1, 1), lambda: usage(large, 2, 1))
    yield row("Loading 1 GB: 1 rank / 2 ranks", *pick("load", one, two), "s", ">= 1.6")
    yield row(
        "Its peak memory per rank: 2 ranks / 1 rank", *pick("memory", two, one), "MB", "<= 0.6"
    )
    large.unlink()

    # Two steps in rows, because the first also leaves a large cache behind.
    sets = {
        "50,000 rows": base,
        "500,000 rows": _repeat(folder / "long", text, 50),
        "5,000,000 rows": _repeat(folder / "longer", text, 500),
        "ten times the features and non-zeros": _repeat(
            folder / "wide", _text(10_000, 10_000, 300), 5
        ),
    }
    usages = alternate(5, *(lambda path=path: usage(path, 2, 50) for path in sets.values()))
    for more, less in ((1, 0), (2, 1), (3, 0)):
        name = f"Growth, {list(sets)[more]} / {list(sets)[less]}"
        for key, unit in (("time", "s"), ("memory", "MB")):
            yield row(f"{name}: {key}", *pick(key, usages[more], usages[less]), unit, "<= 12")
