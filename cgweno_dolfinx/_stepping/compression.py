"""The rate at which the flux alone raises a constant solution.

The scheme itself is asked, since the divergence of the flux at points would miss what piles up at
a wall, or where the velocity jumps from one cell to the next.
"""

from typing import Any

import numpy as np

from cgweno_dolfinx._equations.metric import Metric
from cgweno_dolfinx._equations.weak_form import of_flux
from cgweno_dolfinx._mass.base import recover
from cgweno_dolfinx._mass.diagonal import DiagonalMass
from cgweno_dolfinx._operators.setup import Setup
from cgweno_dolfinx._schemes.scheme import UNSTABILIZED
from cgweno_dolfinx._space.vectors import Ghosted


class Compression:
    """That rate at each dof, as a polynomial in the constant: exact if the flux is linear."""

    MOST_TERMS = 5

    def __init__(self, setup: Setup) -> None:
        grid, form = setup.state.grid, of_flux(setup.traits)
        self._operator, self._traits, self._rate = setup.operator, setup.traits, grid.vector()
        self._level, self._backend = Ghosted.of(form.u), setup.create_backend(form, Metric(grid))
        # Where the velocity jumps, a consistent mass matrix would spread ripples into the bounds.
        self._mass = DiagonalMass(grid, grid.gauss) if grid.degree == 1 else setup.masses.rate
        self._known: tuple[np.ndarray, float] = np.empty((0, 0)), 0.0
        self._known_for: Any = None

    def refresh(self) -> None:
        """Read the user's Functions and Constants, before the first use and when they change."""
        self._backend.refresh()
        self._known_for = None

    def polynomials(self, t: float) -> tuple[np.ndarray, float]:
        """The coefficients, (dofs, terms), from the highest power; and the constant's origin."""
        traits = self._traits
        case = traits.flux_varies_in_time and t, traits.is_linear or self._operator.range
        if case != self._known_for:
            self._known = self._linear(t) if traits.is_linear else self._interpolated(t)
            self._known_for = case
        return self._known

    def _linear(self, t: float) -> tuple[np.ndarray, float]:
        slope = self._at(t, 1.0)
        if self._traits.is_homogeneous:
            return np.column_stack([slope, np.zeros_like(slope)]), 0.0
        offset = self._at(t, 0.0)
        return np.column_stack([slope - offset, offset]), 0.0

    def _interpolated(self, t: float) -> tuple[np.ndarray, float]:
        low, high = self._operator.range
        center, radius = (low + high) / 2, (high - low) / 2
        if radius <= 1e-6 * abs(center) + 1e-30:
            return self._at(t, center)[:, None], center
        places = np.polynomial.chebyshev.chebpts2(self.MOST_TERMS)
        rates = np.column_stack([self._at(t, center + radius * place) for place in places])
        powers = radius ** np.arange(self.MOST_TERMS)[::-1]
        return rates @ np.linalg.inv(np.vander(places)).T / powers, center

    def _at(self, t: float, level: float) -> np.ndarray:
        rate = self._rate
        self._traits.terms.set_time(t)
        self._level.array.fill(level)
        rate.array.fill(0.0)
        self._backend.add_to(rate, True, UNSTABILIZED)
        recover(self._mass, rate, 4)
        return rate.array[:, 0].copy()
