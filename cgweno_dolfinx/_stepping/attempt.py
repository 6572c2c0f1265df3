"""One try at a step of a chosen length and kind: its stages, its reactions and its limiters."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cgweno_dolfinx._equations.weak_form import Part
from cgweno_dolfinx._operators.setup import Setup
from cgweno_dolfinx._runtime.parallel import Ranges
from cgweno_dolfinx._stepping.admissibility import Admissibility
from cgweno_dolfinx._stepping.bounds import Bounds
from cgweno_dolfinx._stepping.forcing import Forcing
from cgweno_dolfinx._stepping.guards import BlowUpCheck
from cgweno_dolfinx._stepping.outlook import Outlook, Stepping, hulls
from cgweno_dolfinx._stepping.reactor import Reactor
from cgweno_dolfinx._stepping.stages import Stages
from cgweno_dolfinx._stepping.step_size import StepSize
from cgweno_dolfinx._stepping.tableaux import Tableau


class Failure(NamedTuple):
    """Why a step is taken again, and how often it is halved first.

    ``what`` and ``advice`` are for the error, should that not help.
    """

    what: str
    advice: str = "The solution or the law may be singular there"
    halvings: float = 1
    place: str = ""


OVERRUN, LOSS = Failure("the waves grew too fast"), "positivity was lost"
_UNSOLVED = Failure(
    "the implicit solve failed",
    "Check that the diffusivity, the source and the boundary flux are defined for values a little "
    "outside the range of u, and that the diffusivity is not negative there",
    halvings=2,
)
_RUNAWAY = Failure(
    "the reactions could not be integrated",
    "The solution may be singular, or the source undefined for a value that u takes, if only by "
    "a small overshoot; give the scheme bounds, or clip u in the source",
)


class Attempt:
    """Changes the user's ``u`` only if it succeeds, and leaves the time alone.

    Attributes:
        checks: What the user's ``u`` and the inflow must pass before a step.
    """

    def __init__(
        self,
        setup: Setup,
        forcing: Forcing,
        step_size: StepSize,
        tableau: Tableau,
        options: Mapping[str, Any],
    ) -> None:
        state, terms, traits, parameters = setup.state, setup.terms, setup.traits, setup.parameters
        self._setup, self._state, self._operator = setup, state, setup.operator
        self._step_size, self._bounds = step_size, None
        if parameters.scheme.bounds is not None or parameters.local_bounds:
            self._bounds = Bounds(setup, forcing, tableau, step_size.outlook.reactions)
        self._admissibility = None if terms.positive is None else Admissibility(state, terms)
        self.stages = Stages(setup, tableau, options)
        checks = self._admissibility, self.stages.wetting, self._bounds
        self.checks = [part for part in checks if part is not None]
        self.blow_up = BlowUpCheck(traits.keeps_range, self._bounds is not None, traits.is_coupled)
        self._reactor: Reactor | None = None

    def reweigh(self) -> None:
        """Take up a change in the measures."""
        for part in self.stages, self._bounds, self._reactor:
            if part is not None:
                part.reweigh()

    def refresh(self, changed: Sequence[Any]) -> None:
        """Read the user's Functions and Constants, of which these have changed."""
        self.stages.refresh(changed)
        for part in self._reactor, *self.checks:
            if part is not None:
                part.refresh()

    def __call__(self, dt: float, outlook: Outlook, is_watched: bool) -> Failure | None:
        """Only a step that ``is_watched`` fails for being inaccurate, or for overrunning."""
        is_split = Part.SOURCE not in self._step_size.parts(outlook.stepping)
        with np.errstate(all="ignore"):  # a blow-up is reported afterwards, in better words
            return (self._split if is_split else self._transport)(dt, outlook, is_watched)

    def _split(self, dt: float, outlook: Outlook, is_watched: bool) -> Failure | None:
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

    def _react(self, t: float, dt: float) -> Failure | None:
        self._reactor = self._reactor or Reactor(self._setup)
        if not self._reactor(t, dt, self._scales()):
            return _RUNAWAY
        if failure := self._loss(of_stages=False):
            return failure
        if self.stages.wetting is not None:
            self.stages.wetting.finish()
        if self._bounds is None:
            self._state.write()
        else:
            self._bounds.write(self._state.ranges())
        return None

    def _transport(self, dt: float, outlook: Outlook, is_watched: bool) -> Failure | None:
        """Take the stages, and unless they fail, give the limited result to the user's ``u``."""
        state, stages, t = self._state, self.stages, self._state.clock.t
        parts, is_thin = self._step_size.parts(outlook.stepping), self._step_size.is_thin
        if is_implicit := outlook.stepping is Stepping.IMPLICIT:
            error = stages.implicit(t, dt, parts, self._scales(), not is_watched, is_thin)
            if error == math.inf:
                return _UNSOLVED
            if is_watched and (halvings := self._step_size.halvings(dt, error)):
                return Failure("the implicit step was not accurate", halvings=halvings)
        else:
            stages.explicit(t, dt, parts)
        is_stiff = is_implicit or self._step_size.is_stiff  # so that the next step may be implicit
        unlimited = state.values.owned.copy() if is_stiff else None
        if is_implicit and self._admissibility is not None and self._admissibility.fault():
            stages.settle()
        stages.dissipate(t, dt, self._step_size.outlook.exchange if is_implicit else 0.0)
        has_overrun = is_watched and self._step_size.has_overrun(dt, outlook)
        if failure := self._loss(of_stages=True) or (has_overrun and OVERRUN):
            return failure
        extremes = state.ranges()
        self.blow_up.check(t, dt, outlook, extremes)
        if stages.wetting is not None:
            stages.wetting.finish()
        if self._bounds is None:
            state.write()
        else:
            stages.ledger.release()
            self._limit(dt, outlook, extremes)
        if unlimited is not None:
            state.read()
            state.clock.disturbance = state.norm(state.values.owned - unlimited, self._scales())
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
        paces = self._step_size.paces(dt, outlook)
        self._bounds.write_locally(extremes, dt, rings, paces, has_source, is_implicit)
        if self._admissibility is not None:
            unlimited = state.values.array.copy()
            state.read()
            if self._admissibility.fault():
                state.values.array[:] = unlimited
                self._bounds.write(extremes)

    def _loss(self, of_stages: bool) -> Failure | None:
        """Where the values, or the stages that led to them, have lost positivity."""
        if (positivity := self.stages.positivity) is None or self._admissibility is None:
            return None
        fault = (of_stages and positivity.fault()) or self._admissibility.fault()
        advice = (
            "A source may be draining it, the wave speed may be too low, or positive not concave"
            if positivity.is_assured
            else "On continuous triangles and tetrahedra above degree 1, and on much distorted "
            "cells, it is not assured where the data jump steeply within a cell; use a DG space"
        )
        return None if fault is None else Failure(LOSS, advice, place=f": {fault}")
