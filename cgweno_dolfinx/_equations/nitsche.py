"""Dirichlet data for the diffusion, imposed weakly by Nitsche's symmetric method.

Between two DG cells each is the other's datum and takes half, which is the interior penalty method.

Where the flow leaves through a layer that is too thin for the mesh, the terms in the jump to the
datum fade out. The solution then leaves without the layer, instead of ringing towards it. Those
terms vanish for an exact solution, and the upwind flux takes over their part in the stability.
"""

import operator
from typing import Any

import numpy as np
import ufl

from cgweno_dolfinx._equations.law import absolute
from cgweno_dolfinx._equations.terms import Side, Terms
from cgweno_dolfinx._space.discretization import Discretization

# Any factor above 1 is stable. A diffusivity that depends on u may be far greater at the boundary
# than in the cell. u then overshoots the datum by the reciprocal of the factor; and the term that
# makes the form symmetric would act against the cell's own diffusion, so it is left out.
PENALTY, _NONLINEAR_PENALTY = 1.5, 10.0
# Half the terms need a quarter of the penalty. The trace constant of all of a cell's facets is
# about twice that of the gradient's normal part.
INTERIOR_PENALTY = 1 / 8


def trace_constants(grid: Discretization, sides: list[Side]) -> np.ndarray:
    """For each cell, a bound on <v, v> over its facets on some sides, if (v, v) is 1."""
    facets = np.vstack([grid.boundary[:0], *(side.facets for side in sides)])
    p, dim, cells = grid.degree, grid.dim, facets[:, 0]
    reference = (p + 1) * ((p + dim) / dim if grid.geometry.is_simplex else p + 1)
    areas = np.linalg.norm(grid.facet_sites(facets).area_vectors(), axis=-1).max(axis=1)
    volumes = (grid.weights(grid.gauss, cells) / grid.gauss.weights).min(axis=1)
    ratios = areas * grid.facet_rule.weights.sum() / (volumes * grid.gauss.weights.sum())
    return np.bincount(cells, reference * ratios, grid.count)


def penalized(terms: Terms) -> list[Side]:
    """The sides on which diffusion acts against a jump."""
    sides = terms.sides_with("dirichlet") + ([] if terms.interior is None else [terms.interior])
    return sides if terms.diffusivities else []


def conductances(terms: Terms, side: Side) -> list[Any]:
    """For each component, the penalty on a jump to the datum, in units of the trace constant."""
    return [
        (_NONLINEAR_PENALTY if terms.holds_u(d) else PENALTY) * _across(terms, side, d)
        for d in terms.diffusivities
    ]


def _across(terms: Terms, side: Side, diffusivity: Any) -> Any:
    """The diffusivity along the normal: the greater of those for u and for the datum."""
    normal = ufl.FacetNormal(terms.grid.mesh)
    across = ufl.dot(normal, diffusivity * normal) if diffusivity.ufl_shape else diffusivity
    if not terms.holds_u(diffusivity):
        return across
    return ufl.max_value(absolute(across), absolute(terms.at(across, side.outside)))


class Nitsche:
    """Gives, for a side, an outward flux and the vector that grad w tests there."""

    def __init__(self, terms: Terms) -> None:
        grid, self._terms = terms.grid, terms
        self._normal, self._traces = ufl.FacetNormal(grid.mesh), grid.cell_function("traces")
        grid.set_cells(self._traces, trace_constants(grid, penalized(terms)))
        self._conormals = [(d.T if d.ufl_shape else d) * self._normal for d in terms.diffusivities]

    def whole(self, side: Side) -> tuple[Any, Any]:
        """Those of the plain method."""
        flux, moment = self._of_jumps(side, [1.0] * self._terms.width)
        return flux + self._diffusive_flux(), moment

    def half(self, interior: Side) -> tuple[Any, Any]:
        """Those of one of the two cells at a facet."""
        flux, moment = self._of_jumps(interior, [1.0] * self._terms.width)
        return INTERIOR_PENALTY * flux + self._diffusive_flux() / 2, moment / 2

    def _diffusive_flux(self) -> Any:
        terms = self._terms
        return -terms.join(list(map(ufl.dot, self._conormals, terms.split(ufl.grad(terms.u)))))

    def relief(self, side: Side, velocities: list[Any]) -> tuple[Any, Any]:
        """What takes back the terms in the jump: all, from a cell Peclet number of (p + 1)^2 on.

        It is no stiffer than the flux and goes with that, so the implicit matrix has no velocity.
        """
        shares = []
        for velocity, diffusivity in zip(velocities, self._terms.diffusivities, strict=True):
            speed = ufl.max_value(ufl.dot(velocity, self._normal), 0.0)
            hold = self._traces * _across(self._terms, side, diffusivity)
            shares.append(-((speed / ufl.max_value(ufl.max_value(speed, hold), 1e-150)) ** 2))
        return self._of_jumps(side, shares)

    def _of_jumps(self, side: Side, shares: list[Any]) -> tuple[Any, Any]:
        terms = self._terms
        jumps = list(map(operator.mul, shares, terms.split(terms.u - side.outside)))
        fluxes = map(operator.mul, jumps, conductances(terms, side))
        each = zip(terms.diffusivities, jumps, self._conormals, strict=True)
        moments = [int(not terms.holds_u(d)) * jump * conormal for d, jump, conormal in each]
        return self._traces * terms.join(list(fluxes)), -terms.join(moments)
