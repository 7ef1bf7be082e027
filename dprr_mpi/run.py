"""mpirun -n 10 python -m dprr_mpi.run: one agent per rank."""

from dprr_mpi.cli.train import main, run

if __name__ == "__main__":
    main(run)
