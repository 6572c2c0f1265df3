"""The unstabilized weak form of a law, which both back ends evaluate."""

import enum
import math
import warnings
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from cgweno_dolfinx._equations.admissible import ROOTS, where_admissible
from cgweno_dolfinx._equations.interfaces import MediaAcross
from cgweno_dolfinx._equations.nitsche import Nitsche
from cgweno_dolfinx._equations.open_boundary import open_flux
from cgweno_dolfinx._equations.riemann import numerical_flux, share_of_flux
from cgweno_dolfinx._equations.terms import Side, Terms
from cgweno_dolfinx._equations.traits import Traits
from cgweno_dolfinx._pointwise import graph
from cgweno_dolfinx._pointwise.graph import Depends
from cgweno_dolfinx._pointwise.translate import Translator, UntranslatableError, degree_in_space
from cgweno_dolfinx._runtime.compat import geometric_dimension
from cgweno_dolfinx._runtime.parallel import maxima


class Part(enum.Flag):
    """The parts of a law that a step may treat differently. Given fluxes go with the diffusion."""

    NONE = 0
    FLUX = enum.auto()
    DIFFUSION = enum.auto()
    SOURCE = enum.auto()
    ALL = FLUX | DIFFUSION | SOURCE

    __hash__ = object.__hash__  # each stage looks up its parts, and Enum's own hash is slow


class Face(NamedTuple):
    """Facets, (count, 2); their outward numerical flux; and any vector that grad w tests there.

    Between DG cells, the cell across each facet gains ``passed``, and gives the outside state. All
    else is this cell's own, so that no other need be known to the rank.
    """

    facets: np.ndarray
    flux: Any
    moment: Any = None
    passed: Any = None


class Term(NamedTuple):
    """(flux, grad w) + (source, w), less <flux, w> + <moment, grad w> for each ``Face``."""

    flux: Any
    source: Any
    faces: tuple[Face, ...] = ()


class WeakForm(NamedTuple):
    """(c u_t, w) = the sum of some terms.

    Attributes:
        space: That of the state, and of w.
        u, gamma: The Function that the terms are written in, and the DG0 one for the sensor. The
            former is the state, or holds other variables; then its first ones are stabilized.
        terms: Those of the parts that the law has.
        weights: The matrix from the viscous fluxes of those to the state's.
        outside: The Function for the state beyond outflow and interior facets, if there are any.
        translate: Turns the terms into graphs.
        is_differentiated: Whether each cell's own du/dt takes the flux's divergence as a source.
    """

    space: fem.FunctionSpace
    u: fem.Function
    gamma: fem.Function
    terms: dict[Part, Term]
    weights: list[list[Any]]
    outside: fem.Function | None
    translate: Translator
    is_differentiated: bool = False

    @property
    def stabilized(self) -> Any:
        """As many of the first components of ``u`` as the state has."""
        if self.u.ufl_shape == self.space.value_shape:
            return self.u
        return ufl.as_vector([self.u[k] for k in range(len(self.weights))])

    def total(self, parts: Part, for_own_rates: bool = False) -> Term:
        """The sum of some parts."""
        shape, dim = self.space.value_shape, geometric_dimension(self.space.mesh)
        flux, source = ufl.zero(*shape, dim), ufl.zero(*shape)
        faces: list[Face] = []
        for part, term in self.terms.items():
            if part is Part.FLUX and for_own_rates and self.is_differentiated:
                term = term._replace(flux=0 * term.flux, source=term.source - ufl.div(term.flux))
            if part in parts:
                flux, source = flux + term.flux, source + term.source
                faces += term.faces
        return Term(flux, source, tuple(faces))


def write(traits: Traits, gamma: fem.Function) -> WeakForm:
    """The weak form of the whole law."""
    terms, space = traits.terms, traits.terms.u.function_space
    nitsche = Nitsche(terms)
    capacities = [1] * terms.width if terms.capacity is None else terms.each(terms.capacity)
    weights = _diagonal([c * moves for c, moves in zip(capacities, traits.moves, strict=True)])
    parts = {Part.FLUX: _transport(traits, nitsche)} | diffusion_and_source(terms, nitsche)
    if terms.positive is not None and not terms.grid.is_dg and terms.grid.degree > 1:
        parts = {part: _guarded(terms, part, term) for part, term in parts.items()}
    return WeakForm(space, terms.u, gamma, parts, weights, terms.outside, terms.translate)


