"""Lanczos's method, from a start that is the same on any number of ranks."""

from collections.abc import Callable

import numpy as np

from cgweno_dolfinx._mass.base import Mass, Purpose
from cgweno_dolfinx._runtime.parallel import sums, value_range
from cgweno_dolfinx._space.discretization import Discretization
from cgweno_dolfinx._space.vectors import Ghosted


class Lanczos:
    """Estimates spectral radii of M^-1 K from below, for matrices K that act on ``state``."""

    def __init__(self, grid: Discretization, mass: Mass, state: Ghosted, steps: int) -> None:
        self._comm, self._mass, self._state, self._steps = grid.comm, mass, state, steps
        self._work = grid.assemble(_noise(grid) * np.sqrt(grid.volumes)[:, None])
        self._start = self._work.owned.copy()

    def __call__(self, multiply: Callable[[Ghosted], None]) -> float:
        """``multiply`` sets the owned rows of its argument to K times the state."""
        state, work = self._state, self._work
        work.owned[:] = self._start
        previous, beside = np.zeros_like(work.owned), []
        diagonal: list[float] = []
        for _ in range(self._steps):
            state.owned[:] = work.owned
            self._mass.solve(state, Purpose.SET_UP)
            length = np.sqrt(abs(sums(self._comm, np.vdot(state.owned, work.owned))[0]))
            if diagonal and length < 1e-6 * diagonal[0]:  # a small mesh has no more directions
                break
            state.owned /= length
            state.update_ghosts()
            current = work.owned / length
            multiply(work)
            diagonal.append(sums(self._comm, np.vdot(state.owned, work.owned))[0])
            beside.append(length)
            work.owned -= diagonal[-1] * current + length * previous
            previous = current
        return np.linalg.eigvalsh(np.diag(diagonal) + np.diag(beside[1:], -1))[-1]


def _noise(grid: Discretization) -> np.ndarray:
    """Scattered values at the cells' nodes, which depend only on their places in the mesh."""
    places = grid.geometry.positions(grid.element.points)
    phases = np.zeros(places.shape[:2])
    for axis, factor in zip(places.transpose(2, 0, 1), (1.0, 2**0.5, 3**0.5), strict=False):
        low, high = value_range(grid.comm, axis)
        phases += factor * (1 + (axis - low) / (high - low or 1.0)) ** 2
    return np.sin(1e5 * phases)
