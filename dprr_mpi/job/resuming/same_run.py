"""Decides whether a run in --out may be continued."""

from typing import Any

from dprr_mpi.common.errors import InputError
from dprr_mpi.common.settings import JobSettings, differences

# Data counts by its checksum, so files may move. The others do not alter any epoch's iterates.
_FREE = {
    "data",
    "test_data",
    "max_features",
    "epochs",
    "tol",
    "gap",
    "polish",
    *vars(JobSettings()),
}
_CHECKSUMS = {"schedule": "the schedule", "data": "the training data", "test_data": "the test data"}


def identity(info: dict[str, Any]) -> dict[str, Any]:
    """The part of run.json that a checkpoint carries too."""
    return {name: info[name] for name in ("flags", "agents", "checksums")}


def changes(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    """Describe the flags that give the new run other iterates than the old one, or else the data.
    Checksums are of shards, so they only count between runs with as many agents."""
    found = differences(old["flags"], {k: v for k, v in new["flags"].items() if k not in _FREE})
    if found or old["agents"] != new["agents"]:
        return found
    return [
        f"{name} has changed"
        for key, name in _CHECKSUMS.items()
        if old["checksums"][key] != new["checksums"][key]
    ]


def other_group(old: dict[str, Any], new: dict[str, Any]) -> str | None:
    if old["agents"] == new["agents"]:
        return None
    return f"there are {new['agents']} agents, not {old['agents']}"


def check_same_run(old: dict[str, Any], new: dict[str, Any], where: object) -> None:
    found = changes(old, new)
    if new["flags"]["epochs"] < old["flags"]["epochs"]:
        found.append(f"--epochs is {new['flags']['epochs']}, below {old['flags']['epochs']}")
    if new["flags"]["link"] not in (None, link := old["flags"].get("link")):
        found.append(f"--link is {new['flags']['link']}, not {link or 'unset'}")
    if (change := other_group(old, new)) and not new["flags"]["regroup"]:
        found.append(f"{change} (--regroup allows that)")
    if found:
        raise InputError(f"cannot resume the run in {where}: {'; '.join(found)}")


def is_complete(old: dict[str, Any], new: dict[str, Any]) -> bool:
    """Whether the earlier run has done all that the new flags ask."""
    flags = new["flags"]
    if not old["has_result"]:
        return False
    if old["stopped"] == "tol":
        return flags["tol"] is not None and bool(old["final"]["residual"] < flags["tol"])
    if old["stopped"] == "gap":
        return flags["gap"] is not None and bool(old["final"]["duality_gap"] <= flags["gap"])
    same_length = bool(flags["epochs"] == old["flags"]["epochs"])
    return same_length and old["stopped"] in ("epochs", "callback")
