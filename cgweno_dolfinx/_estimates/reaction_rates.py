"""How fast the source acts in each cell, and whether its fronts are too thin for the mesh."""

import itertools
import warnings
from collections.abc import Callable, Iterable

import numpy as np

from cgweno_dolfinx._estimates.cutoffs import Cutoff, CutoffFinder
from cgweno_dolfinx._estimates.term_bounds import TermBounds
from cgweno_dolfinx._estimates.tuning import SOURCES, THIN_FRONTS
from cgweno_dolfinx._meshes.geometry import place
from cgweno_dolfinx._pointwise.graph import Depends
from cgweno_dolfinx._runtime.parallel import Ranges, maxima
from cgweno_dolfinx._space.discretization import Discretization

Region = tuple[tuple[float, float], np.ndarray | None, Ranges]  # the arguments of an Enclosure
_CHORDS = 16


class ReactionRates:
    """Bounds on the source's derivatives by u.

    Args:
        ranges: Gives those of the state in each cell.

    Attributes:
        radii: For each cell, a bound on their spectral radius, as last found.
        cutoffs: Those of the components' sinks, as last found.
        feeds: Likewise the pairs of a source and a component that raises it, if any may exchange.
        may_balance: Whether ``find_balance`` can ever find one.
    """

    def __init__(
        self, grid: Discretization, bounds: TermBounds, ranges: Callable[[], np.ndarray]
    ) -> None:
        self._grid, self._bounds, self._ranges = grid, bounds, ranges
        self.radii, slopes = np.zeros(grid.count), bounds.reactions.items()
        self._may_ignite = [k for (k, by), s in slopes if k == by and s.depends & Depends.STATE]
        self._find_cutoffs = CutoffFinder(grid.comm, bounds)
        self.cutoffs: dict[int, Cutoff] = {}
        self.feeds: list[tuple[int, int]] = []
        self._may_exchange = bounds.is_carried_singly and _has_cycle(bounds.reactions)
        self.may_balance = self._may_exchange or bool(bounds.levels)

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

    def find_balance(self, t: float, ranges: Ranges, scales: np.ndarray) -> tuple[bool, bool]:
        """``is_balanced`` and ``is_abrupt`` of ``Rates``, for the state and the last slopes.

        A reaction that runs its course may follow the transport. But an equilibrium between species
        sets how fast they move, and a sink that stops takes just what arrives.
        """
        exchanges, slopes = self._may_exchange, self._slopes
        if exchanges:
            ends = [(s[1].max(initial=0), -s[0].min(initial=0)) for s in slopes.values()]
            gains, losses = np.reshape(maxima(self._grid.comm, *np.ravel(ends)), (-1, 2)).T
            self.feeds = list(itertools.compress(slopes, gains > losses))
            exchanges = _has_cycle(self.feeds)
        has_mass_action, self.cutoffs = exchanges and bool(self._may_ignite), {}
        if self._bounds.levels or has_mass_action:
            self.cutoffs = self._find_cutoffs(t, self._ranges(), ranges, scales, has_mass_action)
        is_abrupt = any(each.is_abrupt and each.is_reached for each in self.cutoffs.values())
        return exchanges or bool(self.cutoffs), is_abrupt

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
            is_fast = (self._slopes[k, k][1] > THIN_FRONTS.growth * transport) & (transport > 0)
            if is_fast.any():
                is_fast &= np.ptp(self._ranges()[k], axis=1) > THIN_FRONTS.height * scales[k]
            if is_fast.any():
                growth = self._steepest_chords(k, t)
                is_fast &= growth > THIN_FRONTS.growth * transport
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

    def _steepest_chords(self, k: int, t: float) -> np.ndarray:
        """Of a source over each cell's range. Its slope's bound may be positive where it falls."""
        ranges, supplies = self._ranges().copy(), []
        low, high = ranges[k].T
        values, spacings = np.linspace(low, high, _CHORDS + 1, retstep=True)
        for value in values:
            ranges[k] = value[:, None]
            supplies.append(self._bounds.supplies[k]((t, t), ranges)[1].copy())
        return np.diff(supplies, axis=0).max(axis=0) / np.maximum(spacings, 1e-300)


def _has_cycle(links: Iterable[tuple[int, int]]) -> bool:
    """Whether these links between different components lead back to any of them."""
    links = [(a, b) for a, b in links if a != b]
    for _ in range(len(links)):
        starts = {a for a, _ in links}
        links = [(a, b) for a, b in links if b in starts]
    return bool(links)
