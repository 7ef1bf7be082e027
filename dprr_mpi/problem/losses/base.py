"""All that the package asks of a loss. No default stands in for a part that a loss lacks."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from dprr_mpi.common.arrays import Floats, Ints
from dprr_mpi.common.errors import InputError
from dprr_mpi.common.group import Group
from dprr_mpi.common.settings import ModelSettings
from dprr_mpi.data.dataset import Shard, Task
from dprr_mpi.data.source import LabelRange
from dprr_mpi.kernels.shard import KINDS, ShardKernel
from dprr_mpi.kernels.softmax import SoftmaxKernel
from dprr_mpi.problem.hessian import RowsHessian

Kernel = ShardKernel | SoftmaxKernel


class Predictor(ABC):
    """What a trained model still needs of its loss."""

    has_probabilities: bool

    @abstractmethod
    def predict(self, z: Floats) -> Floats:
        """Return the expected targets; with classes, the margins by which they are chosen."""

    @abstractmethod
    def score_terms(self, z: Floats, y: Floats) -> dict[str, Floats]:
        """Return the loss's own scores by name, each as the terms of a mean over the rows."""


class PredictsMargins(Predictor):
    has_probabilities = False

    def predict(self, z: Floats) -> Floats:
        return z

    def score_terms(self, z: Floats, y: Floats) -> dict[str, Floats]:
        return {}


class BaseLoss(Predictor):
    """Margins and slopes are [rows], or [rows, classes]. They do not include the rows' weights."""

    name: ClassVar[str]
    flags: ClassVar[tuple[str, ...]] = ()  # the settings that it reads
    task: Task
    label_range: LabelRange | None  # None takes any number
    smoothness: float  # times `curvature_factors`, it bounds the second derivative
    bounded_slope: bool
    reaches_least: bool  # whether a finite margin gives a row its least loss
    has_conjugate = True

    def __init__(self, settings: ModelSettings) -> None:
        self.settings = settings

    @abstractmethod
    def kernel(self, shard: Shard, outputs: int) -> Kernel:
        """Return the compiled loops over these rows."""

    @abstractmethod
    def curvature_factors(self, group: Group, shards: list[Shard]) -> list[Floats] | None:
        """Return a factor for each row, or None if `smoothness` holds for all."""

    @abstractmethod
    def hessian(
        self, shard: Shard, z: Floats, slopes: Floats, slots: Ints, damping: float
    ) -> RowsHessian:
        """Of the rows' sum, on the weights at these places among the shard's features and outputs.
        Where the loss is flat, a Newton step needs it raised, and `damping` says how far."""

    @abstractmethod
    def conjugate(self, slopes: Floats, y: Floats) -> Floats:
        """Return each row's largest slope * z - loss(z, y), at slopes that the loss can have."""

    @abstractmethod
    def least(self, y: Floats) -> Floats:
        """Return each row's least possible loss."""

    @abstractmethod
    def balanced(self, group: Group, shards: list[Shard], slopes: list[Floats]) -> list[Floats]:
        """Move the weighted slopes so that they add up to 0, and each is one that it can have."""


class ScalarLoss(BaseLoss):
    """A loss of one margin. Its value and slope are in kernels/losses.h, under its name."""

    @property
    def parameter(self) -> float:
        """For the kernel."""
        return 0.0

    def kernel(self, shard: Shard, outputs: int) -> Kernel:
        if self.name not in KINDS:
            raise InputError(f"{type(self).__name__} lacks a kernel")
        return ShardKernel(shard.rows, shard.y, shard.weights, self.name, self.parameter)

    @abstractmethod
    def second_derivatives(self, z: Floats, y: Floats, slopes: Floats, damping: float) -> Floats:
        """Return each row's, raised towards a bound as `damping` goes from 0 to 1."""

    def hessian(
        self, shard: Shard, z: Floats, slopes: Floats, slots: Ints, damping: float
    ) -> RowsHessian:
        from dprr_mpi.problem.losses.bends import ScalarBends

        bends = self.second_derivatives(z, shard.y, slopes, min(damping, 1))
        return ScalarBends(shard, bends, slots)

    def slight_bend(self, damping: float) -> float:
        return 1e-3 * damping * self.smoothness

    def balanced(self, group: Group, shards: list[Shard], slopes: list[Floats]) -> list[Floats]:
        """The side that outweighs the other shrinks towards 0."""
        sides = [[some[some > 0].sum(), -some[some < 0].sum()] for some in slopes]
        up, down = group.sum(np.array(sides)).tolist()
        upward = down / up if up > down else 1
        downward = up / down if down > up else 1
        return [some * np.where(some > 0, upward, downward) for some in slopes]


class SmoothLoss(BaseLoss):
    """A loss whose `smoothness` holds for every label and margin."""

    def curvature_factors(self, group: Group, shards: list[Shard]) -> None:
        return None


def x_log_x(x: Floats) -> Floats:
    return np.asarray(x * np.log(np.where(x > 0, x, 1)))
