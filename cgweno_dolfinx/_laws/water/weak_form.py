"""The weak form of shallow water, in variables that keep a lake at rest.

They are the height that the viscosity smooths, the velocity, the level and the depth, which
``WetDryReconstruction`` finds in each cell by itself. The pressure and the bed act together, as
-g h grad(level): the pre-balanced form. So each flux through a facet is taken less the pressure
g h^2 / 2 of its own side, and vanishes at rest.
"""

from typing import Any, NamedTuple

import ufl
from dolfinx import fem
from ufl.algorithms import strip_variables

from cgweno_dolfinx._equations.nitsche import Nitsche
from cgweno_dolfinx._equations.outflow import offsets_from_means
from cgweno_dolfinx._equations.terms import Side, Terms
from cgweno_dolfinx._equations.weak_form import Face, Part, Term, WeakForm, diffusion_and_source
from cgweno_dolfinx._pointwise.translate import Translator
from cgweno_dolfinx._space.discretization import Discretization
from cgweno_dolfinx._space.spaces import blocked

NO_DEPTH, _TINY = 1e-100, 1e-150


def velocity_of(u: Any) -> Any:
    """That of a state in UFL; zero where it is dry."""
    depth, *discharge = u
    volume = ufl.conditional(ufl.gt(depth, NO_DEPTH), 1 / depth, 0)
    return ufl.as_vector([part * volume for part in discharge])


def limited_to_critical_flow(terms: Terms, gravity: float, outside: Any) -> Any:
    """The outside state that is meant, where only the depth or only the discharge is given.

    That determines a subcritical flow alone, so a weir or a dry inlet is critical.
    """
    depth, *parts = outside
    depth, discharge = ufl.max_value(depth, 0), ufl.as_vector(parts)
    if (has_level := not terms.holds_u(depth)) == terms.holds_u(discharge):
        across = ufl.dot(discharge, ufl.FacetNormal(terms.grid.mesh))
        across = ufl.max_value(across, 0) if has_level else ufl.min_value(across, 0)
        depth = ufl.max_value(depth, (across**2 / gravity) ** (1 / 3))
        if has_level:
            most = gravity * depth**3 + NO_DEPTH
            discharge *= ufl.sqrt(most / ufl.max_value(ufl.dot(discharge, discharge), most))
    return ufl.as_vector([depth, *discharge])


class _Column(NamedTuple):
    """The water at a point, as UFL."""

    depth: Any
    velocity: Any

    @property
    def conserved(self) -> Any:
        return ufl.as_vector([self.depth, *(self.depth * v for v in self.velocity)])


def _column(variables: Any) -> _Column:
    _, *velocity, _, depth = variables
    return _Column(ufl.max_value(depth, 0), ufl.as_vector(velocity))


def _level(variables: Any) -> Any:
    return variables[len(variables) - 2]


