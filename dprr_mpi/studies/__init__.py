"""Work that takes many runs: comparing MPI with the simulator, and the paper's experiments."""
