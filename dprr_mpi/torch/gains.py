"""How far each of PyTorch's optimisers moves an entry for a unit of steady gradient.

That is rate / size, where an adaptive optimiser's `size` is its measure of the entry's gradients.
"""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import optim

from dprr_mpi.common.errors import InputError


class Gain(NamedTuple):
    rate: float
    size: torch.Tensor | None = None


Rule = Callable[[dict[str, Any], dict[str, Any]], Gain]  # from a group, and a parameter's state

_UNSEEN = torch.zeros(())  # stands for the moments of a parameter that has had no gradient yet


def _sgd(group: dict[str, Any], state: dict[str, Any]) -> Gain:
    momentum = group["momentum"]
    steady = (1 - group["dampening"]) / (1 - momentum) if momentum else 1.0
    return Gain(float(group["lr"]) * steady)


def _adam(group: dict[str, Any], state: dict[str, Any]) -> Gain:
    squares = state.get("max_exp_avg_sq" if group.get("amsgrad") else "exp_avg_sq", _UNSEEN)
    correction = 1 - float(group["betas"][1]) ** float(state.get("step", 1))
    return Gain(float(group["lr"]), (squares / correction).sqrt_().add_(group["eps"]))


def _adamax(group: dict[str, Any], state: dict[str, Any]) -> Gain:
    return Gain(float(group["lr"]), state.get("exp_inf", _UNSEEN + group["eps"]))


def _rmsprop(group: dict[str, Any], state: dict[str, Any]) -> Gain:
    spread = state.get("square_avg", _UNSEEN) - state.get("grad_avg", _UNSEEN) ** 2
    return Gain(float(group["lr"]) / (1 - group["momentum"]), spread.sqrt() + group["eps"])


def _adagrad(group: dict[str, Any], state: dict[str, Any]) -> Gain:
    decay = 1 + max(float(state["step"]) - 1, 0) * group["lr_decay"]
    return Gain(float(group["lr"]) / decay, state["sum"].sqrt() + group["eps"])


_RULES: dict[type[optim.Optimizer], Rule] = {
    optim.SGD: _sgd,
    optim.Adam: _adam,
    optim.AdamW: _adam,
    optim.NAdam: _adam,
    optim.Adamax: _adamax,
    optim.RMSprop: _rmsprop,
    optim.Adagrad: _adagrad,
}


def find_rule(optimiser: optim.Optimizer) -> Rule:
    """A subclass has its base's rule, unless it has a step of its own."""
    step = inspect.unwrap(type(optimiser).step)
    for kind, rule in _RULES.items():
        if step is inspect.unwrap(kind.step):
            return rule
    raise InputError(
        f"optimizer: a penalty needs the step that {type(optimiser).__name__} takes on each entry, "
        f"which is not known; use one of {', '.join(kind.__name__ for kind in _RULES)}"
    )
