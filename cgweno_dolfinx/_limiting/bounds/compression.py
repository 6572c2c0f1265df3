"""The rate at which the flux alone raises a constant solution.

The scheme itself is asked, since the divergence of the flux at points would miss what piles up at
a wall, or where the velocity jumps from one cell to the next.
"""

from typing import Any

import numpy as np

from cgweno_dolfinx._equations.metric import Metric
from cgweno_dolfinx._equations.weak_form import Part, of_flux
from cgweno_dolfinx._limiting.bounds.signs import SignFilter
from cgweno_dolfinx._mass.base import Mass, Purpose
from cgweno_dolfinx._mass.diagonal import DiagonalMass
from cgweno_dolfinx._operators.backend import find_load
from cgweno_dolfinx._operators.setup import Setup
from cgweno_dolfinx._schemes.scheme import UNSTABILIZED
from cgweno_dolfinx._space.vectors import Ghosted


class Compression:
    """That rate at each dof, as a polynomial in the constant: exact if the flux is linear."""

    MOST_TERMS = 5

    def __init__(self, setup: Setup) -> None:
        grid, form = setup.state.grid, of_flux(setup.traits)
        self._operator, self._traits = setup.operator, setup.traits
        self._rate = grid.vector(setup.state.width)
        self._level, self._backend = Ghosted.of(form.u), setup.create_backend(form, Metric(grid))
        self._masses, self._signs = setup.masses, None
        if grid.degree > 1 and not grid.lumped:
            self._signs = SignFilter(grid, setup.masses.measures, setup.state.width)
        self._is_linear = setup.traits.is_linear and setup.terms.wall_flux is None
        self._known: tuple[np.ndarray, np.ndarray] = np.empty((0, 0, 0)), np.empty(0)
        grid.changes.subscribe(self._choose_mass, to=setup.terms.measures)
        grid.changes.subscribe(self._forget)

    def _choose_mass(self) -> None:
        measures = self._masses.measures
        self._mass: Mass = self._masses
        # Where the velocity jumps, a consistent mass matrix would spread ripples into the bounds.
        if measures[0].grid.degree == 1:
            self._mass = DiagonalMass(*(measure.integrals() for measure in measures))

    def _forget(self) -> None:
        self._known_for: Any = None

    def polynomials(self, t: float) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients, (components, dofs, terms), highest power first; and their origins."""
        traits = self._traits
        case = traits.flux_varies_in_time and t, self._is_linear or self._operator.ranges
        if case != self._known_for:
            coefficients, centers = self._linear(t) if self._is_linear else self._interpolated(t)
            self._known, self._known_for = (np.ascontiguousarray(coefficients), centers), case
        return self._known

    def _linear(self, t: float) -> tuple[np.ndarray, np.ndarray]:
        slope = self._at(t, 1.0)
        offset = np.zeros_like(slope) if self._traits.is_homogeneous else self._at(t, 0.0)
        return np.stack([slope - offset, offset], axis=-1), np.zeros(len(slope))

    def _interpolated(self, t: float) -> tuple[np.ndarray, np.ndarray]:
        low, high = np.transpose(self._operator.ranges)
        centers, radii = (low + high) / 2, (high - low) / 2
        is_flat = radii <= 1e-6 * abs(centers) + 1e-30
        radii[is_flat] = 0.0
        places = np.polynomial.chebyshev.chebpts2(self.MOST_TERMS)
        rates = np.stack([self._at(t, centers + radii * place) for place in places], axis=-1)
        powers = np.where(is_flat, np.inf, radii)[:, None, None] ** np.arange(len(places))[::-1]
        return rates @ np.linalg.inv(np.vander(places)).T / powers, centers

    def _at(self, t: float, levels: np.ndarray | float) -> np.ndarray:
        rate = self._rate
        self._traits.terms.set_time(t)
        self._level.array[:] = levels
        find_load(self._backend, self._mass, rate, Part.FLUX, UNSTABILIZED)
        limits = None if self._signs is None else self._signs.limits(rate)
        self._mass.solve(rate, Purpose.COMPRESSION)
        if limits is not None:
            np.clip(rate.owned, *limits, out=rate.owned)
        rate.update_ghosts()
        return rate.array.T.copy()
