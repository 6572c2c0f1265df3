"""One whole step: its size, its stages, its limiters and its checks."""

import math

import numpy as np

from cgweno_dolfinx._operators.setup import Setup
from cgweno_dolfinx._runtime.parallel import value_range
from cgweno_dolfinx._stepping.forcing import Forcing
from cgweno_dolfinx._stepping.guards import BlowUpCheck, BoundsCheck, DataWatch
from cgweno_dolfinx._stepping.limiter import Limiter
from cgweno_dolfinx._stepping.local_bounds import LocalBounds
from cgweno_dolfinx._stepping.runge_kutta import RungeKutta
from cgweno_dolfinx._stepping.schedule import Schedule
from cgweno_dolfinx._stepping.shares import Shares
from cgweno_dolfinx._stepping.step_size import Outlook, StepSize
from cgweno_dolfinx._stepping.tableaux import Tableau

_RETRIES = 4
_MOST_STEPS = 1e14  # a run that would need more is stuck
# Local bounds would hide a mild instability, so a given step that is a little too long is taken in
# parts. One that is far too long still shows itself, and is reported.
_MOST_PARTS = 3
_ROUNDING = 1e-9  # of a step: a stop this near is reached


class Stepper:
    """Advances the state of a run."""

    def __init__(self, setup: Setup, tableau: Tableau) -> None:
        state, terms, traits, parameters = setup.state, setup.terms, setup.traits, setup.parameters
        self._state, self._operator, self.tableau = state, setup.operator, tableau
        self._comm, self._work = state.grid.comm, state.grid.vector()
        self._is_split, self._stiffness = parameters.split, setup.stiffness.viscous[0]
        self._runge_kutta = RungeKutta(tableau, state.values, self._work)
        forcing = Forcing(traits, [metric for metric, _ in setup.stiffness.diffusive])
        self._step_size = StepSize(setup, forcing, tableau)
        self._data, self._schedule = DataWatch(terms), Schedule(terms)
        low, high = parameters.scheme.bounds or (None, None)
        bounds = -math.inf if low is None else low, math.inf if high is None else high
        self._bounds = self._local_bounds = self._limiter = None
        if parameters.scheme.bounds is not None:
            self._bounds = BoundsCheck(state, terms, *bounds)
        if self._bounds or parameters.local_bounds:
            shares = Shares(state.grid, state.given)
            self._limiter = Limiter(state.grid, shares, *bounds, traits.keeps_range)
            if parameters.local_bounds:
                self._local_bounds = LocalBounds(setup, forcing, tableau, shares)
        self._blow_up = BlowUpCheck(traits.keeps_range, self._limiter is not None)

    def sense(self) -> None:
        """Compute gamma for the user's ``u`` as it is."""
        whole = self._prepare()
        self._operator.set_range(*self._step_size.outlook(self._state.clock.t, 0.0, whole)[1:])
        self._operator.sense()
        self._operator.publish_gamma()

    def advance(self, dt: float | None, stop: float, span: float | None) -> float:
        """Take a step that does not pass ``stop``, in a run of length ``span``; return its size."""
        whole, clock = self._prepare(), self._state.clock
        remaining = clock.until(stop)
        rounding = 4 * math.ulp(stop) if stop < math.inf else 0.0
        retries = _RETRIES if dt is None else 0
        if dt is None:
            dt, outlook = self._choose(remaining, rounding, span, whole)
        else:
            dt = remaining if remaining <= dt * (1 + _ROUNDING) + rounding else float(dt)
            outlook = self._step_size.outlook(clock.t, dt, whole)
        self._operator.set_range(*(outlook[1:] if outlook.rate < math.inf else whole))
        if self._bounds is not None:
            self._bounds.check_inflow(clock.t + dt)

        parts = math.ceil(min(dt * outlook.rate, _MOST_PARTS + 1) - _ROUNDING)
        if self._local_bounds is not None and 1 < parts <= _MOST_PARTS:
            for _ in range(parts):
                self._state.read()
                clock.tick(self._take(dt / parts, outlook, 0))
        else:
            dt = self._take(dt, outlook, retries)
            clock.tick(dt)
        self._operator.publish_gamma()
        if dt == remaining:
            clock.land(stop)
        clock.steps += 1
        return dt

    def _choose(
        self, remaining: float, rounding: float, span: float | None, whole: tuple[float, float]
    ) -> tuple[float, Outlook]:
        clock = self._state.clock
        t = clock.t
        dt, outlook = self._step_size.propose(t, remaining, span, whole)
        moves_on = t + dt > t and dt * _MOST_STEPS > (span or 0)
        if not (moves_on or dt == remaining):
            raise FloatingPointError(
                f"the stable step has shrunk to {dt:.3g} at t = {t:.6g}, with u in "
                f"[{whole[0]:.3g}, {whole[1]:.3g}]; the solution or the law is singular there"
            )
        if remaining < math.inf:  # equal steps, rather than a sliver at the end
            dt = remaining / math.ceil(max((remaining - rounding) / dt * (1 - 1e-12), 1))
        stable = min(clock.previous_step, span or dt)
        run = (clock.origin, clock.origin + span) if span else (t, t + 100 * dt)
        return self._schedule.shorten(t, dt, stable, run), outlook

    def _prepare(self) -> tuple[float, float]:
        """Take up what the user has changed since the last step; return the range of the state."""
        state = self._state
        whole = state.begin_step()
        is_new = state.is_new or state.clock.steps == 0
        if is_new:
            self._blow_up.reset()
        if self._data.has_changed() or is_new:
            self._operator.refresh()
            self._step_size.refresh()
            if self._local_bounds is not None:
                self._local_bounds.refresh()
        state.is_new = False
        if self._bounds is not None:
            self._bounds.check("u", *self._users_range(whole))
            self._bounds.check_inflow(state.clock.t)
        return whole

    def _users_range(self, of_state: tuple[float, float]) -> tuple[float, float]:
        state = self._state
        return of_state if state.basis.is_same else value_range(self._comm, state.solution.owned)

    def _take(self, dt: float, outlook: Outlook, retries: int) -> float:
        """Bring ``u`` forward by ``dt``, or by less if that was too long; return by how much."""
        state, t = self._state, self._state.clock.t
        self._integrate(t, dt)
        while retries and self._step_size.has_overrun(dt):
            dt, retries = dt / 2, retries - 1
            state.read()
            self._integrate(t, dt)
        extremes = value_range(self._comm, state.values.owned)
        self._blow_up.check(t, dt, outlook, *extremes)
        local = None
        if self._local_bounds is not None:
            local = self._local_bounds(t, dt, self._step_size.cells_crossed(dt, outlook))
        state.write()
        if self._local_bounds is not None:
            self._local_bounds.level_ripples()
        if self._limiter is not None:
            self._limiter(*self._users_range(extremes), local)
        return dt

    def _integrate(self, t: float, dt: float) -> None:
        with np.errstate(all="ignore"):  # a blow-up is reported afterwards, in better words
            self._runge_kutta.step(self._operator, t, dt)
            if self._is_split:
                self._operator.dissipate(t + dt, dt, self._stiffness, self._work)
        self._state.clock.stages += len(self.tableau.rows)
