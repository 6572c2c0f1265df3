"""Conservative exchanges between pairs of nodes, against the oscillations that bounds let pass.

Bounds stop a front's first overshoot. The trough behind it lies between the levels on either side,
where no bound can see it; but one of its flanks slopes against the front. Likewise the polynomials
of DG are too steep beside a front, and make a sawtooth with the jumps between them. Such a pair of
nodes is moved to its mean, if it differs by a small part of the front's height. That is a graph
viscosity, so it conserves mass and makes no new extrema.
"""

import math
from typing import NamedTuple

import basix
import numpy as np

from cgweno_dolfinx._limiting.partition import LumpedMassPartition
from cgweno_dolfinx._limiting.tuning import PAIRWISE
from cgweno_dolfinx._runtime.parallel import maxima
from cgweno_dolfinx._simd.jit import Pinned, kernel, step
from cgweno_dolfinx._space.discretization import Discretization
from cgweno_dolfinx._space.interior_facets import InteriorFacets
from cgweno_dolfinx._space.vectors import Ghosted


class Fronts(NamedTuple):
    """For each cell: the range around it, and how strongly to smooth, from 0 to 1."""

    heights: np.ndarray
    strengths: np.ndarray

    def set_strengths(
        self,
        roughness: np.ndarray,
        local_cfl: np.ndarray,
        previous: np.ndarray,
        partition: LumpedMassPartition,
    ) -> None:
        """Many short steps must act as one long one, and what lies still must not be worn down."""
        most = min(maxima(partition.grid.comm, local_cfl.max(initial=0))[0], 1.0)
        _find_strengths(roughness, local_cfl, most, partition.dofs, previous, partition.u, *self)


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


class RippleSmoothing:
    """For the neighbouring nodes of a cell, in partitions like ``example``."""

    def __init__(self, example: LumpedMassPartition, corners: np.ndarray) -> None:
        grid = example.grid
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
        self._corners, self._work = corners, np.zeros((5, max(len(nodes), len(places))))
        outer, (cells, facets) = Ghosted(grid.mesh.topology.index_map(0)), grid.boundary.T
        outer.array[corners[cells[:, None], np.array(basix.topology(cell)[-2])[facets]]] = 1.0
        outer.share_maxima()
        self._is_inner, nothing = (
            outer.array[:, 0] == 0,
            (*np.empty((2, 0)), np.empty((0, 3)), np.empty((2, 0))),
        )
        self._smooth = Pinned(_smooth_ripples, *self._arguments(example, *nothing))

    def __call__(
        self, partition: LumpedMassPartition, fronts: Fronts, around: np.ndarray, own: np.ndarray
    ) -> None:
        """``around`` begins, for each vertex, with minus its least value and its greatest.

        Those are from the extremes of the cells, ``own``, which is (2, cells).
        """
        self._smooth(*self._arguments(partition, *fronts, around, own))
        partition.apply()

    def _arguments(self, partition: LumpedMassPartition, *by_place: np.ndarray) -> tuple:
        nodal = partition.u, partition.dofs, partition.masses, partition.change
        return self._pairs, *by_place, self._is_inner, self._corners, *nodal, self._work


class _Facets(NamedTuple):
    """The rows of ``dofs`` and ``across`` are those of the solver's own space."""

    dofs: np.ndarray
    facet_nodes: np.ndarray
    across: np.ndarray
    neighbors: np.ndarray


class JumpSmoothing:
    """For the nodes on the two sides of a facet between DG cells."""

    def __init__(self, grid: Discretization, interior: InteriorFacets) -> None:
        self._facets = _Facets(grid.dofs, grid.facet_nodes, interior.across, grid.neighbors.cells)
        self._fronts, self._nodes = Ghosted(grid.neighbors.index_map, 2), grid.vector(2)
        self._part = 1 / grid.dim  # a node lies on so many facets

    def __call__(
        self, partition: LumpedMassPartition, fronts: Fronts, low: float, high: float
    ) -> None:
        """The values lie within these bounds, and stay so."""
        shared, nodes, dofs = self._fronts, self._nodes, partition.dofs
        shared.owned[:, 0], shared.owned[:, 1] = fronts.heights, fronts.strengths
        _copy(shared.owned, dofs, partition.u, partition.masses, self._facets.dofs, nodes.array)
        for vector in shared, nodes:
            vector.update_ghosts()
        _smooth_jumps(self._facets, shared.array, nodes.array, self._part, dofs, partition.change)
        partition.apply(low, high)


