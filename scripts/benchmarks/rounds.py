"""The cost of a round: against plain C, against DISROPT, and in a large simulation."""

import subprocess
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from common import HERE, alternate, on_ranks, python_on_ranks, row, seconds
from dprr_mpi.network.simulated import SimulatedNetwork
from dprr_mpi.network.topology.catalogue import make_schedule


def _ring(program: Path, ranks: int, width: int, rounds: int) -> Iterator[str]:
    def python(version: str, count: int) -> float:
        return float(python_on_ranks(ranks, HERE / "ring.py", version, width, count))

    sides = [lambda: python("ours", rounds), lambda: float(on_ranks(ranks, program, width, rounds))]
    if width == 123:
        sides.append(lambda: python("disropt", rounds // 200))
    ours, c, *disropt = alternate(7, *sides)
    name = f"Ring round, d = {width:,}, {ranks} ranks"
    yield row(f"{name}: ours / C", ours, c, "us", "<= 1.3")
    if disropt:
        yield row(f"{name}: DISROPT / ours", disropt[0], ours, "us", ">= 50")


def _per_message(agents: int) -> float:
    network, x = SimulatedNetwork(agents), np.ones((agents, 123))
    network.schedule = make_schedule("finite-time", agents)
    return seconds(lambda: network.mix(x, 2_000_000 // agents)) / (network.bytes_sent / x[0].nbytes)


def measure(folder: Path) -> Iterator[str]:
    program = folder / "ring"
    subprocess.run(["mpicc", "-O3", "-march=native", "-o", program, HERE / "ring.c"], check=True)
    for ranks, width, rounds in (
        (2, 123, 200_000),
        (10, 123, 20_000),
        (2, 100_000, 2000),
        (10, 100_000, 300),
    ):
        yield from _ring(program, ranks, width, rounds)
    # A cost in proportion to m^2 would give 10.
    times = alternate(7, lambda: _per_message(1000), lambda: _per_message(100))
    yield row("Simulated `finite-time` round, per edge: 1,000 / 100 agents", *times, "ns", "<= 2")
