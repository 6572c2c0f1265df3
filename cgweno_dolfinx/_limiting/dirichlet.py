"""Beside a Dirichlet value with diffusion, limiters conserve the mass that will stay in the domain.

Such a wall soon makes up for what is taken from it. A limiter that filled an undershoot from there
would so add to the wall's flux for good. So mass is weighted by the part of it that does not
diffuse out again, which is the solution of the adjoint problem. That is taken in one dimension,
across the wall's cell, from the scheme's own weak form. The rest counts as the wall's flux.
"""

from typing import NamedTuple

import basix
import numpy as np
import ufl
from numpy.polynomial import Legendre

from cgweno_dolfinx._equations.law import absolute
from cgweno_dolfinx._equations.nitsche import PENALTY, conductances, trace_constants
from cgweno_dolfinx._limiting.partition import LumpedMassPartition
from cgweno_dolfinx._meshes.neighbors import cell_entities
from cgweno_dolfinx._operators.setup import Setup
from cgweno_dolfinx._pointwise.graph import Depends
from cgweno_dolfinx._runtime.parallel import Ranges, sums
from cgweno_dolfinx._space.vectors import Ghosted

_MOST_HOLD = 1 - 1e-6  # so that a cell with all its vertices on walls still has some mass


class BoundaryMass(NamedTuple):
    """What a limiter has let in through some facets, (count, 2): amounts, (count, components)."""

    facets: np.ndarray
    amounts: np.ndarray


