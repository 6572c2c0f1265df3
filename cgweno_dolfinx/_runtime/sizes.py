"""Refusal of sizes that cannot work, before any memory is spent on them."""

import math
import os
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from cgweno_dolfinx._runtime.parallel import maxima

# Deliberately low estimates, so that nothing which could run is refused.
_BYTES_PER_CELL = 200
_BYTES_PER_DOF = 150
_DENSE_MATRICES = 40  # of (dofs of a cell)^2 entries, while Basix builds and tabulates an element
_LOCAL_INDICES = 2**31 - 1
# The p-th derivative of the p-th Legendre polynomial on (0, 1) is (2p)! / p!, then beyond 2^52.
SENSOR_DEGREE = 12


def _memory() -> int:
    """Bytes of this machine, or of the container that the process runs in."""
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with suppress(OSError, ValueError):
        memory = min(memory, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return memory


def check_size(
    comm: MPI.Comm, cell: str, cells: int, degree: int = 1, width: int = 1, broken: bool = False
) -> None:
    """Raise on all ranks if ``cells`` cells in all, of this degree and ``width``, cannot fit."""
    dim = {"interval": 1, "triangle": 2, "quadrilateral": 2}.get(cell, 3)
    simplex = cell in ("triangle", "tetrahedron")
    cell_dofs = math.comb(degree + dim, dim) if simplex else (degree + 1) ** dim
    local_cells = -(-cells // comm.size)
    local_dofs = local_cells * degree**dim // (math.factorial(dim) if simplex else 1)
    local_dofs = local_cells * cell_dofs if broken else local_dofs
    needed = local_cells * _BYTES_PER_CELL + local_dofs * width * _BYTES_PER_DOF
    needed += _DENSE_MATRICES * 8 * cell_dofs**2
    memory = -maxima(comm, -_memory())[0]
    what = f"{cells:,} {cell} cells of degree {degree} on {comm.size} rank(s)"
    if needed > memory:
        raise ValueError(
            f"{what} need at least {needed // 2**30:,} GiB a rank, and the machine has "
            f"{memory / 2**30:.0f} GiB of memory; use fewer cells, a lower degree or more machines"
        )
    if local_cells * cell_dofs > _LOCAL_INDICES:
        raise ValueError(f"{what} overflow the 32-bit indices of a rank; use more ranks")


def check_sensor_degree(degree: int) -> None:
    """Raise if round-off would swamp the sensor, which takes derivatives up to ``degree``."""
    if degree > SENSOR_DEGREE:
        raise ValueError(
            f"degree {degree} is too high for the WENO sensor: its highest derivatives would be "
            f"all round-off in double precision; use a degree of at most {SENSOR_DEGREE}"
        )
