"""The automatic time step."""

import math
from typing import Any, NamedTuple

import numpy as np

from cgweno_dolfinx._equations.metric import Metric
from cgweno_dolfinx._operators.setup import Setup
from cgweno_dolfinx._pointwise.graph import Depends
from cgweno_dolfinx._runtime.parallel import maxima, sums, value_range
from cgweno_dolfinx._space.discretization import Discretization
from cgweno_dolfinx._space.vectors import Ghosted
from cgweno_dolfinx._stepping.forcing import Forcing
from cgweno_dolfinx._stepping.tableaux import Tableau, reach

_SAFETY = 0.95
_VISCOUS_MARGIN = 1.3  # at the edge of stability, the finest modes would not be damped
_OVERRUN = 1.2  # a step is taken again if a stage met speeds this much too high for it
_ADVECTIVE_RADIUS = 0.65  # times lambda sqrt(mu); in 1D the true factor is between 0.5 and 0.64
_ACCURACY = 1e-4  # the relative error allowed in one e-folding of a reaction, or one radian
_RESOLUTION = 1e-4  # of the data's range: a source need not be followed on a finer scale of u
_OVERSTEP = 3e-3  # of the data's range: so far may a step take u past a jump in the source
_ABSURD = 1e50
_GROWTH = 1.1  # from one step to the next, when the user's data may change in between


class Outlook(NamedTuple):
    """What holds over a stretch of time.

    Attributes:
        rate: The reciprocal of the longest stable step.
        low, high: The range of the solution, its inflow and what the source may add to it.
    """

    rate: float
    low: float
    high: float


