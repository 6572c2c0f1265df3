"""How fast the source acts in each cell, and whether its fronts are too thin for the mesh."""

import warnings
from collections.abc import Callable

import numpy as np

from cgweno_dolfinx._estimates.term_bounds import TermBounds
from cgweno_dolfinx._estimates.tuning import SOURCES, THIN_FRONTS
from cgweno_dolfinx._meshes.geometry import place
from cgweno_dolfinx._pointwise.graph import Depends
from cgweno_dolfinx._runtime.parallel import Ranges, maxima
from cgweno_dolfinx._space.discretization import Discretization

Region = tuple[tuple[float, float], np.ndarray | None, Ranges]  # the arguments of an Enclosure


class ReactionRates:
    """Bounds on the source's derivatives by u.

    Args:
        ranges: Gives those of the state in each cell.

    Attributes:
        radii: For each cell, a bound on their spectral radius, as last found.
    """

    def __init__(
        self, grid: Discretization, bounds: TermBounds, ranges: Callable[[], np.ndarray]
    ) -> None:
        self._grid, self._bounds, self._ranges = grid, bounds, ranges
        self.radii, slopes = np.zeros(grid.count), bounds.reactions.items()
        self._may_ignite = [k for (k, by), s in slopes if k == by and s.depends & Depends.STATE]

    def __call__(self, region: Region, scales: np.ndarray) -> np.ndarray:
        """Find ``radii``, and return for each cell the rate of steps that a jump in s calls for."""
        self._slopes = {
            (k, by): bound(*region, SOURCES.resolution * scales[by])
            for (k, by), bound in self._bounds.reactions.items()
        }
        if self._slopes:
            sizes = {entry: abs(bounds).max(axis=0) for entry, bounds in self._slopes.items()}
            self.radii = self._spectral_radii(sizes, len(scales))
        rates = np.zeros(self._grid.count)
        for k, bound in self._bounds.jumps.items():
            if scales[k] > 0:
                jumps = np.nan_to_num(bound(*region)[1], posinf=0.0)
                rates = np.maximum(rates, jumps / (SOURCES.overshoot * scales[k]))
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
            is_fast = (growth > THIN_FRONTS.growth * transport) & (transport > 0)
            is_fast &= growth > -THIN_FRONTS.over_decay * decay
            if is_fast.any():
                is_fast &= np.ptp(self._ranges()[k], axis=1) > THIN_FRONTS.height * scales[k]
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
