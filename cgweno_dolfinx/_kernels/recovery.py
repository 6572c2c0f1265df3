"""The gradient recovery P grad u and its transpose, on any mesh."""

import numpy as np

from cgweno_dolfinx._kernels import volume
from cgweno_dolfinx._kernels.cells import Cells
from cgweno_dolfinx._mass.base import Mass, recover
from cgweno_dolfinx._simd.jit import Pinned
from cgweno_dolfinx._space.vectors import CellVector, Ghosted


class CellRecovery:
    """Takes moments by the rule of ``cells``, and solves for them with ``mass``."""

    def __init__(self, cells: Cells, mass: Mass, work: np.ndarray) -> None:
        self._cells, self._mass, self._work = cells, mass, work
        vector = np.empty((0, 1))
        self._moments = Pinned(volume.gradient_moments, cells, vector, volume.target(), work)
        self._divergence = Pinned(volume.weak_divergence, cells, vector, volume.target(), work)

    def gradient(self, u: Ghosted, result: Ghosted) -> None:
        """Set ``result`` to P grad u, ghosts included."""
        result.array.fill(0.0)
        self._moments(self._cells, u.array, volume.target(result), self._work)
        recover(self._mass, result, 0)

    def add_transpose(self, moments: Ghosted, result: Ghosted | CellVector) -> None:
        """Add (r, P grad w) to ``result``, given this rank's moments (r, w), which are lost."""
        recover(self._mass, moments, 1)
        self._divergence(self._cells, moments.array, volume.target(result), self._work)
