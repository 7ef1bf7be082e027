"""What dpg-vr sends on its way to a proved gap of 1e-6, monitoring included."""

from collections.abc import Iterator
from math import inf
from pathlib import Path

from common import at_most, megabytes, train

GOAL = "--method dpg-vr --gap 1e-6"
# Agents, flags, and the most rounds, megabytes and modelled seconds.
ON_A_SLOW_LINK = {
    "a ring of 10": (10, "--topology ring", 300, 3, 3.2),
    "a ring of 10 with `--latency 10ms`": (10, "--topology ring --latency 10ms", 140, 3, 1.8),
    "a ring of 50": (50, "--topology ring", 1500, 15, inf),
    "a star of 100": (100, "--topology star", 60, inf, inf),
}


def measure(folder: Path) -> Iterator[str]:
    for name, (agents, flags, rounds, size, time) in ON_A_SLOW_LINK.items():
        info = train(folder, agents, f"--data a9a {GOAL} --link 10ms,100Mbit {flags}", mpi=False)
        assert info["stopped"] == "gap"
        yield at_most(f"a9a on {name}", info["final"]["rounds"], "rounds", rounds)
        yield at_most(f"a9a on {name}", megabytes(info), "MB", size)
        yield at_most(f"a9a on {name}", info["seconds"]["modelled"], "s", time)
    info = train(folder, 10, f"--data news20.bz2 --positive-label 1 {GOAL}", mpi=False)
    assert info["stopped"] == "gap"
    yield at_most("news20's first class on ten agents", megabytes(info), "MB", 150)