class WellBalancedForm:
    """The terms of ``ShallowWater``.

    Attributes:
        variables, outside, start: The DG Functions of those variables; of their values beyond a
            facet; and of those of the initial data.
        bed, manning: As UFL.
        sink_rate: A Constant, for the caller to set: the most at which a sink takes the depth.
    """

    def __init__(self, grid: Discretization, gravity: float, bed: Any, manning: Any) -> None:
        self.gravity, self.bed, self.manning = gravity, bed, manning
        space = blocked(grid.dg_space, (grid.dim + 3,))
        self.variables, self.outside, self.start = (fem.Function(space) for _ in range(3))
        self.sink_rate, self._normal = fem.Constant(grid.mesh, 0.0), ufl.FacetNormal(grid.mesh)
        self._own, self._other = _column(self.variables), _column(self.outside)

    def write(self, terms: Terms, gamma: fem.Function) -> WeakForm:
        """The transport of this class, with the law's other parts in its variables."""
        changes = {terms.u: self._own.conserved, terms.outside: self._other.conserved}
        changes.pop(None, None)

        def converted(term: Any) -> Any:
            return None if term is None else ufl.replace(strip_variables(term), changes)

        def boundary_flux(side: Side) -> Any:
            if side.condition.kind == "outflow":
                return self._at_outflow(offsets_from_means(terms.grid, side.facets))
            if side.outside is None:
                return self._at_wall() if side.supply is None else -self._pressure()
            return self._against(None if side.condition.datum is None else converted(side.outside))

        faces = [Face(side.facets, boundary_flux(side)) for side in terms.sides]
        if terms.grid.interior is not None:
            lost, passed = self._between_cells()
            faces.append(Face(terms.grid.interior.leading, lost, None, passed))
        parts = {Part.FLUX: Term(*self._in_cells(), tuple(faces))}
        for part, (flux, source, given) in diffusion_and_source(terms, Nitsche(terms)).items():
            source = self._limited_sink(converted(source)) if part is Part.SOURCE else source
            given = tuple(Face(face.facets, *map(converted, face[1:])) for face in given)
            parts[part] = Term(converted(flux), source, given)
        translate = Translator(self.variables, terms.t, self.sink_rate, outside=self.outside)
        space = terms.u.function_space
        return WeakForm(
            space, self.variables, gamma, parts, self._weights(), self.outside, translate
        )

    def _weights(self) -> list[list[Any]]:
        """From the viscous fluxes of the height and the velocity to those of the state.

        Water that they move takes its momentum along, so that a thin layer gains no speed.
        """
        depth, velocity = self._own
        axes = range(len(velocity))
        rows = [[velocity[i], *(depth if i == j else 0 for j in axes)] for i in axes]
        return [[1, *(0 for _ in axes)], *rows]

    def _in_cells(self) -> tuple[Any, Any]:
        """The flux and the source."""
        (depth, velocity), slope = self._own, ufl.grad(self.variables)[len(self.variables) - 2, :]
        force = [-self.gravity * depth * part for part in slope]
        return ufl.outer(self._own.conserved, velocity), ufl.as_vector([0, *force])

    def _limited_sink(self, source: Any) -> Any:
        """A source, whose sink takes no water where there is none."""
        rain, *forces = source
        return ufl.as_vector([ufl.max_value(rain, -self.sink_rate * self._own.depth), *forces])

    def _between_cells(self) -> tuple[Any, Any]:
        """What this cell loses and the other gains.

        Hydrostatic reconstruction (Audusse et al., SIAM J. Sci. Comput. 25, 2004): both cells
        stand on the higher of their beds.
        """
        jump = self.outside - self.variables
        step = _level(jump) - jump[len(jump) - 1]
        own, other = (
            side._replace(depth=ufl.max_value(side.depth - ufl.max_value(rise, 0), 0))
            for side, rise in ((self._own, step), (self._other, -step))
        )
        flux = self._riemann_flux(own, other)
        return flux - self._pressure(own.depth), flux - self._pressure(other.depth)

    def _against(self, state: Any | None) -> Any:
        """The outward flux, for a state outside that stands on the same bed; or for the first one.

        At a shore, depths between the nodes are no guide to rest. So the level decides, as far as
        it puts the outside depth between the given one and the cell's own.
        """
        if state is None:
            level, (depth, velocity) = _level(self.start), _column(self.start)
        else:
            depth, velocity = ufl.max_value(state[0], 0), velocity_of(state)
            level = depth + self.bed
        least, most = (pick(depth, self._own.depth) for pick in (ufl.min_value, ufl.max_value))
        return self._against_level(level, least, most, velocity)

    def _at_outflow(self, offset: Any) -> Any:
        """The outward flux, where ``outside`` holds the cell's means, ``offset`` behind.

        Over that distance the level falls by the friction slope, or a river would back up; but it
        does not rise to feed water that enters. Sheet flow goes by its depth, not its level.
        """
        (depth, velocity), own, n = self._other, self._own.depth, self._normal
        onward = velocity - ufl.min_value(ufl.dot(velocity, n), 0) * n
        drag = self.manning**2 * ufl.sqrt(ufl.dot(velocity, velocity)) * ufl.dot(onward, offset)
        level = _level(self.outside) - drag / (depth ** (4 / 3) + _TINY)
        most = ufl.max_value(depth, own + (self.outside[0] - self.variables[0]))
        return self._against_level(level, 0, ufl.min_value(most, 2 * own), velocity)

    def _against_level(self, level: Any, least: Any, most: Any, velocity: Any) -> Any:
        depth = ufl.min_value(
            ufl.max_value(self._own.depth + (level - _level(self.variables)), least), most
        )
        return self._riemann_flux(self._own, _Column(depth, velocity)) - self._pressure()

    def _at_wall(self) -> Any:
        """What the flux against the mirror image comes to."""
        depth, v = self._own.depth, ufl.dot(self._own.velocity, self._normal)
        speed = ufl.sqrt(self.gravity * depth) + ufl.max_value(v, 0)
        return ufl.as_vector([0, *(depth * v * speed * self._normal)])

    def _pressure(self, depth: Any = None) -> Any:
        """The outward flux of still water, by default of the cell's own depth."""
        depth = self._own.depth if depth is None else depth
        return ufl.as_vector([0, *(self.gravity / 2 * depth * depth * self._normal)])

    def _riemann_flux(self, left: _Column, right: _Column) -> Any:
        """HLL with Einfeldt's speeds, and the velocity along the facet from upstream."""
        n, g = self._normal, self.gravity
        v_left, v_right = ufl.dot(left.velocity, n), ufl.dot(right.velocity, n)
        c_left, c_right = ufl.sqrt(g * left.depth), ufl.sqrt(g * right.depth)
        mean = (c_left * v_left + c_right * v_right) / (c_left + c_right + _TINY)
        sound = ufl.sqrt(g / 2 * (left.depth + right.depth))
        slowest = ufl.min_value(ufl.min_value(v_left - c_left, mean - sound), 0)
        fastest = ufl.max_value(ufl.max_value(v_right + c_right, mean + sound), 0)
        width = 1 / (fastest - slowest + _TINY)

        def hll(own: Any, other: Any, own_flux: Any, other_flux: Any) -> Any:
            return width * (fastest * own_flux - slowest * (other_flux - fastest * (other - own)))

        q_left, q_right = left.depth * v_left, right.depth * v_right
        pushes = (
            q * v + g / 2 * h * h
            for q, v, h in ((q_left, v_left, left.depth), (q_right, v_right, right.depth))
        )
        mass, push = hll(left.depth, right.depth, q_left, q_right), hll(q_left, q_right, *pushes)
        along = ufl.max_value(mass, 0) * (left.velocity - v_left * n)
        along += ufl.min_value(mass, 0) * (right.velocity - v_right * n)
        return ufl.as_vector([mass, *(push * n + along)])
