"""The random problems of benchmarks/verdicts.py. Each function solves one and judges it."""

from mpi4py import MPI  # noqa: F401  DOLFINx finds libmpi only after this.
