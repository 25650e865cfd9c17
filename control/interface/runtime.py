"""The conditions under which numerical work runs."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from threadpoolctl import threadpool_limits

from ..errors import abort_if_alone
from ..linear.matrices import Resources


@contextmanager
def numerical_work(comm: MPI.Comm) -> Iterator[Resources]:
    """Owns the PETSc objects of one call, and frees them collectively at its end."""
    with Resources() as resources:
        resources.callback(PETSc.garbage_cleanup, comm)
        # Overflow at a trial point is expected, and is dealt with by a shorter step.
        resources.enter_context(np.errstate(over="ignore", invalid="ignore", divide="ignore"))
        if not {"OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"} & os.environ.keys():
            # Idle BLAS threads spin on the cores that the other ranks need.
            resources.enter_context(threadpool_limits(1, user_api="blas"))
        with abort_if_alone(comm):
            yield resources
