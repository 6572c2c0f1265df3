"""One stepper for every tableau."""

from collections.abc import Callable

import numpy as np

from cgweno_dolfinx._simd.jit import Pinned, kernel
from cgweno_dolfinx._space.vectors import Ghosted
from cgweno_dolfinx._stepping.tableaux import Tableau

_BLOCK = 512  # entries that stay in the fastest cache while all the slopes are added to them


class RungeKutta:
    """Advances ``state`` in place. ``rate`` is a vector of the same layout to work in."""

    def __init__(self, tableau: Tableau, state: Ghosted, rate: Ghosted) -> None:
        self.tableau, self._state, self._rate = tableau, state, rate
        self._rows = [np.array(row) for row in tableau.rows]
        self._times = tableau.times
        self._combine = Pinned(_combine)
        self._start = np.empty(state.owned.size)
        self._slopes = np.empty((len(tableau.rows), state.owned.size))

    def step(self, operator: Callable[[float, Ghosted], None], t: float, dt: float) -> None:
        """Take one step. ``operator(t, rate)`` gives du/dt for the present state."""
        state, rate = self._state.owned.reshape(-1), self._rate.owned.reshape(-1)
        self._start[:] = state
        for row, fraction in zip(self._rows, self._times, strict=True):
            operator(t + fraction * dt, self._rate)
            self._combine(self._start, dt, row, rate, self._slopes, state)
            self._state.update_ghosts()


@kernel
def _combine(
    start: np.ndarray,
    dt: float,
    row: np.ndarray,
    rate: np.ndarray,
    slopes: np.ndarray,
    result: np.ndarray,
) -> None:
    """Make ``rate`` the row's last slope, and set result = start + dt * row @ slopes.

    That takes one thread, which BLAS would not promise.
    """
    for first in range(0, len(start), _BLOCK):
        total, base = result[first : first + _BLOCK], start[first : first + _BLOCK]
        new, kept = rate[first : first + _BLOCK], slopes[len(row) - 1, first : first + _BLOCK]
        for i in range(len(total)):
            kept[i] = new[i]
        for i in range(len(total)):
            total[i] = base[i]
        for k in range(len(row)):
            if row[k] != 0:
                factor, slope = dt * row[k], slopes[k, first : first + _BLOCK]
                for i in range(len(total)):
                    total[i] += factor * slope[i]
