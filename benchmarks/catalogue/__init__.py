"""The models of benchmarks/models.py. Each function builds one problem, at its start."""

from mpi4py import MPI  # noqa: F401  DOLFINx finds libmpi only after this.
