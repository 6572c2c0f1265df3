"""The named problems: those of the paper's section 7, a few more, and the gases."""

from typing import Any

import numpy as np
import ufl

from cgweno_dolfinx._command.gases import GASES
from cgweno_dolfinx._command.problem import Field, Problem
from cgweno_dolfinx._equations.law import ConservationLaw


def _translation(initial: Field, dim: int, **fields: Any) -> Problem:
    """Transport by (1, ..., 1) through the periodic unit box."""
    return Problem(
        law=ConservationLaw.transport([1.0] * dim),
        lower=(0.0,) * dim,
        upper=(1.0,) * dim,
        periodic=True,
        initial=initial,
        exact=lambda t: lambda x: initial((x - t) % 1),
        **fields,
    )


def _step_and_bump(x: np.ndarray) -> np.ndarray:
    inside = np.clip(x[0], 0.5 + 1e-9, 0.9 - 1e-9)
    return _within(abs(x[0] - 0.3), 0.1) + np.exp(10 + 1 / (0.5 - inside) + 1 / (inside - 0.9))


def _within(distance: np.ndarray, radius: float) -> np.ndarray:
    """1 up to the radius, inclusive, however the position of a node on the edge was rounded."""
    return 1.0 * (distance <= radius + 1e-12)


def _burgers_solution(t: float) -> Field:
    """Follow the characteristics back. The shock stays at x = 1/2, so each half has one root."""

    def solution(x: np.ndarray) -> np.ndarray:
        position = x[0] % 1
        target = np.minimum(position, 1 - position)
        low, high = np.zeros_like(target), target.copy()
        for _ in range(60):
            foot = (low + high) / 2
            beyond = foot + t * np.sin(2 * np.pi * foot) > target
            low, high = np.where(beyond, low, foot), np.where(beyond, foot, high)
        return np.sign(0.5 - position) * np.sin(2 * np.pi * low)

    return solution


def _three_bodies(x: np.ndarray) -> np.ndarray:
    hump, cone, cylinder = (
        np.hypot(x[0] - a, x[1] - b) / 0.15 for a, b in ((0.25, 0.5), (0.5, 0.25), (0.5, 0.75))
    )
    slot = (abs(x[0] - 0.5) < 0.025 - 1e-12) & (x[1] < 0.85 - 1e-12)
    smooth = (1 + np.cos(np.pi * np.minimum(hump, 1))) / 4 + np.maximum(1 - cone, 0)
    return smooth + _within(cylinder, 1) * ~slot


def _ball_and_cube(x: np.ndarray) -> np.ndarray:
    ball = np.sqrt((x[0] - 0.5) ** 2 + (x[1] - 0.73) ** 2 + (x[2] - 0.5) ** 2)
    cube = np.maximum.reduce([abs(x[0] - 0.5), abs(x[1] - 0.29), abs(x[2] - 0.5)])
    return _within(ball, 0.19) + _within(cube, 0.14)


def _rotation(initial: Field, dim: int) -> Problem:
    """One turn about the centre of the unit box, in the x-y plane."""

    def velocity(x: Any, t: Any) -> Any:
        return 2 * np.pi * ufl.as_vector([0.5 - x[1], x[0] - 0.5, 0][:dim])

    def exact(t: float) -> Field:
        def solution(x: np.ndarray) -> np.ndarray:
            z = (x[0] - 0.5 + 1j * (x[1] - 0.5)) * np.exp(-2j * np.pi * (t % 1))
            return initial(np.array([z.real + 0.5, z.imag + 0.5, x[2]]))

        return solution

    return Problem(
        law=ConservationLaw.transport(velocity, inflow=0.0),
        lower=(0.0,) * dim,
        upper=(1.0,) * dim,
        periodic=False,
        initial=initial,
        exact=exact,
    )


PROBLEMS = {
    "advection": _translation(
        lambda x: np.cos(2 * np.pi * (x[0] - 0.5)), 1, bounds=(-1.0, 1.0), published={"q": 3}
    ),
    "advection-2d": _translation(
        lambda x: np.sin(2 * np.pi * x[0]) * np.sin(2 * np.pi * x[1]),
        2,
        bounds=(-1.0, 1.0),
        published={"q": 3},
    ),
    "step-bump": _translation(_step_and_bump, 1, projected=True),
    "burgers": Problem(
        law=ConservationLaw(lambda u, x, t: u**2 / 2),
        lower=(0.0,),
        upper=(1.0,),
        periodic=True,
        initial=lambda x: np.sin(2 * np.pi * x[0]),
        exact=_burgers_solution,
        t_end=0.1,
        bounds=(-1.0, 1.0),
    ),
    "rotation": _rotation(_three_bodies, 2),
    "rotation-3d": _rotation(_ball_and_cube, 3),
    "kpp": Problem(
        law=ConservationLaw(
            lambda u, x, t: ufl.as_vector([ufl.sin(u), ufl.cos(u)]),
            inflow=np.pi / 4,
            wave_speed=1.0,
        ),
        lower=(-2.0, -2.5),
        upper=(2.0, 1.5),
        periodic=False,
        initial=lambda x: np.pi / 4 + 3.25 * np.pi * _within(np.hypot(x[0], x[1]), 1),
        exact=lambda t: None,
        bounds=(np.pi / 4, 3.5 * np.pi),
        published={"neighbor_weight": 0.2, "low_order_factor": 2.0},
    ),
    **GASES,
}
