"""The automatic time step, and the choice of how to take it."""

import math

import numpy as np

from cgweno_dolfinx._equations.weak_form import Part
from cgweno_dolfinx._operators.setup import Setup
from cgweno_dolfinx._pointwise.graph import Depends
from cgweno_dolfinx._runtime.parallel import Ranges, maxima
from cgweno_dolfinx._stepping.forcing import Forcing
from cgweno_dolfinx._stepping.outlook import Outlook, Rates, Stepping, Survey
from cgweno_dolfinx._stepping.stability import Stability
from cgweno_dolfinx._stepping.tableaux import ADDITIVE, Tableau

_OVERRUN = 1.2  # a step is taken again if a stage met speeds this much too high for it
_STRAY = 0.05  # of the data's range
_GROWTH = 1.1  # from one step to the next, where the outlook may not tell all
# Of the solves of an implicit step, in explicit stages, by dimension. A stage with a consistent
# mass matrix is some times dearer.
_SOLVES, _DEARER = {1: 12.0, 2: 30.0, 3: 80.0}, 4
# E-foldings in a step from which a source is split off. A well's sink, which balances the flux,
# stays below the first; the second is for a given step, where explicit ones stop being stable.
_FAST, _UNSTABLE = 4.0, 2.5
_HORIZON = 3.0  # explicit steps: so long, in a stiff step, do sources and given fluxes act freely
_RUNGS = 4  # implicit steps in a factor of 2; a new length needs a new matrix
# An implicit step with D dt / (h / p)^2 up to this is accurate for all that the mesh holds well.
# Shorter ones would follow the ripples of a sudden start, and limiting those costs the order.
_PASSED = 2.0
_FOLLOWED = 0.3  # e-foldings of a reaction in such a step
_HEALING = 4  # such steps, before a stop: the first leaves a sixth of a jump
_ROUNDING = 1e-9
_RETRY = 1.02  # how the accurate step grows with each explicit one, until it is tried again


