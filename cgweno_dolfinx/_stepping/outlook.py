"""The values that a stretch of time may bring, and the longest step that is stable for them."""

import math
from typing import Any, NamedTuple

import numpy as np

from cgweno_dolfinx._meshes.geometry import place
from cgweno_dolfinx._operators.setup import Setup
from cgweno_dolfinx._pointwise.graph import Depends
from cgweno_dolfinx._runtime.parallel import Ranges, column_ranges, maxima
from cgweno_dolfinx._space.vectors import Ghosted
from cgweno_dolfinx._stepping.forcing import Forcing
from cgweno_dolfinx._stepping.stability import Stability
from cgweno_dolfinx._stepping.tableaux import Tableau

_ACCURACY = 1e-4  # the relative error allowed in one e-folding of a reaction, or one radian
_RESOLUTION = 1e-4  # of the data's range: a source need not be followed on a finer scale of u
_OVERSTEP = 3e-3  # of the data's range: so far may a step take u past a jump in the source
_ABSURD = 1e50

Times = tuple[float, float]
_Bounded = list[tuple[str, Any, np.ndarray]]  # for the message if one is not: what, cells, bounds


class Outlook(NamedTuple):
    """What holds over a stretch of time.

    Attributes:
        rate: The reciprocal of the longest stable step.
        ranges: Those of the solution, its inflow and what the source may add to it.
    """

    rate: float
    ranges: Ranges


def describe(ranges: Ranges) -> str:
    """Ranges, for a message."""
    return " x ".join(f"[{low:.3g}, {high:.3g}]" for low, high in ranges)


