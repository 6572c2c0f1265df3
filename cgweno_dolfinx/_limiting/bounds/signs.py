"""Takes from a projected rate the ripples that have the wrong sign.

At a wall, or where the velocity jumps, the flux drains or fills a facet. The inverse of a full mass
matrix turns that into rates of both signs. Means over the cells at a vertex keep the true one.
"""

import basix
import numpy as np

from cgweno_dolfinx._meshes.neighbors import cell_entities
from cgweno_dolfinx._space.discretization import Discretization
from cgweno_dolfinx._space.measure import Measure
from cgweno_dolfinx._space.vectors import Ghosted


class SignFilter:
    """Lets a nodal rate have a sign only as far as the means at the vertices around have it."""

    def __init__(self, grid: Discretization, measures: list[Measure], width: int) -> None:
        from scipy import sparse  # slow to import, and lumped boxes never come here

        self._measures, self._means = measures, Ghosted(grid.mesh.topology.index_map(0), width)
        # The projection of a facet's rate peaks at less than this many times its mean.
        self._peak = (grid.degree + 1) * (grid.degree + grid.dim)
        linear = basix.create_element(basix.ElementFamily.P, grid.element.cell_type, 1)
        dofs, places = np.unique(grid.dofs, return_index=True)
        count = grid.space.dofmap.index_map.size_local
        cells, nodes = np.divmod(places[dofs < count], grid.element.dim)
        hats = linear.tabulate(0, grid.element.points)[0, nodes, :, 0].clip(0)
        corners, starts = cell_entities(grid.mesh, 0)[cells], np.arange(count + 1) * linear.dim
        shape = count, len(self._means.array)
        self._hats = sparse.csr_array((hats.ravel(), corners.ravel(), starts), shape)
        grid.changes.subscribe(self._find_scales, to=measures)

    def _find_scales(self) -> None:
        masses = np.hstack([measure.integrals().owned for measure in self._measures])
        self._scales = self._peak / np.maximum(self._sums(masses), 1e-300)

    def limits(self, load: Ghosted) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest rate of the owned dofs, from the mass matrix's right side."""
        means = self._sums(load.owned) * self._scales
        return self._hats @ np.minimum(means, 0), self._hats @ np.maximum(means, 0)

    def _sums(self, integrals: np.ndarray) -> np.ndarray:
        """Turn integrals against the basis into those against each vertex's hat function."""
        self._means.array[:] = self._hats.T @ integrals
        self._means.add_to_owners()
        self._means.update_ghosts()
        return self._means.array
