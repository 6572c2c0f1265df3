"""The standard problems of gas dynamics. docs/verification.md gives their sources."""

import dataclasses
from collections.abc import Callable
from typing import Any

import dolfinx
import numpy as np
import ufl

from cgweno_dolfinx._command.problem import Field, Problem
from cgweno_dolfinx._equations.law import ConservationLaw
from cgweno_dolfinx._laws.euler.law import Euler

_AIR = Euler()


@dataclasses.dataclass(frozen=True, kw_only=True)
class GasProblem(Problem):
    """``conditions`` gives, for a mesh, the fields of the law that need one."""

    periodic: bool = False
    exact: Callable[[float], Field | None] = lambda t: None
    bounds: None = None
    conditions: Callable[[dolfinx.mesh.Mesh], dict[str, Any]] = lambda mesh: {}

    def __post_init__(self) -> None:
        object.__setattr__(self, "shape", (len(self.lower) + 2,))

    def law_on(self, mesh: dolfinx.mesh.Mesh) -> ConservationLaw:
        if mesh.geometry.dim != len(self.lower):
            raise ValueError(
                f"the problem is {len(self.lower)}D, and the mesh {mesh.geometry.dim}D"
            )
        return dataclasses.replace(self.law, **self.conditions(mesh))


def _state(density: Any, *rest: Any, gas: Euler = _AIR) -> np.ndarray:
    """From the density, the velocity's components and the pressure; numbers give a column."""
    state = gas.state(density=density, velocity=rest[:-1], pressure=rest[-1])
    return state.reshape(len(state), -1)


def _jump(distance: np.ndarray, before: np.ndarray, beyond: np.ndarray) -> np.ndarray:
    """A node on the jump takes the mean. With either side's state, it would move the jump."""
    share = np.where(abs(distance) < 1e-12, 0.5, distance > 0)
    return (1 - share) * before + share * beyond


def _tube(left: tuple, right: tuple, t_end: float, at: float = 0.5, gas: Euler = _AIR) -> Problem:
    states = _state(*left, gas=gas), _state(*right, gas=gas)

    def exact(t: float) -> Field:
        return lambda x: gas.riemann(states[0][:, 0], states[1][:, 0], (x[0] - at) / (t + 1e-300))[
            0
        ]

    return GasProblem(
        law=gas,
        lower=(0.0,),
        upper=(1.0,),
        initial=lambda x: _jump(x[0] - at, *states),
        exact=exact,
        t_end=t_end,
    )


def _shock_and_waves(x: np.ndarray) -> np.ndarray:
    waves = _state(1 + 0.2 * np.sin(5 * x[0]), 0, 1)
    return _jump(x[0] + 4, _state(3.857143, 2.629369, 10.33333), waves)


def _two_blasts(x: np.ndarray) -> np.ndarray:
    right = _jump(x[0] - 0.9, _state(1, 0, 0.01), _state(1, 0, 100))
    return _jump(x[0] - 0.1, _state(1, 0, 1000), right)


def _vortex(x: np.ndarray, t: float = 0.0) -> np.ndarray:
    east, north = (x[:2] - t + 10) % 20 - 10
    swirl = 5 / (2 * np.pi) * np.exp((1 - east**2 - north**2) / 2)
    density = (1 - swirl**2 / 7) ** 2.5
    return _state(density, 1 - swirl * north, 1 + swirl * east, density**1.4)


def _quadrants(x: np.ndarray) -> np.ndarray:
    speed, side = 1.206045378311055, 0.532258064516129
    corner = _state(0.137992831541219, speed, speed, 0.029032258064516)
    south = _jump(x[0] - 0.8, corner, _state(side, 0, speed, 0.3))
    north = _jump(x[0] - 0.8, _state(side, speed, 0, 0.3), _state(1.5, 0, 0, 1.5))
    return _jump(x[1] - 0.8, south, north)


_SHOCKED, _AT_REST = _state(8, 8.25 * 0.75**0.5, -4.125, 116.5), _state(1.4, 0, 0, 1)


def _ahead_of_shock(x: Any, t: Any) -> Any:
    return x[0] - 1 / 6 - (x[1] + 20 * t) / 3**0.5


def _wedge(mesh: dolfinx.mesh.Mesh) -> dict[str, Any]:
    def outside(x: Any, t: Any) -> Any:
        states = (ufl.as_vector(state[:, 0].tolist()) for state in (_AT_REST, _SHOCKED))
        return ufl.conditional(_ahead_of_shock(x, t) > 0, *states)

    facets = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: np.ones(x.shape[1], bool))
    mesh.topology.create_connectivity(1, 2)
    x, y, _ = dolfinx.mesh.compute_midpoints(mesh, 1, facets).T
    is_wall = np.isclose(y, 0) & (x > 1 / 6)
    tags = dolfinx.mesh.meshtags(mesh, 1, facets, np.where(is_wall, 2, 1).astype(np.int32))
    return {"inflow": {1: outside}, "walls": True, "facet_tags": tags}


def _point_blast(x: np.ndarray) -> np.ndarray:
    """The energy 0.851072, within a radius of 0.1, takes the shock to a radius of t^(2/5)."""
    bump = np.maximum(1 - (x**2).sum(axis=0) / 0.1**2, 0) ** 2 * 105 / (32 * np.pi * 0.1**3)
    return _state(1, 0, 0, 0, 0.01 + 0.4 * 0.851072 * bump)


GASES = {
    "sod": _tube((1, 0, 1), (0.125, 0, 0.1), 0.2),
    "lax": _tube((0.445, 0.698, 3.528), (0.5, 0, 0.571), 0.13),
    "123": _tube((1, -2, 0.4), (1, 2, 0.4), 0.15),
    "leblanc": _tube((1, 0, 0.2 / 3), (1e-3, 0, 2e-10 / 3), 2 / 3, 0.33, Euler(5 / 3)),
    "shu-osher": GasProblem(
        law=_AIR, lower=(-5.0,), upper=(5.0,), initial=_shock_and_waves, t_end=1.8
    ),
    "blast-waves": GasProblem(
        law=Euler(walls=True), lower=(0.0,), upper=(1.0,), initial=_two_blasts, t_end=0.038
    ),
    "vortex": GasProblem(
        law=_AIR,
        lower=(-10.0, -10.0),
        upper=(10.0, 10.0),
        periodic=True,
        initial=_vortex,
        exact=lambda t: lambda x: _vortex(x, t)[0],
        t_end=2.0,
    ),
    "quadrants": GasProblem(
        law=Euler(outflow=True), lower=(0.0, 0.0), upper=(1.0, 1.0), initial=_quadrants, t_end=0.8
    ),
    "double-mach": GasProblem(
        law=_AIR,
        lower=(0.0, 0.0),
        upper=(4.0, 1.0),
        initial=lambda x: _jump(_ahead_of_shock(x, 0), _SHOCKED, _AT_REST),
        conditions=_wedge,
        t_end=0.2,
    ),
    "sedov": GasProblem(
        law=Euler(walls=True), lower=(0.0,) * 3, upper=(0.5,) * 3, initial=_point_blast, t_end=0.1
    ),
}
