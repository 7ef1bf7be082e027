"""Varied linear problems, each a function of its number. Tune only on those below 1000."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from sklearn import datasets

Case = tuple[str, Any, Any, dict[str, Any]]  # a name, X, y and settings


def _features(random: np.random.Generator, kind: str, n: int, d: int) -> Any:
    X = random.normal(size=(n, d))
    if kind == "correlated":
        return X + random.uniform(1, 5) * random.normal(size=(n, 2)) @ random.normal(size=(2, d))
    if kind == "units":
        return X * 10 ** random.uniform(-2, 2, d)
    if kind == "offset":
        return X + random.uniform(0, 10) ** 3 * random.random(d)
    if kind == "heavy tails":
        return random.standard_t(2, size=(n, d))
    if kind == "binary":
        return sparse.csr_array(random.random((n, d)) < 0.5 / np.arange(1, d + 1) ** 0.7) * 1.0
    if kind == "counts":
        return sparse.csr_array(random.poisson(random.exponential(0.3, d), (n, d))) * 1.0
    return X


KINDS = ("normal", "correlated", "units", "offset", "heavy tails", "binary", "counts")


def generated(number: int) -> Case:
    random = np.random.default_rng(number)
    kind = KINDS[number % len(KINDS)]
    n, d = int(10 ** random.uniform(2, 3.6)), int(10 ** random.uniform(0.6, 2.5))
    X = _features(random, kind, n, d)
    dense = X.toarray() if sparse.issparse(X) else X
    spread = np.where(dense.std(axis=0) > 0, dense.std(axis=0), 1)
    truth = random.normal(size=d) * (random.random(d) < max(0.2, 3 / d)) / spread
    z = dense @ truth
    z = (z - z.mean()) / (z.std() or 1) * random.uniform(1, 4)
    loss = str(random.choice(["logistic", "logistic", "squared", "squared-hinge", "huber"]))
    noisy = z + random.logistic(size=n)
    y = noisy * 10 ** random.uniform(-1, 2) if loss in ("squared", "huber") else np.sign(noisy)
    settings: dict[str, Any] = {
        "loss": loss,
        "penalty": str(random.choice(["l1", "l1", "elastic-net"])),
        "lam": float(10 ** random.uniform(-4, -1.5)),
        "intercept": bool(random.random() < 0.6),
        "agents": int(random.choice([2, 4, 10])),
    }
    return f"{number} {kind} {n}x{d} {loss}", X, y, settings


def _sparse_rows(random: np.random.Generator, n: int, d: int, per_row: int) -> Any:
    """Words in texts: a few are common and most are rare."""
    columns = (d * random.random((n, per_row)) ** 2).astype(np.int32)
    counts = 1.0 + random.poisson(0.5, columns.size)
    X = sparse.csr_array((counts, columns.ravel(), per_row * np.arange(n + 1)), (n, d))
    X.sum_duplicates()
    return X


LARGE_KINDS = ("lasso", "elastic-net", "nonnegative", "ridge", "texts", "softmax", "groups")


def large(number: int) -> Case:
    """Problems that are meant to have 1,200 to 20,000 active weights."""
    random = np.random.default_rng(number)
    kind = LARGE_KINDS[number % len(LARGE_KINDS)]
    loss = str(random.choice(["logistic", "squared", "squared", "squared-hinge", "huber"]))
    settings: dict[str, Any] = {
        "lam": float(10 ** random.uniform(-4, -3)),
        "intercept": bool(random.random() < 0.6),
        "agents": int(random.choice([2, 4, 10])),
    }
    features = str(random.choice(["normal", "correlated", "correlated", "units", "offset"]))
    outputs = 1
    if kind == "texts":
        n, d = int(random.uniform(4000, 12000)), int(random.uniform(5000, 30000))
        X = _sparse_rows(random, n, d, 40)
        settings |= {"penalty": "elastic-net", "l1_ratio": float(random.choice([0.1, 0.5, 1]))}
        settings["lam"] /= 3
    elif kind == "ridge":
        n, d = int(random.uniform(50, 300)), int(1200 * (20000 / 1200) ** random.random())
        X = _features(random, features, n, d)
        settings |= {"penalty": "elastic-net", "l1_ratio": 0}
    elif kind == "softmax":
        loss, outputs = "softmax", int(random.uniform(30, 70))
        n, d = int(random.uniform(1000, 3000)), int(random.uniform(1500, 3000) / outputs)
        X = _features(random, features, n, d)
        settings["penalty"] = str(random.choice(["group-l1", "elastic-net"]))
    else:
        d = int(random.uniform(2200, 3000) if kind == "nonnegative" else random.uniform(1400, 2200))
        n = int(d * random.uniform(0.9, 2))
        X = _features(random, features, n, d)
        loss = "squared" if kind in ("lasso", "nonnegative") else loss
        settings["penalty"] = {"lasso": "l1", "groups": "group-l1"}.get(kind, kind)
        settings |= {"groups": 5} if kind == "groups" else {}
    truth = random.normal(size=(d, outputs))
    z = X @ (abs(truth) if kind == "nonnegative" else truth)
    z = (z - z.mean(axis=0)) / z.std(axis=0) * random.uniform(1, 4) + random.logistic(size=z.shape)
    if loss == "softmax":
        y = z.argmax(axis=1)
    else:
        y = z[:, 0] if loss in ("squared", "huber") else np.sign(z[:, 0])
    return f"{number} {kind} {features} {n}x{d} {loss}", X, y, settings | {"loss": loss}


def from_scikit_learn() -> Iterator[Case]:
    for name in ("iris", "wine", "breast_cancer", "digits", "diabetes"):
        X, y = getattr(datasets, f"load_{name}")(return_X_y=True)
        loss, y = ("squared", y) if name == "diabetes" else ("logistic", y == 1)
        for scale, intercept in ((False, False), (False, True), (True, True)):
            settings = {"loss": loss, "scale": scale, "intercept": intercept}
            yield f"{name} scale={scale} intercept={intercept}", X, y, settings
