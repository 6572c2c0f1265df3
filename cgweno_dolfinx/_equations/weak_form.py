"""The unstabilized weak form of a law, which both back ends evaluate."""

import math
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from cgweno_dolfinx._equations.godunov import godunov_flux
from cgweno_dolfinx._equations.terms import Side, Terms
from cgweno_dolfinx._equations.traits import Traits
from cgweno_dolfinx._pointwise import graph
from cgweno_dolfinx._pointwise.graph import Depends
from cgweno_dolfinx._pointwise.translate import Translator


class WeakForm(NamedTuple):
    """(u_t, w) = (flux, grad w) + (source, w) - <boundary flux, w>.

    Attributes:
        u, gamma: The Function that the terms are written in, and the DG0 one for the sensor.
        boundary: Each side's facets, (count, 2), and its outward numerical flux.
        translate: Turns the terms into graphs.
    """

    u: fem.Function
    gamma: fem.Function
    flux: Any
    source: Any
    boundary: list[tuple[np.ndarray, Any]]
    translate: Translator


def write(traits: Traits, gamma: fem.Function) -> WeakForm:
    """The weak form of the whole law."""
    terms = traits.terms
    u, nothing = terms.u, ufl.zero(*terms.flux.ufl_shape)
    flux, source, offset = terms.at(terms.flux, u), ufl.zero(), nothing
    if traits.is_advective:
        flux, source, offset = nothing, -ufl.dot(traits.velocity, ufl.grad(u)), flux
    elif traits.is_solenoidal and _needs_reference(terms):
        offset = terms.at(terms.flux, terms.reference)
        flux -= offset
    if terms.source is not None:
        source += terms.source
    if terms.diffusivity is not None:
        flux -= terms.diffusivity * ufl.grad(u)
    boundary = [(side.facets, _boundary_flux(traits, side, offset)) for side in terms.sides]
    return WeakForm(u, gamma, flux, source, boundary, terms.translate)


def of_nothing(terms: Terms) -> WeakForm:
    """A form with no terms, in Functions of its own, for a back end that only stabilizes."""
    u, gamma = fem.Function(terms.grid.space), terms.grid.cell_function("gamma")
    translate = Translator(u, terms.t, terms.reference)
    return WeakForm(u, gamma, ufl.zero(terms.grid.gdim), ufl.zero(), [], translate)


def of_flux(traits: Traits) -> WeakForm:
    """A form in Functions of its own, with no source, no diffusion and no jump at the edge.

    It is meant for a constant u, so of a solenoidal flux only the walls are left.
    """
    terms, form = traits.terms, of_nothing(traits.terms)
    flux = terms.at(terms.flux, form.u)
    outward = ufl.dot(flux, ufl.FacetNormal(terms.grid.mesh))
    on_walls, elsewhere = (
        (-outward, form.source) if traits.is_solenoidal else (form.source, outward)
    )
    return form._replace(
        flux=form.flux if traits.is_solenoidal else flux,
        boundary=[(s.facets, on_walls if s.outside is None else elsewhere) for s in terms.sides],
    )


def _boundary_flux(traits: Traits, side: Side, offset: Any) -> Any:
    terms, outside = traits.terms, side.outside
    u, normal = terms.u, ufl.FacetNormal(terms.grid.mesh)
    offset = ufl.dot(offset, normal)
    if outside is None:
        return ufl.zero() if traits.is_advective else -offset

    def normal_flux(state: Any) -> Any:
        return ufl.dot(terms.at(terms.flux, state), normal)

    def normal_speed(state: Any) -> Any:
        return ufl.dot(terms.at(traits.velocity, state), normal)

    if traits.is_linear:
        return normal_flux(u) + ufl.min_value(normal_speed(u), 0) * (outside - u) - offset
    return godunov_flux(normal_flux, normal_speed, u, outside) - offset


def _needs_reference(terms: Terms) -> bool:
    """Whether quadrature would miss that a solenoidal flux leaves a constant alone.

    If so, f(reference) is taken from f(u). That changes nothing in the equation, and makes
    the discrete flux of a constant solution zero.
    """

    def degree(node: graph.Node) -> float:
        return graph.polynomial_degree(node, Depends.SPACE, lambda _: 1)

    exact = 1 if terms.grid.geometry.affine else -math.inf
    return max(map(degree, terms.translate(terms.flux))) > exact
