"""python -m dprr_mpi.simulate --agents 10: all agents in one process."""

from dprr_mpi.cli.train import main, simulate

if __name__ == "__main__":
    main(simulate)
