"""Closes the small jumps between DG cells beside a front.

Their polynomials are too steep there, and make a saw with the jumps between them. Like ripples,
that lies within the bounds. A jump that is a large part of the front is left as it is.
"""

from typing import NamedTuple

import numpy as np

from cgweno_dolfinx._simd.jit import kernel
from cgweno_dolfinx._space.discretization import Discretization
from cgweno_dolfinx._space.interior_facets import InteriorFacets
from cgweno_dolfinx._space.vectors import Ghosted
from cgweno_dolfinx._stepping.shares import Shares

_GREATEST_JUMP = 0.1  # of the front's height; the closing fades out up to twice that


class _Tables(NamedTuple):
    """The rows of ``dofs`` and ``across`` are those of the solver's own space."""

    dofs: np.ndarray
    facet_nodes: np.ndarray
    across: np.ndarray
    neighbors: np.ndarray


class Jumps:
    """Changes the values of ``shares``. It conserves mass, and makes no new extrema."""

    def __init__(self, grid: Discretization, joints: InteriorFacets, shares: Shares) -> None:
        self._tables = _Tables(grid.dofs, grid.facet_nodes, joints.across, grid.neighbors.cells)
        self._fronts, self._nodes = Ghosted(grid.neighbors.index_map, 2), grid.vector(2)
        self._shares, self._part = shares, 1 / grid.dim  # a node lies on so many facets

    def __call__(self, fronts: np.ndarray, low: float, high: float) -> None:
        """``fronts`` is as for ``Ripples``. The values lie within the bounds, and stay so."""
        shares, nodes = self._shares, self._nodes
        (own := self._fronts.owned)[:] = fronts
        _copy(own, shares.dofs, shares.u, shares.masses, self._tables.dofs, nodes.array)
        for vector in self._fronts, nodes:
            vector.update_ghosts()
        _close(
            self._tables, self._fronts.array, nodes.array, self._part, shares.dofs, shares.change
        )
        shares.apply(low, high)


@kernel
def _copy(
    fronts: np.ndarray,
    sources: np.ndarray,
    u: np.ndarray,
    masses: np.ndarray,
    targets: np.ndarray,
    nodes: np.ndarray,
) -> None:
    """The values and the masses of the rough cells."""
    for cell in range(len(sources)):
        for i in range(sources.shape[1] if fronts[cell, 1] > 0 else 0):
            source, target = sources[cell, i], targets[cell, i]
            nodes[target, 0], nodes[target, 1] = u[source], masses[source]


@kernel
def _close(
    tables: _Tables,
    fronts: np.ndarray,
    nodes: np.ndarray,
    part: float,
    dofs: np.ndarray,
    change: np.ndarray,
) -> None:
    for cell in range(len(dofs)):
        for facet in range(len(tables.facet_nodes) if fronts[cell, 1] > 0 else 0):
            other = tables.neighbors[cell, facet]
            greatest = _GREATEST_JUMP * max(fronts[cell, 0], fronts[other, 0])
            strength = part * min(fronts[cell, 1], fronts[other, 1])
            for k in range(tables.facet_nodes.shape[1] if strength > 0 else 0):
                node = tables.facet_nodes[facet, k]
                i, j = tables.dofs[cell, node], tables.across[cell, facet, k]
                jump, own, theirs = nodes[j, 0] - nodes[i, 0], nodes[i, 1], nodes[j, 1]
                is_small = min(max(2 - abs(jump) / greatest, 0.0), 1.0)
                if min(own, theirs) >= 0:
                    share = theirs / (own + theirs) if own + theirs > 0 else 0.5
                    change[dofs[cell, node]] += strength * is_small * share * jump
