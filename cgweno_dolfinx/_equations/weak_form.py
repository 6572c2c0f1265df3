"""The unstabilized weak form of a law, which both back ends evaluate."""

import enum
import math
import warnings
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from cgweno_dolfinx._equations.nitsche import Nitsche
from cgweno_dolfinx._equations.riemann import numerical_flux, share_of_flux
from cgweno_dolfinx._equations.terms import Side, Terms
from cgweno_dolfinx._equations.traits import Traits
from cgweno_dolfinx._pointwise import graph
from cgweno_dolfinx._pointwise.graph import Depends
from cgweno_dolfinx._pointwise.translate import Translator, UntranslatableError, degree_in_space
from cgweno_dolfinx._runtime.parallel import maxima


class Part(enum.Flag):
    """The parts of a law that a step may treat differently. Given fluxes go with the diffusion."""

    NONE = 0
    FLUX = enum.auto()
    DIFFUSION = enum.auto()
    SOURCE = enum.auto()
    ALL = FLUX | DIFFUSION | SOURCE


class Face(NamedTuple):
    """Facets, (count, 2); their outward numerical flux; and any vector that grad w tests there.

    On the joints of a DG space, the cell across each facet gains ``passed``, and gives the outside
    state. All else is this cell's own, so that no other need be known to the rank.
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
        u, gamma: The Function that the terms are written in, and the DG0 one for the sensor.
        terms: Those of the parts that the law has.
        capacities: c for each component, which also weighs its stabilization; or none.
        outside: The Function for the state beyond the outflow and the joints, if there are any.
        moves: For each component, whether it is stabilized.
        translate: Turns the terms into graphs.
        is_differentiated: Whether each cell's own du/dt takes the flux's divergence as a source.
    """

    u: fem.Function
    gamma: fem.Function
    terms: dict[Part, Term]
    capacities: list[Any]
    outside: fem.Function | None
    moves: list[bool]
    translate: Translator
    is_differentiated: bool = False

    def total(self, parts: Part, for_own_rates: bool = False) -> Term:
        """The sum of some parts."""
        dim = self.u.function_space.mesh.geometry.dim
        flux, source = ufl.zero(*self.u.ufl_shape, dim), ufl.zero(*self.u.ufl_shape)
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
    terms = traits.terms
    no_flux, no_source = ufl.zero(*terms.flux.ufl_shape), ufl.zero(*terms.u.ufl_shape)
    slopes = terms.split(ufl.grad(terms.u))
    held = terms.sides_with("dirichlet") if terms.diffusivities else []
    nitsche = Nitsche(terms)

    def carried(side: Side) -> Face:
        flux = _boundary_flux(traits, side)
        if traits.is_coupled or not any(side is other for other in held):
            return Face(side.facets, flux)
        relief, moment = nitsche.relief(side, traits.velocities)
        return Face(side.facets, flux + relief, moment)

    faces = (*map(carried, terms.sides), *_joints(traits))
    if traits.is_advective:
        drifts = [-ufl.dot(v, slope) for v, slope in zip(traits.velocities, slopes, strict=True)]
        parts = {Part.FLUX: Term(no_flux, terms.join(drifts), faces)}
    else:
        parts = {Part.FLUX: Term(terms.at(terms.flux, terms.u) - _offset(traits), no_source, faces)}

    faces = tuple(Face(side.facets, -side.supply) for side in terms.sides_with("boundary_flux"))
    if terms.diffusivities:
        flux = -terms.join([d * g for d, g in zip(terms.diffusivities, slopes, strict=True)])
        faces += tuple(Face(side.facets, *nitsche.whole(side)) for side in held)
        if terms.joints is not None:
            exchange, moment = map(terms.from_inside, nitsche.half(terms.joints))
            faces += (Face(terms.joints.facets, exchange, moment, exchange),)
        parts[Part.DIFFUSION] = Term(flux, no_source, faces)
    elif faces:
        parts[Part.DIFFUSION] = Term(no_flux, no_source, faces)
    if terms.source is not None:
        parts[Part.SOURCE] = Term(no_flux, terms.source)
    capacities = [] if terms.capacity is None else terms.each(terms.capacity)
    return WeakForm(terms.u, gamma, parts, capacities, terms.outside, traits.moves, terms.translate)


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
    return WeakForm(u, gamma, {}, [], None, [True] * math.prod(u.ufl_shape), Translator(u, terms.t))


def of_flux(traits: Traits) -> WeakForm:
    """A form in Functions of its own, with no source, no diffusion and no jump at the edge.

    It is meant for a constant u, so of a solenoidal flux only the walls are left.
    """
    terms = traits.terms
    form = of_nothing(terms, terms.u.function_space)
    flux, nothing = terms.at(terms.flux, form.u), ufl.zero(*form.u.ufl_shape)
    outward = ufl.dot(flux, ufl.FacetNormal(terms.grid.mesh))
    on_walls, elsewhere = (-outward, nothing) if traits.is_solenoidal else (nothing, outward)
    faces = [
        Face(s.facets, on_walls if s.condition.kind == "walls" else elsewhere) for s in terms.sides
    ]
    if terms.joints is not None and not traits.is_solenoidal:
        for facets, own, _, _ in _joints(traits):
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


def _joints(traits: Traits) -> list[Face]:
    """The flux between the cells of a DG space.

    It is found once if the law is the same on both sides. If not, each side has a share.
    """
    terms, normal = traits.terms, ufl.FacetNormal(traits.terms.grid.mesh)
    if (joints := terms.grid.joints) is None:
        return []
    offset = ufl.dot(_offset(traits), normal)
    if traits.is_advective:
        flux = numerical_flux(traits, terms.outside) - offset
        return [Face(joints.facets, terms.from_inside(flux), None, 0 * flux)]
    if traits.is_continuous:
        flux = numerical_flux(traits, terms.outside, is_near=True) - offset
        return [Face(joints.leading, flux, None, flux)]
    flux = terms.from_inside(share_of_flux(traits, terms.outside))
    return [Face(joints.facets, flux, None, flux)]


def _boundary_flux(traits: Traits, side: Side) -> Any:
    terms, outside = traits.terms, side.outside
    u, law, normal = terms.u, terms.law, ufl.FacetNormal(terms.grid.mesh)
    offset = ufl.dot(_offset(traits), normal)
    if side.supply is not None:
        return -offset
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
    return numerical_flux(traits, outside) - offset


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