def _guarded(terms: Terms, part: Part, term: Term) -> Term:
    """A part of the law, left out at any point where it may be undefined.

    Between continuous nodes no limiter keeps the state admissible. A flux that only divides by the
    state goes on smoothly there, whereas a rate such as exp(-1 / T) does not.
    """
    given = {Part.FLUX: terms.flux, Part.DIFFUSION: terms.diffusivity, Part.SOURCE: terms.source}
    guard = where_admissible(terms, given[part], ROOTS if part is Part.FLUX else (*ROOTS, "div"))
    faces = (face._replace(flux=guard(face.flux), moment=guard(face.moment)) for face in term.faces)
    return Term(guard(term.flux), guard(term.source), tuple(faces))


def diffusion_and_source(terms: Terms, nitsche: Nitsche) -> dict[Part, Term]:
    """Those of the two parts that the law has."""
    parts = {}
    if diffusion := _diffusion(terms, nitsche):
        parts[Part.DIFFUSION] = diffusion
    if terms.source is not None:
        parts[Part.SOURCE] = Term(ufl.zero(*terms.flux.ufl_shape), terms.source)
    return parts


def _transport(traits: Traits, nitsche: Nitsche) -> Term:
    terms = traits.terms

    def carried(side: Side) -> Face:
        flux = _boundary_flux(traits, side)
        if traits.is_coupled or not (terms.diffusivities and side.condition.kind == "dirichlet"):
            return Face(side.facets, flux)
        relief, moment = nitsche.relief(side, traits.velocities)
        return Face(side.facets, flux + relief, moment)

    faces = (*map(carried, terms.sides), *_interior(traits))
    if not traits.is_advective:
        flux = terms.at(terms.flux, terms.u) - _offset(traits)
        return Term(flux, ufl.zero(*terms.u.ufl_shape), faces)
    slopes = terms.split(ufl.grad(terms.u))
    drifts = [-ufl.dot(v, slope) for v, slope in zip(traits.velocities, slopes, strict=True)]
    return Term(ufl.zero(*terms.flux.ufl_shape), terms.join(drifts), faces)


def _diffusion(terms: Terms, nitsche: Nitsche) -> Term | None:
    flux, no_source = ufl.zero(*terms.flux.ufl_shape), ufl.zero(*terms.u.ufl_shape)
    faces = [Face(side.facets, -side.supply) for side in terms.sides_with("boundary_flux")]
    if not terms.diffusivities:
        return Term(flux, no_source, tuple(faces)) if faces else None
    slopes = terms.split(ufl.grad(terms.u))
    flux = -terms.join([d * g for d, g in zip(terms.diffusivities, slopes, strict=True)])
    faces += [Face(side.facets, *nitsche.whole(side)) for side in terms.sides_with("dirichlet")]
    if terms.interior is not None:
        exchange, moment = map(terms.from_inside, nitsche.half(terms.interior))
        faces.append(Face(terms.interior.facets, exchange, moment, exchange))
    return Term(flux, no_source, tuple(faces))


def for_own_rates(form: WeakForm, degree: int) -> WeakForm:
    """The form for cells that each find a du/dt by projecting the flux onto a degree.

    That would spoil a solenoidal velocity of a higher degree, and with it a constant solution. So
    the divergence of such a flux is taken first. Only a polynomial is sure to have a finite one.
    """
    try:
        nodes = form.translate(form.total(Part.FLUX).flux)
    except UntranslatableError:
        return form
    return form._replace(is_differentiated=degree < max(map(degree_in_space, nodes)) < math.inf)


def of_nothing(terms: Terms, space: fem.FunctionSpace) -> WeakForm:
    """A form with no terms, in Functions of its own, for a back end that only stabilizes."""
    u, gamma = fem.Function(space), terms.grid.cell_function("gamma")
    weights = _diagonal([1] * math.prod(u.ufl_shape))
    return WeakForm(space, u, gamma, {}, weights, None, Translator(u, terms.t))


