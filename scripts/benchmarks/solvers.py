"""Time to a gap of 1e-6: dpg-vr on two ranks against single-process solvers."""

from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import median
from time import perf_counter
from typing import Any

import numpy as np
from liblinear import liblinearutil
from skglm import SparseLogisticRegression
from sklearn.linear_model import LogisticRegression

from common import MILLION, alternate, real_data, row, train, with_short_indices
from dprr_mpi import load_result
from dprr_mpi.data.shards import read_whole
from dprr_mpi.data.synthetic import SyntheticSource
from dprr_mpi.studies.optimum import solve

LAM, GAP = 5e-4, 1e-6
TOLERANCES = [10 ** (-k / 3) for k in range(3, 31)]

Solver = Callable[[float], tuple[float, Any]]  # from a tolerance to seconds and weights


def _peers(a: Any, y: Any) -> dict[str, Solver]:
    """Each gets the data in its own layout beforehand, as loading is left out."""
    c, columns, problem = 1 / (LAM * len(y)), a.tocsc(), liblinearutil.problem(y, a)

    def liblinear(tol: float) -> tuple[float, Any]:
        start = perf_counter()
        model = liblinearutil.train(problem, f"-s 6 -q -c {c!r} -e {tol!r}")
        return perf_counter() - start, np.array(model.get_decfun()[0]) * model.get_labels()[0]

    def fit(model: Any, matrix: Any) -> tuple[float, Any]:
        start = perf_counter()
        model.fit(matrix, y)
        return perf_counter() - start, model.coef_.ravel()

    saga = {"solver": "saga", "l1_ratio": 1, "max_iter": 1000, "random_state": 0}
    return {
        "LIBLINEAR": liblinear,
        "SAGA": lambda tol: fit(LogisticRegression(C=c, tol=tol, fit_intercept=False, **saga), a),
        "skglm": lambda tol: fit(
            SparseLogisticRegression(LAM, tol=tol, fit_intercept=False), columns
        ),
    }


def _compare(folder: Path, name: str, a: Any, y: Any, target: str) -> Iterator[str]:
    best = solve({"data": name}).objective

    def ours(tol: float) -> tuple[float, Any]:
        times = train(folder, 2, f"--data {name} --method dpg-vr --tol {tol!r}")["seconds"]
        return times["setup"] + times["train"], load_result(folder / "run").x_mean

    def loosest(solver: Solver) -> Callable[[], float]:
        """Bisects the tolerances, which also warms the solver up."""
        low, high = 0, len(TOLERANCES)
        while low < high:
            middle = (2 * low + high) // 3  # tight tolerances are slow to try
            x = solver(TOLERANCES[middle])[1]
            gap = np.logaddexp(0, -y * (a @ x)).mean() + LAM * np.abs(x).sum() - best
            low, high = (low, middle) if gap <= GAP else (middle + 1, high)
        return lambda: solver(TOLERANCES[low])[0]

    peers = _peers(a, y)
    own, *theirs = alternate(5, *map(loosest, (ours, *peers.values())))
    fastest = min(theirs, key=median)
    for peer, times in zip(peers, theirs, strict=True):
        yield row(
            f"To 1e-6 on {name}: {peer} / `dpg-vr`", times, own, "ms", target * (times is fastest)
        )


def measure(folder: Path) -> Iterator[str]:
    yield from _compare(folder, "a9a", *real_data("a9a"), ">= 2")
    yield from _compare(folder, "w8a", *real_data("w8a"), ">= 1")
    shard = read_whole(SyntheticSource(MILLION, held_out=False))
    yield from _compare(
        folder, MILLION, with_short_indices(shard.rows.matrix()), shard.labels, ">= 2"
    )
