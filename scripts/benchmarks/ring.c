/* ring WIDTH ROUNDS: prints the seconds that a round of averaging on a ring takes. */
#include <mpi.h>
#include <stdio.h>
#include <stdlib.h>

int main(int argc, char **argv) {
    int rank, size, width = atoi(argv[1]), rounds = atoi(argv[2]);
    MPI_Init(&argc, &argv);
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    MPI_Comm_size(MPI_COMM_WORLD, &size);
    int degree = size > 2 ? 2 : 1, peers[2] = {(rank + 1) % size, (rank + size - 1) % size};
    double *x = malloc(width * sizeof *x), *inbox = calloc(2 * width, sizeof *inbox);
    double weight = 1.0 / (degree + 1), start = 0;
    MPI_Request requests[4];
    MPI_Status statuses[4];
    for (int i = 0; i < width; i++) x[i] = rank + 1;

    for (int round = -rounds / 10; round < rounds; round++) {
        if (round == 0) MPI_Barrier(MPI_COMM_WORLD), start = MPI_Wtime();
        for (int k = 0; k < degree; k++)
            MPI_Irecv(inbox + k * width, width, MPI_DOUBLE, peers[k], 0, MPI_COMM_WORLD, requests + k);
        for (int k = 0; k < degree; k++)
            MPI_Isend(x, width, MPI_DOUBLE, peers[k], 0, MPI_COMM_WORLD, requests + degree + k);
        MPI_Waitall(2 * degree, requests, statuses);
        if (degree == 1)
            for (int i = 0; i < width; i++) x[i] = weight * (x[i] + inbox[i]);
        else
            for (int i = 0; i < width; i++) x[i] = weight * (x[i] + inbox[i] + inbox[width + i]);
    }
    MPI_Barrier(MPI_COMM_WORLD);
    if (rank == 0) printf("%g\n", (MPI_Wtime() - start) / rounds);
    return MPI_Finalize();
}
