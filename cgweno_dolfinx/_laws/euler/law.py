"""The Euler equations of an ideal gas."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl

from cgweno_dolfinx._equations.law import ConservationLaw
from cgweno_dolfinx._laws.euler import hllc, shock_tube
from cgweno_dolfinx._laws.euler.variables import Primitives
from cgweno_dolfinx._laws.fluid import adopt, axes_of, extend_fields, stacked
from cgweno_dolfinx._schemes.scheme import is_number


@dataclasses.dataclass(frozen=True, eq=False)
class Euler(ConservationLaw):
    """Gas dynamics, for u = (density, momentum, total energy) of shape (d + 2,).

    It takes the keyword arguments of ``ConservationLaw``, and is no more than defaults for them:
    the numerical flux is HLLC, walls reflect, density and pressure stay positive, and the sensor
    reads the density. Its fields are ``density``, ``momentum``, ``energy``, ``velocity``,
    ``pressure`` and ``mach``; any ``fields`` that are given come after those.

    Attributes:
        gamma: The ratio of the specific heats.
    """

    flux: Callable[[Any, Any, Any], Any] = dataclasses.field(init=False, repr=False)
    gamma: float = 1.4

    def __post_init__(self) -> None:
        if not (is_number(self.gamma) and 1 < self.gamma < math.inf):
            raise ValueError(f"gamma is {self.gamma!r}; use a number above 1")
        adopt(self, "flux", "wave_speed", "positive", "indicator", "numerical_flux", "wall_flux")
        super().__post_init__()
        extend_fields(self, self._fields)

    def state(self, *, density: Any, velocity: Any, pressure: Any) -> Any:
        """The conserved variables: UFL if any argument is, and else an array, components first.

        Args:
            density: A number, an array of values at points, or UFL.
            velocity: A sequence of such components, or a UFL vector; in 1D, one will do.
            pressure: As the density.
        """
        speeds = axes_of(velocity, density, pressure)
        energy = pressure / (self.gamma - 1) + density * sum(v * v for v in speeds) / 2
        return stacked([density, *(density * v for v in speeds), energy])

    def riemann(self, left: Any, right: Any, speeds: Any) -> np.ndarray:
        """The exact solution of a shock tube, of shape ``(3, *speeds.shape)``.

        Args:
            left: The 1D state on the left of the jump, as ``state`` gives it.
            right: That on the right.
            speeds: The values of x / t, with x counted from the jump.
        """
        gases = self._side(left), self._side(right)
        density, velocity, pressure = shock_tube.solve(*gases, self.gamma, np.asarray(speeds))
        return self.state(density=density, velocity=[velocity], pressure=pressure)

    def _side(self, state: Any) -> shock_tube.Side:
        if np.shape(state) == (3,) and state[0] > 0:
            density, momentum, energy = map(float, state)
            velocity = momentum / density
            if 0 < (pressure := (self.gamma - 1) * (energy - velocity * momentum / 2)) < math.inf:
                return shock_tube.Side(density, velocity, pressure)
        raise ValueError(f"{state!r} is no 1D state with positive density and pressure")

    def _flux(self, u: Any, x: Any, t: Any) -> Any:
        gas, axes = Primitives.of(u, self.gamma), range(len(u) - 2)
        v, p = gas.velocity, gas.pressure
        momentum = [[u[1 + i] * v[j] + (p if i == j else 0) for j in axes] for i in axes]
        return [[u[1 + j] for j in axes], *momentum, [(u[len(u) - 1] + p) * v[j] for j in axes]]

    def _wave_speed(self, u: Any, x: Any, t: Any) -> Any:
        gas = Primitives.of(u, self.gamma)
        return ufl.sqrt(sum(v * v for v in gas.velocity)) + gas.sound

    def _positive(self, u: Any) -> Any:
        return [u[0], Primitives.of(u, self.gamma).pressure]

    def _indicator(self, u: Any) -> Any:
        return u[0]

    def _numerical_flux(self, inside: Any, outside: Any, n: Any) -> Any:
        _check_shape(inside, n)
        return hllc.numerical_flux(inside, outside, n, self.gamma)

    def _wall_flux(self, u: Any, n: Any) -> Any:
        _check_shape(u, n)
        return hllc.wall_flux(u, n, self.gamma)

    def _fields(self, u: Any) -> dict[str, Any]:
        (density, *momentum, energy), gas = u, Primitives.of(u, self.gamma)
        square = density * ufl.dot(gas.velocity, gas.velocity) / (self.gamma * gas.pressure)
        conserved = {"density": density, "momentum": ufl.as_vector(momentum), "energy": energy}
        derived = {"velocity": gas.velocity, "pressure": gas.pressure, "mach": ufl.sqrt(square)}
        return conserved | derived


def _check_shape(u: Any, n: Any) -> None:
    (dim,), mesh = n.ufl_shape, ufl.domain.extract_unique_domain(n)
    if mesh is not None and ufl.Jacobian(mesh).ufl_shape != (dim, dim):
        raise ValueError("Euler does not work on a surface, which the momentum would leave")
    if u.ufl_shape != (dim + 2,):
        raise ValueError(
            f"u has shape {u.ufl_shape}; on this {dim}D mesh Euler needs density, momentum and "
            f'energy, as in fem.functionspace(mesh, ("Lagrange", 2, ({dim + 2},)))'
        )
