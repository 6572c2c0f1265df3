"""Structured meshes of boxes, periodic along any of their axes."""

import itertools
import math
import numbers
from collections.abc import Sequence

from mpi4py import MPI

import dolfinx
import numpy as np

from cgweno_dolfinx._runtime import compat
from cgweno_dolfinx._runtime.parallel import share
from cgweno_dolfinx._runtime.sizes import check_size

_CELL_TYPES = {1: ("interval",), 2: ("quadrilateral", "triangle"), 3: ("hexahedron", "tetrahedron")}


def create_box(
    comm: MPI.Comm,
    lower: Sequence[float],
    upper: Sequence[float],
    cells: Sequence[int],
    *,
    cell_type: dolfinx.mesh.CellType | str | None = None,
    periodic: bool | Sequence[bool] = False,
) -> dolfinx.mesh.Mesh:
    """Create a uniform mesh of an interval, a rectangle or a box.

    Args:
        comm: The communicator to distribute the mesh over.
        lower: The lowest corner, with 1 to 3 coordinates.
        upper: The opposite corner.
        cells: The number of divisions along each axis. Each division holds 2 triangles or 6
            tetrahedra if those are asked for.
        cell_type: A ``CellType`` or its name. By default interval, quadrilateral or hexahedron.
        periodic: Whether opposite sides are joined: one value, or one for each axis.

    Returns:
        A mesh with ghost cells. Any function space on it is periodic.
    """
    start, end, counts, wraps = _checked_axes(lower, upper, cells, periodic)
    dim = len(counts)
    name = _CELL_TYPES[dim][0] if cell_type is None else getattr(cell_type, "name", cell_type)
    if name not in _CELL_TYPES[dim]:
        raise ValueError(f"cell_type {name!r} does not fit a {dim}D box; use {_CELL_TYPES[dim]}")
    pieces = _pieces(name, dim)
    total = math.prod(counts) * len(pieces)
    check_size(comm, name, total)

    def corners(indices: Sequence[int]) -> np.ndarray:
        division, piece = np.divmod(np.asarray(indices, dtype=np.int64), len(pieces))
        return np.stack(np.unravel_index(division, counts), axis=-1)[:, None] + pieces[piece]

    def position(lattice: np.ndarray) -> np.ndarray:
        fraction = lattice / np.array(counts)
        return np.where(fraction == 1, end, start + fraction * (end - start))

    shape = tuple(count + (not wrap) for count, wrap in zip(counts, wraps, strict=True))
    lattice = np.moveaxis(corners(share(comm, total)), -1, 0)
    topology = np.ravel_multi_index(tuple(lattice), shape, mode="wrap")
    vertices = np.asarray(share(comm, math.prod(shape)), dtype=np.int64)
    points = position(np.stack(np.unravel_index(vertices, shape), axis=-1))
    element = compat.coordinate_element(name)
    mesh = compat.create_mesh(comm, element, topology, points)
    if not any(wraps):
        return mesh
    nodes = position(corners(mesh.topology.original_cell_index))
    return compat.with_cell_geometry(mesh, element, nodes)


def _pieces(cell: str, dim: int) -> np.ndarray:
    """The cells that fill a unit cube, as lattice points: (cells, vertices, dim)."""
    if cell in ("triangle", "tetrahedron"):
        # Kuhn's split, one simplex for each order of the axes, matches across every side.
        steps = np.eye(dim + 1, dim, k=-1, dtype=np.int64).cumsum(axis=0)
        return np.array([steps[:, order] for order in itertools.permutations(range(dim))])
    return np.array([list(itertools.product((0, 1), repeat=dim))])[..., ::-1]


def _checked_axes(
    lower: Sequence[float],
    upper: Sequence[float],
    cells: Sequence[int],
    periodic: bool | Sequence[bool],
) -> tuple[np.ndarray, np.ndarray, list[int], list[bool]]:
    if not (np.shape(lower) == np.shape(upper) == np.shape(cells) in ((1,), (2,), (3,))):
        raise ValueError(
            "lower, upper and cells must be sequences of the same length, 1 to 3; "
            f"got {lower!r}, {upper!r} and {cells!r}"
        )
    wraps = np.asarray(periodic)
    if wraps.dtype.kind not in "bi" or wraps.shape not in ((), (len(cells),)):
        raise ValueError(f"periodic must be a bool, or {len(cells)} of them; got {periodic!r}")
    wraps = np.broadcast_to(wraps, len(cells)).astype(bool)
    start, end = np.array(lower, dtype=float), np.array(upper, dtype=float)
    for axis, count in enumerate(cells):
        if not -np.inf < start[axis] < end[axis] < np.inf:
            raise ValueError(
                f"axis {axis} runs from {start[axis]} to {end[axis]}; "
                "lower must be less than upper, and both finite"
            )
        if not (isinstance(count, numbers.Real) and float(count).is_integer() and count >= 1):
            raise ValueError(f"axis {axis} has {count!r} cells; use a positive whole number")
        if wraps[axis] and count < 3:
            raise ValueError(f"periodic axis {axis} has {count} cells; use at least 3")
    return start, end, [int(count) for count in cells], wraps.tolist()
