"""Dirichlet data for the diffusion, imposed weakly by Nitsche's symmetric method.

Its hold is in proportion to the diffusivity. So where an outflow layer is too thin for the mesh, u
jumps to the datum at the boundary, instead of ringing towards it.
"""

from typing import Any

import numpy as np
import ufl

from cgweno_dolfinx._equations.terms import Side, Terms
from cgweno_dolfinx._space.discretization import Discretization

# Any factor above 1 is stable. A diffusivity that depends on u may be far greater at the boundary
# than in the cell, and u then overshoots the datum by the reciprocal of the factor.
_PENALTY, _NONLINEAR_PENALTY = 1.5, 10.0


def trace_constants(grid: Discretization, sides: list[Side]) -> np.ndarray:
    """For each cell, a bound on <v, v> over its facets on some sides, if (v, v) is 1."""
    facets = np.vstack([grid.boundary[:0], *(side.facets for side in sides)])
    p, dim, cells = grid.degree, grid.dim, facets[:, 0]
    reference = (p + 1) * ((p + dim) / dim if grid.geometry.is_simplex else p + 1)
    areas = np.linalg.norm(grid.facet_sites(facets).area_vectors(), axis=-1).max(axis=1)
    volumes = (grid.weights(grid.gauss, cells) / grid.gauss.weights).min(axis=1)
    ratios = areas * grid.facet_rule.weights.sum() / (volumes * grid.gauss.weights.sum())
    return np.bincount(cells, reference * ratios, grid.count)


def conductances(terms: Terms, side: Side) -> list[Any]:
    """For each component, the penalty on a jump to the datum, in units of the trace constant."""
    normal, result = ufl.FacetNormal(terms.grid.mesh), []
    for diffusivity in terms.diffusivities:
        across = ufl.dot(normal, diffusivity * normal) if diffusivity.ufl_shape else diffusivity
        if terms.holds_u(diffusivity):
            greater = ufl.max_value(abs(across), abs(terms.at(across, side.outside)))
            result.append(_NONLINEAR_PENALTY * greater)
        else:
            result.append(_PENALTY * across)
    return result


def nitsche(terms: Terms, side: Side) -> tuple[Any, Any]:
    """The outward diffusive flux on a side, and the vector that makes the form symmetric."""
    grid, normal = terms.grid, ufl.FacetNormal(terms.grid.mesh)
    traces = grid.cell_function("traces")
    grid.set_cells(traces, trace_constants(grid, terms.sides_with("dirichlet")))
    fluxes, moments = [], []
    parts = terms.split(terms.u - side.outside), terms.split(ufl.grad(terms.u))
    for diffusivity, conductance, jump, slope in zip(
        terms.diffusivities, conductances(terms, side), *parts, strict=True
    ):
        conormal = (diffusivity.T if diffusivity.ufl_shape else diffusivity) * normal
        fluxes.append(traces * conductance * jump - ufl.dot(conormal, slope))
        moments.append(-jump * conormal)
    return terms.join(fluxes), terms.join(moments)
