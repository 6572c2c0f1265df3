"""The shallow water equations."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl

from cgweno_dolfinx._equations.fluid import adopt, axes_of, stacked
from cgweno_dolfinx._equations.law import ConservationLaw
from cgweno_dolfinx._schemes.scheme import is_number

_NO_DEPTH = 1e-100


@dataclasses.dataclass(frozen=True, eq=False)
class ShallowWater(ConservationLaw):
    """Flow with a free surface over a bed, for u = (depth, discharge) of shape (d + 1,).

    It takes the keyword arguments of ``ConservationLaw``, but for ``capacity``, ``wave_speed`` and
    ``positive``. Walls reflect, land may flood and fall dry, and a lake at rest stays so. Rain,
    wind and the Coriolis force are sources. One ``diffusivity`` for all acts on the discharge.

    Attributes:
        gravity: The acceleration.
        bed: Its height: a number, UFL, a Function, or ``bed(x)``. It is taken at the nodes of u.
        manning: The coefficient n of the friction ``-g n^2 |q| q / h^(7/3)``, given likewise.
    """

    flux: Callable[[Any, Any, Any], Any] = dataclasses.field(init=False, repr=False)
    gravity: float = 9.81
    bed: Any = 0
    manning: Any = 0

    def __post_init__(self) -> None:
        if not (is_number(self.gravity) and 0 < self.gravity < math.inf):
            raise ValueError(f"gravity is {self.gravity!r}; use a positive number")
        adopt(self, "flux", "wave_speed")
        others = [name for name in ("capacity", "positive") if getattr(self, name) is not None]
        if others := others + ["wave_speed"] * (self.wave_speed != self._wave_speed):
            raise ValueError(f"ShallowWater takes no {others[0]}; leave it out")
        super().__post_init__()

    def state(self, *, depth: Any, velocity: Any) -> Any:
        """The conserved variables: UFL if any argument is, and else an array, components first.

        Args:
            depth: A number, an array of values at points, or UFL.
            velocity: A sequence of such components, or a UFL vector; in 1D, one will do.
        """
        return stacked([depth, *(depth * v for v in axes_of(velocity, depth))])

    def _flux(self, u: Any, x: Any, t: Any) -> Any:
        v, axes, pressure = velocity_of(u), range(len(u) - 1), self.gravity * u[0] ** 2 / 2
        momentum = [[u[1 + i] * v[j] + (pressure if i == j else 0) for j in axes] for i in axes]
        return [[u[1 + j] for j in axes], *momentum]

    def _wave_speed(self, u: Any, x: Any, t: Any) -> Any:
        v = velocity_of(u)
        return ufl.sqrt(ufl.dot(v, v)) + ufl.sqrt(self.gravity * ufl.max_value(u[0], 0))

    def _check_shape(self, shape: tuple[int, ...], dim: int, gdim: int) -> None:
        if gdim > min(dim, 2):
            raise ValueError(
                f"ShallowWater needs a flat mesh in 1D or 2D; this one has {gdim} coordinates. "
                "Give the height of the ground as the bed"
            )
        if shape != (dim + 1,):
            raise ValueError(
                f"u has shape {shape}; on this {dim}D mesh ShallowWater needs the depth and the "
                f'discharge, as in fem.functionspace(mesh, ("Lagrange", 2, ({dim + 1},)))'
            )

    def _completed(self, name: str, term: Any, holds_u: Callable[[Any], bool], u: Any) -> Any:
        if name == "diffusivity" and len(term.ufl_shape) % 2 == 0:
            return ufl.as_tensor([0 * term, *[term] * (len(u) - 1)])
        if name not in ("inflow", "dirichlet"):
            return term
        depth, *parts = term
        depth, discharge = ufl.max_value(depth, 0), ufl.as_vector(parts)
        # Only a subcritical flow is set by one of the two, so a weir or a dry inlet is critical.
        if (has_level := not holds_u(depth)) == holds_u(discharge):
            across = ufl.dot(discharge, ufl.FacetNormal(u.function_space.mesh))
            across = ufl.max_value(across, 0) if has_level else ufl.min_value(across, 0)
            depth = ufl.max_value(depth, (across**2 / self.gravity) ** (1 / 3))
            if has_level:
                most = self.gravity * depth**3 + _NO_DEPTH
                discharge *= ufl.sqrt(most / ufl.max_value(ufl.dot(discharge, discharge), most))
        return ufl.as_vector([depth, *discharge])

    def _components(self, name: str, count: int) -> dict[str, int | slice]:
        return {"depth": 0, "discharge": slice(1, count)}

    def _derived(self, u: np.ndarray, **fields: np.ndarray) -> dict[str, np.ndarray]:
        velocity = u[1:] / np.where(u[0] > _NO_DEPTH, u[0], np.inf)
        return {"velocity": velocity, "surface": u[0] + fields["bed"], "bed": fields["bed"]}


def velocity_of(u: Any) -> Any:
    """That of a state in UFL; zero where it is dry."""
    depth, *discharge = u
    volume = ufl.conditional(ufl.gt(depth, _NO_DEPTH), 1 / depth, 0)
    return ufl.as_vector([part * volume for part in discharge])
