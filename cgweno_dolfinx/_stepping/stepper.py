"""One whole step: its size, its stages, its limiters and its checks."""

import itertools
import math

import numpy as np

from cgweno_dolfinx._operators.setup import Setup
from cgweno_dolfinx._runtime.parallel import Ranges
from cgweno_dolfinx._space.vectors import Ghosted
from cgweno_dolfinx._stepping.admissibility import Admissibility
from cgweno_dolfinx._stepping.bounds import Bounds
from cgweno_dolfinx._stepping.forcing import Forcing
from cgweno_dolfinx._stepping.guards import BlowUpCheck, DataWatch, check_wave_speed
from cgweno_dolfinx._stepping.outlook import Outlook, describe
from cgweno_dolfinx._stepping.positivity import Positivity
from cgweno_dolfinx._stepping.runge_kutta import RungeKutta
from cgweno_dolfinx._stepping.schedule import Schedule
from cgweno_dolfinx._stepping.step_size import StepSize
from cgweno_dolfinx._stepping.tableaux import Tableau

_RETRIES = 4  # halvings of a step that met faster waves than were foreseen
_MOST_HALVINGS = 16  # of one that lost positivity
_MOST_STEPS = 1e14  # a run that would need more is stuck
# A limiter would hide a mild instability, so a given step that is a little too long is taken in
# parts. One that is far too long is reported.
_MOST_PARTS = 3
_ROUNDING = 1e-9  # of a step: a stop this near is reached
_EULER_REACH = 1.5  # stable up to 2; the finest mode is halved
_BOOSTED_REACH = 1.8  # of the Euler step of a stage that stands for several


