"""Explicit Runge-Kutta methods, as data."""

import functools
from typing import NamedTuple

import numpy as np

from cgweno_dolfinx._schemes.scheme import Parameters


class Tableau(NamedTuple):
    """A Butcher tableau: the rows of A below the first, without their zeros, and then b.

    If ``euler_steps`` is given, the method preserves strong stability: each stage is a convex
    combination of forward Euler steps that are so many times shorter than its own.
    """

    order: int
    rows: tuple[tuple[float, ...], ...]
    euler_steps: int = 1

    @property
    def times(self) -> list[float]:
        """The time of each stage, as a fraction of the step."""
        return [0.0, *(sum(row) for row in self.rows[:-1])]

    @property
    def matrix(self) -> np.ndarray:
        """The rows with their zeros, (stages, stages)."""
        return np.array([row + (0.0,) * (len(self.rows) - len(row)) for row in self.rows])

    def boosts(self, stride: int) -> list[float]:
        """Factors by stage, with which a small term can be taken in every ``stride``-th alone.

        The Euler steps must be short enough for that; else all the factors are 1.
        """
        if not 1 < stride <= self.euler_steps:
            return [1.0] * len(self.rows)
        is_taken = np.arange(len(self.rows)) % stride == stride // 2
        return (is_taken / (is_taken @ self.rows[-1])).tolist()


def _ketcheson() -> tuple[tuple[float, ...], ...]:
    early = [(1 / 6,) * k for k in range(1, 5)]
    late = [(1 / 15,) * 5 + (1 / 6,) * k for k in range(5)]
    return (*early, *late, (1 / 10,) * 10)


# No SSP method of order 5 exists, and the classical ones with six stages are stable for short steps
# only. This one solves the 17 order conditions, with the least sum of squares found, for the
# stability polynomial exp(z) to order 5 + 0.8 z^6 / 6! + 0.76 z^7 / 7!. That polynomial about
# maximizes the half disc on which it is at most 1.001.
_FIFTH_ORDER = (
    (0.14797576809991642,),
    (0.04417673947442544, 0.20304513360207904),
    (0.17078170957597086, -0.14047091292489192, 0.2740480926293445),
    (0.11564002369522514, -0.08917071826230921, 0.0814490775243545, 0.3990285506530136),
    (0.12796710893954258, -0.0026064554466743895, 0.044970519474203045, 0.13556694214149456,
     0.4273576916999451),
    (0.06366995098174301, 0.041318654666774375, 0.16743984693062997, 0.23483443546552546,
     0.03367715765010717, 0.3206349692069392),
    (0.09459359437790509, -0.0009336302747267724, 0.1688672730034299, 0.1545502344191156,
     0.26096546365460427, -0.012982693433887168, 0.3349397582535591),
)  # fmt: skip

TABLEAUX = {
    "ssprk2": Tableau(2, ((1.0,), (1 / 2, 1 / 2))),  # Heun
    "ssprk3": Tableau(3, ((1.0,), (1 / 4, 1 / 4), (1 / 6, 1 / 6, 2 / 3))),  # Shu and Osher
    "ssprk4": Tableau(4, _ketcheson(), 6),  # Ketcheson's ten stages
    "rk4": Tableau(4, ((1 / 2,), (0.0, 1 / 2), (0.0, 0.0, 1.0), (1 / 6, 1 / 3, 1 / 3, 1 / 6))),
    "rk5": Tableau(5, _FIFTH_ORDER),
}


def default_integrator(parameters: Parameters, keeps_positive: bool) -> str:
    """Order min(p + 1, 5). With little viscosity, "rk4" steps further than the lower orders."""
    degree, is_sharp = parameters.degree, parameters.scheme.preset == "sharp"
    if is_sharp and (keeps_positive or parameters.stride > 1):
        return "ssprk4"
    if keeps_positive:
        return f"ssprk{min(degree + 1, 4)}"
    if degree >= 4:
        return "rk5"
    return "rk4" if is_sharp else f"ssprk{degree + 1}"


@functools.cache
def reach(tableau: Tableau, growth: float) -> tuple[np.ndarray, np.ndarray]:
    """How far the method is stable on the curves z = s (-a cos(phi) + i (1 - a) sin(phi)).

    Returns the shares a from 0 to 1, and for each the largest s up to which no point of the
    quarter ellipse is amplified by more than 1 + ``growth``.
    """
    angles, sizes = np.linspace(0, np.pi / 2, 31), np.arange(1, 1001) * 0.02
    shares = np.linspace(0, 1, 21)
    stages = [np.polynomial.Polynomial([1.0])]
    for row in tableau.rows:
        combination = sum(a * stage for a, stage in zip(row, stages, strict=True))
        stages.append(1 + np.polynomial.Polynomial([0, 1]) * combination)
    limits = []
    for share in shares:
        z = sizes[:, None] * (-share * np.cos(angles) + 1j * (1 - share) * np.sin(angles))
        stable = np.logical_and.accumulate(abs(stages[-1](z)).max(axis=1) <= 1 + growth)
        limits.append(sizes[stable.sum() - 1])
    return shares, np.array(limits)
