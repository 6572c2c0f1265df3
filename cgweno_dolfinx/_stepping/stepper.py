"""One whole step: its size, its stages, its limiters and its checks."""

import functools
import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from cgweno_dolfinx._equations.weak_form import Part
from cgweno_dolfinx._operators.setup import Setup
from cgweno_dolfinx._runtime.parallel import Ranges
from cgweno_dolfinx._stepping.admissibility import Admissibility
from cgweno_dolfinx._stepping.bounds import Bounds
from cgweno_dolfinx._stepping.forcing import Forcing
from cgweno_dolfinx._stepping.guards import BlowUpCheck, DataWatch, check_wave_speed
from cgweno_dolfinx._stepping.inlets import InletCheck
from cgweno_dolfinx._stepping.outlook import Outlook, Stepping, describe, hulls
from cgweno_dolfinx._stepping.reactor import Reactor
from cgweno_dolfinx._stepping.schedule import Schedule
from cgweno_dolfinx._stepping.stages import Stages
from cgweno_dolfinx._stepping.step_size import StepSize
from cgweno_dolfinx._stepping.tableaux import Tableau

_RETRIES = 4  # of an explicit step that met faster waves than were foreseen
_MOST_RETRIES = 20  # of one that failed
_MOST_STEPS = 1e14  # a run that would need more is stuck
# A limiter would hide a mild instability, so a given step that is a little too long is taken in
# parts. One that is far too long is reported.
_MOST_PARTS = 3
_ROUNDING = 1e-9  # of a step: a stop this near is reached


class _Failure(NamedTuple):
    """Why a step is taken again, and how often it is halved first.

    ``what`` and ``advice`` are for the error, should that not help.
    """

    what: str
    advice: str = "The solution or the law may be singular there"
    halvings: int = 1
    place: str = ""


