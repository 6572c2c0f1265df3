"""One stepper for every tableau."""

from collections.abc import Callable

import numpy as np

from cgweno_dolfinx._simd.jit import Pinned, kernel
from cgweno_dolfinx._simd.lanes import LANES, batches, load, rows, store
from cgweno_dolfinx._space.vectors import Ghosted
from cgweno_dolfinx._stepping.tableaux import Tableau


class RungeKutta:
    """Advances ``state`` in place. ``rate`` is a vector of the same layout to work in."""

    def __init__(self, tableau: Tableau, state: Ghosted, rate: Ghosted) -> None:
        self.tableau, self._state, self._rate = tableau, state, rate
        self._slots, self._rows = _merged(tableau)
        self._times = tableau.times
        self._combine = Pinned(_combine)
        self._start = np.empty(state.owned.size)
        count, length = self._slots[-1] + 1, batches(state.owned.size)
        self._slopes = rows(count, length).reshape(count, length * LANES)

    def step(self, operator: Callable[[int, float, Ghosted], None], t: float, dt: float) -> None:
        """Take one step. ``operator(stage, t, rate)`` gives du/dt for the present state."""
        state, rate = self._state.owned.reshape(-1), self._rate.owned.reshape(-1)
        self._start[:] = state
        for stage, fraction in enumerate(self._times):
            operator(stage, t + fraction * dt, self._rate)
            joins = stage > 0 and self._slots[stage] == self._slots[stage - 1]
            self._combine(self._start, dt, self._rows[stage], rate, joins, self._slopes, state)
            self._state.update_ghosts()


def _merged(tableau: Tableau) -> tuple[list[int], list[np.ndarray]]:
    """Where each slope is kept, and the rows for those slots.

    A slope is added to the one before it if every row from there on weighs them alike.
    """
    matrix, slots = tableau.matrix, [0]
    for k in range(1, len(matrix)):
        slots.append(slots[-1] + (not np.array_equal(matrix[k:, k], matrix[k:, k - 1])))
    firsts = np.unique(slots, return_index=True)[1]
    return slots, [row[firsts[: slot + 1]] for row, slot in zip(matrix, slots, strict=True)]


@kernel
def _combine(
    start: np.ndarray,
    dt: float,
    row: np.ndarray,
    rate: np.ndarray,
    joins: bool,
    slopes: np.ndarray,
    result: np.ndarray,
) -> None:
    """Make ``rate`` the row's last slope, or add it to that; result = start + dt * row @ slopes.

    That takes one thread, which BLAS would not promise.
    """
    last, whole = len(row) - 1, len(start) // LANES
    for i in range(whole):
        new = load(rate, i) + load(slopes[last], i) if joins else load(rate, i)
        store(slopes[last], i, new)
        total = row[last] * new
        for k in range(last):
            if row[k] != 0:
                total += row[k] * load(slopes[k], i)
        store(result, i, load(start, i) + dt * total)
    for i in range(whole * LANES, len(start)):
        slopes[last, i] = rate[i] + slopes[last, i] if joins else rate[i]
        rest = row[last] * slopes[last, i]
        for k in range(last):
            rest += row[k] * slopes[k, i]
        result[i] = start[i] + dt * rest
