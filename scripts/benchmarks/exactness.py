"""How often dpg-vr reaches the optimum, and how often a run that ends far from it says so."""

from collections.abc import Iterator
from itertools import chain
from pathlib import Path

from common import share
from dprr_mpi import DivergenceError, train_simulated
from dprr_mpi.job.verdict import warnings_after
from problems import from_scikit_learn, generated

OTHERS = ("prox-g", "dgm", "next", "dpg-sg")


def measure(_: Path, numbers: range = range(3000, 3150)) -> Iterator[str]:
    reached, warned, silent = [], [], []
    for k, (_, X, y, settings) in enumerate(chain(from_scikit_learn(), map(generated, numbers))):
        settings["metrics_every"] = 0
        exact = train_simulated(X, y, **settings, method="dpg-vr", gap=1e-6)
        reached.append(exact.info["stopped"] == "gap")  # which is a proof
        for method in ("dpg-rr", OTHERS[k % len(OTHERS)]) if reached[-1] else ():
            try:
                run = train_simulated(X, y, **settings, method=method)
            except DivergenceError:
                continue
            excess, warns = run.objective / exact.objective - 1, any(warnings_after(run.info))
            if excess > 0.1:
                warned.append(warns)
            elif excess < 0.001:
                silent.append(not warns)
    yield share("`dpg-vr` proves a gap of 1e-6 within 200 epochs", reached, 0.97)
    yield share("Runs that end over 10% off and warn", warned, 0.95)
    yield share("Runs that end within 0.1% and do not warn", silent, 1)