_OVERRUN, _LOSS = _Failure("the waves grew too fast"), "positivity was lost"
_UNSOLVED = _Failure(
    "the implicit solve failed",
    "Check that the diffusivity, the source and the boundary flux are defined for values a little "
    "outside the range of u, and that the diffusivity is not negative there",
    halvings=2,
)
_RUNAWAY = _Failure(
    "the reactions could not be integrated",
    "The solution may be singular, or the source undefined for a value that u takes, if only by "
    "a small overshoot; give the scheme bounds, or clip u in the source",
)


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
        self._bounds = None
        if parameters.scheme.bounds is not None or parameters.local_bounds:
            self._bounds = Bounds(setup, forcing, tableau, self._step_size.outlook.reactions)
        self._admissibility = None if terms.positive is None else Admissibility(state, terms)
        self._stages, self._inlets = Stages(setup, tableau, options), InletCheck(traits)
        self.ledger, self._positivity = self._stages.ledger, self._stages.positivity
        self._hides_instability = parameters.local_bounds or terms.positive is not None
        self._last_failure: _Failure | None = None
        self._is_weighed = True  # whether all parts have taken up the present capacity
        self._checks = [part for part in (self._admissibility, self._bounds) if part is not None]
        self._blow_up = BlowUpCheck(traits.keeps_range, self._bounds is not None, traits.is_coupled)

    @functools.cached_property
    def _reactor(self) -> Reactor:
        return Reactor(self._setup)

    def sense(self) -> None:
        """Compute gamma for the user's ``u`` as it is."""
        whole, t = self._prepare(), self._state.clock.t
        outlook = self._step_size.outlook(t, 0.0, whole)
        self._inlets.check(t, outlook.ranges, is_stepping=False)
        if self._step_size.is_stiff(outlook):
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
            self._blow_up.reset()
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
        setup, reactor = self._setup, vars(self).get("_reactor")
        for measure in setup.terms.measures:
            self._is_weighed &= not measure.refresh()
        parts: list[Any] = [setup.masses, setup.stiffness, self._forcing, self._step_size]
        if not self._is_weighed:
            for part in filter(None, (*parts, self._stages, self._bounds, reactor)):
                part.reweigh()
            self._is_weighed = True
        self._stages.refresh(changed)
        parts = [self._operator, self._step_size.outlook, reactor, *self._checks]
        for part in filter(None, parts):
            part.refresh()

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
            with np.errstate(all="ignore"):  # a blow-up is reported afterwards, in better words
                is_split = Part.SOURCE not in self._step_size.parts(outlook.stepping)
                attempt = self._split if is_split else self._transport
                failure = attempt(dt, outlook, is_watched)
            if failure is None:
                break
            state.read()
            overruns += failure is _OVERRUN and not is_stiff
            self._last_failure = self._last_failure if failure is _OVERRUN else failure
            if retries == _MOST_RETRIES:
                raise FloatingPointError(self._explain(self._last_failure or failure, dt))
            if failure.what == _LOSS and outlook.stepping is not Stepping.IMPLICIT:
                clock.previous_step, losses = clock.previous_step / 2, retries + 1
            dt, outlook = self._step_size.retreat(dt / 2**failure.halvings, outlook, is_given)
        self.ledger.commit(dt)
        clock.tick(dt)
        return dt

    def _split(self, dt: float, outlook: Outlook, is_watched: bool) -> _Failure | None:
        """As ``_transport``, between two halves of the reactions (Strang's splitting)."""
        state, t, is_done = self._state, self._state.clock.t, False
        before = state.solution.array.copy()
        try:
            if failure := self._react(t, dt / 2):
                return failure
            self._operator.set_ranges(t, hulls(self._operator.ranges, state.read()))
            if failure := self._transport(dt, outlook, is_watched):
                return failure
            state.read()
            is_done = (failure := self._react(t + dt / 2, dt / 2)) is None
            return failure
        finally:
            if not is_done:
                state.solution.array[:] = before

    def _react(self, t: float, dt: float) -> _Failure | None:
        if not self._reactor(t, dt, self._scales()):
            return _RUNAWAY
        if failure := self._loss(of_stages=False):
            return failure
        if self._bounds is None:
            self._state.write()
        else:
            self._bounds.write(self._state.ranges())
        return None

    def _transport(self, dt: float, outlook: Outlook, is_watched: bool) -> _Failure | None:
        """Take the stages, and unless they fail, give the limited result to the user's ``u``."""
        state, stages, t = self._state, self._stages, self._state.clock.t
        parts, is_thin = self._step_size.parts(outlook.stepping), self._step_size.is_thin
        if outlook.stepping is Stepping.IMPLICIT:
            error = stages.implicit(t, dt, parts, self._scales(), not is_watched, is_thin)
            if error == math.inf:
                return _UNSOLVED
            if is_watched and not self._step_size.is_accurate(dt, error):
                halvings = min(math.ceil(math.log2(error**0.25 / 0.85)), 6)
                return _Failure("the implicit step was not accurate", halvings=halvings)
            if self._admissibility is not None and self._admissibility.fault():
                stages.settle()
        else:
            stages.explicit(t, dt, parts)
        stages.dissipate(t, dt)
        has_overrun = is_watched and self._step_size.has_overrun(dt, outlook)
        if failure := self._loss(of_stages=True) or (has_overrun and _OVERRUN):
            return failure
        extremes = state.ranges()
        self._blow_up.check(t, dt, outlook, extremes)
        if self._bounds is None:
            state.write()
        else:
            self._limit(dt, outlook, extremes)
        if outlook.stepping is Stepping.IMPLICIT:
            state.read()
            stages.prepare_implicit(parts).note_disturbance(self._scales())
        return None

    def _scales(self) -> np.ndarray:
        """The size of each component. One that is nothing yet has a small part of the greatest."""
        scales = self._step_size.outlook.scales(self._operator.ranges)
        return np.where(scales > 0, scales, 1e-6 * scales.max() or 1.0)

    def _limit(self, dt: float, outlook: Outlook, extremes: Ranges) -> None:
        """Apply the bounds; but not the local ones, if they would undo positivity."""
        assert self._bounds is not None
        state, rings = self._state, self._step_size.cells_crossed(dt, outlook)
        has_source = Part.SOURCE in self._step_size.parts(outlook.stepping)
        is_implicit = outlook.stepping is Stepping.IMPLICIT
        self._bounds.write_locally(extremes, dt, rings, has_source, is_implicit)
        if self._admissibility is not None:
            unlimited = state.values.array.copy()
            state.read()
            if self._admissibility.fault():
                state.values.array[:] = unlimited
                self._bounds.write(extremes)

    def _loss(self, of_stages: bool) -> _Failure | None:
        """Where the values, or the stages that led to them, have lost positivity."""
        if self._positivity is None or self._admissibility is None:
            return None
        fault = (of_stages and self._positivity.fault()) or self._admissibility.fault()
        advice = (
            "A source may be draining it, the wave speed may be too low, or positive not concave"
            if self._positivity.is_nodal
            else "On triangles and tetrahedra above degree 1, and on much distorted cells, it is "
            "not assured where the data jump steeply within a cell; use degree 1, or "
            "quadrilaterals or hexahedra, or spread the jump over a few cells"
        )
        return None if fault is None else _Failure(_LOSS, advice, place=f": {fault}")

    def _explain(self, failure: _Failure, dt: float) -> str:
        return (
            f"{failure.what} in the step from t = {self._state.clock.t:.6g}, even for "
            f"dt = {dt:.3g}{failure.place}. u is left as it was at that time. {failure.advice}"
        )
