"""Finds what --resume goes on from."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np

from dprr_mpi.common.arrays import Floats
from dprr_mpi.common.errors import InputError
from dprr_mpi.common.group import from_each
from dprr_mpi.common.state import State
from dprr_mpi.job.assembly import Assembly
from dprr_mpi.job.resuming import same_run
from dprr_mpi.job.training import Training
from dprr_mpi.job.tuning.journal import Journal
from dprr_mpi.results import folder
from dprr_mpi.results.checkpoints import Checkpoints
from dprr_mpi.results.record import FINISHED, Record


class Saved(Protocol):
    """What an earlier part of the run has left."""

    def start(self, run: Assembly) -> Floats:
        """Return the local agents' iterates, on which the method is set up."""

    def hand_to(self, training: Training, out: Path | None, save: Callable[[], None]) -> None:
        """`out` is the result folder if this process writes to it. `save` writes a checkpoint."""


class _OwnStates(NamedTuple):
    """Each agent has its own checkpoint, so the run goes on to the same bits."""

    states: list[State]

    def start(self, run: Assembly) -> Floats:
        return np.array([state.arrays["method.x"] for state in self.states])

    def hand_to(self, training: Training, out: Path | None, save: Callable[[], None]) -> None:
        training.restore(self.states)


def take_over_searches(
    run: Assembly, earlier: Record, info: Record, journal: Journal, out: Path | None
) -> None:
    """For another number of agents only the finished searches hold, and a step that comes from a
    formula is worked out anew. `out` is the result folder if this process writes to it."""
    is_same_group = earlier["agents"] == run.network.size
    info["lam"] = earlier["lam"]
    if "path" in earlier:
        info["path"] = earlier["path"]
    if is_same_group or earlier["step"]:
        info["search"] |= earlier["search"]
    if is_same_group:
        info["step"] = info["step"] or earlier["step"]  # a checkpoint's comes first
    if earlier["lam"] is None:
        file = out and out / folder.UNFINISHED_PATH
        if file and not is_same_group:
            file.unlink(missing_ok=True)
        kept = folder.read_arrays(file) if file and file.exists() else {}
        journal.kept["path"] = run.network.from_leader(kept)


def find_saved(
    run: Assembly, checkpoints: Checkpoints, earlier: Record | None, info: Record
) -> Saved | None:
    """Return the local agents' newest states, or else what --regroup makes of the files. Note in
    `info` what follows from them. `earlier` is the run.json in the folder."""
    may_regroup = run.settings.job.regroup
    at_stake = bool(earlier and earlier["checkpointed"] and earlier["stopped"] not in FINISHED)
    states = checkpoints.newest(required=at_stake and not may_regroup) or []
    for numbers, _ in states:
        same_run.check_same_run(numbers["run"], info, checkpoints.folder)
    info["regrouped"] = list(earlier["regrouped"]) if earlier else []
    sizes = {numbers["run"]["agents"] for numbers, _ in states}
    if all(from_each(run.network, sizes == {info["agents"]})):
        info["step"] = states[0].numbers["step"]
        return _OwnStates(states)
    if earlier and may_regroup:
        from dprr_mpi.job.resuming import regroup

        regroup.check_same_rows(run, earlier, info)
        if salvage := regroup.salvage(run, checkpoints, earlier, info):
            info["regrouped"].append(regroup.describe(run, salvage, earlier, info))
            return salvage
        if at_stake:
            raise InputError(
                f"{checkpoints.folder}: no rank can read any checkpoint. To start again, pass "
                "--overwrite in place of --resume and --regroup"
            )
    checkpoints.keep_only()
    return None
