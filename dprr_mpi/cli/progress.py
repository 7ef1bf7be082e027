"""A bar for a person at a terminal, and plain lines for a batch log."""

import os
import sys
from contextlib import suppress
from pathlib import Path
from time import monotonic

from dprr_mpi.network.launcher import launcher_pid

BAR_WIDTH = 20


def person_is_watching() -> bool:
    """A rank's own output says little: MPICH gives it a pipe and Open MPI a terminal, wherever
    the launcher's output goes. So look at the launcher's, where it is among our ancestors."""
    with suppress(OSError):
        if pid := launcher_pid():
            return str(Path(f"/proc/{pid}/fd/1").readlink()).startswith(("/dev/pts", "/dev/tty"))
    return sys.stdout.isatty() and "OMPI_COMM_WORLD_RANK" not in os.environ


def say(text: str, end: str = "\n") -> None:
    # A closed terminal or pipe must not cost the run.
    try:
        print(text, end=end, flush=True)
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


class Progress:
    def __init__(self, style: str, first: int, last: int) -> None:
        if style == "auto":
            style = "bar" if os.environ.get("TERM") != "dumb" and person_is_watching() else "lines"
        self._style, self._first, self._last = style, first, last
        self._start = self._shown = monotonic()
        self._drawn = 0  # characters of the bar on the screen

    def update(self, epoch: int, detail: str) -> None:
        now, done = monotonic(), epoch - self._first
        if self._style == "lines":
            due = epoch % max(1, self._last // 10) == 0 or now - self._shown > 30
        else:
            due = self._style == "bar" and now - self._shown > 0.1
        if not due or not done:
            return
        self._shown = now
        left = (now - self._start) / done * (self._last - epoch)
        text = f"epoch {epoch:>{len(str(self._last))}}/{self._last}{detail}"
        if self._style == "lines":
            say(f"{text}  {now - self._start:.1f} s")
            return
        filled = BAR_WIDTH * epoch // self._last
        line = f"[{'#' * filled:<{BAR_WIDTH}}] {text}  {left:.0f} s left"[:79]
        say("\r" + line.ljust(self._drawn), end="")
        self._drawn = len(line)

    def clear(self) -> None:
        if self._drawn:
            say("\r" + " " * self._drawn + "\r", end="")
        self._drawn = 0
