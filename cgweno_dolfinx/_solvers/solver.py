"""The time loop."""

import math
import signal
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from cgweno_dolfinx._equations.law import ConservationLaw
from cgweno_dolfinx._equations.reader import deep_expressions
from cgweno_dolfinx._operators.operator import Operator
from cgweno_dolfinx._runtime.parallel import collective, maxima, value_range
from cgweno_dolfinx._schemes.scheme import Scheme, is_number
from cgweno_dolfinx._solvers.callback import Callback
from cgweno_dolfinx._stepping.forcing import Forcing
from cgweno_dolfinx._stepping.guards import BlowUpCheck, BoundsCheck, DataWatch, deferred_signals
from cgweno_dolfinx._stepping.limiter import Limiter
from cgweno_dolfinx._stepping.local_bounds import LocalBounds
from cgweno_dolfinx._stepping.runge_kutta import RungeKutta
from cgweno_dolfinx._stepping.schedule import Schedule
from cgweno_dolfinx._stepping.shares import Shares
from cgweno_dolfinx._stepping.step_size import Outlook, StepSize
from cgweno_dolfinx._stepping.tableaux import TABLEAUX, default_integrator

_RETRIES = 4
_MOST_STEPS = 1e14  # a run that would need more is stuck
# Local bounds would hide a mild instability, so a given step that is a little too long is taken in
# parts. One that is far too long still shows itself, and is reported.
_MOST_PARTS = 3
_ROUNDING = 1e-9  # of a step: a stop this near is reached


class Progression(NamedTuple):
    """How far a run has come."""

    t: float
    steps: int
    stages: int
    previous_step: float
    origin: float


