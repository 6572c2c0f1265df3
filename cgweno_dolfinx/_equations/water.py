"""The weak form of shallow water, in variables that keep a lake at rest.

They are the height that the viscosity smooths, the velocity, the level and the depth, which
``_kernels.shore`` finds from the state in each cell by itself. The pressure and the bed act
together, as -g h grad(level). So each flux through a facet is taken less the pressure g h^2 / 2
of its own side, and vanishes at rest.
"""

from typing import Any, NamedTuple

import ufl
from dolfinx import fem

from cgweno_dolfinx._equations.shallow_water import velocity_of
from cgweno_dolfinx._space.discretization import Discretization
from cgweno_dolfinx._space.spaces import blocked

_TINY = 1e-150


class _Column(NamedTuple):
    """The water at a point, as UFL."""

    depth: Any
    velocity: Any

    @property
    def conserved(self) -> Any:
        return ufl.as_vector([self.depth, *(self.depth * v for v in self.velocity)])


def _column(view: Any) -> _Column:
    _, *velocity, _, depth = view
    return _Column(ufl.max_value(depth, 0), ufl.as_vector(velocity))


def _level(view: Any) -> Any:
    return view[len(view) - 2]


class Water:
    """The terms of ``ShallowWater``.

    Attributes:
        view, outside, start: The DG Functions of those variables; of their values beyond a facet;
            and of those of the initial data.
        bed, manning: As UFL.
        drain: A Constant, for the caller to set: the greatest rate at which a sink takes the depth.
    """

    def __init__(self, grid: Discretization, gravity: float, bed: Any, manning: Any) -> None:
        if not grid.is_dg and grid.geometry.is_simplex and grid.degree > 1:
            raise ValueError(
                f"ShallowWater does not work on continuous triangles of degree {grid.degree}, "
                f'whose shores are not stable; use ("DG", {grid.degree}), degree 1, or boxes'
            )
        self.gravity, self.bed, self.manning = gravity, bed, manning
        space = blocked(grid.dg_space, (grid.dim + 3,))
        self.view, self.outside, self.start = (fem.Function(space) for _ in range(3))
        self.drain, self._normal = fem.Constant(grid.mesh, 0.0), ufl.FacetNormal(grid.mesh)
        self._own, self._other = _column(self.view), _column(self.outside)

    def conserved(self) -> tuple[Any, Any]:
        """The depth and the discharge, on this side of a facet and on the other."""
        return self._own.conserved, self._other.conserved

    def weights(self) -> list[list[Any]]:
        """From the viscous fluxes of the height and the velocity to those of the state.

        Water that they move takes its momentum along, so that a thin layer gains no speed.
        """
        depth, velocity = self._own
        axes = range(len(velocity))
        rows = [[velocity[i], *(depth if i == j else 0 for j in axes)] for i in axes]
        return [[1, *(0 for _ in axes)], *rows]

    def in_cells(self) -> tuple[Any, Any]:
        """The flux and the source."""
        (depth, velocity), slope = self._own, ufl.grad(self.view)[len(self.view) - 2, :]
        force = [-self.gravity * depth * part for part in slope]
        return ufl.outer(self._own.conserved, velocity), ufl.as_vector([0, *force])

    def drained(self, source: Any) -> Any:
        """A source, whose sink takes no water where there is none."""
        rain, *forces = source
        return ufl.as_vector([ufl.max_value(rain, -self.drain * self._own.depth), *forces])

    def between_cells(self) -> tuple[Any, Any]:
        """What this cell loses and the other gains.

        Both stand on the higher of their beds (Audusse et al., SIAM J. Sci. Comput. 25, 2004).
        """
        jump = self.outside - self.view
        step = _level(jump) - jump[len(jump) - 1]
        own, other = (
            side._replace(depth=ufl.max_value(side.depth - ufl.max_value(rise, 0), 0))
            for side, rise in ((self._own, step), (self._other, -step))
        )
        flux = self._riemann_flux(own, other)
        return flux - self.pressure(own.depth), flux - self.pressure(other.depth)

    def against(self, state: Any | None) -> Any:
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

    def at_outflow(self, way: Any) -> Any:
        """The outward flux, where ``outside`` holds the cell's means, which lie ``way`` behind.

        On that way the level falls by the slope of friction, or a river would back up; but it does
        not rise to feed water that enters. A sheet goes by its depth, as its height does.
        """
        (depth, velocity), own, n = self._other, self._own.depth, self._normal
        onward = velocity - ufl.min_value(ufl.dot(velocity, n), 0) * n
        drag = self.manning**2 * ufl.sqrt(ufl.dot(velocity, velocity)) * ufl.dot(onward, way)
        level = _level(self.outside) - drag / (depth ** (4 / 3) + _TINY)
        most = ufl.max_value(depth, own + (self.outside[0] - self.view[0]))
        return self._against_level(level, 0, ufl.min_value(most, 2 * own), velocity)

    def _against_level(self, level: Any, least: Any, most: Any, velocity: Any) -> Any:
        depth = ufl.min_value(
            ufl.max_value(self._own.depth + (level - _level(self.view)), least), most
        )
        return self._riemann_flux(self._own, _Column(depth, velocity)) - self.pressure()

    def at_wall(self) -> Any:
        """What the flux against the mirror image comes to."""
        depth, v = self._own.depth, ufl.dot(self._own.velocity, self._normal)
        speed = ufl.sqrt(self.gravity * depth) + ufl.max_value(v, 0)
        return ufl.as_vector([0, *(depth * v * speed * self._normal)])

    def pressure(self, depth: Any = None) -> Any:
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
