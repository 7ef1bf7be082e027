"""python -m dprr_mpi.simulate --agents 10: all agents in one process."""

import sys

from dprr_mpi.cli.train import simulate

if __name__ == "__main__":
    sys.exit(simulate(sys.argv[1:]))
