"""The Euler equations of an ideal gas."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import ufl

from cgweno_dolfinx._equations import shock_tube
from cgweno_dolfinx._equations.fluid import adopt, axes_of, stacked
from cgweno_dolfinx._equations.law import ConservationLaw
from cgweno_dolfinx._schemes.scheme import is_number


class _Gas(NamedTuple):
    """A state in primitive variables, as UFL."""

    density: Any
    velocity: Any
    pressure: Any
    sound: Any


@dataclasses.dataclass(frozen=True, eq=False)
class Euler(ConservationLaw):
    """Gas dynamics, for u = (density, momentum, total energy) of shape (d + 2,).

    It takes the keyword arguments of ``ConservationLaw``. Walls reflect, density and pressure stay
    positive, and the sensor reads the density.

    Attributes:
        gamma: The ratio of the specific heats.
    """

    flux: Callable[[Any, Any, Any], Any] = dataclasses.field(init=False, repr=False)
    gamma: float = 1.4

    def __post_init__(self) -> None:
        if not (is_number(self.gamma) and 1 < self.gamma < math.inf):
            raise ValueError(f"gamma is {self.gamma!r}; use a number above 1")
        adopt(self, "flux", "wave_speed", "positive", "indicator")
        super().__post_init__()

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
        gases = self._primitive(left), self._primitive(right)
        density, velocity, pressure = shock_tube.solve(*gases, self.gamma, np.asarray(speeds))
        return self.state(density=density, velocity=[velocity], pressure=pressure)

    def _primitive(self, state: Any) -> shock_tube.Side:
        fields = self._derived(np.asarray(state, float)) if np.shape(state) == (3,) else {}
        if not (fields and state[0] > 0 and 0 < fields["pressure"] < math.inf):
            raise ValueError(f"{state!r} is no 1D state with positive density and pressure")
        return shock_tube.Side(state[0], fields["velocity"][0], float(fields["pressure"]))

    def _gas(self, u: Any) -> _Gas:
        density, *momentum, energy = u
        volume = 1 / density
        kinetic = sum(part * part for part in momentum) * volume / 2
        pressure = (self.gamma - 1) * (energy - kinetic)
        # Between the nodes a polynomial may leave the admissible states.
        sound = ufl.sqrt(abs(self.gamma * pressure * volume))
        return _Gas(density, ufl.as_vector([part * volume for part in momentum]), pressure, sound)

    def _flux(self, u: Any, x: Any, t: Any) -> Any:
        gas, axes = self._gas(u), range(len(u) - 2)
        v, p = gas.velocity, gas.pressure
        momentum = [[u[1 + i] * v[j] + (p if i == j else 0) for j in axes] for i in axes]
        return [[u[1 + j] for j in axes], *momentum, [(u[len(u) - 1] + p) * v[j] for j in axes]]

    def _wave_speed(self, u: Any, x: Any, t: Any) -> Any:
        gas = self._gas(u)
        return ufl.sqrt(sum(v * v for v in gas.velocity)) + gas.sound

    def _positive(self, u: Any) -> Any:
        return [u[0], self._gas(u).pressure]

    def _indicator(self, u: Any) -> Any:
        return u[0]

    def _check_shape(self, shape: tuple[int, ...], dim: int, gdim: int) -> None:
        if gdim > dim:
            raise ValueError("Euler does not work on a surface, which the momentum would leave")
        if shape != (dim + 2,):
            raise ValueError(
                f"u has shape {shape}; on this {dim}D mesh Euler needs density, momentum and "
                f'energy, as in fem.functionspace(mesh, ("Lagrange", 2, ({dim + 2},)))'
            )

    def _riemann_flux(self, inside: Any, outside: Any, normal: Any) -> Any:
        """HLLC, with Einfeldt's speeds (Batten et al., SIAM J. Sci. Comput. 18, 1997)."""
        left, right = self._gas(inside), self._gas(outside)
        roots = [ufl.sqrt(abs(gas.density)) for gas in (left, right)]
        a, b = (root / sum(roots) for root in roots)
        jump = right.velocity - left.velocity
        heat = (self.gamma - 1) / 2 * a * b * ufl.dot(jump, jump)
        sound = ufl.sqrt(a * left.sound**2 + b * right.sound**2 + heat)
        v_left, v_right = ufl.dot(left.velocity, normal), ufl.dot(right.velocity, normal)
        slowest = ufl.min_value(v_left - left.sound, a * v_left + b * v_right - sound)
        fastest = ufl.max_value(v_right + right.sound, a * v_left + b * v_right + sound)
        m_left, m_right = left.density * (slowest - v_left), right.density * (fastest - v_right)
        contact = right.pressure - left.pressure + m_left * v_left - m_right * v_right
        contact /= m_left - m_right

        upwind = functools.partial(ufl.conditional, ufl.ge(contact, 0))
        u, pressure = upwind(inside, outside), upwind(left.pressure, right.pressure)
        v, wave = upwind(v_left, v_right), upwind(slowest, fastest)
        star = pressure + upwind(m_left, m_right) * (contact - v)
        own = u * v + ufl.as_vector([0, *(pressure * normal), pressure * v])
        push = ufl.as_vector([0, *(star * normal), star * contact])
        between = (contact * (wave * u - own) + wave * push) * (1 / (wave - contact))
        return ufl.conditional(ufl.ge(upwind(wave, -wave), 0), own, between)

    def _wall_flux(self, inside: Any, normal: Any) -> Any:
        """What ``_riemann_flux`` comes to against the mirror image: a pressure, and no more."""
        gas = self._gas(inside)
        v = ufl.dot(gas.velocity, normal)
        slowest = ufl.min_value(
            v - gas.sound, -ufl.sqrt(gas.sound**2 + (self.gamma - 1) / 2 * v**2)
        )
        return ufl.as_vector([0, *((gas.pressure + gas.density * v * (v - slowest)) * normal), 0])

    def _name_of_positive(self, index: int) -> str:
        is_own = self.positive == self._positive
        return ("density", "pressure")[index] if is_own else super()._name_of_positive(index)

    def _components(self, name: str, count: int) -> dict[str, int | slice]:
        return {"density": 0, "momentum": slice(1, count - 1), "energy": count - 1}

    def _derived(self, u: np.ndarray, **fields: np.ndarray) -> dict[str, np.ndarray]:
        with np.errstate(all="ignore"):
            velocity = u[1:-1] / u[0]
            pressure = (self.gamma - 1) * (u[-1] - (velocity * u[1:-1]).sum(axis=0) / 2)
            mach = np.sqrt((velocity * u[1:-1]).sum(axis=0) / (self.gamma * pressure))
        return {"velocity": velocity, "pressure": pressure, "mach": mach}
