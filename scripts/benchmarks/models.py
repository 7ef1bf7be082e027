"""Softmax on news20, and cross-validation, against scikit-learn and against a single fit."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV
from sklearn.metrics import log_loss

from common import alternate, at_most, megabytes, real_data, row, seconds, train
from dprr_mpi import load_result

LAM, GAP, SAGA_EPOCHS = 5e-4, 1e-4, 40


def _softmax(folder: Path) -> str:
    """SAGA gets a fixed number of epochs, so if it is still short, the ratio is a lower bound."""
    a, y = real_data("news20.bz2")
    flags = "--data news20.bz2 --method dpg-vr"
    best = train(folder, 2, f"{flags} --gap 1e-6")["final"]["objective"]
    metrics = load_result(folder / "run").metrics
    epochs = int(metrics["epoch"][np.argmax(metrics["objective"] <= best + GAP)])
    saga = LogisticRegression(C=1 / (LAM * len(y)), l1_ratio=1, solver="saga", fit_intercept=False)
    saga.set_params(max_iter=SAGA_EPOCHS, tol=0, random_state=0)

    def ours() -> float:
        times = train(folder, 2, f"{flags} --epochs {epochs}")["seconds"]
        return times["setup"] + times["train"]

    times = alternate(1, lambda: seconds(lambda: saga.fit(a, y)), ours)
    gap = log_loss(y, saga.predict_proba(a)) + LAM * np.abs(saga.coef_).sum() - best
    name = f"Softmax on news20: {SAGA_EPOCHS} epochs of SAGA (gap {gap:.1e}) / `dpg-vr` to 1e-4"
    return row(name, *times, "s", ">= 5" if gap > GAP else "")


def _cross_validation(folder: Path) -> Iterator[str]:
    a, y = real_data("a9a")
    flags = "--data a9a --lam cv --method dpg-vr --tol 1e-6"
    lams = np.array(train(folder, 2, flags)["path"]["lam"])

    def ours() -> float:
        times = train(folder, 2, flags)["seconds"]
        return times["setup"] + times["search"] + times["train"]

    for solver in ("saga", "liblinear"):
        settings = {"cv": 5, "l1_ratios": [1], "fit_intercept": False, "scoring": "neg_log_loss"}
        peer = LogisticRegressionCV(Cs=1 / (lams * len(y)), solver=solver, n_jobs=2, **settings)
        times = alternate(3, lambda peer=peer: seconds(lambda: peer.fit(a, y)), ours)
        name = f"Five folds by {len(lams)} lams on a9a: `LogisticRegressionCV` ({solver}) / ours"
        yield row(name, *times, "s", ">= 3")


def _softmax_on_ten_ranks(folder: Path) -> str:
    info = train(folder, 10, "--data news20.bz2 --method dpg-vr --gap 1e-6")
    assert info["stopped"] == "gap"
    name = f"Softmax on news20, ten ranks, a proved gap of 1e-6 in {info['seconds']['train']:.1f} s"
    return at_most(name, megabytes(info), "MB", 5000)


def _softmax_path(folder: Path) -> str:
    random = np.random.default_rng(1)
    X = random.normal(size=(10_000, 50))
    z = 0.3 * X @ random.normal(size=(50, 10)) + random.gumbel(size=(10_000, 10))
    np.savez(folder / "classes.npz", X=X, y=z.argmax(axis=1))
    flags = f"--data {folder}/classes.npz --loss softmax --intercept --method dpg-vr --tol 1e-6"
    times = [train(folder, 2, f"{flags} --lam cv")["seconds"] for _ in range(3)]
    search, fit = ([run[part] for run in times] for part in ("search", "train"))
    return row(
        "Softmax on 10,000 by 50 with ten classes: `--lam cv` / one fit", search, fit, "s", ""
    )


def measure(folder: Path) -> Iterator[str]:
    yield from _cross_validation(folder)
    yield _softmax_path(folder)
    yield _softmax_on_ten_ranks(folder)
    yield _softmax(folder)
