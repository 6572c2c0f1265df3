"""The outside state where none is imposed: the mean along a line into the boundary's cell.

The trace itself would let a polynomial feed on its own extension wherever a wave enters.
"""

import basix
import numpy as np
from dolfinx import fem

from cgweno_dolfinx._simd.jit import Pinned, kernel
from cgweno_dolfinx._space.discretization import Discretization
from cgweno_dolfinx._space.quadrature import gauss_rule
from cgweno_dolfinx._space.spaces import blocked
from cgweno_dolfinx._space.vectors import Ghosted


class Outflow:
    """Keeps the means of ``u`` in the Function ``means``, at the nodes of some facets."""

    def __init__(
        self, grid: Discretization, facets: np.ndarray, u: fem.Function, means: fem.Function
    ) -> None:
        self._u, self._means = Ghosted.of(u), Ghosted.of(means)
        self._lines, self._facets = _line_means(grid), facets[:, 1].astype(np.uint32)
        dofmap = u.function_space.dofmap
        self._sources = dofmap.list[facets[:, 0]].astype(np.uint32)
        self._targets = np.take_along_axis(self._sources, grid.facet_nodes[facets[:, 1]], axis=1)
        self._find, counts = Pinned(_find_means), Ghosted(dofmap.index_map)
        np.add.at(counts.array[:, 0], self._targets, 1.0)
        counts.add_to_owners()
        counts.update_ghosts()
        self._rows, self._shares = np.flatnonzero(counts.array), 1 / counts.array[self._targets, 0]

    def update(self) -> None:
        """Compute the means for the present values of ``u``."""
        means = self._means
        tables = self._lines, self._facets, self._sources, self._targets, self._shares
        self._find(*tables, self._rows, self._u.array, means.array)
        means.add_to_owners()
        means.update_ghosts()


def offsets_from_means(grid: Discretization, facets: np.ndarray) -> fem.Function:
    """The vector from the middle of each line to its node on some facets."""
    space = blocked(grid.dg_space, (grid.gdim,))
    offsets, middle = fem.Function(space), fem.Function(space)
    offsets.interpolate(lambda x: x[: grid.gdim])
    Outflow(grid, facets, offsets, middle).update()
    offsets.x.array[:] -= middle.x.array
    return offsets


def _line_means(grid: Discretization) -> np.ndarray:
    """(facets, their nodes, dofs of a cell). A line ends on the opposite facet, or vertex."""
    geometry, starts = grid.geometry, grid.element.points[grid.facet_nodes]
    if geometry.is_simplex:
        ways = geometry.vertices[:, None] - starts
    else:
        ways = 2 * (geometry.midpoint - starts.mean(axis=1, keepdims=True))
    rule = gauss_rule(basix.CellType.interval, grid.degree)
    points = starts[:, :, None] + rule.points * ways[:, :, None]
    values = grid.basis(points.reshape(-1, grid.dim))[0].reshape(*points.shape[:3], -1)
    means = rule.weights @ values
    return np.where(abs(means) > 1e-13, means, 0.0)


@kernel
def _find_means(
    lines: np.ndarray,
    facets: np.ndarray,
    sources: np.ndarray,
    targets: np.ndarray,
    shares: np.ndarray,
    rows: np.ndarray,
    u: np.ndarray,
    means: np.ndarray,
) -> None:
    for row in rows:
        for k in range(u.shape[1]):
            means[row, k] = 0.0
    for facet in range(len(facets)):
        for i in range(targets.shape[1]):
            for j in range(sources.shape[1]):
                weight = lines[facets[facet], i, j] * shares[facet, i]
                for k in range(u.shape[1] if weight else 0):
                    means[targets[facet, i], k] += weight * u[sources[facet, j], k]
