"""A law on a mesh: the UFL terms of its weak form, which both back ends evaluate."""

import math
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_coefficients, extract_type
from ufl.algorithms.analysis import extract_constants

from cgweno_dolfinx._boundary import WALL, godunov_flux, split_boundary
from cgweno_dolfinx._discretization import Discretization
from cgweno_dolfinx._law import AdvectiveLaw, ConservationLaw, as_ufl, is_function
from cgweno_dolfinx._meshes.vectors import Ghosted
from cgweno_dolfinx._pointwise import graph
from cgweno_dolfinx._pointwise.graph import Depends
from cgweno_dolfinx._pointwise.translate import Translator, UntranslatableError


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
        data: The user's Functions and Constants.

    With ``flux_alone`` there is no source and no diffusion, and u outside is the u inside.
    """

    def __init__(
        self, law: ConservationLaw, grid: Discretization, flux_alone: bool = False
    ) -> None:
        self.law, self._grid, self._flux_alone = law, grid, flux_alone
        self.u, self.initial = fem.Function(grid.space, name="u"), fem.Function(grid.space)
        self.gamma = grid.cell_function("gamma")
        self.state = Ghosted.of(self.u)
        self.t, self.reference = fem.Constant(grid.mesh, 0.0), fem.Constant(grid.mesh, 0.0)
        self._t = self.t.value  # a view, which takes DOLFINx longer to make than to set
        self._x = ufl.SpatialCoordinate(grid.mesh)
        self.translate = Translator(self.u, self.t, self.reference)
        (self.time,) = self.translate(self.t)
        self.data: list[Any] = []
        self.frequency: Any = None

        u, state = self.u, ufl.variable(self.u)
        self._flux = self._evaluate("flux", law.flux, state, self._x, self.t)
        self.velocity = expand_derivatives(ufl.diff(self._flux, state))
        self.is_linear = not any(c is u for c in extract_coefficients(self.velocity))
        self.is_homogeneous = self.is_linear and self._flux_at(ufl.zero()) == ufl.zero(grid.gdim)
        degrees = [
            f.ufl_element().embedded_superdegree for f in self.data if isinstance(f, fem.Function)
        ]
        self.flux_degree = max(filter(None, degrees), default=0)
        self.flux_varies_in_time = any(c is self.t for c in extract_constants(self._flux))
        self.normal_speed = ufl.dot(self.velocity, ufl.FacetNormal(grid.mesh))
        self.speed = ufl.sqrt(sum(self.velocity[i] ** 2 for i in range(grid.gdim)))
        if law.wave_speed is not None:
            self.speed = abs(self._evaluate("wave_speed", law.wave_speed, u, self._x, self.t))

        advective = isinstance(law, AdvectiveLaw)
        solenoidal = not advective and self._is_solenoidal()
        self.may_compress = not advective and (not solenoidal or bool(law.walls))
        self.keeps_range = (advective or solenoidal) and law.source is None and not law.walls
        self._offset = ufl.zero(grid.gdim)
        if advective:
            self._offset = self._flux_at(u)
        elif solenoidal and self._needs_reference():
            self._offset = self._flux_at(self.reference)
        self.flux = ufl.zero(grid.gdim) if advective else self._flux_at(u) - self._offset
        self.source = -ufl.dot(self.velocity, ufl.grad(u)) if advective else ufl.zero()

        self.supply = self.reaction = self.diffusivity = None
        if law.source is not None and not flux_alone:
            self.supply = self._evaluate("source", law.source, state, self._x, self.t)
            self.reaction = ufl.diff(self.supply, state)
            self.source += self.supply
        if law.diffusivity is not None and not flux_alone:
            self.diffusivity = self._evaluate("diffusivity", law.diffusivity, u, self._x, self.t)
            self.flux -= self.diffusivity * ufl.grad(u)
        self.boundary = [self._part(*part, advective) for part in split_boundary(law, grid)]

    def set_time(self, t: float) -> None:
        """Set the Constant ``t``."""
        self._t[...] = t

    def can_translate(self, expression: Any) -> bool:
        """Whether the graphs have all that an expression does to u and t."""
        try:
            self.translate(expression)
        except UntranslatableError:
            return False
        return True

    def _evaluate(self, name: str, term: Any, *arguments: Any) -> Any:
        """Call one of the user's functions, check what it returns, and note the data in it."""
        dim = self._grid.gdim
        value = term(*arguments) if is_function(term) else term
        try:
            value = as_ufl(value)
        except (ValueError, TypeError) as error:
            raise TypeError(f"{name} must give a UFL expression; got {value!r}") from error
        if name == "flux" and dim == 1 and value.ufl_shape == ():
            value = ufl.as_vector([value])
        shapes = {"flux": [(dim,)], "diffusivity": [(), (dim, dim)]}.get(name, [()])
        if value.ufl_shape not in shapes or value.ufl_free_indices:
            raise ValueError(
                f"{name} has shape {value.ufl_shape}; on this {dim}D mesh it must have shape "
                + " or ".join(map(str, shapes))
            )
        for derivative in extract_type(expand_derivatives(value), ufl.classes.Grad):
            if derivative.ufl_operands[0] is self.u:
                raise ValueError(f"{name} depends on a derivative of u; it may depend on u only")
        if any(
            domain != self._grid.mesh.ufl_domain() for domain in ufl.domain.extract_domains(value)
        ):
            raise ValueError(
                f"{name} uses a Function, Constant or coordinate of another mesh than u's; "
                "interpolate it onto u's mesh"
            )
        for datum in (*extract_coefficients(value), *extract_constants(value)):
            if not any(datum is known for known in (self.u, self.t, *self.data)):
                self.data.append(datum)
        self._note_frequencies(value)
        return value

    def _note_frequencies(self, expression: Any) -> None:
        waves = extract_type(expression, ufl.classes.Sin) | extract_type(
            expression, ufl.classes.Cos
        )
        for wave in sorted(waves, key=str):  # the same order on every rank
            (phase,) = wave.ufl_operands
            if any(constant is self.t for constant in extract_constants(phase)):
                time = ufl.variable(self.t)
                rate = abs(ufl.diff(ufl.replace(phase, {self.t: time}), time))
                self.frequency = (
                    rate if self.frequency is None else ufl.max_value(self.frequency, rate)
                )

    def _flux_at(self, state: Any) -> Any:
        return self._substitute(self._flux, state)

    def _substitute(self, expression: Any, state: Any) -> Any:
        return ufl.replace(ufl.algorithms.strip_variables(expression), {self.u: state})

    def _part(self, facets: np.ndarray, condition: Any, advective: bool) -> BoundaryPart:
        u, normal = self.u, ufl.FacetNormal(self._grid.mesh)
        offset = ufl.dot(self._offset, normal)
        if condition is WALL:
            return BoundaryPart(facets, ufl.zero() if advective else -offset, None)
        if self._flux_alone:
            return BoundaryPart(facets, ufl.dot(self._flux_at(u), normal) - offset, u)
        outside = self.initial
        if condition is not None:
            outside = self._evaluate("inflow", condition, self._x, self.t)

        def normal_flux(state: Any) -> Any:
            return ufl.dot(self._flux_at(state), normal)

        def normal_speed(state: Any) -> Any:
            return ufl.dot(self._substitute(self.velocity, state), normal)

        if self.is_linear:
            flux = normal_flux(u) + ufl.min_value(normal_speed(u), 0) * (outside - u)
        else:
            flux = godunov_flux(normal_flux, normal_speed, u, outside)
        return BoundaryPart(facets, flux - offset, outside)

    def _is_solenoidal(self) -> bool:
        """Whether div f vanishes identically at fixed u, for any time and any Constants.

        An analytic expression that vanishes at random arguments vanishes everywhere. Functions
        and branches in x or t are not analytic, so they count as not solenoidal.
        """
        if not self.can_translate(self._flux):
            return False
        nodes = graph.ordered(self.translate(self._flux))
        if self._grid.gdim > self._grid.dim:  # only the tangential part of the flux counts
            return False
        if not any(node.depends & Depends.SPACE for node in nodes):
            return True
        for node in nodes:
            is_field = node.operation == "input" and node.value.kind == "field"
            is_branch = node.operation in ("lt", "le", "min", "max", "abs")
            if is_field or (is_branch and node.depends != Depends.STATE):
                return False
        parts = self.translate(ufl.grad(self._flux_at(self.reference)))[:: self._grid.gdim + 1]
        random = np.random.default_rng(0)
        comm, centers = self._grid.comm, self._grid.geometry.centers
        places = np.concatenate(comm.allgather(centers[:: len(centers) // 64 + 1]))

        def sample(node: graph.Node) -> np.ndarray:
            if node.value.kind == "x":
                return places[:, node.value.component[0]]
            return random.uniform(0.1, 1.0, len(places))

        values = graph.evaluator(parts)(sample)
        return bool(np.all(abs(sum(values)) <= 1e-11 * np.max(sum(map(abs, values)))))

    def _needs_reference(self) -> bool:
        """Whether quadrature would miss that a solenoidal flux leaves a constant alone.

        If so, f(reference) is taken from f(u). That changes nothing in the equation, and makes
        the discrete flux of a constant solution zero.
        """

        def degree(node: graph.Node) -> float:
            return graph.polynomial_degree(node, Depends.SPACE, lambda _: 1)

        exact = 1 if self._grid.geometry.affine else -math.inf
        return max(map(degree, self.translate(self._flux))) > exact
