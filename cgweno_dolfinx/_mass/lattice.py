"""Recognizes a mesh whose dofs form a rectilinear lattice."""

from typing import NamedTuple

import numpy as np

from cgweno_dolfinx._runtime.parallel import maxima
from cgweno_dolfinx._space.discretization import Discretization


class Lattice(NamedTuple):
    """A grid's cell widths along each axis, its dofs along each, and the owned dofs' places."""

    widths: list[np.ndarray]
    shape: tuple[int, ...]
    places: np.ndarray


def find_lattice(grid: Discretization) -> Lattice | None:
    """The lattice of the dofs, if the mesh is a whole rectilinear grid in 2D or 3D."""
    geometry, comm = grid.geometry, grid.comm
    if grid.dim == 1 or geometry.is_simplex or not geometry.affine:
        return None
    corners = geometry.positions(geometry.vertices)
    lower, upper = corners.min(axis=1), corners.max(axis=1)
    off_axis = np.minimum(corners - lower[:, None], upper[:, None] - corners).max(axis=(1, 2))
    tilted, tolerance = maxima(
        comm, (off_axis > geometry.tolerance).any(), geometry.tolerance.max(initial=0)
    )
    if tilted:
        return None

    def distinct(values: np.ndarray) -> np.ndarray:
        values = np.unique(values)
        return values[np.diff(values, prepend=-np.inf) > tolerance]

    cuts = [
        distinct(np.concatenate(comm.allgather(distinct(corners[..., axis]))))
        for axis in range(grid.dim)
    ]
    if np.prod([len(c) - 1.0 for c in cuts]) != grid.neighbors.index_map.size_global:
        return None

    # Along an axis of a cell, the nodes lie at the Gauss-Lobatto points of its width.
    assert grid.nodal.line is not None
    between = (grid.nodal.line[1:] + grid.nodal.line[:-1]) / 2
    fractions = (geometry.positions(grid.element.points) - lower[:, None]) / (upper - lower)[
        :, None
    ]
    places, shape = np.zeros(grid.dofs.shape, dtype=np.int64), []
    for axis, cut in enumerate(cuts):
        first = np.searchsorted(cut, geometry.centers[:, axis]) - 1
        index = first[:, None] * grid.degree + np.searchsorted(between, fractions[..., axis])
        size = (len(cut) - 1) * grid.degree
        wraps = maxima(comm, _wraps(grid, axis, cut))[0]
        shape.append(size if wraps else size + 1)
        places = places * shape[-1] + index % shape[-1]
    place_of_dof = grid.vector()
    place_of_dof.array[grid.dofs, 0] = places
    place_of_dof.update_ghosts()
    inconsistent = maxima(comm, (place_of_dof.array[grid.dofs, 0] != places).any())[0]
    if inconsistent or np.prod(shape) != grid.space.dofmap.index_map.size_global:
        return None
    return Lattice([np.diff(c) for c in cuts], tuple(shape), place_of_dof.owned[:, 0].astype(int))


def _wraps(grid: Discretization, axis: int, cuts: np.ndarray) -> bool:
    """Whether a cell has a neighbour beyond the end of an axis."""
    centers = grid.geometry.centers[:, None, axis] + grid.neighbors.offsets[..., axis]
    return bool((centers > cuts[-1]).any())
