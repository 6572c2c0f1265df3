"""Lagrange candidates through barycentres: the second remark of the paper's section 5.

Each vertex of a cell gives a simplex: its corners are the centres of the cell and of its neighbours
across the facets that meet at the vertex. The candidate interpolates the solution at the degree-p
nodes of that simplex, each node taking its value from the cell of its nearest corner.
"""

import basix
import numpy as np

from cgweno_dolfinx._sensor.polynomials import monomials
from cgweno_dolfinx._space.discretization import Discretization

_THINNEST = 0.05  # a simplex with less volume than this share of its edges' product is left out


class BarycenterCandidates:
    """The matrices that take the cells' polynomials to the candidates.

    Attributes:
        present: (cells, vertices): whether a vertex has a candidate.
    """

    def __init__(self, grid: Discretization, exponents: np.ndarray) -> None:
        facets = basix.topology(grid.geometry.cell)[-2]
        vertices = range(len(grid.geometry.vertices))
        slots = np.array([[k for k, f in enumerate(facets) if v in f] for v in vertices])
        edges = grid.neighbors.offsets[:, slots] / grid.sizes[:, None, None, None]
        volumes = abs(np.linalg.det(edges))
        self.present = volumes > _THINNEST * np.linalg.norm(edges, axis=-1).prod(axis=-1)
        edges[~self.present] = np.eye(grid.dim)

        own = np.broadcast_to(np.arange(grid.count)[:, None, None], (*self.present.shape, 1))
        self._cells = np.concatenate([own, grid.neighbors.cells[:, slots]], axis=-1)
        corners = np.concatenate([np.zeros_like(edges[:, :, :1]), edges], axis=2)
        lattice = np.column_stack([grid.degree - exponents.sum(axis=1), exponents])
        nodes = lattice @ corners / grid.degree
        nearest = lattice == lattice.max(axis=1, keepdims=True)
        shares = nearest / nearest.sum(axis=1, keepdims=True)

        # (cells, vertices, nodes, corners, monomials), in units of the cell's size
        samples = (
            monomials(nodes[:, :, :, None] - corners[:, :, None], exponents) * shares[..., None]
        )
        units = grid.sizes[:, None] ** exponents.sum(axis=1)
        samples = samples * units[:, None, None, None]
        flat = samples.reshape(*samples.shape[:3], (grid.dim + 1) * len(exponents))
        self._matrices = (
            np.linalg.solve(monomials(nodes, exponents), flat) / units[:, None, :, None]
        )

    def __call__(self, coefficients: np.ndarray, cells: np.ndarray | slice) -> np.ndarray:
        """The candidates of some cells: (cells, vertices, monomials)."""
        data = coefficients[self._cells[cells]]
        data[..., 0] -= data[:, :, :1, 0].copy()  # a shared constant would only add round-off
        matrices = self._matrices[cells]
        return np.einsum(
            "cvij,cvj->cvi", matrices, data.reshape(*data.shape[:2], matrices.shape[-1])
        )