class StepSize:
    """Finds steps that are stable for all the values and times that they may meet.

    Args:
        wanted: How to step, or ``None`` for whichever way is fastest.

    Attributes:
        outlook: Gives what holds from a time, over a step, for a state with some ranges.
    """

    def __init__(
        self, setup: Setup, forcing: Forcing, tableau: Tableau, wanted: Stepping | None
    ) -> None:
        self._state, self._speed, terms = setup.state, setup.operator.wave_speed, setup.terms
        diffuses, reacts = (part in setup.form.terms for part in (Part.DIFFUSION, Part.SOURCE))
        if setup.terms.water is not None:
            if wanted is Stepping.IMPLICIT:
                raise ValueError("ShallowWater takes no implicit steps; leave stepping out")
            diffuses = False
        applies = {
            Stepping.IMPLICIT: diffuses or reacts,
            Stepping.SPLIT: reacts,
            None: diffuses or reacts,
        }
        self._wanted = wanted if applies.get(wanted) else Stepping.EXPLICIT
        self._may_be_implicit = self._wanted is Stepping.IMPLICIT or (wanted is None and diffuses)
        self._stabilities = [Stability(setup, tableau)]
        self._stabilities += [Stability(setup, ADDITIVE)] if self._may_be_implicit else []
        self.outlook = Survey(setup, forcing, self._stabilities, tableau)
        grid, self._has_data = setup.state.grid, bool(setup.terms.data)
        solves = _SOLVES[grid.dim] / (1 if grid.lumped else _DEARER)
        self._cost = max((len(ADDITIVE.rows) + solves) / len(tableau.rows), 1.5)  # in steps
        self._now = Outlook(Rates(), [], Stepping.EXPLICIT)  # at the start of the present step
        self._sure, self._has_failed = 0.0, False  # see _sure_step
        self._grows_slowly = self._has_data or any(
            part is not None for part in (terms.positive, terms.water)
        )
        self._diffusion_varies = any(d.depends & Depends.STATE for d in forcing.diffusivities)
        self._source_varies = any(s.depends & Depends.STAGE for s in forcing.supplies)
        self._is_nonlinear = any(s.depends & Depends.STATE for s in forcing.reactions.values())
        # One component can be a clock for the source of another, which only stiff steps notice.
        reacts = any(supply.depends & Depends.STATE for supply in forcing.supplies)
        self._may_be_clocked = reacts and setup.state.width > 1

    def reweigh(self) -> None:
        """Take up a change in the stiffness."""
        for stability in self._stabilities:
            stability.reweigh()

    def begin(self, t: float, whole: Ranges) -> Outlook:
        """Take up what holds at the start of a step, for a state with these ranges."""
        self._now, self._whole = self.outlook(t, 0.0, whole), whole
        return self._now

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
        now = self.begin(t, whole)
        self._sure = self._sure_step(longest)
        accurate = max(clock.accurate_step, self._sure)
        stepping, limit = self._wanted or Stepping.IMPLICIT, 0.0
        if stepping is Stepping.IMPLICIT and self._may_be_implicit:
            previous = max(clock.previous_step, self._cost * _step(now.rates.split))
            limit = self._limit(now._replace(stepping=stepping), span, previous)
            dt = min(limit, accurate, longest)
        if self._wanted is None and not (limit and dt * now.rates.split > self._cost):
            transport = _step(now.rates.split)
            transport = transport if transport < (span or math.inf) else (span or 1.0) / 100
            stepping = self._explicit_way(min(transport, longest), _FAST)
            if clock.accurate_step * now.rates.split <= self._cost:
                clock.accurate_step *= _RETRY
        outlook = now._replace(stepping=stepping)
        if stepping is Stepping.IMPLICIT:
            dt = min(_on_a_rung(limit), accurate, longest)
        else:
            limit = self._limit(outlook, span, clock.previous_step)
            dt = min(limit, longest)
        while self.outlook.looks_ahead and dt > 0:
            outlook = self._look_ahead(t, dt, stepping)
            if dt * outlook.rate <= 1:
                break
            limit = dt = max(dt / 2, 1 / outlook.rate)
            if dt * outlook.rate <= 1 + 1e-12:
                dt = _on_a_rung(dt) if stepping is Stepping.IMPLICIT else dt
                break
        clock.previous_step = limit
        return dt, outlook

    def _sure_step(self, longest: float) -> float:
        """An implicit step that needs no check of its error; zero once such a step has failed."""
        rates = self._now.rates
        if self._has_failed or rates.diffusion == 0:
            return 0.0
        of_source = max(rates.explicit - rates.split, rates.reaction / _FOLLOWED)
        step = 1 / (rates.diffusion / _PASSED + of_source)
        return step if _HEALING * step <= longest and step * rates.implicit <= 1 else 0.0

    def _limit(self, outlook: Outlook, span: float | None, previous: float) -> float:
        """The stable step, less what the outlook cannot tell."""
        limit = stable = _step(outlook.rate)
        is_blind = outlook.stepping is Stepping.EXPLICIT or stable == math.inf
        if span is None:  # with nothing else to go by, one unit of time
            span = 1.0 if stable == math.inf else math.inf
            limit = min(limit, span)
        if self._source_varies or (self._may_be_clocked and is_blind):
            limit = stable = min(limit, span / 100)
        if self._has_data and stable > 100 * span:  # at rest, until a callback changes that
            limit = span / (1000 if self._state.clock.previous_step == math.inf else 100)
        return min(limit, _GROWTH * previous) if self._grows_slowly else limit

    def judge(self, t: float, dt: float, whole: Ranges) -> Outlook:
        """What holds during a step that the user gave, and how to take it."""
        if self._wanted is Stepping.EXPLICIT:
            return self.outlook(t, dt, whole)
        rates = self.begin(t, whole).rates
        stepping = self._wanted or self._explicit_way(dt, _UNSTABLE)
        helps = dt * rates.implicit <= 1 or rates.split > 3 * rates.implicit
        if self._wanted is None and self._may_be_implicit and dt * rates.split > 1 and helps:
            stepping = Stepping.IMPLICIT
        return self._look_ahead(t, dt, stepping)

    @property
    def is_stiff(self) -> bool:
        """Whether implicit steps are likely to be taken."""
        gains = self._now.rates.split > self._cost * self._now.rates.implicit
        return self._may_be_implicit and (gains or self._wanted is not None)

    @property
    def is_thin(self) -> bool:
        """Whether reactions are faster in this step than what passes between two nodes."""
        return self._now.rates.reaction > _FAST * self._now.rates.split > 0

    def parts(self, stepping: Stepping) -> Part:
        """What the stages of this step take, which is all unless the source is split off.

        Where nonlinear reactions are thin, Newton's method may find a root of the wrong sign.
        """
        is_risky = self._is_nonlinear and self._wanted is None and self.is_thin
        is_split = stepping is Stepping.SPLIT or (stepping is Stepping.IMPLICIT and is_risky)
        return Part.ALL & ~Part.SOURCE if is_split else Part.ALL

    def halvings(self, dt: float, error: float) -> float:
        """How often to halve an implicit step with this error. If not at all, the next follow it.

        They change only by much, since each change needs a new matrix.
        """
        clock, explicit = self._state.clock, _step(self._now.rates.explicit)
        if error > 1 and dt > max(explicit, self._sure * (1 + _ROUNDING)):
            most = min(math.log2(dt / self._sure), 6) if self._sure else 6
            return min(math.ceil(math.log2(error**0.25 / 0.85)), most)
        fitting = dt * min(0.85 / max(error, 1e-300) ** 0.25, 8.0)
        if fitting < 0.9 * dt or fitting > 2 * clock.accurate_step:
            clock.accurate_step = max(fitting, min(dt, explicit))
        return 0

    def retreat(self, dt: float, outlook: Outlook, is_given: bool) -> tuple[float, Outlook]:
        """After a failed step, ``dt`` or a half, a quarter and so on, if explicit ones now pay."""
        if outlook.stepping is not Stepping.IMPLICIT:
            return dt, outlook
        self._has_failed |= not is_given and dt < self._sure * (1 - _ROUNDING)
        clock = self._state.clock
        clock.accurate_step = dt
        if self._wanted or dt * self._now.rates.split > (1 if is_given else self._cost):
            return dt, outlook
        clock.accurate_step = dt / 2
        stepping = self._explicit_way(min(dt, _step(self._now.rates.split)), _FAST)
        while dt * (outlook := self._look_ahead(clock.t, dt, stepping)).rate > 1:
            dt /= 2
        return dt, outlook

    def _explicit_way(self, dt: float, most: float) -> Stepping:
        is_fast = self._now.rates.reaction * dt > most
        return Stepping.SPLIT if is_fast else Stepping.EXPLICIT

    def _look_ahead(self, t: float, dt: float, stepping: Stepping) -> Outlook:
        is_stiff = stepping is not Stepping.EXPLICIT
        horizon = _HORIZON * _step(self._now.rates.explicit) if is_stiff else dt
        return self.outlook(t, dt, self._whole, stepping, min(horizon, dt))

    def cells_crossed(self, dt: float, outlook: Outlook) -> int:
        """How many layers of cells a wave can cross in a step."""
        return max(1, math.ceil(self._stability(outlook).courant * min(dt * outlook.rate, 2.0)))

    def paces(self, dt: float, outlook: Outlook) -> np.ndarray:
        """For each cell, a step over the longest that its own waves would allow."""
        return dt * self.outlook.speeds * self._stability(outlook).rate_for_unit_speed[0]

    def has_overrun(self, dt: float, outlook: Outlook) -> bool:
        """Whether the last step met much faster waves than were foreseen, as overshoots bring.

        A diffusivity that depends on u is taken to have done so if u has strayed far.
        """
        if self._has_strayed(outlook):
            return True
        if not self._speed.depends & Depends.STATE:
            return False
        rates = self._speed.peaks * self._stability(outlook).rate_for_unit_speed
        self._speed.peaks.fill(0.0)
        return dt * min(maxima(self._state.grid.comm, *rates.max(axis=1, initial=0))) > _OVERRUN

    def _has_strayed(self, outlook: Outlook) -> bool:
        if not self._diffusion_varies:
            return False
        margins = _STRAY * self.outlook.scales(outlook.ranges)
        low, high = np.transpose(outlook.ranges)
        least, most = np.transpose(self._state.ranges())
        is_within = (low - margins <= least) & (most <= high + margins)
        return not (is_within | (margins == 0)).all()

    def _stability(self, outlook: Outlook) -> Stability:
        return self._stabilities[outlook.stepping is Stepping.IMPLICIT]


def _step(rate: float) -> float:
    return 1 / rate if rate else math.inf


def _on_a_rung(dt: float) -> float:
    return 2 ** (math.floor(_RUNGS * math.log2(dt)) / _RUNGS) if 0 < dt < math.inf else dt
