"""A pass per row, shuffle included, against scikit-learn's SGDClassifier."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sklearn.linear_model import SGDClassifier

from common import alternate, random_data, real_data, row, seconds
from dprr_mpi import train_simulated

EPOCHS, ROW_STEP = 20, 0.003


def _compare(name: str, a: Any, y: Any, target: str) -> Iterator[str]:
    """The peer solves the same problem, and also runs without a penalty, its fastest form."""

    def peer(penalty: str | None) -> float:
        model = SGDClassifier(
            "log_loss",
            penalty=penalty,
            alpha=5e-4,
            learning_rate="constant",
            eta0=ROW_STEP,
            max_iter=EPOCHS,
            tol=None,
            fit_intercept=False,
        )
        return seconds(lambda: model.fit(a, y)) / EPOCHS / len(y)

    settings = {"agents": 1, "epochs": EPOCHS, "step": ROW_STEP * len(y), "metrics_every": 0}
    same, ours, bare = alternate(
        9,
        lambda: peer("l1"),
        lambda: train_simulated(a, y, **settings).info["seconds"]["compute"] / EPOCHS / len(y),
        lambda: peer(None),
    )
    yield row(f"Pass per row, {name}: SGDClassifier with L1 / ours", same, ours, "ns", target)
    yield row(f"Pass per row, {name}: SGDClassifier, no penalty / ours", bare, ours, "ns", target)


class _PythonLogistic:
    smoothness, classification = 0.25, True

    def value(self, z: float, y: float) -> float:
        return math.log1p(math.exp(-y * z))

    def derivative(self, z: float, y: float) -> float:
        return -y / (1 + math.exp(y * z))


def _own_loss(a: Any, y: Any) -> str:
    def per_row(loss: Any) -> float:
        run = train_simulated(a, y, loss=loss, agents=1, epochs=EPOCHS, metrics_every=0)
        return float(run.info["seconds"]["compute"]) / EPOCHS / len(y)

    times = alternate(5, lambda: per_row(_PythonLogistic()), lambda: per_row("logistic"))
    return row("Pass per row, a9a: a loss in Python / compiled", *times, "ns", "")


def measure(_: Path) -> Iterator[str]:
    for name in ("a9a", "w8a"):
        yield from _compare(name, *real_data(name), ">= 4")
    yield from _compare("real-valued sparse", *random_data(100_000, 10_000, 30), ">= 2")
    a, y = random_data(50_000, 200, 200)
    yield from _compare("dense", a.toarray(), y, ">= 2")
    yield _own_loss(*real_data("a9a"))
