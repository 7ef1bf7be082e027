"""Losses of the margin z = a . x and the target y. The built-in ones are compiled."""

from typing import NamedTuple, Protocol

import numpy as np

from dprr_mpi.common.arrays import Floats
from dprr_mpi.common.errors import InputError
from dprr_mpi.common.settings import ModelSettings


class Loss(Protocol):
    """A convex loss in plain Python, called once per row with two floats.

    Set `classification = True` to be given two classes as y = -1 and y = +1.
    """

    @property
    def smoothness(self) -> float:
        """An upper bound on the second derivative in z."""

    def value(self, z: float, y: float) -> float:
        """The loss of a row with the margin z and the target y."""

    def derivative(self, z: float, y: float) -> float:
        """The derivative in z."""


class CompiledLoss(NamedTuple):
    """Its value and derivative are in kernels/losses.h, under `kind`."""

    kind: str
    smoothness: float
    classification: bool
    delta: float = 0.0

    @property
    def bounded_slope(self) -> bool:
        return self.kind in ("logistic", "huber", "softmax")


def make_loss(name: str, settings: ModelSettings) -> CompiledLoss:
    losses = (
        CompiledLoss("logistic", 0.25, True),  # log(1 + exp(-y z))
        CompiledLoss("squared", 1.0, False),  # (z - y)^2 / 2
        CompiledLoss("squared-hinge", 2.0, True),  # max(0, 1 - y z)^2
        CompiledLoss("huber", 1.0, False, settings.huber_delta),  # squared, linear beyond delta
        CompiledLoss("softmax", 0.5, True),  # log sum_k exp(z_k) - z_y
        CompiledLoss("poisson", 2.0, False),  # exp(z) - y z; see `poisson_curvature`
    )
    for loss in losses:
        if loss.kind == name:
            return loss
    names = " ".join(loss.kind for loss in losses)
    raise InputError(f"--loss {name}: expected one of: {names}")


def poisson_curvature(y: Floats, mean: float) -> Floats:
    """Poisson's curvature exp(z) has no bound. On the way from z = 0 to a fit, it stays near the
    largest of 1, the mean count and the row's own, so its smoothness is a multiple of that."""
    return np.maximum(y, max(mean, 1.0))


def second_derivatives(
    loss: Loss | CompiledLoss, z: Floats, y: Floats, slopes: Floats, damping: float
) -> Floats:
    """Each row's, raised by a share of a bound. A Newton step needs that where the loss is flat."""
    slight = 1e-3 * damping * loss.smoothness
    if not isinstance(loss, CompiledLoss):
        steps = 1e-6 * np.maximum(np.abs(z), 1)
        ahead = [
            loss.derivative(*row) for row in zip((z + steps).tolist(), y.tolist(), strict=True)
        ]
        return np.asarray(np.clip((ahead - slopes) / steps, 0, loss.smoothness) + slight)
    match loss.kind:
        case "logistic":
            return np.asarray(np.abs(slopes) * np.maximum(1 - np.abs(slopes), 0) + slight)
        case "poisson":
            return np.asarray(np.maximum(slopes + y, 0) + slight * y)
        case "squared-hinge":
            return np.where(slopes == 0, slight, 2.0)
        case "huber":
            # Beyond delta, the bound is the parabola that touches the loss there and is least at y.
            errors = np.maximum(np.abs(z - y), loss.delta)
            return np.where(errors > loss.delta, damping * loss.delta / errors, 1.0)
    return np.ones(len(z))
