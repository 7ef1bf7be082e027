"""How well a model does on test rows. Agents add up a few numbers each; no row moves."""

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from dprr_mpi.common.arrays import Array, Floats, inner
from dprr_mpi.common.group import Group
from dprr_mpi.data.dataset import Dataset
from dprr_mpi.data.schema import Schema
from dprr_mpi.problem.linear import margins

BIN_BITS = 19  # of a single-precision margin, which leaves bins that are 0.1% wide


class Scorer(Protocol):
    names: tuple[str, ...]  # its columns in the metrics

    def sums(self, x: Floats) -> Floats:
        """Return [local agents, names], to be added up over all agents."""

    def scores(self, totals: list[float]) -> list[float]: ...


def expected(z: Floats, loss: str) -> Floats:
    """A regression's predictions, from its margins."""
    return np.exp(z) if loss == "poisson" else z


def predicted_codes(z: Floats) -> Array:
    return (z > 0).astype(np.intp) if z.ndim == 1 else np.asarray(z.argmax(axis=1))


def log_probabilities(z: Floats) -> Floats:
    """[rows, classes], from the margins of the logistic or the softmax loss."""
    if z.ndim == 1:
        return np.asarray(-np.logaddexp(0, np.column_stack([z, -z])))
    shifted = z - z.max(axis=1, keepdims=True)
    return np.asarray(shifted - np.log(np.exp(shifted).sum(axis=1, keepdims=True)))


class LinearScorer:
    def __init__(self, test: Dataset, loss: str) -> None:
        self._test, self._loss, self._schema = test, loss, test.schema
        self.names: tuple[str, ...] = ("test_accuracy" if test.schema.classes else "test_rmse",)

    def _margins(self, x: Floats) -> list[Floats]:
        return [margins(shard.rows, x, self._schema.outputs) for shard in self._test.shards]

    def sums(self, x: Floats) -> Floats:
        """Correct predictions, or squared errors."""
        sums, classes = np.empty((len(self._test.shards), 1)), self._schema.classes
        for own, z, shard in zip(sums, self._margins(x), self._test.shards, strict=True):
            if classes:
                own[:] = np.count_nonzero(predicted_codes(z) == classes.codes(shard.y))
            else:
                errors = expected(z, self._loss) - shard.y
                own[:] = inner(errors, errors)
        return sums

    def scores(self, totals: list[float]) -> list[float]:
        mean = totals[0] / self._test.total
        return [mean if self._schema.classes else math.sqrt(mean)]

    def final_scores(self, group: Group, x: Floats) -> dict[str, float]:
        targets = [shard.y for shard in self._test.shards]
        found = all_scores(group, self._schema, self._loss, self._margins(x), targets)
        return {f"test_{name}": value for name, value in found.items()}


def all_scores(
    group: Group, schema: Schema, loss: str, z: Sequence[Floats], y: Sequence[Floats]
) -> dict[str, float]:
    """From each local agent's margins and targets. A score that is not defined is left out."""
    if schema.classes is None:
        return _regression_scores(group, loss, z, y)
    count, codes = len(schema.classes.names), [schema.classes.codes(own) for own in y]
    parts = []
    for own, truth in zip(z, codes, strict=True):
        right = np.bincount(truth[predicted_codes(own) == truth], minlength=count)
        logs = log_probabilities(own)[np.arange(len(truth)), truth]
        parts.append([*np.bincount(truth, minlength=count), *right, -logs.sum()])
    totals = group.sum(np.array(parts, float))
    sizes, hits, present = totals[:count], totals[count:-1], totals[:count] > 0
    scores = {"accuracy": hits.sum() / sizes.sum()}
    scores["balanced_accuracy"] = (hits[present] / sizes[present]).mean()
    if loss in ("logistic", "softmax"):
        scores["log_loss"] = totals[-1] / sizes.sum()
    if present.sum() > 1 and schema.outputs == 1:
        scores["auc"] = _auc(group, z, [truth == 1 for truth in codes])
    elif present.sum() > 1:
        odds = [_log_odds(own) for own in z]
        each = [
            _auc(group, [own[:, k] for own in odds], [truth == k for truth in codes])
            for k in np.flatnonzero(present)
        ]
        scores["auc"] = np.mean(each)
    return {name: float(value) for name, value in scores.items()}


def _log_odds(z: Floats) -> Floats:
    logs = np.minimum(log_probabilities(z), -1e-300)
    return np.asarray(logs - np.log(-np.expm1(logs)))


def _auc(group: Group, z: Sequence[Floats], is_positive: Sequence[Array]) -> float:
    """Several agents pool counts in narrow bins about the median, and rows in one bin tie."""
    if group.size > 1:
        medians = group.allgather([np.median(own) if len(own) else math.nan for own in z])
        centre, mask = np.nanmedian(medians), np.uint32(2**32 - 2 ** (32 - BIN_BITS))
        z = [
            ((own - centre).astype(np.float32).view(np.uint32) & mask).view(np.float32) for own in z
        ]
    counts = []
    for own, positive in zip(z, is_positive, strict=True):
        bins, where, sizes = np.unique(own, return_inverse=True, return_counts=True)
        counts.append((bins, sizes, np.bincount(where, positive, len(bins))))
    bins, sizes, positives = map(np.concatenate, zip(*group.allgather(counts), strict=True))
    where = np.unique(bins, return_inverse=True)[1]
    positives, negatives = np.bincount(where, positives), np.bincount(where, sizes - positives)
    below = np.cumsum(negatives) - negatives / 2
    return float((positives * below).sum() / (positives.sum() * negatives.sum()))


def _regression_scores(
    group: Group, loss: str, z: Sequence[Floats], y: Sequence[Floats]
) -> dict[str, float]:
    rows, total = group.sum(np.array([[len(own), own.sum()] for own in y], float)).tolist()
    parts = []
    for own, truth in zip(z, y, strict=True):
        errors, spread = expected(own, loss) - truth, truth - total / rows
        logs = np.log(np.where(truth > 0, truth, 1))
        parts.append(
            [inner(errors, errors), inner(spread, spread), (truth * (logs - own) + errors).sum()]
        )
    squares, variance, deviance = (group.sum(np.array(parts)) / rows).tolist()
    scores = {"rmse": math.sqrt(squares)}
    if variance:
        scores["r2"] = 1 - squares / variance
    return scores | ({"deviance": 2 * deviance} if loss == "poisson" else {})


_WORDING = {
    "accuracy": "accuracy {:.2%}",
    "balanced_accuracy": "balanced accuracy {:.2%}",
    "auc": "AUC {:.4f}",
    "log_loss": "log loss {:.4g}",
    "rmse": "root mean squared error {:.6g}",
    "r2": "R^2 {:.4f}",
    "deviance": "mean deviance {:.6g}",
}


def describe_scores(scores: dict[str, float], prefix: str = "") -> str:
    found = (
        text.format(scores[prefix + name])
        for name, text in _WORDING.items()
        if prefix + name in scores
    )
    return ", ".join(found)