def of_flux(traits: Traits) -> WeakForm:
    """A form in Functions of its own, with no source, no diffusion and no jump at the edge.

    It is meant for a constant u, so of a solenoidal flux only the walls are left.
    """
    terms = traits.terms
    form = of_nothing(terms, terms.u.function_space)
    flux, nothing = terms.at(terms.flux, form.u), ufl.zero(*form.u.ufl_shape)
    outward = ufl.dot(flux, ufl.FacetNormal(terms.grid.mesh))
    on_walls, elsewhere = (-outward, nothing) if traits.is_solenoidal else (nothing, outward)
    if terms.wall_flux is not None:
        on_walls += terms.at(terms.wall_flux, form.u)
    faces = [
        Face(s.facets, on_walls if s.condition.kind == "walls" else elsewhere) for s in terms.sides
    ]
    if terms.interior is not None and not traits.is_solenoidal:
        for facets, own, _, _ in _interior(traits):
            own = terms.at(ufl.replace(own, {terms.outside: terms.u}), form.u)
            faces.append(Face(facets, own, None, own))
    flux = 0 * flux if traits.is_solenoidal else flux
    return form._replace(terms={Part.FLUX: Term(flux, nothing, tuple(faces))})


def of_crossing(traits: Traits, form: WeakForm, chosen: np.ndarray) -> WeakForm:
    """A form whose loads add up to what enters through some facets: (cells, facets of a cell)."""
    normal, parts = ufl.FacetNormal(traits.terms.grid.mesh), {}
    for part, term in form.terms.items():
        offset = ufl.dot(_offset(traits), normal) * (part is Part.FLUX)
        faces = [
            Face(facets[chosen[tuple(facets.T)]], flux + offset, moment)
            for facets, flux, moment, passed in term.faces
            if passed is None
        ]
        is_used = maxima(traits.terms.grid.comm, *(len(face.facets) for face in faces))
        parts[part] = Term(0 * term.flux, 0 * term.source, tuple(compress(faces, is_used)))
    return form._replace(terms=parts)


def _diagonal(entries: list[Any]) -> list[list[Any]]:
    return [[entry * (i == k) for i in range(len(entries))] for k, entry in enumerate(entries)]


def _interior(traits: Traits) -> list[Face]:
    """The flux between the cells of a DG space.

    It is found once if the law is the same on both sides. If not, each side has a share.
    """
    terms, normal = traits.terms, ufl.FacetNormal(traits.terms.grid.mesh)
    if (interior := terms.grid.interior) is None:
        return []
    offset = ufl.dot(_offset(traits), normal)
    if traits.is_advective:
        flux = numerical_flux(traits, terms.outside) - offset
        return [Face(interior.facets, terms.from_inside(flux), None, 0 * flux)]
    if terms.numerical_flux is None and traits.has_interfaces:
        media, faces = MediaAcross(traits), []
        within = terms.from_inside(numerical_flux(traits, terms.outside))
        for number in range(len(terms.grid.facet_nodes)):
            flux = media.flux(number, within) / 2
            faces.append(Face(interior.facets[interior.facets[:, 1] == number], flux, None, flux))
        return faces
    if traits.is_continuous:
        flux = numerical_flux(traits, terms.outside, is_near=True) - offset
        return [Face(interior.leading, flux, None, flux)]
    flux = terms.from_inside(share_of_flux(traits, terms.outside))
    return [Face(interior.facets, flux, None, flux)]


def _boundary_flux(traits: Traits, side: Side) -> Any:
    terms, outside = traits.terms, side.outside
    offset = ufl.dot(_offset(traits), ufl.FacetNormal(terms.grid.mesh))
    if side.supply is not None:
        return -offset
    if outside is None:
        if terms.wall_flux is not None:
            return terms.wall_flux - offset
        if traits.is_coupled:
            warnings.warn(
                "the walls let no component cross, so they do not reflect the waves of a coupled "
                "system; for that, give wall_flux(u, n), or the mirror image of u as the inflow",
                stacklevel=2,
            )
        return ufl.zero(*terms.u.ufl_shape) if traits.is_advective else -offset
    return (
        open_flux(traits, side) if traits.is_coupled else numerical_flux(traits, outside)
    ) - offset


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