class Stepper:
    """Advances the state of a run."""

    def __init__(self, setup: Setup, tableau: Tableau) -> None:
        state, terms, traits, parameters = setup.state, setup.terms, setup.traits, setup.parameters
        self._state, self._operator, self.tableau = state, setup.operator, tableau
        self._traits, self._work = traits, state.grid.vector(state.width)
        reach = _EULER_REACH if parameters.split else _BOOSTED_REACH * tableau.euler_steps
        self._is_split, self._viscous_reach = parameters.split, reach / setup.stiffness.viscous[0]
        self._runge_kutta = RungeKutta(tableau, state.values, self._work)
        self._boosts = tableau.boosts(parameters.stride)
        forcing = Forcing(traits, [metric for metric, _ in setup.stiffness.diffusive])
        self._step_size = StepSize(setup, forcing, tableau)
        self._data, self._schedule = DataWatch(terms), Schedule(terms)
        self._bounds = self._admissibility = self._positivity = None
        if parameters.scheme.bounds is not None or parameters.local_bounds:
            self._bounds = Bounds(setup, forcing, tableau)
        if terms.positive is not None:
            self._admissibility, self._positivity = Admissibility(state, terms), Positivity(setup)
        self._hides_instability = parameters.local_bounds or terms.positive is not None
        self._last_loss: str | None = None
        self._checks = [part for part in (self._admissibility, self._bounds) if part is not None]
        self._blow_up = BlowUpCheck(traits.keeps_range, self._bounds is not None, traits.is_coupled)

    def sense(self) -> None:
        """Compute gamma for the user's ``u`` as it is."""
        whole, t = self._prepare(), self._state.clock.t
        self._operator.set_ranges(t, self._step_size.outlook(t, 0.0, whole).ranges)
        self._operator.sense(t)
        self._operator.publish_gamma()

    def advance(self, dt: float | None, stop: float, span: float | None) -> float:
        """Take a step that does not pass ``stop``, in a run of length ``span``; return its size."""
        whole, clock = self._prepare(), self._state.clock
        remaining, is_given = clock.until(stop), dt is not None
        rounding = 4 * math.ulp(stop) if stop < math.inf else 0.0
        if dt is None:
            dt, outlook = self._choose(remaining, rounding, span, whole)
        else:
            dt = remaining if remaining <= dt * (1 + _ROUNDING) + rounding else float(dt)
            outlook = self._step_size.outlook(clock.t, dt, whole)
        self._operator.set_ranges(clock.t, outlook.ranges if outlook.rate < math.inf else whole)
        for part in self._checks:
            part.check_inflow(clock.t + dt)
        if is_given:
            self._take_whole(dt, outlook)
        else:
            dt = self._take(dt, outlook, _RETRIES)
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
            if self._last_loss is not None:
                raise FloatingPointError(self._explain(dt))
            raise FloatingPointError(
                f"the stable step has shrunk to {dt:.3g} at t = {t:.6g}, with u in "
                f"{describe(whole)}; the solution or the law is singular there"
            )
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
        if self._data.has_changed() or is_new:
            for part in self._operator, self._step_size.outlook, self._positivity, *self._checks:
                if part is not None:
                    part.refresh()
        state.is_new = False
        for check in self._checks:
            check.check(whole)
            check.check_inflow(state.clock.t)
        if is_new:
            check_wave_speed(self._traits, state.clock.t)
        return whole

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
            taken = self._take(wanted, outlook, 0)
            while taken < wanted:
                pending.append(wanted := wanted / 2)
            if pending:
                self._state.read()

    def _take(self, dt: float, outlook: Outlook, retries: int) -> float:
        """Bring ``u`` forward by ``dt``, halved while that is too long; return by how much."""
        state, clock = self._state, self._state.clock
        self._last_loss = None
        for halvings in itertools.count():
            if self._positivity is not None and not self._positivity.is_nodal:
                for _ in range(halvings * (self._last_loss is not None) + (clock.steps == 0)):
                    self._positivity.settle(self._work)
            self._integrate(clock.t, dt)
            loss = self._loss()
            if not (halvings < retries and self._step_size.has_overrun(dt)) and loss is None:
                break
            state.read()
            self._last_loss = loss or self._last_loss
            if halvings == _MOST_HALVINGS:
                raise FloatingPointError(self._explain(dt))
            if loss is not None:
                clock.previous_step /= 2
            dt /= 2
        extremes = state.ranges()
        self._blow_up.check(clock.t, dt, outlook, extremes)
        if self._bounds is None:
            state.write()
        else:
            self._limit(dt, outlook, extremes)
        clock.tick(dt)
        return dt

    def _limit(self, dt: float, outlook: Outlook, extremes: Ranges) -> None:
        """Apply the bounds; but not the local ones, if they would undo positivity."""
        assert self._bounds is not None
        state, rings = self._state, self._step_size.cells_crossed(dt, outlook)
        self._bounds.write(state.clock.t, dt, rings, extremes, locally=True)
        if self._admissibility is not None:
            unlimited = state.values.array.copy()
            state.read()
            if self._admissibility.fault():
                state.values.array[:] = unlimited
                self._bounds.write(state.clock.t, dt, rings, extremes, locally=False)

    def _integrate(self, t: float, dt: float) -> None:
        operator, limiter, values = self._operator, self._positivity, self._state.values
        if limiter is not None:
            limiter.begin()
            limiter.length = dt / self.tableau.euler_steps
        cap = self._viscous_reach / dt

        def rate(stage: int, t: float, result: Ghosted) -> None:
            operator(t, result, limiter, self._boosts[stage], cap)

        with np.errstate(all="ignore"):  # a blow-up is reported afterwards, in better words
            self._runge_kutta.step(rate, t, dt)
            if self._is_split:
                if limiter is not None:
                    limiter.length = dt
                operator.dissipate(t + dt, cap, self._work, limiter)
                self._work.owned *= dt
                values.owned += self._work.owned
                values.update_ghosts()
        self._state.clock.stages += len(self.tableau.rows)

    def _loss(self) -> str | None:
        """Where the last step lost positivity, if it did."""
        if self._positivity is None or self._admissibility is None:
            return None
        fault = self._positivity.fault() or self._admissibility.fault()
        return None if fault is None else str(fault)

    def _explain(self, dt: float) -> str:
        assert self._positivity is not None
        advice = (
            "A source may be draining it, the wave speed may be too low, or positive not concave"
            if self._positivity.is_nodal
            else "On triangles and tetrahedra above degree 1, and on much distorted cells, it is "
            "not assured where the data jump steeply within a cell; use degree 1, or "
            "quadrilaterals or hexahedra, or spread the jump over a few cells"
        )
        return (
            f"positivity was lost in the step from t = {self._state.clock.t:.6g}, even for "
            f"dt = {dt:.3g}: {self._last_loss}. u is left as it was at that time. {advice}"
        )
