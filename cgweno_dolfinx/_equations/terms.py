"""A law on a mesh: the UFL terms of its weak form, which both back ends evaluate."""

import copy
import functools
import math
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import extract_constants
from ufl.corealg.traversal import unique_pre_traversal

from cgweno_dolfinx._equations.boundary import WALL, godunov_flux, split_boundary
from cgweno_dolfinx._equations.divergence import is_solenoidal
from cgweno_dolfinx._equations.law import AdvectiveLaw, ConservationLaw
from cgweno_dolfinx._equations.reader import Reader
from cgweno_dolfinx._pointwise import graph
from cgweno_dolfinx._pointwise.graph import Depends
from cgweno_dolfinx._pointwise.translate import Translator, UntranslatableError, constant_value
from cgweno_dolfinx._space.discretization import Discretization
from cgweno_dolfinx._space.vectors import Ghosted


class BoundaryPart(NamedTuple):
    """Facets that share a condition.

    Attributes:
        facets: (count, 2): a cell and its local facet.
        flux: The outward numerical flux.
        outside: The outside state; ``None`` on a wall.
    """

    facets: np.ndarray
    flux: Any
    outside: Any


class Terms:
    """The terms of (u_t, w) = (flux, grad w) + (source, w) - <boundary flux, w>, unstabilized.

    Attributes:
        u: The Function that the terms are written in. It holds the state of the current stage.
        t: The Constant that holds the time of the current stage.
        gamma: The DG0 Function that holds the sensor.
        initial: The initial data, whose trace is the default outside state.
        reference: A state within the data's range. See ``_needs_reference``.
        velocity, speed: df/du, and the wave speed.
        supply, reaction: The user's source, and its derivative by u; or ``None``.
        diffusivity: The user's diffusivity, or ``None``.
        frequency: The fastest rate of change of the phase of a sine or cosine of t, or ``None``.
        is_linear: Whether the flux is linear in u.
        flux_degree: The highest degree of the user's Functions in the flux.
        is_homogeneous: Whether the flux is known to vanish with u.
        flux_varies_in_time: Whether the flux depends on t.
        may_compress: Whether the flux may change a constant solution, if only at a wall.
        normal_speed: df/du . n, on the boundary.
        keeps_range: Whether the exact solution is known to stay within the range of its data.
        expressions, data, frozen: Those of ``Reader``.

    ``given`` is the user's Function.
    """

    def __init__(self, law: ConservationLaw, grid: Discretization, given: fem.Function) -> None:
        self.law, self._grid = law, grid
        self.u, self.initial = fem.Function(grid.space, name="u"), fem.Function(grid.space)
        self.gamma = grid.cell_function("gamma")
        self.state = Ghosted.of(self.u)
        self.t, self.reference = fem.Constant(grid.mesh, 0.0), fem.Constant(grid.mesh, 0.0)
        self._t = self.t.value  # a view, which takes DOLFINx longer to make than to set
        self.translate = Translator(self.u, self.t, self.reference)
        (self.time,) = self.translate(self.t)
        self._read = read = Reader(given, self.u, self.t)
        self.expressions, self.data, self.frozen = read.expressions, read.data, read.frozen

        u, advective = self.u, isinstance(law, AdvectiveLaw)
        self._flux = read("flux", law.flux)
        self._analyse_flux(advective)
        if law.wave_speed is not None:
            self.speed = abs(read("wave_speed", law.wave_speed))
        solenoidal = not advective and self.can_translate(self._flux)
        solenoidal = solenoidal and is_solenoidal(
            self._flux_at(self.reference), self.translate, grid
        )
        self._offset = ufl.zero(grid.gdim)
        self._is_solenoidal = solenoidal
        if advective:
            self._offset = self._flux_at(u)
        elif solenoidal and self._needs_reference():
            self._offset = self._flux_at(self.reference)
        self.flux = ufl.zero(grid.gdim) if advective else self._flux_at(u) - self._offset
        self.source = -ufl.dot(self.velocity, ufl.grad(u)) if advective else ufl.zero()

        self.supply = self.reaction = self.diffusivity = None
        if law.source is not None:
            self.supply = read("source", law.source)
            self.reaction = ufl.diff(self.supply, read.state)
            self.source += self.supply
        if law.diffusivity is not None:
            self.diffusivity = read("diffusivity", law.diffusivity)
            self.flux -= self.diffusivity * ufl.grad(u)
        self.boundary = [self._part(*part, advective) for part in split_boundary(law, grid)]

        feeds_back = any(self._holds_u(part.outside) for part in self.boundary)
        self.may_compress = not advective and (not solenoidal or bool(law.walls))
        self.keeps_range = (advective or solenoidal) and not (
            law.source is not None or law.walls or feeds_back
        )
        self.frequency = self._frequency()
        self._readings = [(r, graph.evaluator(self.translate(r))) for r in read.readings]

    def _analyse_flux(self, advective: bool) -> None:
        grid = self._grid
        self.velocity = expand_derivatives(ufl.diff(self._flux, self._read.state))
        self.is_linear = not self._holds_u(self.velocity)
        if advective and not self.is_linear:
            raise ValueError(
                "with advective=True the velocity must not depend on u; give a nonlinear law by "
                "its flux, as ConservationLaw(flux)"
            )
        self.is_homogeneous = self.is_linear and self._flux_at(ufl.zero()) == ufl.zero(grid.gdim)
        fields = [f for f in extract_coefficients(self._flux) if f is not self.u]
        degrees = [field.ufl_element().embedded_superdegree for field in fields]
        self.flux_degree = max(filter(None, degrees), default=0)
        self.flux_varies_in_time = any(c is self.t for c in extract_constants(self._flux))
        self.normal_speed = ufl.dot(self.velocity, ufl.FacetNormal(grid.mesh))
        self.speed = ufl.sqrt(sum(self.velocity[i] ** 2 for i in range(grid.gdim)))

    def _holds_u(self, expression: Any) -> bool:
        return expression is not None and any(f is self.u for f in extract_coefficients(expression))

    def flux_alone(self) -> "Terms":
        """These terms, on the same u and t, with no source, no diffusion and no jump at the edge.

        They are meant for a constant u, so of a solenoidal flux only the walls are left.
        """
        terms, flux = copy.copy(self), self._flux_at(self.u)
        outward = ufl.dot(flux, ufl.FacetNormal(self._grid.mesh))
        on_walls, elsewhere = (
            (-outward, ufl.zero()) if self._is_solenoidal else (ufl.zero(), outward)
        )
        terms.flux, terms.source = 0 * flux if self._is_solenoidal else flux, ufl.zero()
        terms.boundary = [
            part._replace(flux=on_walls if part.outside is None else elsewhere)
            for part in self.boundary
        ]
        return terms

    def set_time(self, t: float) -> None:
        """Set the Constant ``t``, and read the time series."""
        self._t[...] = t
        for reading, evaluate in self._readings:
            reading.value = evaluate(constant_value)

    def can_translate(self, expression: Any) -> bool:
        """Whether the graphs have all that an expression does to u and t."""
        try:
            self.translate(expression)
        except UntranslatableError:
            return False
        return True

    def _frequency(self) -> Any:
        time, rates = ufl.variable(self.t), []
        for expression in self.expressions:
            for node in unique_pre_traversal(expression):
                if isinstance(node, ufl.classes.Sin | ufl.classes.Cos):
                    (phase,) = node.ufl_operands
                    if any(constant is self.t for constant in extract_constants(phase)):
                        rates.append(abs(ufl.diff(ufl.replace(phase, {self.t: time}), time)))
        return functools.reduce(ufl.max_value, rates) if rates else None

    def _flux_at(self, state: Any) -> Any:
        return self._substitute(self._flux, state)

    def _substitute(self, expression: Any, state: Any) -> Any:
        return ufl.replace(ufl.algorithms.strip_variables(expression), {self.u: state})

    def _part(self, facets: np.ndarray, condition: Any, advective: bool) -> BoundaryPart:
        u, normal = self.u, ufl.FacetNormal(self._grid.mesh)
        offset = ufl.dot(self._offset, normal)
        if condition is WALL:
            return BoundaryPart(facets, ufl.zero() if advective else -offset, None)
        outside = self.initial
        if condition is not None:
            outside = self._read("inflow", condition)

        def normal_flux(state: Any) -> Any:
            return ufl.dot(self._flux_at(state), normal)

        def normal_speed(state: Any) -> Any:
            return ufl.dot(self._substitute(self.velocity, state), normal)

        if self.is_linear:
            flux = normal_flux(u) + ufl.min_value(normal_speed(u), 0) * (outside - u)
        else:
            flux = godunov_flux(normal_flux, normal_speed, u, outside)
        return BoundaryPart(facets, flux - offset, outside)

    def _needs_reference(self) -> bool:
        """Whether quadrature would miss that a solenoidal flux leaves a constant alone.

        If so, f(reference) is taken from f(u). That changes nothing in the equation, and makes
        the discrete flux of a constant solution zero.
        """

        def degree(node: graph.Node) -> float:
            return graph.polynomial_degree(node, Depends.SPACE, lambda _: 1)

        exact = 1 if self._grid.geometry.affine else -math.inf
        return max(map(degree, self.translate(self._flux))) > exact
