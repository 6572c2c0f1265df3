"""What can be worked out from the terms of a law."""

import functools
from typing import Any

import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import extract_constants
from ufl.corealg.traversal import unique_pre_traversal

from cgweno_dolfinx._equations.divergence import is_solenoidal
from cgweno_dolfinx._equations.law import AdvectiveLaw
from cgweno_dolfinx._equations.terms import Terms


class Traits:
    """A law's derivatives, and what is known of its solutions.

    Attributes:
        velocity, speed: df/du, and the wave speed.
        normal_speed: df/du . n, on the boundary.
        reaction: The source's derivative by u, or ``None``.
        frequency: The fastest rate of change of the phase of a sine or cosine of t, or ``None``.
        is_linear: Whether the flux is linear in u.
        is_homogeneous: Whether the flux is known to vanish with u.
        is_solenoidal: Whether the flux of a constant is known to have no divergence.
        flux_degree: The highest degree of the user's Functions in the flux.
        flux_varies_in_time: Whether the flux depends on t.
        may_compress: Whether the flux may change a constant solution, if only at a wall.
        keeps_range: Whether the exact solution is known to stay within the range of its data.
    """

    def __init__(self, terms: Terms) -> None:
        grid, flux, self.terms = terms.grid, terms.flux, terms
        self.is_advective = advective = isinstance(terms.law, AdvectiveLaw)
        self.velocity = expand_derivatives(ufl.diff(flux, terms.unknown))
        self.is_linear = not terms.holds_u(self.velocity)
        if advective and not self.is_linear:
            raise ValueError(
                "with advective=True the velocity must not depend on u; give a nonlinear law by "
                "its flux, as ConservationLaw(flux)"
            )
        self.is_homogeneous = self.is_linear and terms.at(flux, ufl.zero()) == ufl.zero(grid.gdim)
        fields = [f for f in extract_coefficients(flux) if f is not terms.u]
        degrees = [field.ufl_element().embedded_superdegree for field in fields]
        self.flux_degree = max(filter(None, degrees), default=0)
        self.flux_varies_in_time = any(c is terms.t for c in extract_constants(flux))
        self.normal_speed = ufl.dot(self.velocity, ufl.FacetNormal(grid.mesh))
        self.speed = ufl.sqrt(sum(self.velocity[i] ** 2 for i in range(grid.gdim)))
        if terms.wave_speed is not None:
            self.speed = abs(terms.wave_speed)
        self.reaction = None if terms.source is None else ufl.diff(terms.source, terms.unknown)
        self.frequency = _frequency(terms)

        self.is_solenoidal = solenoidal = (
            not advective
            and terms.can_translate(flux)
            and is_solenoidal(terms.at(flux, terms.reference), terms.translate, grid)
        )
        feeds_back = any(terms.holds_u(side.outside) for side in terms.sides)
        self.may_compress = not advective and (not solenoidal or bool(terms.law.walls))
        self.keeps_range = (advective or solenoidal) and not (
            terms.source is not None or terms.law.walls or feeds_back
        )


def _frequency(terms: Terms) -> Any:
    time, rates = ufl.variable(terms.t), []
    for expression in terms.expressions:
        for node in unique_pre_traversal(expression):
            if isinstance(node, ufl.classes.Sin | ufl.classes.Cos):
                (phase,) = node.ufl_operands
                if any(constant is terms.t for constant in extract_constants(phase)):
                    rates.append(abs(ufl.diff(ufl.replace(phase, {terms.t: time}), time)))
    return functools.reduce(ufl.max_value, rates) if rates else None
