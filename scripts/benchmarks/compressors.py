"""What each value of --compress saves in bytes, and costs in DPG-RR's gap. Nothing is timed."""

from collections.abc import Iterator
from itertools import product
from pathlib import Path

from common import at_most, row, train

DATA = {"a9a": "a9a", "news20": "news20.bz2 --positive-label 1"}
COMPRESSORS = ("float32", "8bit", "4bit", "top:0.05")
TARGETS = {"4bit": (">= 12", 1.1)}  # for the ratios of bytes and of gaps


def measure(folder: Path) -> Iterator[str]:
    def final(flags: str) -> dict[str, float]:
        return dict(train(folder, 10, f"--metrics-every 0 {flags}", mpi=False)["final"])

    for (name, data), topology in product(DATA.items(), ("periodic", "paper")):
        best = final(f"--data {data} --method dpg-vr --gap 1e-9")["objective"]
        flags = f"--data {data} --topology {topology}"
        whole = final(flags)
        for compressor in COMPRESSORS:
            light = final(f"{flags} --compress {compressor}")
            fewer, most = TARGETS.get(compressor, ("", float("inf")))
            title = f"{name} on `{topology}` with `{compressor}`"
            sent = [whole["bytes_sent"]], [light["bytes_sent"]]
            yield row(f"{title}: whole / compressed", *sent, "MB", fewer)
            gaps = (light["objective"] - best) / (whole["objective"] - best)
            yield at_most(f"{title}: the gap", gaps, "times that with whole messages", most)
