"""Sums over ever wider rings of cells."""

import numpy as np

from cgweno_dolfinx._meshes.neighbors import cell_entities
from cgweno_dolfinx._simd.jit import Pinned, kernel
from cgweno_dolfinx._space.discretization import Discretization
from cgweno_dolfinx._space.vectors import Ghosted


class NeighborhoodSum:
    """A symmetric sum with positive weights, of pairs of numbers, over the cells nearby.

    It goes from box to box through their facets. Among simplices that would take many small hops,
    so there it goes from vertex to vertex. Both are called sites.
    """

    def __init__(self, grid: Discretization) -> None:
        self._by_vertices = grid.geometry.is_simplex
        if self._by_vertices:
            sites, index_map = cell_entities(grid.mesh, 0), grid.mesh.topology.index_map(0)
            self._sites = sites[: grid.count].astype(np.uint32)
            self._graph = _vertex_graph(self._sites, index_map.size_local + index_map.num_ghosts)
        else:
            own, index_map = np.arange(grid.count)[:, None], grid.neighbors.index_map
            self._sites = own.astype(np.uint32)
            columns = np.hstack([own, grid.neighbors.cells]).astype(np.uint32)
            starts = np.arange(grid.count + 1, dtype=np.uint32) * np.uint32(columns.shape[1])
            self._graph = starts, columns.ravel(), np.ones(columns.size, dtype=np.float32)
        self._fields = Ghosted(index_map, 2), Ghosted(index_map, 2)
        pairs = self._fields[0].array
        self._hop = Pinned(_hop, *self._graph, pairs, pairs)
        self._move = Pinned(_move, self._sites, pairs, pairs, True)

    def __call__(self, values: np.ndarray, radius: int, result: np.ndarray) -> None:
        """Set ``result`` to the sums within so many layers. Both arrays are (cells, 2)."""
        source, target = self._fields
        self._move(self._sites, values, source.array, True)
        for _ in range(radius - self._by_vertices):
            self._share(source)
            self._hop(*self._graph, source.array, target.array)
            source, target = target, source
        if self._by_vertices:
            self._share(source)
        self._move(self._sites, result, source.array, False)

    def _share(self, field: Ghosted) -> None:
        if self._by_vertices:
            field.add_to_owners()
        field.update_ghosts()


def _vertex_graph(corners: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """How many of this rank's cells each two vertices share, in compressed rows."""
    from scipy import sparse  # slow to import, and boxes never come here

    ones, starts = np.ones(corners.size, np.float32), np.arange(len(corners) + 1) * corners.shape[1]
    incidence = sparse.csr_array((ones, corners.ravel(), starts), (len(corners), count))
    shared = incidence.T.tocsr() @ incidence
    return shared.indptr.astype(np.uint32), shared.indices.astype(np.uint32), shared.data


@kernel
def _move(sites: np.ndarray, cells: np.ndarray, field: np.ndarray, to_sites: bool) -> None:
    """Set the sites to the sums of their cells, or the cells to the sums of their sites."""
    for site in range(len(field) if to_sites else 0):
        field[site, 0] = field[site, 1] = 0.0
    for cell in range(len(sites)):
        first, second = (cells[cell, 0], cells[cell, 1]) if to_sites else (0.0, 0.0)
        for k in range(sites.shape[1]):
            site = sites[cell, k]
            if to_sites:
                field[site, 0], field[site, 1] = field[site, 0] + first, field[site, 1] + second
            else:
                first, second = first + field[site, 0], second + field[site, 1]
        if not to_sites:
            cells[cell, 0], cells[cell, 1] = first, second


@kernel
def _hop(
    starts: np.ndarray,
    columns: np.ndarray,
    weights: np.ndarray,
    source: np.ndarray,
    target: np.ndarray,
) -> None:
    for row in range(len(starts) - 1):
        first = second = 0.0
        for k in range(starts[row], starts[row + 1]):
            first += weights[k] * source[columns[k], 0]
            second += weights[k] * source[columns[k], 1]
        target[row, 0], target[row, 1] = first, second
