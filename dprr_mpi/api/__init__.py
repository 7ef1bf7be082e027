"""The Python API. Its public names are those of `dprr_mpi.__all__`."""
