"""reaper.py PIDFD: ends this job's launcher if it outlives an abort.

Open MPI's mpirun waits for a daemon behind a cut link until TCP gives up, many minutes later. A
pidfd names that one process, even if its number is reused.
"""

import select
import signal
import sys
from contextlib import suppress

PATIENCE = 8  # seconds

if __name__ == "__main__":
    launcher = int(sys.argv[1])
    if not select.select([launcher], [], [], PATIENCE)[0]:
        with suppress(ProcessLookupError):
            # On SIGTERM in this state it crashes, and its stack trace buries our message.
            signal.pidfd_send_signal(launcher, signal.SIGKILL)
