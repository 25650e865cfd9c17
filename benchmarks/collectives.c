/* Counts MPI's collective calls, for collectives.py. */
#include <mpi.h>

long collectives = 0;

#define COUNTED(name, parameters, arguments) \
  int MPI_##name parameters { return collectives++, PMPI_##name arguments; }

/* Each exists for int counts, and with the suffix _c for large ones. */
#define ALL(_c, Count)                                                                            \
  COUNTED(Allreduce##_c, (const void *a, void *b, Count n, MPI_Datatype t, MPI_Op o, MPI_Comm c), \
          (a, b, n, t, o, c))                                                                     \
  COUNTED(Reduce##_c,                                                                             \
          (const void *a, void *b, Count n, MPI_Datatype t, MPI_Op o, int r, MPI_Comm c),         \
          (a, b, n, t, o, r, c))                                                                  \
  COUNTED(Bcast##_c, (void *a, Count n, MPI_Datatype t, int r, MPI_Comm c), (a, n, t, r, c))      \
  COUNTED(Allgather##_c,                                                                          \
          (const void *a, Count n, MPI_Datatype s, void *b, Count m, MPI_Datatype t, MPI_Comm c), \
          (a, n, s, b, m, t, c))                                                                  \
  COUNTED(Alltoall##_c,                                                                           \
          (const void *a, Count n, MPI_Datatype s, void *b, Count m, MPI_Datatype t, MPI_Comm c), \
          (a, n, s, b, m, t, c))

ALL(, int)
ALL(_c, MPI_Count)
COUNTED(Barrier, (MPI_Comm c), (c))
