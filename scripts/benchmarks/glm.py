"""L1 fits of counts and amounts on a tall table: dpg-vr on two ranks, glum on two threads."""

from collections.abc import Iterator
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
import tabmat
from glum import GeneralizedLinearRegressor, TweedieDistribution
from sklearn.metrics import mean_tweedie_deviance
from threadpoolctl import threadpool_limits

from common import train
from dprr_mpi import load_result
from peers import race

ROWS, NUMERIC, CATEGORIES = 600_000, 5, (6, 12, 25, 50, 100, 200)
POWERS = {"poisson": 1, "gamma": 2, "tweedie": 1.5}
SHARE = 1e-3  # of the lam at which all weights are zero


def _table(random: np.random.Generator) -> tuple[pd.DataFrame, Any]:
    """The k-th category has a chance that follows 1/k, and half of them have an effect."""
    numbers = random.normal(size=(ROWS, NUMERIC))
    frame = pd.DataFrame(numbers).add_prefix("x")
    z = numbers @ random.normal(0, 0.15, NUMERIC)
    for size in CATEGORIES:
        chances = 1 / np.arange(1, size + 1)
        codes = random.choice(size, ROWS, p=chances / chances.sum())
        frame[f"c{size}"] = pd.Categorical.from_codes(codes, [f"v{k:03}" for k in range(size)])
        z += (random.normal(0, 0.3, size) * (random.random(size) < 0.5))[codes]
    return frame, z


def _labels(loss: str, z: Any, exposure: Any, random: np.random.Generator) -> Any:
    if loss == "poisson":
        return random.poisson(exposure * np.exp(z - 1)).astype(float)
    if loss == "gamma":
        return random.gamma(2, np.exp(z + 7) / 2)
    return random.gamma(random.poisson(np.exp(z / 2 - 1)), np.exp(z / 2 + 5))


def _compare(folder: Path, loss: str) -> Iterator[str]:
    random, power = np.random.default_rng(11), POWERS[loss]
    frame, z = _table(random)
    exposure = random.uniform(0.05, 1, ROWS) if loss == "poisson" else np.ones(ROWS)
    y = _labels(loss, z, exposure, random)
    frame.assign(y=y, exposure=exposure).to_parquet(folder / "t.parquet")
    X = tabmat.from_pandas(frame)  # glum's own layout, as loading is left out
    bare = exposure * y.sum() / exposure.sum()
    lam = float(SHARE * abs(X.transpose_matvec((bare - y) * bare ** (1 - power))).max() / ROWS)

    flags = f"--data {folder}/t.parquet --loss {loss} --lam {lam!r} --intercept --method dpg-vr"
    flags += " --exposure exposure" if loss == "poisson" else " --exclude exposure"
    offset = np.log(exposure) if loss == "poisson" else None

    def excess(x: Any) -> float:
        """Of the objective over the loss's least value. The intercept comes last."""
        means = exposure * np.exp(X @ x[:-1] + x[-1])
        return mean_tweedie_deviance(y, means, power=power) / 2 + lam * abs(x[:-1]).sum()

    def ours(tol: float) -> tuple[float, Any]:
        times = train(folder, 2, f"{flags} --tol {tol!r}")["seconds"]
        return times["setup"] + times["train"], load_result(folder / "run").mean

    def glum(tol: float) -> tuple[float, Any]:
        model = GeneralizedLinearRegressor(
            family=TweedieDistribution(power), alpha=lam, l1_ratio=1, gradient_tol=tol
        )
        with threadpool_limits(2):
            start = perf_counter()
            model.fit(X, y, offset=offset)
            return perf_counter() - start, np.append(model.coef_, model.intercept_)

    assert train(folder, 2, f"{flags} --gap 1e-9")["stopped"] == "gap"
    goal = (1 + 1e-6) * excess(load_result(folder / "run").mean)
    name = f"{loss} on {ROWS:,} rows"
    return race(name, ours, {"glum": glum}, lambda x: excess(x) <= goal, ">= 3")


def measure(folder: Path) -> Iterator[str]:
    for loss in POWERS:
        yield from _compare(folder, loss)
