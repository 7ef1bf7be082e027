"""Starts and ends MPI for the command line."""

import faulthandler
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

from dprr_mpi.common.errors import InputError
from dprr_mpi.network.launcher import (
    check_launcher,
    is_open_mpi,
    launcher_pid,
    leave_slurm_step,
    load_mpi,
)

if TYPE_CHECKING:
    from dprr_mpi.network.mpi import MpiNetwork


@contextmanager
def watchdog(seconds: float) -> Iterator[None]:
    """End the process if a blocking MPI call outlasts `seconds` (0: never)."""
    if seconds:
        faulthandler.dump_traceback_later(min(seconds, 1e8), exit=True)
    yield
    faulthandler.cancel_dump_traceback_later()


def start(stall_timeout: float) -> "MpiNetwork":
    leave_slurm_step()
    mpi = load_mpi()
    check_launcher(None)
    from dprr_mpi.network.mpi import MpiNetwork

    # A short --stall-timeout is meant for rounds; starting many ranks takes longer.
    patience = stall_timeout and max(stall_timeout, 120)
    with watchdog(patience):
        mpi.Init_thread(mpi.THREAD_FUNNELED)  # the default level would take a lock in every call
    try:
        check_launcher(mpi.COMM_WORLD.Get_size())
    except InputError:
        finish()
        raise
    return MpiNetwork(mpi.COMM_WORLD, stall_timeout, patience)


def finish() -> None:
    with watchdog(60):
        load_mpi().Finalize()


def abort(status: int) -> NoReturn:
    """End all ranks, including those that do not answer."""
    sys.stderr.flush()
    if is_open_mpi() and (pid := launcher_pid()):
        _start_reaper(pid)
    time.sleep(0.2)  # the launcher must pass our message on before it kills everything
    with watchdog(10):
        load_mpi().COMM_WORLD.Abort(status)
    os._exit(status)


def _start_reaper(pid: int) -> None:
    from subprocess import DEVNULL, Popen

    with suppress(OSError, AttributeError):  # no pidfd on this system
        launcher = os.pidfd_open(pid)
        command = [sys.executable, "-I", str(Path(__file__).with_name("reaper.py")), str(launcher)]
        Popen(
            command,
            stdin=DEVNULL,
            stdout=DEVNULL,
            stderr=DEVNULL,
            pass_fds=[launcher],
            start_new_session=True,
        )
