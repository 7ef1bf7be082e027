"""mpirun -n 10 python -m dprr_mpi.run: one agent per rank."""

import sys

from dprr_mpi.cli.train import run

if __name__ == "__main__":
    sys.exit(run(sys.argv[1:]))
