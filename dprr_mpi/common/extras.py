"""Libraries that only an extra installs."""

from importlib import import_module
from typing import Any

from dprr_mpi.common.errors import InputError


def require(module: str, what: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        package = module.replace("_", "-")
        raise InputError(
            f"{what} needs {package}: `pip install {package}`, or this package's `{extra}` extra"
        ) from None
