"""The water at a point, and the flux between two such states, as UFL."""

from typing import Any, NamedTuple

import ufl

NO_DEPTH, TINY = 1e-100, 1e-150


def velocity_of(u: Any) -> Any:
    """That of a state; zero where it is dry."""
    depth, *discharge = u
    volume = ufl.conditional(ufl.gt(depth, NO_DEPTH), 1 / depth, 0)
    return ufl.as_vector([part * volume for part in discharge])


def clip(value: Any, least: Any, most: Any) -> Any:
    """The nearest value within a range."""
    return ufl.min_value(ufl.max_value(value, least), most)


class Column(NamedTuple):
    """The water at a point."""

    depth: Any
    velocity: Any

    @classmethod
    def of(cls, variables: Any) -> "Column":
        """From the variables of the weak form."""
        _, *velocity, _, depth = variables
        return cls(ufl.max_value(depth, 0), ufl.as_vector(velocity))

    @property
    def conserved(self) -> Any:
        return ufl.as_vector([self.depth, *(self.depth * v for v in self.velocity)])


def level_of(variables: Any) -> Any:
    """The height of the surface, among the variables of the weak form."""
    return variables[len(variables) - 2]


def pressure(depth: Any, n: Any, g: float) -> Any:
    """The outward flux of still water."""
    return ufl.as_vector([0, *(g / 2 * depth * depth * n)])


def hll_flux(left: Column, right: Column, n: Any, g: float) -> Any:
    """HLL with Einfeldt's speeds, and the velocity along the facet from upstream."""
    v_left, v_right = ufl.dot(left.velocity, n), ufl.dot(right.velocity, n)
    c_left, c_right = ufl.sqrt(g * left.depth), ufl.sqrt(g * right.depth)
    mean = (c_left * v_left + c_right * v_right) / (c_left + c_right + TINY)
    sound = ufl.sqrt(g / 2 * (left.depth + right.depth))
    slowest = ufl.min_value(ufl.min_value(v_left - c_left, mean - sound), 0)
    fastest = ufl.max_value(ufl.max_value(v_right + c_right, mean + sound), 0)
    width = 1 / (fastest - slowest + TINY)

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
