"""The shallow water equations."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import ufl

from cgweno_dolfinx._equations.law import ConservationLaw, as_ufl, is_function
from cgweno_dolfinx._laws.fluid import adopt, axes_of, extend_fields, stacked
from cgweno_dolfinx._laws.water.model import WaterModel
from cgweno_dolfinx._laws.water.riemann import velocity_of
from cgweno_dolfinx._schemes.scheme import is_number


@dataclasses.dataclass(frozen=True, eq=False)
class ShallowWater(ConservationLaw):
    """Flow with a free surface over a bed, for u = (depth, discharge) of shape (d + 1,).

    It takes the keyword arguments of ``ConservationLaw``, but for ``capacity``, ``wave_speed``,
    ``positive``, ``numerical_flux`` and ``wall_flux``. Walls reflect, land may flood and fall dry,
    and a lake at rest stays so. Rain, wind and the Coriolis force are sources. One ``diffusivity``
    for all acts on the discharge. Its fields are ``depth``, ``discharge``, ``velocity``,
    ``surface`` and ``bed``; any ``fields`` that are given come after those.

    Attributes:
        gravity: The acceleration.
        bed: Its height: a number, UFL, a Function, or ``bed(x)``. It is taken at the nodes of u.
        manning: The coefficient n of the friction ``-g n^2 |q| q / h^(7/3)``, given likewise.
    """

    flux: Callable[[Any, Any, Any], Any] = dataclasses.field(init=False, repr=False)
    gravity: float = 9.81
    bed: Any = 0
    manning: Any = 0

    _arguments: ClassVar[Mapping[str, str]] = {
        **ConservationLaw._arguments,
        "bed": "x",
        "manning": "x",
    }
    _model: ClassVar[Any] = WaterModel

    def __post_init__(self) -> None:
        if not (is_number(self.gravity) and 0 < self.gravity < math.inf):
            raise ValueError(f"gravity is {self.gravity!r}; use a positive number")
        if is_number(self.manning) and self.manning < 0:
            raise ValueError(f"manning is {self.manning}; use a finite number, at least 0")
        adopt(self, "flux", "wave_speed")
        refused = "capacity", "positive", "numerical_flux", "wall_flux"
        others = [name for name in refused if getattr(self, name) is not None]
        if others := others + ["wave_speed"] * (self.wave_speed != self._wave_speed):
            raise ValueError(f"ShallowWater takes no {others[0]}; leave it out")
        super().__post_init__()
        extend_fields(self, self._fields)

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

    def _fields(self, u: Any) -> dict[str, Any]:
        (depth, *discharge), bed = u, self.bed
        if is_function(bed):
            bed = bed(ufl.SpatialCoordinate(ufl.domain.extract_unique_domain(u)))
        conserved = {"depth": depth, "discharge": ufl.as_vector(discharge)}
        return conserved | {"velocity": velocity_of(u), "surface": depth + as_ufl(bed), "bed": bed}
