"""Starts a run as its own process, as a user would."""

import os
import shlex
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from time import perf_counter

from dprr_mpi.common.errors import DprrError, InputError
from dprr_mpi.network import launcher


def find_launcher(given: str | None, advice: str = "name one with --launcher") -> list[str]:
    """Return the launcher's words, with {n} standing for the number of ranks."""
    if given is not None:
        return shlex.split(given) + ["-n", "{n}"] * ("{n}" not in given)
    if (found := launcher.find_launcher()) is None:
        library = launcher.describe_library()
        raise InputError(f"found no mpirun for {library}; {advice}")
    return [found, *["--oversubscribe"] * launcher.is_open_mpi(), "-n", "{n}"]


def refuse_launcher(who: str = "this command") -> None:
    if launcher.launched()[0] > 1:
        raise InputError(
            f"{who} starts MPI itself; run it without mpirun or srun. {launcher.OVERRIDE}"
        )


def launch(words: Sequence[str] | None, agents: int, flags: Sequence[str], out: Path) -> float:
    """Run on ranks, or in the simulator if `words` is None. Return the process's seconds."""
    flags = [*flags, "--out", os.fspath(out), "--overwrite", "--progress", "off"]
    start = perf_counter()
    if words is None:
        output_of([], agents, "simulate", ["--agents", str(agents), *flags])
    else:
        output_of(words, agents, "run", flags)
    return perf_counter() - start


def command_line(words: Sequence[str], ranks: int, name: str, flags: Sequence[str]) -> list[str]:
    """One of our commands behind a launcher's `words`."""
    start = [word.replace("{n}", str(ranks)) for word in words]
    return [*start, sys.executable, "-m", f"dprr_mpi.{name}", *flags]


def environment() -> dict[str, str]:
    # mpirun starts a Slurm step, which would wait for the cores that the shell's step holds.
    return dict(os.environ) | ({"SLURM_OVERLAP": "1"} if launcher.in_slurm_shell() else {})


def output_of(words: Sequence[str], ranks: int, name: str, flags: Sequence[str]) -> str:
    command = command_line(words, ranks, name, flags)
    try:
        done = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            env=environment(),
        )
    except OSError as error:
        raise InputError(f"cannot start {command[0]}: {error.strerror}") from None
    if done.returncode:
        ours = [line for line in done.stderr.splitlines() if line.startswith("error: ")]
        cause = ours[0].removeprefix("error: ") if ours else (done.stderr or done.stdout).strip()
        kind = InputError if done.returncode == InputError.status else DprrError
        raise kind(f"{cause}\n(status {done.returncode} from {shlex.join(command)})")
    return done.stdout
