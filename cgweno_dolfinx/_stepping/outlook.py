"""The values that a stretch of time may bring, and the longest step that is stable for them."""

import enum
import math
from typing import Any, NamedTuple

import numpy as np

from cgweno_dolfinx._meshes.geometry import place
from cgweno_dolfinx._operators.setup import Setup
from cgweno_dolfinx._pointwise.graph import Depends
from cgweno_dolfinx._runtime.parallel import Ranges, column_ranges, maxima
from cgweno_dolfinx._space.vectors import Ghosted
from cgweno_dolfinx._stepping.forcing import Forcing
from cgweno_dolfinx._stepping.reactions import Reactions, Where
from cgweno_dolfinx._stepping.stability import Stability
from cgweno_dolfinx._stepping.tableaux import Tableau

_ACCURACY = 1e-4  # the relative error allowed in one e-folding of a reaction, or one radian
_ABSURD = 1e50

Times = tuple[float, float]
_Bounded = list[tuple[str, Any, np.ndarray]]  # for the message if one is not: what, cells, bounds


class Stepping(enum.Enum):
    """A step is explicit; or implicit but for the flux; or explicit with the source split off."""

    EXPLICIT = "explicit"
    IMPLICIT = "implicit"
    SPLIT = "split"


class Rates(NamedTuple):
    """The reciprocal of the longest step of each kind.

    Attributes:
        reaction, diffusion: The rate of the fastest; for diffusion, between two nodes.
    """

    explicit: float = math.inf
    implicit: float = math.inf
    split: float = math.inf
    reaction: float = 0.0
    diffusion: float = 0.0


class Outlook(NamedTuple):
    """What holds over a stretch of time, for one kind of step.

    Attributes:
        ranges: Those of the solution, its inflow and what the source may add to it.
    """

    rates: Rates
    ranges: Ranges
    stepping: Stepping

    @property
    def rate(self) -> float:
        """The reciprocal of the longest stable step."""
        return getattr(self.rates, self.stepping.value)


def describe(ranges: Ranges) -> str:
    """Ranges, for a message."""
    return " x ".join(f"[{low:.3g}, {high:.3g}]" for low, high in ranges)