class Survey:
    """Makes outlooks.

    Attributes:
        looks_ahead: Whether a longer stretch can have another outlook.
    """

    def __init__(
        self, setup: Setup, forcing: Forcing, stability: Stability, tableau: Tableau
    ) -> None:
        grid, self._speed = setup.state.grid, setup.operator.wave_speed
        self._comm, self._centers = grid.comm, grid.geometry.centers
        self._forcing, self._stability = forcing, stability
        self._initial = Ghosted.of(setup.state.initial).array
        self._diffusive = [rows for _, rows in setup.stiffness.diffusive]
        self._accurate = (_ACCURACY * math.factorial(tableau.order + 1)) ** (1 / tableau.order)
        changes = self._speed.depends | forcing.depends
        self.looks_ahead = bool(changes & Depends.STAGE or forcing.supplies)
        self._is_fixed = not (self.looks_ahead or changes & Depends.STATE)
        self._needs_ranges = bool(changes & Depends.STATE) and not setup.traits.is_coupled
        self._fixed: Outlook | None = None

    def refresh(self) -> None:
        """Read the user's Functions and Constants, before the first use and when they change."""
        self._forcing.refresh()
        self._initial_ranges, self._fixed = column_ranges(self._comm, self._initial), None

    def __call__(self, t: float, dt: float, whole: Ranges) -> Outlook:
        """What holds from ``t`` to ``t + dt``, for the present state with the ranges ``whole``."""
        if not self._is_fixed:
            return self._survey((t, t + dt), whole)
        if self._fixed is None:
            self._fixed = self._survey((t, t), [(math.inf, -math.inf)] * len(whole))
        return Outlook(self._fixed.rate, _hulls(self._fixed.ranges, whole))

    def _survey(self, times: Times, whole: Ranges) -> Outlook:
        forcing, ranges = self._forcing, self._speed.ranges() if self._needs_ranges else None
        bounded: _Bounded = []
        outside = [(cells, states.over(times)) for cells, states in forcing.states]
        whole = self._widen(times, ranges, whole, outside, bounded)
        if not all(max(-low, high) < _ABSURD for low, high in whole):
            return self._unbounded(bounded, times, whole)

        where = times, ranges, whole
        speed = self._speed(*where)
        for cells, bounds in outside:
            speed = speed.copy()
            np.maximum.at(speed, cells, bounds[-1, 1])
        bounded = [(f"the wave speed, for u in {describe(whole)},", slice(None), speed)]
        negative, stability = 0.0, self._stability
        with np.errstate(invalid="ignore"):
            choices = [] if forcing.diffusivities else [speed * stability.rate_for_unit_speed]
            for diffusivity, stiffness in zip(forcing.diffusivities, self._diffusive, strict=True):
                most = diffusivity(*where)[1]
                bounded.append(("the diffusivity", slice(None), most))
                if not diffusivity.depends & Depends.STATE:  # u may undershoot a little
                    negative = -most.min(initial=0)
                choices.append(stability.rate(speed, abs(most) * stiffness))
            rates = np.vstack(choices)
            if forcing.supplies:
                rates = self._with_reactions(rates, times, ranges, whole, bounded)
        rates = rates.max(axis=1, initial=0)
        if forcing.frequency is not None:
            frequencies = forcing.frequency(*where)[1]
            bounded.append(("the frequency of a sine or cosine", slice(None), frequencies))
            rates = np.maximum(rates, frequencies.max(initial=0) / self._accurate)
        negative, *worst = maxima(self._comm, negative, *rates)
        rate = min(worst)
        if negative > 0:
            raise ValueError(
                f"the diffusivity is {-negative:.3g} somewhere; it must not be negative"
            )
        return Outlook(rate, whole) if rate < _ABSURD else self._unbounded(bounded, times, whole)

    def _widen(
        self,
        times: Times,
        ranges: np.ndarray | None,
        whole: Ranges,
        outside: list[tuple[np.ndarray, np.ndarray]],
        bounded: _Bounded,
    ) -> Ranges:
        """Let the inflow and the sources into the cells' ranges, and return the whole ones."""
        forcing, whole = self._forcing, list(whole)
        inflow = [(cells, k, b[k]) for cells, b in outside for k in range(len(whole))]
        for cells, k, enclosure in forcing.inflow:
            bounds = enclosure(times, None if ranges is None else ranges[:, cells])
            inflow.append((cells, k, bounds))
            if ranges is not None:
                np.minimum.at(ranges[k, :, 0], cells, bounds[0])
                np.maximum.at(ranges[k, :, 1], cells, bounds[1])
        for cells, k, bounds in inflow:
            bounded.append(("the inflow", cells, bounds))
            whole[k] = bounds[0].min(initial=whole[k][0]), bounds[1].max(initial=whole[k][1])
        with np.errstate(invalid="ignore"):
            supplies = [
                self._supply_at_ends(k, times, ranges) for k in range(len(forcing.supplies))
            ]
            for k, supply in enumerate(supplies):
                least, most = bounds = supply * (times[1] - times[0])
                bounded.append(("the source", slice(None), bounds))
                (low, high), least, most = whole[k], np.minimum(least, 0), np.maximum(most, 0)
                if ranges is None:
                    whole[k] = low + least.min(initial=0), high + most.max(initial=0)
                else:
                    ranges[k] += np.column_stack([least, most])
                    whole[k] = ranges[k].min(initial=low), ranges[k].max(initial=high)
        if not (inflow or supplies):
            return whole
        ends = maxima(self._comm, *(end for low, high in whole for end in (-low, high)))
        return [(-low, high) for low, high in zip(ends[::2], ends[1::2], strict=True)]

    def _supply_at_ends(self, k: int, times: Times, ranges: np.ndarray | None) -> np.ndarray:
        """The least source of a component at its least value, and the greatest at its greatest.

        Values that the source moves cannot pass one another, so those two bound all.
        """
        supply = self._forcing.supplies[k]
        if ranges is None or not supply.depends & Depends.STATE:
            return supply(times)
        result, pinned = np.empty((2, ranges.shape[1])), ranges.copy()
        for end in 0, 1:
            pinned[k] = ranges[k, :, end, None]
            result[end] = supply(times, pinned)[end]
        return result

    def _with_reactions(
        self,
        rates: np.ndarray,
        times: Times,
        ranges: np.ndarray | None,
        whole: Ranges,
        bounded: _Bounded,
    ) -> np.ndarray:
        """Rates, (choices, cells), at which the sources too are followed accurately."""
        hulls = _hulls(whole, self._initial_ranges)
        scales = [max(high - low, 1e-3 * max(-low, high)) for low, high in hulls]
        slopes = {
            (k, by): abs(bound(times, ranges, whole, _RESOLUTION * scales[by])).max(axis=0)
            for (k, by), bound in self._forcing.reactions.items()
        }
        bounded += [("the source's derivative by u", slice(None), s) for s in slopes.values()]
        if slopes:
            rates = rates + self._spectral_radii(slopes, len(whole)) / self._accurate
        for k, bound in self._forcing.jumps.items():
            if scales[k] > 0:
                jumps = np.nan_to_num(bound(times, ranges, whole)[1], posinf=0.0)
                rates = np.maximum(rates, jumps / (_OVERSTEP * scales[k]))
        return rates

    def _spectral_radii(self, sizes: dict[tuple[int, int], np.ndarray], width: int) -> np.ndarray:
        """A bound for each cell's matrix, from its entries' sizes, whatever units they have."""
        if width == 1:
            return sizes[0, 0]
        greatest = np.array(maxima(self._comm, *(s.max(initial=0) for s in sizes.values())))
        shares = np.max([s / (g or 1.0) for s, g in zip(sizes.values(), greatest, strict=True)], 0)
        if not np.isfinite(greatest).all():
            return np.full_like(shares, np.inf)
        matrix = np.zeros((width, width))
        matrix[tuple(zip(*sizes, strict=True))] = greatest
        return abs(np.linalg.eigvals(matrix)).max() * shares

    def _unbounded(self, terms: _Bounded, times: Times, whole: Ranges) -> Outlook:
        """A shorter stretch may have a bound; an instant must."""
        if times[1] > times[0]:
            return Outlook(math.inf, [(-math.inf, math.inf)] * len(whole))
        faults = []
        for k, (what, cells, bounds) in enumerate(terms):
            is_finite = (abs(np.atleast_2d(bounds)) < _ABSURD).all(axis=0)
            faults += [(k, what, x) for x in self._centers[cells][~is_finite][:1].tolist()]
        faults = sorted(fault for some in self._comm.allgather(faults) for fault in some)
        _, what, center = faults[0] if faults else (0, "the law", [])
        raise ValueError(
            f"{what} is NaN or has no finite bound at t = {times[0]:.6g}, in the cell at "
            f"x = {place(center)}. A division by zero, such as 1 / r on "
            "an axis, or a root or logarithm of a negative number does that; keep the argument "
            "away from zero with ufl.max_value"
            + (", or give wave_speed" if "speed" in what else "")
        )


def _hulls(first: Ranges, second: Ranges) -> Ranges:
    return [(min(a, c), max(b, d)) for (a, b), (c, d) in zip(first, second, strict=True)]
