"""How fast the source acts in each cell, and whether its fronts are too thin for the mesh."""

import warnings

import numpy as np

from cgweno_dolfinx._meshes.geometry import place
from cgweno_dolfinx._operators.setup import Setup
from cgweno_dolfinx._pointwise.graph import Depends
from cgweno_dolfinx._runtime.parallel import Ranges, maxima
from cgweno_dolfinx._stepping.forcing import Forcing

_RESOLUTION = 1e-4  # of the data's range: a source need not be followed on a finer scale of u
_OVERSTEP = 3e-3  # of the data's range: so far may a step take u past a jump in the source
# A front is a part of the data's range within a cell. It is thin if a state in it grows by some
# e-foldings in that cell's stable step, and that growth is not small beside the decay.
_FRONT, _THIN, _NOTABLE = 0.25, 0.2, 0.02

Where = tuple[tuple[float, float], np.ndarray | None, Ranges]  # the arguments of an Enclosure


class Reactions:
    """Bounds on the source's derivatives by u.

    Attributes:
        radii: For each cell, a bound on their spectral radius, as last found.
    """

    def __init__(self, setup: Setup, forcing: Forcing) -> None:
        self._grid, self._forcing = setup.state.grid, forcing
        self._ranges, self.radii = setup.operator.wave_speed.ranges, np.zeros(self._grid.count)
        slopes = forcing.reactions.items()
        self._may_ignite = [k for (k, by), s in slopes if k == by and s.depends & Depends.STATE]

    def __call__(self, where: Where, scales: np.ndarray) -> np.ndarray:
        """Find ``radii``, and return for each cell the rate of steps that a jump in s calls for."""
        self._slopes = {
            (k, by): bound(*where, _RESOLUTION * scales[by])
            for (k, by), bound in self._forcing.reactions.items()
        }
        if self._slopes:
            sizes = {entry: abs(bounds).max(axis=0) for entry, bounds in self._slopes.items()}
            self.radii = self._spectral_radii(sizes, len(scales))
        rates = np.zeros(self._grid.count)
        for k, bound in self._forcing.jumps.items():
            if scales[k] > 0:
                jumps = np.nan_to_num(bound(*where)[1], posinf=0.0)
                rates = np.maximum(rates, jumps / (_OVERSTEP * scales[k]))
        return rates

    def _spectral_radii(self, sizes: dict[tuple[int, int], np.ndarray], width: int) -> np.ndarray:
        """A bound for each cell's matrix, from its entries' sizes, whatever units they have."""
        if width == 1:
            return sizes[0, 0]
        greatest = np.array(maxima(self._grid.comm, *(s.max(initial=0) for s in sizes.values())))
        shares = np.max([s / (g or 1.0) for s, g in zip(sizes.values(), greatest, strict=True)], 0)
        if not np.isfinite(greatest).all():
            return np.max(list(sizes.values()), axis=0)
        matrix = np.zeros((width, width))
        matrix[tuple(zip(*sizes, strict=True))] = greatest
        return abs(np.linalg.eigvals(matrix)).max() * shares

    def check_fronts(self, t: float, transport: np.ndarray, scales: np.ndarray) -> None:
        """Warn once of a thin front, given the rate of each cell's steps without the source."""
        thin = []
        for k in self._may_ignite:
            decay, growth = self._slopes[k, k]
            is_fast = (growth > _THIN * transport) & (transport > 0) & (growth > -_NOTABLE * decay)
            if is_fast.any():
                is_fast &= np.ptp(self._ranges()[k], axis=1) > _FRONT * scales[k]
                thin += [
                    (growth[c], self._grid.geometry.centers[c].tolist())
                    for c in np.flatnonzero(is_fast)[:1]
                ]
        if self._may_ignite and maxima(self._grid.comm, len(thin))[0]:
            growth, center = max(
                front for some in self._grid.comm.allgather(thin) for front in some
            )
            self._may_ignite = []
            warnings.warn(
                f"at t = {t:.6g} the reaction front near x = {place(center)} is too thin for the "
                f"mesh, and may move at the wrong speed: the source makes u grow at a rate of "
                f"{growth:.3g}, faster than transport and diffusion cross the cell. Refine the "
                "mesh there, or widen the front with more diffusion and a slower reaction",
                RuntimeWarning,
                stacklevel=2,
            )
