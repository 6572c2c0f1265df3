"""One whole step: the user's changes are taken up, and attempts are made until one succeeds."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from cgweno_dolfinx._operators.setup import Setup
from cgweno_dolfinx._runtime.parallel import Ranges
from cgweno_dolfinx._stepping.attempt import LOSS, OVERRUN, Attempt, Failure
from cgweno_dolfinx._stepping.forcing import Forcing
from cgweno_dolfinx._stepping.guards import DataWatch, check_wave_speed
from cgweno_dolfinx._stepping.inlets import InletCheck
from cgweno_dolfinx._stepping.outlook import Outlook, Stepping, describe
from cgweno_dolfinx._stepping.schedule import Schedule
from cgweno_dolfinx._stepping.step_size import StepSize
from cgweno_dolfinx._stepping.tableaux import Tableau

_RETRIES = 4  # of an explicit step that met faster waves than were foreseen
_MOST_RETRIES = 20  # of one that failed
_MOST_STEPS = 1e14  # a run that would need more is stuck
# A limiter would hide a mild instability, so a given step that is a little too long is taken in
# parts. One that is far too long is reported.
_MOST_PARTS = 3
_ROUNDING = 1e-9  # of a step: a stop this near is reached


class Stepper:
    """Advances the state of a run. The last two arguments are for stiff steps."""

    def __init__(
        self, setup: Setup, tableau: Tableau, wanted: Stepping | None, options: Mapping[str, Any]
    ) -> None:
        state, terms, traits, parameters = setup.state, setup.terms, setup.traits, setup.parameters
        self._setup, self._state, self._operator = setup, state, setup.operator
        self.tableau = tableau
        self._forcing = forcing = Forcing(traits, setup.stiffness)
        self._step_size = StepSize(setup, forcing, tableau, wanted)
        self._data, self._schedule = DataWatch(terms), Schedule(terms)
        self._attempt = attempt = Attempt(setup, forcing, self._step_size, tableau, options)
        self._stages, self._checks = attempt.stages, attempt.checks
        self._inlets = InletCheck(traits)
        self.ledger, self._positivity = self._stages.ledger, self._stages.positivity
        self._hides_instability = parameters.local_bounds or terms.positive is not None
        self._last_failure: Failure | None = None
        self._is_weighed = True  # whether all parts have taken up the present capacity

    def sense(self) -> None:
        """Compute gamma for the user's ``u`` as it is."""
        whole, t = self._prepare(), self._state.clock.t
        outlook = self._step_size.begin(t, whole)
        self._inlets.check(t, outlook.ranges, is_stepping=False)
        if self._step_size.is_stiff:
            self._stages.prepare_implicit(self._step_size.parts(Stepping.IMPLICIT))
        self._operator.set_ranges(t, outlook.ranges)
        self._operator.sense(t)
        self._operator.publish_gamma()

    def balance(self) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The ledger's masses and fluxes, for the user's ``u`` and data as they are."""
        self._prepare()
        return self.ledger.masses(), self.ledger.fluxes()

    def advance(self, dt: float | None, stop: float, span: float | None) -> float:
        """Take a step that does not pass ``stop``, in a run of length ``span``; return its size."""
        whole, clock = self._prepare(), self._state.clock
        remaining, is_given = clock.until(stop), dt is not None
        rounding = 4 * math.ulp(stop) if stop < math.inf else 0.0
        if dt is None:
            dt, outlook = self._choose(remaining, rounding, span, whole)
        else:
            dt = remaining if remaining <= dt * (1 + _ROUNDING) + rounding else float(dt)
            outlook = self._step_size.judge(clock.t, dt, whole)
        self._operator.set_ranges(clock.t, outlook.ranges if outlook.rate < math.inf else whole)
        self._inlets.check(clock.t, self._operator.ranges, is_stepping=True)
        for part in self._checks:
            part.check_inflow(clock.t + dt)
        if is_given:
            self._take_whole(dt, outlook)
        else:
            dt = self._take(dt, outlook, is_given=False)
        self._operator.publish_gamma()
        if dt == remaining:
            clock.land(stop)
        clock.steps += 1
        return dt

    def _choose(
        self, remaining: float, rounding: float, span: float | None, whole: Ranges
    ) -> tuple[float, Outlook]:
        clock = self._state.clock
        t = clock.t
        dt, outlook = self._step_size.propose(t, remaining, span, whole)
        moves_on = t + dt > t and dt * _MOST_STEPS > (span or 0)
        if not (moves_on or dt == remaining):
            if self._last_failure is not None:
                raise FloatingPointError(self._explain(self._last_failure, dt))
            raise FloatingPointError(
                f"the stable step has shrunk to {dt:.3g} at t = {t:.6g}, with u in "
                f"{describe(whole)}; the solution or the law is singular there"
            )
        dt = min(dt, self._schedule.longest(span))
        if remaining < math.inf:  # equal steps, rather than a sliver at the end
            dt = remaining / math.ceil(max((remaining - rounding) / dt * (1 - 1e-12), 1))
        stable = min(clock.previous_step, span or dt)
        run = (clock.origin, clock.origin + span) if span else (t, t + 100 * dt)
        return self._schedule.shorten(t, dt, stable, run), outlook

    def _prepare(self) -> Ranges:
        """Take up what the user has changed since the last step; return the ranges of the state."""
        state = self._state
        whole = state.begin_step()
        is_new = state.is_new or state.clock.steps == 0
        if is_new:
            self._attempt.blow_up.reset()
        with self._data.changes() as changed:
            if changed or is_new:
                self._refresh(changed)
        state.is_new = False
        for check in self._checks:
            check.check(whole)
            check.check_inflow(state.clock.t)
        if is_new:
            check_wave_speed(self._setup.traits, state.clock.t)
        return whole

    def _refresh(self, changed: list[Any]) -> None:
        setup = self._setup
        for measure in setup.terms.measures:
            self._is_weighed &= not measure.refresh()
        if not self._is_weighed:
            for part in (
                setup.masses,
                setup.stiffness,
                self._forcing,
                self._step_size,
                self._attempt,
            ):
                part.reweigh()
            self._is_weighed = True
        self._operator.refresh()
        self._step_size.outlook.refresh()
        self._attempt.refresh(changed)

    def _take_whole(self, dt: float, outlook: Outlook) -> None:
        """Bring ``u`` forward by a step that the user gave, if need be in parts."""
        parts = math.ceil(min(dt * outlook.rate, _MOST_PARTS + 1) - _ROUNDING)
        if parts > _MOST_PARTS and self._positivity is not None:
            raise FloatingPointError(
                f"the step dt = {dt:.3g} at t = {self._state.clock.t:.6g} is far longer than the "
                f"stable {1 / outlook.rate:.3g}; leave dt out"
            )
        parts = parts if self._hides_instability and 1 < parts <= _MOST_PARTS else 1
        pending = [dt / parts] * parts
        while pending:
            wanted = pending.pop()
            taken = self._take(wanted, outlook, is_given=True)
            while taken < wanted:
                pending.append(wanted := wanted / 2)
            if pending:
                self._state.read()

    def _take(self, dt: float, outlook: Outlook, is_given: bool) -> float:
        """Bring ``u`` forward by ``dt``, halved while that is too long; return by how much."""
        state, clock = self._state, self._state.clock
        self._last_failure, losses, overruns = None, 0, 0
        for retries in itertools.count():
            if self._positivity is not None and not self._positivity.is_nodal:
                for _ in range(losses + (clock.steps == 0)):
                    self._stages.settle()
            is_stiff = outlook.stepping is not Stepping.EXPLICIT
            is_watched = not is_given and (is_stiff or overruns < _RETRIES)
            if (failure := self._attempt(dt, outlook, is_watched)) is None:
                break
            state.read()
            overruns += failure is OVERRUN and not is_stiff
            self._last_failure = self._last_failure if failure is OVERRUN else failure
            if retries == _MOST_RETRIES:
                raise FloatingPointError(self._explain(self._last_failure or failure, dt))
            if failure.what == LOSS and outlook.stepping is not Stepping.IMPLICIT:
                clock.previous_step, losses = clock.previous_step / 2, retries + 1
            dt, outlook = self._step_size.retreat(dt / 2**failure.halvings, outlook, is_given)
        self.ledger.commit(dt)
        clock.tick(dt)
        return dt

    def _explain(self, failure: Failure, dt: float) -> str:
        return (
            f"{failure.what} in the step from t = {self._state.clock.t:.6g}, even for "
            f"dt = {dt:.3g}{failure.place}. u is left as it was at that time. {failure.advice}"
        )
