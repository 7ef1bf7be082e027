"""A penalty under a user's optimiser: the prox takes, on each entry, the steps that the loss got.

A pass keeps z, its start plus the optimiser's moves, and D, the sum of each entry's steps. The
module holds prox_{D phi}(z) throughout. So the pass stands still just where the mean gradient
balances the penalty, however long D is, and an entry is zero unless that mean exceeds lam.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch.optim import Optimizer

from dprr_mpi.common.arrays import Floats
from dprr_mpi.common.errors import InputError
from dprr_mpi.common.settings import NetworkSettings
from dprr_mpi.problem.penalties.base import BasePenalty
from dprr_mpi.torch import gains, layout
from dprr_mpi.torch.layout import Layout

TINY = 1e-30  # stands for a weight, or a sum of steps, that is zero


def _gains(optimiser: Optimizer) -> Iterator[tuple[torch.Tensor, int, gains.Gain]]:
    """Yield each parameter with the number of its group."""
    rule = gains.find_rule(optimiser)
    for number, group in enumerate(optimiser.param_groups):
        for parameter in group["params"]:
            yield parameter, number, rule(group, optimiser.state.get(parameter, {}))


def check(optimiser: Optimizer, places: Layout, penalty: BasePenalty) -> None:
    weights = set(places.weights)
    found = [(group, gain) for value, group, gain in _gains(optimiser) if value in weights]
    is_adaptive = any(gain.size is not None for _, gain in found)
    if not penalty.takes_steps and (is_adaptive or len({group for group, _ in found}) > 1):
        raise InputError(
            f"penalty: {type(optimiser).__name__} takes different steps on different entries, so "
            "the prox must too; set separable = True if it can, or use SGD with one group"
        )


def check_exchange(settings: NetworkSettings) -> None:
    """The agents divide by the mean of their weights, so it must stay positive."""
    is_accelerated = (settings.rounds or "").startswith("chebyshev")
    if settings.compress or is_accelerated:
        name = f"rounds={settings.rounds}" if is_accelerated else f"compress={settings.compress}"
        raise InputError(
            f"{name} does not work with both optimizer= and a penalty, for which the agents divide "
            "by what they exchange; drop one of the three"
        )


class ProximalPass:
    """Starts from the module's parameters. Call `follow` after each of the optimiser's steps."""

    def __init__(self, optimiser: Optimizer, places: Layout, penalty: BasePenalty) -> None:
        self._optimiser, self._places, self._penalty = optimiser, places, penalty
        self._before = self._parameters()
        self.z = self._before.copy()
        self.steps = np.full(places.trained, TINY)
        # Where gradients have been nearly zero, an adaptive step is huge, and the prox would wipe
        # out a weight at once. No size counts as less than the penalty's own slope.
        self._least_sizes = np.zeros(places.trained)
        if penalty.has_subgradient:
            weights = self.z[: places.penalised]
            slopes = penalty.subgradient(np.where(weights == 0, TINY, weights))
            self._least_sizes[: places.penalised] = np.abs(slopes)

    def _parameters(self) -> Floats:
        return layout.read(self._places.parameters, np.empty(self._places.trained))

    def follow(self) -> None:
        places, moves = self._places, self._parameters()
        moves -= self._before
        found = {parameter: gain for parameter, _, gain in _gains(self._optimiser)}
        start = 0
        for parameter in places.parameters:
            own = slice(start, start + parameter.numel())
            self._advance(own, moves[own], found[parameter])
            start = own.stop
        steps = self.steps[: places.penalised] if self._penalty.takes_steps else self.steps[0]
        layout.write(places.weights, self._penalty.prox(self.z[: places.penalised], steps))
        layout.read(places.parameters, self._before)

    def _advance(self, own: slice, moves: Floats, gain: gains.Gain) -> None:
        if gain.size is None:
            self.steps[own] += gain.rate
        else:
            sizes = gain.size.double().reshape(-1).numpy()
            inverse = 1 / np.maximum(sizes, self._least_sizes[own])
            self.steps[own] += gain.rate * inverse
            moves *= sizes * inverse  # the loss gets the same shorter step
        self.z[own] += moves
