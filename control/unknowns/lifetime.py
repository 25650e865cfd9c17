"""Keeps a mesh from being freed while an exception propagates.

mpi4py attaches a Python callback to a communicator, which deadlocks if DOLFINx frees that
communicator at such a moment. A typo as in `solve(new_problem(), tols=1)` would hang the program.
"""

import weakref

from dolfinx.mesh import Mesh

_watched: weakref.WeakSet[Mesh] = weakref.WeakSet()
_dropped: list[object] = []


def delay_freeing(mesh: Mesh) -> None:
    """Once the mesh is dropped, its communicator lives until the next call of this function."""
    _dropped.clear()
    if mesh not in _watched:
        _watched.add(mesh)
        weakref.finalize(mesh, _dropped.append, mesh._cpp_object)
