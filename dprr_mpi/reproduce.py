"""python -m dprr_mpi.reproduce: run the paper's experiments."""

import sys

from dprr_mpi.cli.errors import guarded
from dprr_mpi.cli.reproduce import command

if __name__ == "__main__":
    sys.exit(guarded(command, sys.argv[1:]))
