"""Penalties phi, with prox(v, step) = argmin_x phi(x) + |x - v|^2 / (2 step)."""

import math
from typing import Any, NamedTuple, Protocol

import numpy as np

from dprr_mpi.common import values
from dprr_mpi.common.arrays import Floats, Ints, inner
from dprr_mpi.common.errors import InputError
from dprr_mpi.common.settings import ModelSettings


class Penalty(Protocol):
    """A convex penalty on one vector of weights, which never includes the intercept.

    It may have `subgradient(x)`, which dgm, dsgd, gt-saga and d-rr need. Set `separable = True`
    if `prox` and `subgradient` work entry by entry, on any shape and with an array of steps.
    """

    def value(self, x: Floats) -> float:
        """Return phi(x), which is infinite outside a constraint."""

    def prox(self, v: Floats, step: Any) -> Floats:
        """Return the x that minimises step phi(x) + |x - v|^2 / 2."""


class ElasticNet(NamedTuple):
    """l1 |x|_1 + l2 |x|^2 / 2"""

    l1: float
    l2: float
    separable: bool = True

    def value(self, x: Floats) -> float:
        return self.l1 * float(np.abs(x).sum()) + (self.l2 and self.l2 * inner(x, x) / 2)

    def prox(self, v: Floats, step: float | Floats) -> Floats:
        threshold = step * self.l1
        shrunk: Floats = v - np.minimum(np.maximum(v, -threshold), threshold)
        return shrunk / (1 + step * self.l2) if self.l2 else shrunk

    def subgradient(self, x: Floats) -> Floats:
        signs: Floats = self.l1 * np.sign(x)
        return signs + self.l2 * x if self.l2 else signs

    def pressure(self, gradient: Floats) -> Floats:
        """A weight stays at zero while this is at most `l1`."""
        return np.abs(gradient)


class Box(NamedTuple):
    """0 where lower <= x <= upper, else infinity."""

    lower: float
    upper: float
    separable: bool = True

    def value(self, x: Floats) -> float:
        # A mean of feasible points can miss a bound by rounding.
        feasible = np.abs(x - self.prox(x, 1.0)) <= 1e-9 * np.abs(x)
        return 0.0 if feasible.all() else math.inf

    def prox(self, v: Floats, step: float | Floats) -> Floats:
        return np.clip(v, self.lower, self.upper)


class GroupL1:
    """lam times the sum of the Euclidean norms of consecutive groups of the given sizes."""

    def __init__(self, lam: float, sizes: Ints) -> None:
        self.lam, self._sizes, self._starts = lam, sizes, np.cumsum(sizes) - sizes

    def _norms(self, x: Floats) -> Floats:
        """Each entry's group's norm."""
        return np.repeat(np.sqrt(np.add.reduceat(x * x, self._starts)), self._sizes)

    def value(self, x: Floats) -> float:
        return self.lam * float(self._norms(x)[self._starts].sum())

    def prox(self, v: Floats, step: float | Floats) -> Floats:
        norms = self._norms(v)
        return v * (np.maximum(norms - step * self.lam, 0) / np.where(norms > 0, norms, 1))

    def subgradient(self, x: Floats) -> Floats:
        norms = self._norms(x)
        return self.lam * x / np.where(norms > 0, norms, 1)

    def pressure(self, gradient: Floats) -> Floats:
        """A group stays at zero while this is at most `lam`."""
        return self._norms(gradient)

    def restricted(self, entries: Ints) -> "GroupL1":
        """On some entries, which make up whole groups."""
        return GroupL1(self.lam, self._sizes[np.isin(self._starts, entries, kind="table")])

    def shared_steps(self, steps: Floats) -> Floats:
        """The prox needs one step per group: its smallest."""
        return np.repeat(np.minimum.reduceat(steps, self._starts), self._sizes)


NAMES = ("l1", "elastic-net", "group-l1", "nonnegative", "box", "none")


def check_penalty(settings: ModelSettings) -> None:
    """Refuse what can be refused before the data is read."""
    name, lower, upper = settings.penalty, settings.lower, settings.upper
    if name not in NAMES:
        raise InputError(f"--penalty {name}: expected one of: {' '.join(NAMES)}")
    if settings.lam == "cv" and name not in NAMES[:3]:
        raise InputError(f"--lam cv: the penalty {name} has no lam to choose")
    may_be_softmax = settings.loss in (None, "softmax") and settings.groups is None
    if (name == "group-l1") != (settings.groups is not None) and not may_be_softmax:
        raise InputError("--penalty group-l1 and --groups go together")
    if (name == "box") != (lower is not None or upper is not None):
        raise InputError("--penalty box goes together with --lower, --upper or both")
    if lower is not None and upper is not None and lower > upper:
        raise InputError(f"--lower {lower:g} is above --upper {upper:g}")


def make_penalty(settings: ModelSettings, features: int, outputs: int = 1) -> Penalty:
    """A group holds all classes of its features. A lam that is yet to be chosen is 1."""
    check_penalty(settings)
    lam = 1.0 if isinstance(settings.lam, str) else settings.lam
    lower, upper = settings.lower, settings.upper
    match settings.penalty:
        case "l1":
            return ElasticNet(lam, 0.0)
        case "elastic-net":
            return ElasticNet(lam * settings.l1_ratio, lam * (1 - settings.l1_ratio))
        case "group-l1":
            return GroupL1(lam, _group_sizes(settings.groups or "1", features) * outputs)
        case "nonnegative":
            return Box(0.0, math.inf)
        case "box":
            return Box(-math.inf if lower is None else lower, math.inf if upper is None else upper)
    return ElasticNet(0.0, 0.0)


def _group_sizes(text: str, features: int) -> Ints:
    try:
        sizes = [values.whole(1)(size) for size in text.split(",")]
    except ValueError as error:
        raise InputError(f"--groups {text}: {error}") from None
    if len(sizes) == 1:
        whole, rest = divmod(features, sizes[0])
        sizes = sizes * whole + [rest] * (rest > 0)
    if sum(sizes) != features:
        raise InputError(f"--groups: the sizes add up to {sum(sizes)}, not the {features} features")
    return np.array(sizes, np.int64)