class StepSize:
    """Finds steps that are stable for all the values and times that they may meet.

    Each cell's eigenvalues are taken to lie in a quarter ellipse, whose axes are the spectral radii
    of its viscous and its advective term. Each row of the stiffness gives a stable step, and the
    longest is taken.
    """

    def __init__(self, setup: Setup, forcing: Forcing, tableau: Tableau) -> None:
        grid, parameters = setup.state.grid, setup.parameters
        self._comm, self._speed = grid.comm, setup.operator.wave_speed
        self._forcing, self._initial = forcing, setup.state.initial
        self._centers, self._initial_range = grid.geometry.centers, (math.inf, -math.inf)
        self._has_data = bool(setup.terms.data)
        self._state = setup.state

        stiffness = setup.stiffness.viscous
        self._diffusive = [rows for _, rows in setup.stiffness.diffusive]
        viscous = max(parameters.omega, parameters.low_order_factor) * self._speed.lengths
        if parameters.scheme.method == "weno":
            viscous = viscous * _sensor_margin(grid, setup.metric)
        radii = Ghosted(grid.neighbors.index_map, 2 * len(stiffness))
        radii.owned.T[:] = np.vstack(
            [
                viscous * stiffness * (not parameters.split),
                _ADVECTIVE_RADIUS * np.sqrt(stiffness),
            ]
        )
        radii.update_ghosts()
        # A nonlinear wave may carry its speed into a neighbour within the step.
        spreads = not setup.traits.is_linear
        nearby = radii.array[grid.neighbors.cells].max(axis=1) if spreads else radii.owned
        self._radii = np.array(np.split(np.maximum(nearby, radii.owned).T, 2))

        # Some methods amplify pure oscillations slightly; the stabilization makes up for that.
        self._reach = reach(
            tableau, 1e-5 + 0.05 * (parameters.omega or parameters.low_order_factor)
        )
        self._rate_for_unit_speed = self._rate(*self._radii)
        crossed = 1 / (self._rate_for_unit_speed[0] * setup.metric.widths())
        total, cells = sums(grid.comm, crossed.sum(), grid.count)
        self._courant = total / cells  # in the longest stable step, on average
        self._accurate = (_ACCURACY * math.factorial(tableau.order + 1)) ** (1 / tableau.order)
        changes = self._speed.enclosure.depends | self._forcing.depends
        self._looks_ahead = bool(changes & Depends.STAGE) or self._forcing.supply is not None
        self._needs_ranges = bool(changes & Depends.STATE)
        self._fixed: Outlook | None = None

    def refresh(self) -> None:
        """Read the user's Functions and Constants again."""
        self._forcing.refresh()
        self._initial_range = value_range(self._comm, self._initial.x.array)
        self._fixed = None

    def propose(
        self, t: float, longest: float, span: float | None, whole: tuple[float, float]
    ) -> tuple[float, Outlook]:
        """A stable step of at most ``longest``, and what holds during it.

        Args:
            t: The present time.
            longest: The time until the next stop.
            span: The time scale of the run, for laws that show no speed to go by; ``None`` for a
                single step.
            whole: The range of the present state.
        """
        clock = self._state.clock
        self._speed.peaks.fill(0.0)
        outlook = self.outlook(t, 0.0, whole)
        limit = 1 / outlook.rate if outlook.rate else math.inf
        if span is None:  # with nothing else to go by, one unit of time
            span = 1.0 if limit == math.inf else math.inf
            longest = min(longest, span)
        supply = self._forcing.supply
        if supply is not None and supply.depends & Depends.STAGE:
            limit = min(limit, span / 100)
        if self._has_data:
            if limit > 100 * span:  # at rest, until a callback changes that
                limit = span / (1000 if clock.previous_step == math.inf else 100)
            limit = min(limit, _GROWTH * clock.previous_step)
        dt = min(limit, longest)
        while self._looks_ahead and dt > 0:
            outlook = self.outlook(t, dt, whole)
            if dt * outlook.rate <= 1:
                break
            limit = dt = max(dt / 2, 1 / outlook.rate)
            if dt * outlook.rate <= 1 + 1e-12:
                break
        clock.previous_step = limit
        return dt, outlook

    def cells_crossed(self, dt: float, outlook: Outlook) -> int:
        """How many layers of cells a wave can cross in a step."""
        return max(1, math.ceil(self._courant * min(dt * outlook.rate, 2.0)))

    def has_overrun(self, dt: float) -> bool:
        """Whether the last step met much faster waves than were foreseen, as overshoots bring."""
        if not self._speed.enclosure.depends & Depends.STATE:
            return False
        rates = (self._speed.peaks * self._rate_for_unit_speed).max(axis=1, initial=0)
        self._speed.peaks.fill(0.0)
        return dt * min(maxima(self._comm, *rates)) > _OVERRUN

    def outlook(self, t: float, dt: float, whole: tuple[float, float]) -> Outlook:
        """What holds from ``t`` to ``t + dt``, for the present state with the range ``whole``."""
        if self._looks_ahead or self._needs_ranges:
            return self._survey((t, t + dt), whole)
        if self._fixed is None:
            self._fixed = self._survey((t, t), (math.inf, -math.inf))
        rate, low, high = self._fixed
        return Outlook(rate, min(low, whole[0]), max(high, whole[1]))

    def _survey(self, times: tuple[float, float], whole: tuple[float, float]) -> Outlook:
        forcing = self._forcing
        ranges = self._speed.ranges() if self._needs_ranges else None
        low, high = whole
        bounded: list[tuple[str, Any, np.ndarray]] = []  # for the message, if one is not
        for cells, enclosure in forcing.inflow:
            least, most = bounds = enclosure(times, None if ranges is None else ranges[cells])
            bounded.append(("the inflow", cells, bounds))
            low, high = min(low, least.min(initial=low)), max(high, most.max(initial=high))
            if ranges is not None:
                np.minimum.at(ranges[:, 0], cells, least)
                np.maximum.at(ranges[:, 1], cells, most)
        if forcing.supply is not None:
            with np.errstate(invalid="ignore"):
                least, most = bounds = self._supply_at_ends(times, ranges) * (times[1] - times[0])
            bounded.append(("the source", slice(None), bounds))
            least, most = np.minimum(least, 0), np.maximum(most, 0)
            if ranges is None:
                low, high = low + least.min(initial=0), high + most.max(initial=0)
            else:
                ranges += np.column_stack([least, most])
                low, high = ranges.min(initial=low), ranges.max(initial=high)
        if forcing.inflow or forcing.supply is not None:
            low, high = maxima(self._comm, -low, high)
            low = -low
        if not max(-low, high) < _ABSURD:
            return self._unbounded(bounded, times)

        where = times, ranges, (low, high)
        speed = self._speed.enclosure(*where)[1]
        bounded = [(f"the wave speed, for u from {low:.6g} to {high:.6g},", slice(None), speed)]
        negative = 0.0
        with np.errstate(invalid="ignore"):
            choices = [] if forcing.diffusivities else [speed * self._rate_for_unit_speed]
            for diffusivity, stiffness in zip(forcing.diffusivities, self._diffusive, strict=True):
                most = diffusivity(*where)[1]
                bounded.append(("the diffusivity", slice(None), most))
                if not diffusivity.depends & Depends.STATE:  # u may undershoot a little
                    negative = -most.min(initial=0)
                viscous, advective = self._radii * speed
                choices.append(self._rate(viscous + abs(most) * stiffness, advective))
            rates = np.vstack(choices)
            if forcing.reaction is not None:
                least, most = min(low, self._initial_range[0]), max(high, self._initial_range[1])
                scale = max(most - least, 1e-3 * max(-least, most))
                forcing.reaction.resolution = _RESOLUTION * scale
                slopes = abs(forcing.reaction(*where)).max(axis=0)
                bounded.append(("the source's derivative by u", slice(None), slopes))
                rates = rates + slopes / self._accurate
                if forcing.jumps is not None and scale > 0:
                    jumps = np.nan_to_num(forcing.jumps(*where)[1], posinf=0.0)
                    rates = np.maximum(rates, jumps / (_OVERSTEP * scale))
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
        return Outlook(rate, low, high) if rate < _ABSURD else self._unbounded(bounded, times)

    def _supply_at_ends(self, times: tuple[float, float], ranges: np.ndarray | None) -> np.ndarray:
        """The least source at each cell's least u, and the greatest at its greatest.

        Values that the source moves cannot pass one another, so those two bound all.
        """
        supply = self._forcing.supply
        assert supply is not None
        if ranges is None or not supply.depends & Depends.STATE:
            return supply(times)
        return np.array([supply(times, ranges[:, [end, end]].copy())[end].copy() for end in (0, 1)])

    def _rate(self, viscous: np.ndarray, advective: np.ndarray) -> np.ndarray:
        viscous = _VISCOUS_MARGIN * viscous
        total = viscous + advective
        return total / (_SAFETY * np.interp(viscous / np.maximum(total, 1e-300), *self._reach))

    def _unbounded(
        self, terms: list[tuple[str, Any, np.ndarray]], times: tuple[float, float]
    ) -> Outlook:
        """A shorter stretch may have a bound; an instant must. Each term has its cells' bounds."""
        if times[1] > times[0]:
            return Outlook(math.inf, -math.inf, math.inf)
        faults = []
        for k, (what, cells, bounds) in enumerate(terms):
            is_finite = (abs(np.atleast_2d(bounds)) < _ABSURD).all(axis=0)
            faults += [(k, what, x) for x in self._centers[cells][~is_finite][:1].tolist()]
        faults = sorted(fault for some in self._comm.allgather(faults) for fault in some)
        _, what, center = faults[0] if faults else (0, "the law", [])
        raise ValueError(
            f"{what} is NaN or has no finite bound at t = {times[0]:.6g}, in the cell at "
            f"x = ({', '.join(f'{x:.6g}' for x in center)}). A division by zero, such as 1 / r on "
            "an axis, or a root or logarithm of a negative number does that; keep the argument "
            "away from zero with ufl.max_value"
            + (", or give wave_speed" if "speed" in what else "")
        )


def _sensor_margin(grid: Discretization, metric: Metric) -> np.ndarray:
    """A factor from 1 on cubes to 1.8 on intervals and thin cells.

    gamma falls as a slope steepens, so the blended term is about twice as stiff across a front as
    its viscosity says. With too long a step, a staircase pattern then keeps the sensor switched on.
    On a cube the other axes, whose stiffness a front does not use, leave room for that.
    """
    if not metric.is_isotropic:
        return np.ones(grid.count)
    corners = grid.geometry.offsets(grid.geometry.vertices)
    spreads = np.linalg.eigvalsh(corners.transpose(0, 2, 1) @ corners)[:, -grid.dim :]
    thinness = 1 / np.maximum(spreads, 1e-14 * spreads[:, -1:])
    share = thinness[:, 0] / thinness.sum(axis=1)
    return 1 + 0.8 * np.maximum(2 * share - 1, 0) ** 2
