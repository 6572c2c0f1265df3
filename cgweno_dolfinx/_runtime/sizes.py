"""Refusal of sizes that cannot work, before any memory is spent on them."""

import math

from mpi4py import MPI

from cgweno_dolfinx._runtime.memory import memory_limit

# Deliberately low estimates, so that nothing which could run is refused.
_BYTES_PER_CELL = 200
_BYTES_PER_DOF = 150
_DENSE_MATRICES = 40  # of (dofs of a cell)^2 entries, while Basix builds and tabulates an element
_LOCAL_INDICES = 2**31 - 1
# The p-th derivative of the p-th Legendre polynomial on (0, 1) is (2p)! / p!, then beyond 2^52.
SENSOR_DEGREE = 12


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
    memory, limit = memory_limit(comm)
    what = f"{cells:,} {cell} cells of degree {degree} on {comm.size} rank(s)"
    if needed > memory:
        raise ValueError(
            f"{what} need at least {_in_units(needed)} a rank, and {limit} allows it "
            f"{_in_units(memory)} of memory; use fewer cells, a lower degree or more memory"
        )
    if local_cells * cell_dofs > _LOCAL_INDICES:
        raise ValueError(f"{what} overflow the 32-bit indices of a rank; use more ranks")


def _in_units(size: int) -> str:
    return f"{size // 2**30:,} GiB" if size >= 10 * 2**30 else f"{size // 2**20:,} MiB"


def check_sensor_degree(degree: int) -> None:
    """Raise if round-off would swamp the sensor, which takes derivatives up to ``degree``."""
    if degree > SENSOR_DEGREE:
        raise ValueError(
            f"degree {degree} is too high for the WENO sensor: its highest derivatives would be "
            f"all round-off in double precision; use a degree of at most {SENSOR_DEGREE}"
        )
