"""The unstabilized weak form of a law, which both back ends evaluate."""

import functools
import math
import warnings
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree

from cgweno_dolfinx._equations.godunov import godunov_flux
from cgweno_dolfinx._equations.hll import hll_flux
from cgweno_dolfinx._equations.terms import Side, Terms
from cgweno_dolfinx._equations.traits import Traits
from cgweno_dolfinx._pointwise import graph
from cgweno_dolfinx._pointwise.graph import Depends
from cgweno_dolfinx._pointwise.translate import Translator, UntranslatableError


class WeakForm(NamedTuple):
    """(u_t, w) = (flux, grad w) + (source, w) - <boundary flux, w>.

    Attributes:
        u, gamma: The Function that the terms are written in, and the DG0 one for the sensor.
        convection: The flux without its diffusion.
        boundary: Each side's facets, (count, 2), and its outward numerical flux.
        means: The Function of the outflow's outside state, if the boundary holds one.
        moves: For each component, whether it is stabilized.
        translate: Turns the terms into graphs.
        own: A flux and a source for each cell's own du/dt, if not those above.
    """

    u: fem.Function
    gamma: fem.Function
    flux: Any
    source: Any
    convection: Any
    boundary: list[tuple[np.ndarray, Any]]
    means: fem.Function | None
    moves: list[bool]
    translate: Translator
    own: tuple[Any, Any] | None = None


def write(traits: Traits, gamma: fem.Function) -> WeakForm:
    """The weak form of the whole law."""
    terms = traits.terms
    if traits.is_advective:
        convection = ufl.zero(*terms.flux.ufl_shape)
        pairs = zip(traits.velocities, terms.split(ufl.grad(terms.u)), strict=True)
        source = terms.join([-ufl.dot(velocity, slope) for velocity, slope in pairs])
    else:
        convection = terms.at(terms.flux, terms.u) - _offset(traits)
        source = ufl.zero(*terms.u.ufl_shape)
    flux = convection
    if terms.source is not None:
        source += terms.source
    if terms.diffusivity is not None:
        slopes, diffusivity = terms.split(ufl.grad(terms.u)), terms.diffusivity
        each = list(diffusivity) if len(diffusivity.ufl_shape) == 1 else [diffusivity] * terms.width
        flux -= terms.join([d * slope for d, slope in zip(each, slopes, strict=True)])
    boundary = [(side.facets, _boundary_flux(traits, side)) for side in terms.sides]
    return WeakForm(
        terms.u,
        gamma,
        flux,
        source,
        convection,
        boundary,
        terms.means,
        traits.moves,
        terms.translate,
    )


def for_own_rates(form: WeakForm, degree: int) -> WeakForm:
    """The form for cells that each find a du/dt by projecting the flux onto a degree.

    That would spoil a solenoidal velocity of a higher degree, and with it a constant solution. So
    the divergence of such a flux is taken first. Only a polynomial is sure to have a finite one.
    """

    def of_input(node: graph.Node) -> float:
        return 1 if node.value.kind == "x" else estimate_total_polynomial_degree(node.value.origin)

    try:
        nodes = form.translate(form.convection)
    except UntranslatableError:
        return form
    if degree < max(graph.polynomial_degree(n, Depends.SPACE, of_input) for n in nodes) < math.inf:
        rest = 0 * form.flux if form.flux is form.convection else form.flux - form.convection
        return form._replace(own=(rest, form.source - ufl.div(form.convection)))
    return form


def of_nothing(terms: Terms, space: fem.FunctionSpace) -> WeakForm:
    """A form with no terms, in Functions of its own, for a back end that only stabilizes."""
    u, gamma = fem.Function(space), terms.grid.cell_function("gamma")
    flux, source = ufl.zero(*u.ufl_shape, terms.grid.gdim), ufl.zero(*u.ufl_shape)
    moves = [True] * math.prod(u.ufl_shape)
    return WeakForm(u, gamma, flux, source, flux, [], None, moves, Translator(u, terms.t))


def of_flux(traits: Traits) -> WeakForm:
    """A form in Functions of its own, with no source, no diffusion and no jump at the edge.

    It is meant for a constant u, so of a solenoidal flux only the walls are left.
    """
    terms = traits.terms
    form = of_nothing(terms, terms.u.function_space)
    flux, nothing = terms.at(terms.flux, form.u), form.source
    outward = ufl.dot(flux, ufl.FacetNormal(terms.grid.mesh))
    on_walls, elsewhere = (-outward, nothing) if traits.is_solenoidal else (nothing, outward)
    flux = form.flux if traits.is_solenoidal else flux
    return form._replace(
        flux=flux,
        convection=flux,
        boundary=[(s.facets, on_walls if s.outside is None else elsewhere) for s in terms.sides],
    )


def _boundary_flux(traits: Traits, side: Side) -> Any:
    terms, outside = traits.terms, side.outside
    u, law, normal = terms.u, terms.law, ufl.FacetNormal(terms.grid.mesh)
    offset = ufl.dot(_offset(traits), normal)
    if outside is None:
        if (flux := law._wall_flux(u, normal)) is not None:
            return flux
        if traits.is_coupled:
            warnings.warn(
                "the walls let no component cross, not even a momentum, so they do not reflect; "
                "for that, give the mirror image of u as the inflow",
                stacklevel=2,
            )
        return ufl.zero(*u.ufl_shape) if traits.is_advective else -offset
    if not traits.is_coupled:
        states = enumerate(zip(terms.split(u), terms.split(outside), strict=True))
        return terms.join([_upwind_flux(traits, k, *pair) for k, pair in states]) - offset
    if (flux := law._riemann_flux(u, outside, normal)) is not None:
        return flux
    k, i, j = ufl.indices(3)
    jacobian = ufl.as_tensor(traits.jacobian[k, i, j] * normal[i], (k, j))
    functions = ufl.dot(terms.flux, normal), jacobian, abs(terms.wave_speed)
    flux, derivative, speed = (functools.partial(terms.at, function) for function in functions)
    return hll_flux(flux, derivative, speed, u, outside)


def _upwind_flux(traits: Traits, k: int, inside: Any, outside: Any) -> Any:
    """That of a component whose flux depends on no other."""
    terms, normal = traits.terms, ufl.FacetNormal(traits.terms.grid.mesh)

    def along_normal(vector: Any, state: Any) -> Any:
        return ufl.dot(terms.at(vector, terms.join([state] * terms.width)), normal)

    flux = functools.partial(along_normal, terms.split(terms.flux)[k])
    speed = functools.partial(along_normal, traits.velocities[k])
    if traits.is_linear:
        return flux(inside) + ufl.min_value(speed(inside), 0) * (outside - inside)
    return godunov_flux(flux, speed, inside, outside)


def _offset(traits: Traits) -> Any:
    """What is taken from the flux, in the cells and on the boundary alike."""
    terms = traits.terms
    if traits.is_advective:
        return terms.at(terms.flux, terms.u)
    if traits.is_solenoidal and _needs_reference(terms):
        return terms.at(terms.flux, terms.reference)
    return ufl.zero(*terms.flux.ufl_shape)


def _needs_reference(terms: Terms) -> bool:
    """Whether quadrature would miss that a solenoidal flux leaves a constant alone.

    If so, f(reference) is taken from f(u). That changes nothing in the equation, and makes
    the discrete flux of a constant solution zero.
    """

    def degree(node: graph.Node) -> float:
        return graph.polynomial_degree(node, Depends.SPACE, lambda _: 1)

    exact = 1 if terms.grid.geometry.affine else -math.inf
    return max(map(degree, terms.translate(terms.flux))) > exact
