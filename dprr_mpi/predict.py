"""python -m dprr_mpi.predict: apply a trained model."""

import sys

from dprr_mpi.cli.errors import guarded
from dprr_mpi.cli.predict import command

if __name__ == "__main__":
    sys.exit(guarded(command, sys.argv[1:]))
