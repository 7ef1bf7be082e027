"""The one way that agents reach each other: over MPI, or within a process."""
