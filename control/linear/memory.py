"""How much memory is left: on the machine, and of a problem's budget."""

import math
import os
import re
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

BASIS_SHARE = 0.25  # of memory_budget, for each of the solvers' bases
CGROUP = Path("/sys/fs/cgroup")


@dataclass
class Budget:
    """The bytes on a rank for what grows with the time steps. All ranks make the same claims."""

    left: float = math.inf

    def claim(self, count: int, size: float) -> int:
        """Room for so many objects of this size. Returns for how many there was."""
        granted = int(min(count, self.left / size)) if size else count
        self.left -= granted * size
        return granted


def free_megabytes(comm: MPI.Comm) -> int:
    """For each rank, on the fullest node."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    share = free_bytes() / node.size
    node.Free()
    return max(int(comm.allreduce(share, MPI.MIN) / 1e6), 1)


def free_bytes() -> float:
    """On this machine, within the limit of a container or a batch job."""
    free = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    if kilobytes := _number(Path("/proc/meminfo"), r"MemAvailable:\s*(\d+)"):
        free = 1024 * kilobytes
    own = CGROUP / _text(Path("/proc/self/cgroup")).rpartition("::/")[2].strip()
    for group in (own, *own.parents):
        if limit := _number(group / "memory.max", r"(\d+)"):
            free = min(free, limit - _number(group / "memory.stat", r"\banon (\d+)"))
    return free


def _number(file: Path, pattern: str) -> int:
    match = re.search(pattern, _text(file))
    return int(match[1]) if match else 0


def _text(file: Path) -> str:
    try:
        return file.read_text()
    except OSError:
        return ""
