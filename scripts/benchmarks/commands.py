"""Whole runs: start-up, parallel speed-up, checkpoints and the number of rounds."""

from collections.abc import Iterator
from pathlib import Path

from common import MILLION, alternate, python_on_ranks, row, seconds, train
from dprr_mpi.studies.optimum import solve


def measure(folder: Path) -> Iterator[str]:
    def time(part: str, agents: int, flags: str, mpi: bool = True) -> float:
        return float(train(folder, agents, flags, mpi)["seconds"][part])

    times = alternate(
        11,
        lambda: time("whole", 10, "--data a9a"),
        lambda: seconds(lambda: python_on_ranks(10, "-c", "import numpy, mpi4py.MPI")),
    )
    yield row("Default a9a command / importing NumPy and mpi4py, 10 ranks", *times, "s", "<= 2.5")

    flags = f"--data {MILLION} --epochs 100"
    simulated, ranks, saving = alternate(
        7,
        lambda: time("train", 2, flags, mpi=False),
        lambda: time("train", 2, flags),
        lambda: train(folder, 2, f"{flags} --checkpoint-every 10")["seconds"],
    )
    yield row("Training, a million rows: simulator / 2 ranks", simulated, ranks, "s", ">= 1.7")
    totals = [run["train"] for run in saving]
    rest = [run["train"] - run["checkpoints"] for run in saving]
    name = "The same with a checkpoint every 10 epochs"
    yield row(f"{name}: training / training less checkpoints", totals, rest, "s", "<= 1.05")
    yield row(f"{name} / a run without", totals, ranks, "s", "<= 1.05")

    best = solve({"data": "a9a"}).objective
    default, quick = (
        train(folder, 10, f"--data a9a {more}")["final"]
        for more in ("", "--topology finite-time --rounds tol:1e-12")
    )
    gaps = " and ".join(f"{run['objective'] - best:.1e}" for run in (default, quick))
    name = f"a9a: default / `finite-time` with `tol:1e-12` (F - F* {gaps})"
    yield row(name, [default["rounds"]], [quick["rounds"]], "rounds", ">= 10")