@kernel
def _find_strengths(
    roughness: np.ndarray,
    local_cfl: np.ndarray,
    most: float,
    dofs: np.ndarray,
    previous: np.ndarray,
    u: np.ndarray,
    heights: np.ndarray,
    strengths: np.ndarray,
) -> None:
    for cell in range(len(dofs)):
        change, is_slow = 0.0, local_cfl[cell] < PAIRWISE.full_activity * most
        for i in range(dofs.shape[1] if roughness[cell] > 0 and is_slow else 0):
            change = max(change, abs(u[dofs[cell, i]] - previous[dofs[cell, i]]))
        activity = local_cfl[cell] + change / heights[cell]
        strengths[cell] = roughness[cell] * min(activity / PAIRWISE.full_activity, most)


@kernel
def _smooth_ripples(
    pairs: _Pairs,
    heights: np.ndarray,
    cell_strengths: np.ndarray,
    around: np.ndarray,
    own: np.ndarray,
    is_inner: np.ndarray,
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
        height, strength = heights[cell], cell_strengths[cell]
        if strength == 0:
            continue
        # The vertices' own values show a front within the cell, and the middles one beside it.
        least, most, floor, ceiling, has_inner = np.inf, -np.inf, -np.inf, np.inf, False
        for k in range(corners.shape[1]):
            has_inner |= is_inner[corners[cell, k]]
        for k in range(corners.shape[1]):
            low, high = -around[corners[cell, k], 0], around[corners[cell, k], 1]
            ends[k] = u[dofs[cell, k]] + (low + high) / 2
            least, most = min(least, ends[k]), max(most, ends[k])
            if is_inner[corners[cell, k]] or not has_inner:
                floor, ceiling = max(floor, low), min(ceiling, high)
        least_slope = PAIRWISE.least_slope * height
        # A ripple has a level on one side. If u goes on falling on all sides, the hill is true.
        strength *= _is_small(2 * max(own[0, cell] - floor, ceiling - own[1, cell]) / height)
        if not (most - least > least_slope and strength > 0):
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
            is_ripple = min(_is_small(size), size / PAIRWISE.least_ripple)
            strengths[k] = strength * is_steep * is_ripple
            demands[i] += strengths[k]
            demands[j] += strengths[k]
        for k in range(count):
            i, j = nodes[flanks[k], 0], nodes[flanks[k], 1]
            # A node in several pairs gives each a part of its mass.
            first, second = masses[dofs[cell, i]], masses[dofs[cell, j]]
            of_i, of_j = _exchange(first, second, max(demands[i], 1.0), max(demands[j], 1.0))
            difference = strengths[k] * (values[j] - values[i])
            change[dofs[cell, i]] += of_i * difference
            change[dofs[cell, j]] -= of_j * difference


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
def _smooth_jumps(
    facets: _Facets,
    fronts: np.ndarray,
    nodes: np.ndarray,
    part: float,
    dofs: np.ndarray,
    change: np.ndarray,
) -> None:
    for cell in range(len(dofs)):
        for facet in range(len(facets.facet_nodes) if fronts[cell, 1] > 0 else 0):
            other = facets.neighbors[cell, facet]
            height = max(fronts[cell, 0], fronts[other, 0])
            strength = part * min(fronts[cell, 1], fronts[other, 1])
            for k in range(facets.facet_nodes.shape[1] if strength > 0 else 0):
                node = facets.facet_nodes[facet, k]
                i, j = facets.dofs[cell, node], facets.across[cell, facet, k]
                jump = nodes[j, 0] - nodes[i, 0]
                share, _ = _exchange(nodes[i, 1], nodes[j, 1], 1.0, 1.0)
                change[dofs[cell, node]] += strength * _is_small(abs(jump) / height) * share * jump


@step
def _is_small(size: float) -> float:
    """1 for a difference that is a small part of the front; it fades to 0 at twice that."""
    return min(max(2 - size / PAIRWISE.greatest_difference, 0.0), 1.0)


@step
def _exchange(
    first: float, second: float, of_first: float, of_second: float
) -> tuple[float, float]:
    """The parts of their difference by which two nodes move to their mean, given their masses.

    Each takes part with its mass over the further number. Nodes of negative mass do not move.
    """
    if min(first, second) < 0:
        return 0.0, 0.0
    if first + second == 0:
        first = second = 1.0
    factor = 1 / (of_first * second + of_second * first)
    return factor * second, factor * first