class Survey:
    """Makes outlooks, with the stability of explicit steps and then any of implicit ones.

    Attributes:
        looks_ahead: Whether a longer stretch can have another outlook.
        speeds, exchange: Each cell's wave speed, and ``Forcing.exchange``, as last found.
    """

    def __init__(
        self, setup: Setup, forcing: Forcing, stabilities: list[Stability], tableau: Tableau
    ) -> None:
        grid, self._speed = setup.state.grid, setup.operator.wave_speed
        self._comm, self._centers = grid.comm, grid.geometry.centers
        self._forcing, self._stabilities, self._stiffness = forcing, stabilities, setup.stiffness
        self._initial = Ghosted.of(setup.state.initial).array
        self.reactions = Reactions(setup, forcing)
        self._accurate = (_ACCURACY * math.factorial(tableau.order + 1)) ** (1 / tableau.order)
        changes = self._speed.depends | forcing.depends
        self.looks_ahead = bool(changes & Depends.STAGE or forcing.supplies)
        self._is_fixed = not (self.looks_ahead or changes & Depends.STATE)
        self._needs_ranges = bool(changes & Depends.STATE) and not setup.traits.is_coupled
        self._fixed: Outlook | None = None
        self.speeds = np.zeros(grid.count)
        self.exchange: np.ndarray | float = 0.0
        self._spacings = [metric.widths() / grid.degree for metric in setup.stiffness.metrics]

    def refresh(self) -> None:
        """Read the user's Functions and Constants, before the first use and when they change."""
        self._forcing.refresh()
        self._initial_ranges, self._fixed = column_ranges(self._comm, self._initial), None

    def scales(self, whole: Ranges) -> np.ndarray:
        """The size of each component: its range with the initial one, or some of its level."""
        ranges = hulls(whole, self._initial_ranges)
        return np.array([max(high - low, 1e-3 * max(-low, high)) for low, high in ranges])

    def __call__(
        self,
        t: float,
        dt: float,
        whole: Ranges,
        stepping: Stepping = Stepping.EXPLICIT,
        horizon: float | None = None,
    ) -> Outlook:
        """What holds from ``t`` to ``t + dt``, for the present state with the ranges ``whole``.

        Sources and given fluxes widen those as they would in the time ``horizon``, or else ``dt``.
        """
        if not self._is_fixed:
            self._forcing.horizon.value = dt if horizon is None else horizon
            return self._survey((t, t + dt), whole, stepping)
        if self._fixed is None:
            self._fixed = self._survey((t, t), [(math.inf, -math.inf)] * len(whole), stepping)
        return Outlook(self._fixed.rates, hulls(self._fixed.ranges, whole), stepping)

    def _survey(self, times: Times, whole: Ranges, stepping: Stepping) -> Outlook:
        forcing, ranges = self._forcing, self._speed.ranges() if self._needs_ranges else None
        bounded: _Bounded = []
        outside = [(cells, states.over(times)) for cells, states in forcing.states]
        whole = self._widen(times, ranges, whole, outside, bounded)
        if not all(max(-low, high) < _ABSURD for low, high in whole):
            return self._unbounded(bounded, times, whole, stepping)

        where = times, ranges, whole
        speed = self._speed(*where).copy()  # the stages will reuse that array
        for cells, bounds in outside:
            np.maximum.at(speed, cells, forcing.outside_speeds(cells, bounds))
        bounded = [(f"the wave speed, for u in {describe(whole)},", slice(None), speed)]
        self.speeds, reaction, least = speed, 0.0, 0.0
        with np.errstate(invalid="ignore"):
            split, diffusion, negative = self._transport(speed, where, bounded)
            explicit = implicit = split
            for stability in self._stabilities[1:]:
                floor = forcing.least_diffusivity
                implicit = stability.rate_if_capped(speed, floor(*where)[0] if floor else 0.0)
            if forcing.supplies and stepping is Stepping.EXPLICIT:
                jumps, radii = self.reactions(where, self.scales(whole)), self.reactions.radii
                bounded.append(("the source's derivative by u", slice(None), radii))
                explicit = np.maximum(split + radii / self._accurate, jumps)
                reaction = radii.max(initial=0)
                if times[0] == times[1]:
                    self.reactions.check_fronts(times[0], split.min(axis=0), self.scales(whole))
        if forcing.frequency is not None:
            frequencies = forcing.frequency(*where)[1]
            bounded.append(("the frequency of a sine or cosine", slice(None), frequencies))
            least = frequencies.max(initial=0) / self._accurate
        rows = [rates.max(axis=1, initial=least) for rates in (explicit, implicit, split)]
        negative, reaction, diffusion, *worst = maxima(
            self._comm, negative, reaction, diffusion, *np.concatenate(rows)
        )
        if negative > 0:
            raise ValueError(
                f"the diffusivity is {-negative:.3g} somewhere; it must not be negative"
            )
        first, second = len(explicit), len(explicit) + len(implicit)
        steps = min(worst[:first]), min(worst[first:second]), min(worst[second:])
        rates = Rates(*steps, reaction, diffusion)
        outlook = Outlook(rates, whole, stepping)
        is_bounded = max(outlook.rate, rates.split) < _ABSURD
        return outlook if is_bounded else self._unbounded(bounded, times, whole, stepping)

    def _transport(
        self, speed: np.ndarray, where: Where, bounded: _Bounded
    ) -> tuple[np.ndarray, float, float]:
        """The rates, (choices, cells), of flux and diffusion.

        Then that of diffusion between nodes, in the last metric; and the most negative diffusivity.
        """
        forcing, stability, diffusion, negative = self._forcing, self._stabilities[0], 0.0, 0.0
        exchange, choices = forcing.exchange(*where[:2]), []
        self.exchange = exchange
        for diffusivity, stiffness, spacings in zip(
            forcing.diffusivities, self._stiffness.diffusive, self._spacings, strict=True
        ):
            most = diffusivity(*where)[1]
            diffusion = (most / spacings**2).max(initial=0)
            bounded.append(("the diffusivity", slice(None), most))
            if not diffusivity.depends & Depends.STATE:  # u may undershoot a little
                negative = -most.min(initial=0)
            choices.append(stability.rate(speed, abs(most) * stiffness + exchange))
        if isinstance(exchange, np.ndarray):
            bounded.append(("the derivative of the boundary's flux by u", slice(None), exchange))
            choices = choices or [stability.rate(speed, exchange)]
        return np.vstack(choices or [speed * stability.rate_for_unit_speed]), diffusion, negative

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
        inflow = [("inflow", cells, k, b[k]) for cells, b in outside for k in range(len(whole))]
        for side, cells, k, enclosure, _ in forcing.inflow:
            bounds = enclosure(times, None if ranges is None else ranges[:, cells])
            inflow.append((side.condition.kind, cells, k, bounds))
            if ranges is not None:
                np.minimum.at(ranges[k, :, 0], cells, bounds[0])
                np.maximum.at(ranges[k, :, 1], cells, bounds[1])
        for kind, cells, k, bounds in inflow:
            bounded.append((f"the {kind}", cells, bounds))
            whole[k] = bounds[0].min(initial=whole[k][0]), bounds[1].max(initial=whole[k][1])
        with np.errstate(invalid="ignore"):
            supplies = [
                forcing.supply_at_ends(k, times, ranges) for k in range(len(forcing.supplies))
            ]
            for k, supply in enumerate(supplies):
                least, most = bounds = supply * forcing.horizon.value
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

    def _unbounded(
        self, terms: _Bounded, times: Times, whole: Ranges, stepping: Stepping
    ) -> Outlook:
        """A shorter stretch may have a bound; an instant must."""
        if times[1] > times[0]:
            return Outlook(Rates(), [(-math.inf, math.inf)] * len(whole), stepping)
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


def hulls(first: Ranges, second: Ranges) -> Ranges:
    """The ranges that hold both."""
    return [(min(a, c), max(b, d)) for (a, b), (c, d) in zip(first, second, strict=True)]
