"""Dense problems with over 1,200 active weights: dpg-vr on two ranks against one process."""

from collections.abc import Callable, Iterator
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax
from sklearn.linear_model import Lasso, Ridge

from common import train
from dprr_mpi import load_result
from peers import Solver, race

Objective = Callable[[Any], tuple[float, Any]]  # of flat weights: the value and a gradient


def _timed(action: Callable[[float], Any]) -> Solver:
    def solver(tol: float) -> tuple[float, Any]:
        start = perf_counter()
        x = action(tol)
        return perf_counter() - start, x

    return solver


def _lbfgs(objective: Objective, start: Any) -> Solver:
    def solve(tol: float) -> Any:
        options = {"gtol": tol, "ftol": 0, "maxcor": 40, "maxiter": 10**5, "maxfun": 10**5}
        return minimize(objective, start, jac=True, method="L-BFGS-B", options=options).x

    return _timed(solve)


def _compare(
    folder: Path, name: str, X: Any, y: Any, flags: str, objective: Objective, peers: Any
) -> Iterator[str]:
    np.savez(folder / "dense.npz", X=X, y=y)
    flags = f"--data {folder}/dense.npz --method dpg-vr {flags}"
    best = train(folder, 2, f"{flags} --gap 1e-8")
    assert best["stopped"] == "gap"

    def ours(tol: float) -> tuple[float, Any]:
        times = train(folder, 2, f"{flags} --tol {tol!r}")["seconds"]
        return times["setup"] + times["train"], load_result(folder / "run").mean

    def is_good(x: Any) -> bool:
        return objective(x)[0] <= best["final"]["objective"] * (1 + 1e-6)

    return race(name, ours, peers, is_good, ">= 1.5", repeats=3)


def _ridge(folder: Path) -> Iterator[str]:
    r = np.random.default_rng(0)
    X = r.normal(size=(60, 1250)) + r.normal(size=(60, 1)) + r.normal(size=1250)
    y, lam = r.normal(size=60), 1e-3

    def objective(x: Any) -> tuple[float, Any]:
        errors = X @ x - y
        return (errors @ errors / 60 + lam * x @ x) / 2, errors @ X / 60 + lam * x

    peers = {
        "L-BFGS": _lbfgs(objective, np.zeros(1250)),
        "`Ridge`": _timed(lambda _: Ridge(60 * lam, fit_intercept=False).fit(X, y).coef_),
    }
    flags = f"--loss squared --penalty elastic-net --l1-ratio 0 --lam {lam}"
    return _compare(folder, "a ridge of 60 by 1,250", X, y, flags, objective, peers)


def _classes(folder: Path) -> Iterator[str]:
    r, y, lam = np.random.default_rng(0), np.arange(1000) % 60, 1e-4
    X = 0.7 * r.normal(size=(60, 21))[y] + r.normal(size=(1000, 21)) + r.normal(size=(1000, 1))
    rows, truth = np.column_stack([X, np.ones(1000)]), np.eye(60)[y]

    def objective(x: Any) -> tuple[float, Any]:
        """No group is zero at the optimum, so it is smooth there."""
        weights = x.reshape(22, 60)
        z, norms = rows @ weights, np.linalg.norm(weights[:21], axis=1, keepdims=True)
        gradient = rows.T @ (softmax(z, axis=1) - truth) / 1000
        gradient[:21] += lam * weights[:21] / np.maximum(norms, 1e-300)
        loss = (logsumexp(z, axis=1) - (z * truth).sum(axis=1)).mean()
        return loss + lam * norms.sum(), gradient.reshape(-1)

    peers = {"L-BFGS": _lbfgs(objective, np.zeros(22 * 60))}
    flags = f"--loss softmax --penalty group-l1 --intercept --lam {lam}"
    return _compare(folder, "60 classes with `group-l1`", X, y, flags, objective, peers)


def _lasso(folder: Path) -> Iterator[str]:
    r, lam = np.random.default_rng(0), 3e-3
    X = r.normal(size=(3000, 1500)) + 0.3 * r.normal(size=(3000, 1))
    y = X @ r.normal(size=1500) / 10 + r.normal(size=3000)

    def objective(x: Any) -> tuple[float, Any]:
        return np.mean((X @ x - y) ** 2) / 2 + lam * abs(x).sum(), None

    def descent(tol: float) -> Any:
        lasso = Lasso(lam, fit_intercept=False, precompute=True, tol=tol, max_iter=10**5)
        return lasso.fit(X, y).coef_

    name, flags = "a correlated lasso of 3,000 by 1,500", f"--loss squared --lam {lam}"
    return _compare(folder, name, X, y, flags, objective, {"`Lasso`": _timed(descent)})


def measure(folder: Path) -> Iterator[str]:
    for compare in (_ridge, _classes, _lasso):
        yield from compare(folder)