class DirichletWeights:
    """Weights the partitions' masses, and finds what has crossed the walls. It is collective."""

    @staticmethod
    def applies(setup: Setup) -> bool:
        """Whether a run has such walls."""
        has_walls = bool(setup.terms.diffusivities and setup.terms.sides_with("dirichlet"))
        return has_walls and not setup.traits.is_coupled

    def __init__(self, setup: Setup, partitions: list[LumpedMassPartition]) -> None:
        grid, terms = setup.state.grid, setup.terms
        self._grid, self._partitions, self._adjoint = grid, partitions, _Adjoint(grid.degree)
        self._element, sides = setup.state.given.ufl_element(), terms.sides_with("dirichlet")
        self._facets = facets = np.vstack([side.facets for side in sides])
        corners = cell_entities(grid.mesh, 0)[: grid.count]
        of_facets = np.array(basix.topology(grid.geometry.cell)[-2])
        self._facet_corners = corners[facets[:, :1], of_facets[facets[:, 1]]]
        self._vertices = Ghosted(grid.mesh.topology.index_map(0), len(partitions))
        self._counts = self._sums(self._facet_corners, 1.0)[:, :1].copy()
        self._cells = np.flatnonzero(self._counts[corners].any(axis=(1, 2)))
        self._corners = corners[self._cells]
        self._is_on_wall = self._counts[self._corners, 0] > 0

        # A flow along the wall takes the mass away only when it has passed all the cells.
        across = sums(grid.comm, grid.count)[0] ** (1 / grid.dim)
        normal, self._bounds = ufl.FacetNormal(grid.mesh), []
        speeds = [
            absolute(ufl.dot(v, normal)) + ufl.sqrt(ufl.dot(v, v)) / across
            if terms.can_translate(v)
            else terms.wave_speed
            for v in setup.traits.velocities
        ]
        for side in sides:
            nodes = [terms.graphs("the law", x)[0] for x in conductances(terms, side) + speeds]
            self._bounds.append((side, [setup.traits.bound_on(n, side.facets) for n in nodes]))
        changing = Depends.STAGE | Depends.STATE
        self._varies = any(b.depends & changing for _, bounds in self._bounds for b in bounds)
        self._traces = trace_constants(grid, sides)[facets[:, 0]]
        grid.changes.subscribe(self._forget)

    def _forget(self) -> None:
        self._losses: list[np.ndarray] = []

    def begin(self, t: float, ranges: Ranges) -> None:
        """Before a limiter changes values that have these ranges."""
        if self._varies or not self._losses:
            holds = self._holds(t, ranges)
            self._losses = list(map(self._discount, self._partitions, holds.T))
        self._before = self._lost()

    def entered(self) -> BoundaryMass:
        """Since then. A cell's part goes to its vertices on walls, and from those to the facets."""
        shares = self._is_on_wall / self._is_on_wall.sum(axis=1, keepdims=True)
        totals = self._sums(self._corners, shares[..., None] * (self._lost() - self._before))
        ends = self._facet_corners
        return BoundaryMass(self._facets, (totals[ends] / self._counts[ends]).sum(axis=1))

    def _lost(self) -> np.ndarray:
        """The mass that does not count, (cells, 1, components)."""
        each = zip(self._partitions, self._losses, strict=True)
        amounts = [(losses * own.u[own.dofs[self._cells]]).sum(axis=1) for own, losses in each]
        return np.transpose(amounts)[:, None]

    def _holds(self, t: float, ranges: Ranges) -> np.ndarray:
        """The penalty over its sum with the speed, (cells, components)."""
        greatest = []
        for side, bounds in self._bounds:
            own = np.repeat(np.array(ranges)[:, None], len(side.facets), axis=1)
            greatest.append([bound((t, t), own, ranges)[1].copy() for bound in bounds])
        penalties, speeds = np.split(np.hstack(greatest), 2)
        with np.errstate(all="ignore"):
            holds = np.nan_to_num(1 / (1 + speeds / (self._traces * penalties))).clip(0, _MOST_HOLD)
        self._vertices.array.fill(0.0)
        np.maximum.at(self._vertices.array, self._facet_corners, holds.T[:, None])
        self._vertices.share_maxima()
        return self._vertices.array[self._corners].max(axis=1)

    def _discount(self, partition: LumpedMassPartition, holds: np.ndarray) -> np.ndarray:
        """Take from the masses what will diffuse out, and return it, (cells, dofs of a cell)."""
        grid, measure = self._grid, partition.measure
        points, weights = measure.rule.points, measure.weights(self._cells)
        if grid.lumped:
            points, weights = grid.element.points, weights @ grid.basis(points)[0]
        linear = basix.create_element(basix.ElementFamily.P, grid.geometry.cell, 1)
        nearness = self._is_on_wall @ linear.tabulate(0, points)[0, :, :, 0].T
        basis = self._element.basix_element.tabulate(0, points)[0, :, :, 0]
        losses = weights * self._adjoint.losses(holds, nearness) @ basis
        partition.discount(self._cells, losses)
        return losses

    def _sums(self, vertices: np.ndarray, values: np.ndarray | float) -> np.ndarray:
        self._vertices.array.fill(0.0)
        np.add.at(self._vertices.array, vertices, values)
        self._vertices.add_to_owners()
        self._vertices.update_ghosts()
        return self._vertices.array


class _Adjoint:
    """Of steady transport across the cell [0, 1], from a wall at 1 with Nitsche's terms."""

    def __init__(self, degree: int) -> None:
        x, penalty = Legendre.identity([0, 1]), PENALTY * (degree + 1) ** 2
        self._basis = basis = [x * Legendre.basis(k, [0, 1]) for k in range(degree)]
        values, slopes = np.array([[w(1), w.deriv()(1)] for w in basis]).T
        stiffness, self._flow = (
            np.array([[(w.deriv(n) * v.deriv()).integ(lbnd=0)(1) for v in basis] for w in basis])
            for n in (1, 0)
        )
        self._load = values - slopes / penalty
        self._diffusion = (stiffness - np.outer(values, slopes)) / penalty
        self._diffusion += np.outer(self._load, values)

    def losses(self, holds: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The part of a mass at x, (cells, points), that leaves through the wall."""
        holds = holds[:, None, None]
        matrices = holds * self._diffusion + (1 - holds) * self._flow
        factors = np.linalg.solve(matrices, holds * self._load[:, None])
        return np.sum([factors[:, k] * w(x) for k, w in enumerate(self._basis)], axis=0)