class Solver:
    """Advances ``u`` in place under a conservation law. All its methods are collective.

    Args:
        law: What to solve.
        u: The initial data, in a scalar, continuous Lagrange space. You may change it, and the
            law's Functions and Constants, between steps.
        scheme: How to stabilize.
        integrator: ``"ssprk2"``, ``"ssprk3"``, ``"ssprk4"``, ``"rk4"`` or ``"rk5"``. The default
            has order min(p + 1, 5), and at least 4 with ``Scheme.sharp``.
        backend: ``"kernels"`` is compiled and fast; ``"forms"`` assembles UFL forms. ``"auto"``
            takes the first wherever it applies, and logs why when it does not.
        petsc_options: Options for the KSP of the mass solves, without a prefix.
        jit_options: Options for DOLFINx's form compiler.

    Attributes:
        u: The solution.
        t: Its time. Set it before the first step to start from another time than 0.
        steps: The number of steps taken.
        stages: The number of Runge-Kutta stages evaluated.
        gamma: The sensor at the latest stage, a DG0 Function: 1 where u is smooth, 0 at a jump.
        backend: The back end in use.
    """

    @deep_expressions()
    def __init__(
        self,
        law: ConservationLaw,
        u: fem.Function,
        scheme: Scheme = Scheme(),  # noqa: B008 (it is frozen)
        *,
        integrator: str | None = None,
        backend: str = "auto",
        petsc_options: Mapping[str, Any] | None = None,
        jit_options: dict | None = None,
    ) -> None:
        if integrator is not None and integrator not in TABLEAUX:
            raise ValueError(f"integrator is {integrator!r}; use one of {tuple(TABLEAUX)}")
        self._operator = operator = Operator(law, u, scheme, backend, petsc_options, jit_options)
        grid, terms = operator.grid, operator.terms
        self.u, self.t, self.steps, self.stages = u, 0.0, 0, 0
        self.backend, self._comm = operator.backend, grid.comm
        self.gamma = terms.gamma

        self._work = grid.vector()
        tableau = TABLEAUX[integrator or default_integrator(grid.degree, scheme.preset)]
        self._stepper = RungeKutta(tableau, terms.state, self._work)
        forcing = Forcing(grid, terms, [metric for metric, _ in operator.diffusive_stiffness])
        self._step_size = StepSize(operator, forcing, tableau)
        self._data, self._schedule = DataWatch(grid, terms), Schedule(terms)
        # When the run began; the last time that was set here; and what rounding has left out of it.
        self._origin = self._clock = self._carry = 0.0
        low, high = scheme.bounds or (None, None)
        bounds = -math.inf if low is None else low, math.inf if high is None else high
        self._bounds = self._local_bounds = self._limiter = None
        if scheme.bounds is not None:
            self._bounds = BoundsCheck(grid, terms, *bounds)
        if self._bounds or operator.parameters.local_bounds:
            shares = Shares(grid, u)
            self._limiter = Limiter(grid, shares, *bounds, terms.keeps_range)
            if operator.parameters.local_bounds:
                self._local_bounds = LocalBounds(operator, forcing, tableau, shares)
        self._blow_up = BlowUpCheck(terms.keeps_range, self._limiter is not None)
        self._sense()

    def step(self, dt: float | None = None) -> float:
        """Take one step, of a stable size unless ``dt`` is given, and return its size."""
        _check_step(dt)
        return self._advance(dt, math.inf, None)

    def run(
        self,
        t_end: float,
        *,
        dt: float | None = None,
        callbacks: Iterable[Callable[["Solver"], Any]] = (),
        wall_time: float | None = None,
    ) -> None:
        """Step to ``t_end``, landing exactly on it and on the callbacks' output times.

        Ctrl-C and SIGTERM end the run after a whole step, when the callbacks have written their
        last output, with ``KeyboardInterrupt`` and ``SystemExit``.

        Args:
            t_end: The final time.
            dt: The step. By default each step is as long as is stable. With local bounds, a
                step of up to three times that is taken in stable parts.
            callbacks: Each is called with the solver, on every rank, after each step. An
                exception on one rank is raised on all.
            wall_time: The seconds, from this call, after which no further step is begun.

        Raises:
            TimeoutError: ``wall_time`` ran out. The callbacks have written their last output.
            FloatingPointError: The solution blew up. ``u`` stays at the last good step.
        """
        _check_step(dt)
        self._check_clock()
        if not (is_number(t_end) and self.t - 1e-12 * abs(self.t) <= t_end < math.inf):
            raise ValueError(f"t_end is {t_end!r}; use a finite time, not before t = {self.t}")
        if wall_time is not None and not (is_number(wall_time) and wall_time >= 0):
            raise ValueError(f"wall_time is {wall_time!r}; use a number of seconds, or None")
        deadline = time.monotonic() + (math.inf if wall_time is None else wall_time)
        hooks = [c if isinstance(c, Callback) else _EveryStep(c) for c in callbacks]
        with deferred_signals() as signals:
            try:
                if hooks:
                    self._sense()
                self._tell(hooks, lambda hook: hook._start(self, t_end))
                received = is_late = 0.0
                while self.t < t_end and not (received or is_late):
                    self._run_one_step(dt, float(t_end), hooks)
                    received, is_late = maxima(
                        self._comm, max(signals, default=0), time.monotonic() > deadline
                    )
                urgent_first = sorted(hooks, key=lambda hook: not (received and hook._is_urgent))
                self._tell(urgent_first, lambda hook: hook._finish(self, False))
            except BaseException:
                for hook in hooks:
                    hook._finish(self, True)
                raise
        if received == signal.SIGINT:
            raise KeyboardInterrupt(f"stopped at t = {self.t:.6g}, after a whole step")
        if received:
            raise SystemExit(128 + int(received))
        if self.t < t_end:
            raise TimeoutError(f"the wall_time of {wall_time:g} s ran out at t = {self.t:.6g}")

    def _check_clock(self) -> None:
        """Take a time that the user has set as the start of a new run."""
        if not (is_number(self.t) and math.isfinite(self.t)):
            raise ValueError(f"solver.t is {self.t!r}; use a finite number")
        if self.t != self._clock:
            self.t = self._origin = self._clock = float(self.t)
            self._carry = 0.0

    def _tick(self, dt: float) -> None:
        """Add to the time, and keep the round-off, which far from zero would add up."""
        start, owed = self.t, dt + self._carry
        self.t = self._clock = start + owed
        self._carry = owed - (self.t - start)

    def _run_one_step(self, dt: float | None, t_end: float, hooks: list[Callback]) -> None:
        self._check_clock()
        before, span = self.t, t_end - self._origin
        stop = min((hook._next_time(before) for hook in hooks), default=t_end)
        is_last = stop >= t_end - 1e-13 * span - 4 * math.ulp(t_end)
        self._advance(dt, t_end if is_last else stop, span)
        self._tell(
            [hook for hook in hooks if hook._is_due(before, self.t)], lambda hook: hook(self)
        )

    def _tell(self, hooks: list[Callback], action: Callable[[Callback], Any]) -> None:
        for hook in hooks:
            with collective(self._comm):
                action(hook)

    def _prepare(self) -> tuple[float, float]:
        """Take up what the user has changed since the last step; return the range of the state."""
        self._check_clock()
        operator = self._operator
        whole = operator.read()
        if self.steps == 0:
            operator.terms.initial.x.array[:] = operator.terms.u.x.array
            self._blow_up.reset()
        if self._data.has_changed() or self.steps == 0:
            self._refresh()
        if self._bounds is not None:
            self._bounds.check("u", *self._users_range(whole))
            self._bounds.check_inflow(self.t)
        return whole

    def _users_range(self, of_state: tuple[float, float]) -> tuple[float, float]:
        operator = self._operator
        return (
            of_state if operator.basis.is_same else value_range(self._comm, operator.solution.owned)
        )

    def _refresh(self) -> None:
        self._operator.refresh()
        self._step_size.refresh()
        if self._local_bounds is not None:
            self._local_bounds.refresh()

    def _advance(self, dt: float | None, stop: float, span: float | None) -> float:
        """Take a step that does not pass ``stop``, in a run of length ``span``; return its size."""
        operator, whole = self._operator, self._prepare()
        remaining = stop - self.t - self._carry
        rounding = 4 * math.ulp(stop) if stop < math.inf else 0.0
        retries = _RETRIES if dt is None else 0
        if dt is None:
            dt, outlook = self._step_size.propose(self.t, remaining, span, whole)
            moves_on = self.t + dt > self.t and dt * _MOST_STEPS > (span or 0)
            if not (moves_on or dt == remaining):
                raise FloatingPointError(
                    f"the stable step has shrunk to {dt:.3g} at t = {self.t:.6g}, with u in "
                    f"[{whole[0]:.3g}, {whole[1]:.3g}]; the solution or the law is singular there"
                )
            if remaining < math.inf:  # equal steps, rather than a sliver at the end
                dt = remaining / math.ceil(max((remaining - rounding) / dt * (1 - 1e-12), 1))
            stable = min(self._step_size.previous, span or dt)
            run = (self._origin, self._origin + span) if span else (self.t, self.t + 100 * dt)
            dt = self._schedule.shorten(self.t, dt, stable, run)
        else:
            dt = remaining if remaining <= dt * (1 + _ROUNDING) + rounding else float(dt)
            outlook = self._step_size.outlook(self.t, dt, whole)
        operator.set_range(*(outlook[1:] if outlook.rate < math.inf else whole))
        if self._bounds is not None:
            self._bounds.check_inflow(self.t + dt)

        parts = math.ceil(min(dt * outlook.rate, _MOST_PARTS + 1) - _ROUNDING)
        if self._local_bounds is not None and 1 < parts <= _MOST_PARTS:
            for _ in range(parts):
                operator.read()
                self._tick(self._take(dt / parts, outlook, 0))
        else:
            dt = self._take(dt, outlook, retries)
            self._tick(dt)
        operator.publish_gamma()
        if dt == remaining:
            self.t, self._clock, self._carry = stop, stop, 0.0
        self.steps += 1
        return dt

    def _take(self, dt: float, outlook: Outlook, retries: int) -> float:
        """Bring ``u`` forward by ``dt``, or by less if that was too long; return by how much."""
        operator = self._operator
        self._integrate(dt)
        while retries and self._step_size.has_overrun(dt):
            dt, retries = dt / 2, retries - 1
            operator.read()
            self._integrate(dt)
        extremes = value_range(self._comm, operator.terms.state.owned)
        self._blow_up.check(self.t, dt, outlook, *extremes)
        local = None
        if self._local_bounds is not None:
            local = self._local_bounds(self.t, dt, self._step_size.cells_crossed(dt, outlook))
        operator.basis.write(operator.terms.state, operator.solution)
        if self._local_bounds is not None:
            self._local_bounds.level_ripples()
        if self._limiter is not None:
            self._limiter(*self._users_range(extremes), local)
        return dt

    def _integrate(self, dt: float) -> None:
        with np.errstate(all="ignore"):  # a blow-up is reported afterwards, in better words
            self._stepper.step(self._operator, self.t, dt)
            if self._operator.parameters.split:
                self._operator.dissipate(self.t + dt, dt, self._work)
        self.stages += len(self._stepper.tableau.rows)

    def _sense(self) -> None:
        """Compute gamma for ``u`` as it is."""
        self._operator.set_range(*self._step_size.outlook(self.t, 0.0, self._prepare())[1:])
        self._operator.sense()
        self._operator.publish_gamma()

    def _snapshot(self) -> tuple[Progression, list[np.ndarray]]:
        """All that the next steps depend on: the clock, and the present and the initial state."""
        terms = self._operator.terms
        self._prepare()
        clock = Progression(
            float(self.t), self.steps, self.stages, self._step_size.previous, self._origin
        )
        return clock, [terms.u.x.array, terms.initial.x.array]

    def _resume(self, clock: Progression, fields: np.ndarray) -> None:
        """The reverse of ``_snapshot``."""
        operator = self._operator
        self.t, self.steps, self.stages, self._step_size.previous, self._origin = clock
        self._clock, self._carry = self.t, 0.0
        operator.terms.u.x.array[:], operator.terms.initial.x.array[:] = fields
        operator.basis.write(operator.terms.state, operator.solution)
        self._blow_up.reset()
        self._refresh()
        self._sense()


class _EveryStep(Callback):
    def __init__(self, function: Callable[[Solver], Any]) -> None:
        if not callable(function):
            raise TypeError(f"a callback must be a function of the solver; got {function!r}")
        super().__init__()
        self._function = function

    def __call__(self, solver: Solver) -> None:
        self._function(solver)


def _check_step(dt: float | None) -> None:
    if dt is not None and not (is_number(dt) and 0 < dt < math.inf):
        raise ValueError(f"dt is {dt!r}; use a positive time, or None for a stable step")
