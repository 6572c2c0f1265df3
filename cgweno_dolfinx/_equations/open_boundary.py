"""Open boundaries of a coupled system, at which no disturbance may gain energy.

An outside state that is made from the inside one feeds the incoming waves with their own values.
"""

import functools
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from cgweno_dolfinx._equations.riemann import numerical_flux
from cgweno_dolfinx._equations.terms import Side, Terms
from cgweno_dolfinx._equations.traits import Traits
from cgweno_dolfinx._pointwise.graph import Depends
from cgweno_dolfinx._runtime.parallel import column_ranges
from cgweno_dolfinx._space.vectors import Ghosted

_TINY, _SAME = 1e-200, 1e-13
_ROUND_OFF = 1e-9  # of a component's size: a lesser change is none
_RETURN = 4.0  # on the inward energy flux over the energy; 1 would only just let none in
_UNEVEN = 0.1  # of their range: from here to twice this, initial data cease to be a far field


def open_flux(traits: Traits, side: Side) -> Any:
    """The outward flux on a side that has an outside state."""
    terms, outside = traits.terms, side.outside
    if side.condition.kind == "outflow":
        return numerical_flux(traits, FarField(terms, side).state(outside))
    flux = numerical_flux(traits, outside)
    if not terms.holds_u(outside):
        return flux
    # A state g(u) with g(g(u)) = g(u) gives some variables, and leaves the others. Against g, the
    # facet would take them only halfway, and a standing wave could grow. For a linear law, twice
    # the penalty is the flux against u's reflection in g, which need not be admissible here.
    is_same = [
        ufl.le(abs(again - once), _SAME * (abs(once) + abs(inside)))
        for again, once, inside in zip(terms.at(outside, outside), outside, terms.u, strict=True)
    ]
    penalty = flux - ufl.dot(terms.flux, ufl.FacetNormal(terms.grid.mesh))
    return flux + ufl.conditional(functools.reduce(ufl.And, is_same), 1, 0) * penalty


class FarField:
    """The state beyond an outflow side: the means inside, or as far as need be the initial state.

    The means let waves pass, also along the boundary. The initial state takes their place where
    they would bring in energy, measured from it; and where it varies across the boundary by as
    much as it has been disturbed, as in a stratified medium. But if the law is the same everywhere
    and the initial state varies along the boundary, that is no far field, and the means stay.
    """

    def __init__(self, terms: Terms, side: Side) -> None:
        grid = terms.grid
        self._terms, self._initial = terms, terms.initial
        self._dofs, self._is_uneven = grid.facet_dofs(side.facets), fem.Constant(grid.mesh, 0.0)
        if grid.dim > 1 and _is_homogeneous(terms):
            grid.changes.subscribe(self._find_unevenness)
            terms.derived_data.append(self)

    def _find_unevenness(self) -> None:
        comm, values = self._terms.grid.comm, Ghosted.of(self._initial).array
        along = np.ptp(column_ranges(comm, values[self._dofs.ravel()]), axis=1)
        ends = np.array(column_ranges(comm, values))
        whole = np.ptp(ends, axis=1) + _ROUND_OFF * abs(ends).max(axis=1) + _TINY
        self._is_uneven.value = np.clip((along / whole).max() / _UNEVEN - 1, 0, 1)

    def state(self, means: fem.Function) -> Any:
        """As UFL."""
        share = ufl.max_value(self._share_of_means(), self._is_uneven)
        return share * means + (1 - share) * self._initial

    def _share_of_means(self) -> Any:
        """Each component is measured by its own change and its flux's, so that no units matter.

        In linear acoustics, that gives the energy and its flux.
        """
        terms, initial, grid = self._terms, self._initial, self._terms.grid
        normal, speed = ufl.FacetNormal(grid.mesh), terms.at(terms.wave_speed, initial)
        fluxes = (terms.flux - terms.at(terms.flux, initial)) / (
            ufl.max_value(terms.wave_speed, speed) + _TINY
        )
        outward = stratified = 0
        for k, capacity in enumerate(terms.relative_capacities):
            change, flux = capacity * (terms.u[k] - initial[k]), fluxes[k, :]
            size = change**2 + ufl.dot(flux, flux) + (_ROUND_OFF * capacity * initial[k]) ** 2
            outward += change * ufl.dot(flux, normal) / (size + _TINY)
            across = grid.extent * capacity * ufl.dot(ufl.grad(initial[k]), normal)
            stratified += across**2 / (size + _TINY)
        is_passive = ufl.max_value(1 + _RETURN * ufl.min_value(outward, 0), 0)
        return is_passive * ufl.max_value(1 - stratified, 0)


def _is_homogeneous(terms: Terms) -> bool:
    """Whether the law has no source, and is known not to depend on x."""
    parts = [part for part in (terms.flux, terms.capacity) if part is not None]
    if terms.source is not None or not all(map(terms.can_translate, parts)):
        return False
    return not any(node.depends & Depends.SPACE for part in parts for node in terms.translate(part))
