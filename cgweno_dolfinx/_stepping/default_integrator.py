"""Which Runge-Kutta method a solver takes if the user names none."""

import ufl
from ufl.algorithms.analysis import extract_constants

from cgweno_dolfinx._equations.terms import Terms
from cgweno_dolfinx._equations.traits import Traits
from cgweno_dolfinx._schemes.scheme import Parameters


def default_integrator(parameters: Parameters, traits: Traits) -> str:
    """Order min(p + 1, 5). With little viscosity, "rk4" steps further than the lower orders.

    A scheme that does much of its work only once or twice a step gains by still longer ones. In
    1D there is little to gain, and the ripples that they leave would add 3 % to the variation.
    """
    degree, is_sharp = parameters.degree, parameters.scheme.preset == "sharp"
    keeps_positive = traits.terms.positive is not None
    if is_sharp and (keeps_positive or (traits.is_coupled and parameters.stride > 1)):
        return "ssprk4"
    if keeps_positive:
        return f"ssprk{min(degree + 1, 4)}"
    if degree >= 4:
        return "rk5"
    if not is_sharp:
        return f"ssprk{degree + 1}"
    grid = traits.terms.grid
    may_gain = (parameters.split or parameters.stride > 1) and grid.dim > 1
    if may_gain and _only_flux_sets_steps(traits.terms):  # upwind DG has a disc of eigenvalues
        return "rk94" if parameters.split and not grid.is_dg else "ssprk4"
    return "rk4"


def _only_flux_sets_steps(terms: Terms) -> bool:
    """A step must also follow a changing inflow, and data that a callback sets lag by it."""
    constants = [c for side in terms.inlets for c in extract_constants(ufl.as_ufl(side.outside))]
    others = terms.source, terms.diffusivity, terms.law.boundary_flux
    return not (terms.data or constants) and all(term is None for term in others)
