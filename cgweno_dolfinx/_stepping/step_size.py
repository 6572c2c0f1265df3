"""The automatic time step."""

import math

from cgweno_dolfinx._operators.setup import Setup
from cgweno_dolfinx._pointwise.graph import Depends
from cgweno_dolfinx._runtime.parallel import Ranges, maxima
from cgweno_dolfinx._stepping.forcing import Forcing
from cgweno_dolfinx._stepping.outlook import Outlook, Survey
from cgweno_dolfinx._stepping.stability import Stability
from cgweno_dolfinx._stepping.tableaux import Tableau

_OVERRUN = 1.2  # a step is taken again if a stage met speeds this much too high for it
_GROWTH = 1.1  # from one step to the next, where the outlook may not tell all


class StepSize:
    """Finds steps that are stable for all the values and times that they may meet.

    Attributes:
        outlook: Gives what holds from a time, over a step, for a state with some ranges.
    """

    def __init__(self, setup: Setup, forcing: Forcing, tableau: Tableau) -> None:
        self._state, self._speed = setup.state, setup.operator.wave_speed
        self._stability = Stability(setup, tableau)
        self.outlook = Survey(setup, forcing, self._stability, tableau)
        self._has_data = bool(setup.terms.data)
        self._grows_slowly = self._has_data or setup.terms.positive is not None
        # One component can be a clock for the source of another.
        hidden = Depends.STAGE | (Depends.STATE if setup.state.width > 1 else Depends.NOTHING)
        self._source_varies = any(supply.depends & hidden for supply in forcing.supplies)

    def propose(
        self, t: float, longest: float, span: float | None, whole: Ranges
    ) -> tuple[float, Outlook]:
        """A stable step of at most ``longest``, and what holds during it.

        Args:
            t: The present time.
            longest: The time until the next stop.
            span: The time scale of the run, for laws that show no speed to go by; ``None`` for a
                single step.
            whole: The ranges of the present state.
        """
        clock = self._state.clock
        self._speed.peaks.fill(0.0)
        outlook = self.outlook(t, 0.0, whole)
        limit = 1 / outlook.rate if outlook.rate else math.inf
        if span is None:  # with nothing else to go by, one unit of time
            span = 1.0 if limit == math.inf else math.inf
            longest = min(longest, span)
        if self._source_varies:
            limit = min(limit, span / 100)
        if self._has_data and limit > 100 * span:  # at rest, until a callback changes that
            limit = span / (1000 if clock.previous_step == math.inf else 100)
        if self._grows_slowly:
            limit = min(limit, _GROWTH * clock.previous_step)
        dt = min(limit, longest)
        while self.outlook.looks_ahead and dt > 0:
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
        return max(1, math.ceil(self._stability.courant * min(dt * outlook.rate, 2.0)))

    def has_overrun(self, dt: float) -> bool:
        """Whether the last step met much faster waves than were foreseen, as overshoots bring."""
        if not self._speed.depends & Depends.STATE:
            return False
        rates = (self._speed.peaks * self._stability.rate_for_unit_speed).max(axis=1, initial=0)
        self._speed.peaks.fill(0.0)
        return dt * min(maxima(self._state.grid.comm, *rates)) > _OVERRUN
