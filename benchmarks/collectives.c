/* Counts MPI's collective calls, for collectives.py. */
#include <mpi.h>

long collectives = 0;

#define COUNTED(name, parameters, arguments) \
  int MPI_##name parameters { return collectives++, PMPI_##name arguments; }

COUNTED(Allreduce, (const void *a, void *b, int n, MPI_Datatype t, MPI_Op o, MPI_Comm c),
        (a, b, n, t, o, c))
COUNTED(Reduce, (const void *a, void *b, int n, MPI_Datatype t, MPI_Op o, int r, MPI_Comm c),
        (a, b, n, t, o, r, c))
COUNTED(Bcast, (void *a, int n, MPI_Datatype t, int r, MPI_Comm c), (a, n, t, r, c))
COUNTED(Barrier, (MPI_Comm c), (c))
COUNTED(Allgather, (const void *a, int n, MPI_Datatype s, void *b, int m, MPI_Datatype t, MPI_Comm c),
        (a, n, s, b, m, t, c))
COUNTED(Alltoall, (const void *a, int n, MPI_Datatype s, void *b, int m, MPI_Datatype t, MPI_Comm c),
        (a, n, s, b, m, t, c))
