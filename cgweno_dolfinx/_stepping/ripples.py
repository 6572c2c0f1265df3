"""Levels the small ripples that run beside a front.

Bounds stop a front's first overshoot. The trough behind it lies between the levels on either side,
where no bound can see it; but one of its flanks slopes against the front. Two neighbouring nodes
that do so, by a small part of the front's height, are moved to their mean.
"""

import math
from typing import NamedTuple

import basix
import numpy as np

from cgweno_dolfinx._simd.jit import Pinned, kernel
from cgweno_dolfinx._space.discretization import Discretization
from cgweno_dolfinx._stepping.shares import Shares

# These are parts of the front's height. Each test fades out, so that round-off tips no decision.
_LEAST_SLOPE = 0.1  # of the front, over the cell in the direction of the pair
_GREATEST_RIPPLE = 0.1  # a larger difference is a feature of its own
_LEAST_RIPPLE = 1e-3


class _Pairs(NamedTuple):
    """The neighbouring nodes of the reference cell.

    Attributes:
        nodes: (pairs, 2).
        hats: (vertices, dofs of a cell): the linear basis at the nodes, times the degree. Across a
            pair it then differs as it does across the cell.
        flanks: (pairs,), to list those in that oppose a front.
    """

    nodes: np.ndarray
    hats: np.ndarray
    flanks: np.ndarray


class Ripples:
    """Changes the values of ``shares``. It conserves mass, and makes no new extrema."""

    def __init__(self, grid: Discretization, shares: Shares, corners: np.ndarray) -> None:
        cell, family = grid.geometry.cell, basix.ElementFamily.P
        lattice = basix.create_element(family, cell, grid.degree, basix.LagrangeVariant.equispaced)
        places = np.rint(grid.degree * lattice.points)
        if grid.geometry.is_simplex:
            places = np.column_stack([places, grid.degree - places.sum(axis=1)]) / 2
        nodes = np.argwhere(np.triu(abs(places[:, None] - places).sum(axis=2) == 1))
        hats = basix.create_element(family, cell, 1).tabulate(0, lattice.points)[0, :, :, 0]
        self._pairs = _Pairs(
            nodes.astype(np.uint32, order="C"),
            np.ascontiguousarray(grid.degree * hats.T),
            np.zeros(len(nodes), dtype=np.uint32),
        )
        self._shares = shares
        work = np.zeros((5, max(len(nodes), len(places))))
        self._fixed = corners, shares.u, shares.dofs, shares.masses, shares.change, work
        self._level = Pinned(_level, self._pairs, np.empty((0, 2)), np.empty(0), *self._fixed)

    def __call__(self, fronts: np.ndarray, middles: np.ndarray) -> None:
        """Level the ripples.

        Args:
            fronts: Each cell's row begins with the front's height, and a strength in [0, 1].
            middles: (vertices,): the middle of the range of the cells around each.
        """
        self._level(self._pairs, fronts, middles, *self._fixed)
        self._shares.apply()


@kernel
def _level(
    pairs: _Pairs,
    fronts: np.ndarray,
    middles: np.ndarray,
    corners: np.ndarray,
    u: np.ndarray,
    dofs: np.ndarray,
    masses: np.ndarray,
    change: np.ndarray,
    work: np.ndarray,
) -> None:
    """A cell's first dofs are those of its vertices."""
    ends, outline, values, strengths, demands = work[0], work[1], work[2], work[3], work[4]
    nodes, flanks = pairs.nodes, pairs.flanks
    for cell in range(len(dofs)):
        height, strength = fronts[cell, 0], fronts[cell, 1]
        if strength == 0:
            continue
        # The vertices' own values show a front within the cell, and the middles one beside it.
        least, most = np.inf, -np.inf
        for k in range(corners.shape[1]):
            ends[k] = u[dofs[cell, k]] + middles[corners[cell, k]]
            least, most = min(least, ends[k]), max(most, ends[k])
        least_slope = _LEAST_SLOPE * height
        if not most - least > least_slope:
            continue
        for i in range(dofs.shape[1]):
            total = 0.0
            for k in range(corners.shape[1]):
                total += ends[k] * pairs.hats[k, i]
            outline[i], values[i], demands[i] = total, u[dofs[cell, i]], 0.0
        count = 0
        for pair in range(len(nodes)):
            i, j = nodes[pair, 0], nodes[pair, 1]
            flanks[count] = pair
            count += (
                math.copysign(1.0, values[j] - values[i]) * (outline[i] - outline[j]) > least_slope
            )
        for k in range(count):
            i, j = nodes[flanks[k], 0], nodes[flanks[k], 1]
            size = abs(values[i] - values[j]) / height
            is_steep = min(abs(outline[i] - outline[j]) / least_slope - 1, 1.0)
            is_small = min(max(2 - size / _GREATEST_RIPPLE, 0.0), size / _LEAST_RIPPLE, 1.0)
            strengths[k] = strength * is_steep * is_small
            demands[i] += strengths[k]
            demands[j] += strengths[k]
        for k in range(count):
            i, j = nodes[flanks[k], 0], nodes[flanks[k], 1]
            first, second = masses[dofs[cell, i]], masses[dofs[cell, j]]
            if min(first, second) >= 0 and first + second > 0:
                # A node in several pairs gives each a part of its mass.
                inertia = max(demands[i], 1.0) * second + max(demands[j], 1.0) * first
                moved = strengths[k] * (values[i] - values[j]) / inertia
                change[dofs[cell, i]] -= moved * second
                change[dofs[cell, j]] += moved * first
