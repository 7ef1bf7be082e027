"""Decentralised proximal gradient with random reshuffling, one agent per MPI rank."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dprr_mpi.common.errors import DivergenceError, DprrError, InputError, RankError, StallError

if TYPE_CHECKING:
    from dprr_mpi.api import train, train_simulated
    from dprr_mpi.checks import check_gradient, check_prox
    from dprr_mpi.methods.base import Method
    from dprr_mpi.minimizing import minimize, minimize_simulated
    from dprr_mpi.problem.losses import Loss
    from dprr_mpi.problem.penalties import Penalty
    from dprr_mpi.problem.terms import Terms
    from dprr_mpi.results.folder import load_result
    from dprr_mpi.results.result import Result
    from dprr_mpi.studies.race import run_race
    from dprr_mpi.training import Epoch

__version__ = "0.2.0"

__all__ = [
    "DivergenceError",
    "DprrError",
    "Epoch",
    "InputError",
    "Loss",
    "Method",
    "Penalty",
    "RankError",
    "Result",
    "StallError",
    "Terms",
    "check_gradient",
    "check_prox",
    "load_result",
    "minimize",
    "minimize_simulated",
    "run_race",
    "train",
    "train_simulated",
]

# Loaded on first use: the commands must limit BLAS threads before anything imports NumPy.
_HOMES = {
    "Epoch": "training",
    "Loss": "problem.losses",
    "Method": "methods.base",
    "Penalty": "problem.penalties",
    "Result": "results.result",
    "Terms": "problem.terms",
    "check_gradient": "checks",
    "check_prox": "checks",
    "load_result": "results.folder",
    "minimize": "minimizing",
    "minimize_simulated": "minimizing",
    "run_race": "studies.race",
    "train": "api",
    "train_simulated": "api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
