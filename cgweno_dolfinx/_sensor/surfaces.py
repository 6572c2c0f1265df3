"""Extends polynomials between the cells of a surface, each of which has its own tangent plane."""

import numpy as np

from cgweno_dolfinx._meshes.neighbors import Neighbors
from cgweno_dolfinx._sensor.polynomials import monomials
from cgweno_dolfinx._space.discretization import Discretization
from cgweno_dolfinx._space.vectors import Ghosted


def extensions(grid: Discretization, neighbors: Neighbors, exponents: np.ndarray) -> np.ndarray:
    """From a neighbour's coefficients to a cell's: (cells, slots, monomials, monomials).

    The neighbour's polynomial is taken as constant along its normal, and interpolated in the plane
    of the cell.
    """
    tangents = grid.geometry.tangents()
    frames = Ghosted(neighbors.index_map, grid.gdim * grid.dim)
    frames.owned[:] = tangents.reshape(frames.owned.shape)
    frames.update_ghosts()
    theirs = frames.array.reshape(-1, grid.gdim, grid.dim)[neighbors.cells]

    nodes, sizes = exponents / grid.degree, grid.sizes[:, None, None, None]
    in_space = (nodes @ tangents.transpose(0, 2, 1))[:, None] - neighbors.offsets[
        :, :, None
    ] / sizes
    matrices = np.linalg.inv(monomials(nodes, exponents)) @ monomials(in_space @ theirs, exponents)
    matrices[..., 1:, 0] = 0  # exactly: a constant stays one
    orders = exponents.sum(axis=1)
    return matrices * sizes ** (orders - orders[:, None])
