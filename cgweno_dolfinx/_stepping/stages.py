"""The stages of a step, explicit or implicit, and the viscosity that may follow them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cgweno_dolfinx._equations.weak_form import Part
from cgweno_dolfinx._operators.setup import Setup
from cgweno_dolfinx._space.vectors import Ghosted
from cgweno_dolfinx._stepping.additive import Additive
from cgweno_dolfinx._stepping.ledger import Ledger
from cgweno_dolfinx._stepping.positivity import create_positivity
from cgweno_dolfinx._stepping.runge_kutta import RungeKutta
from cgweno_dolfinx._stepping.tableaux import ADDITIVE, Tableau
from cgweno_dolfinx._stepping.wetting import Wetting

_EULER_REACH = 1.5  # stable up to 2; the finest mode is halved
_BOOSTED_REACH = 1.8  # of the Euler step of a stage that stands for several
_HELD = 0.25  # the least that steadies every degree; more lets an outflow layer wiggle


class Stages:
    """Advances the state's values, and leaves the user's ``u`` and the time alone.

    Attributes:
        positivity, wetting: The limiter of the stages, for positive quantities or shallow water.
    """

    def __init__(self, setup: Setup, tableau: Tableau, options: Mapping[str, Any]) -> None:
        state, parameters = setup.state, setup.parameters
        self._setup, self._state, self._operator = setup, state, setup.operator
        self._tableau, self._options, self._work = tableau, options, state.grid.vector(state.width)
        self._reach = _EULER_REACH if parameters.split else _BOOSTED_REACH * tableau.euler_steps
        self._runge_kutta = RungeKutta(tableau, state.values, self._work)
        self._boosts, self.ledger = tableau.boosts(parameters.stride), Ledger(setup)
        self.positivity = None if setup.terms.positive is None else create_positivity(setup)
        water, shore = setup.terms.water, setup.operator.sensing.shore
        self.wetting = Wetting(setup, water, shore) if water and shore else None
        self._limiter = self.positivity or self.wetting
        self._additives: dict[Part, Additive] = {}

    def prepare_implicit(self, parts: Part) -> Additive:
        """Compile what implicit steps of some parts of the law need, unless that has been done."""
        if parts not in self._additives:
            stiff = parts & ~Part.FLUX
            self._additives[parts] = Additive(self._setup, stiff, self.ledger, self._options)
        return self._additives[parts]

    def reweigh(self) -> None:
        """Take up a change in the measures."""
        self.ledger.reweigh()
        if self.positivity is not None:
            self.positivity.reweigh()
        for additive in self._additives.values():
            additive.newton.reweigh()

    def refresh(self, changed: Sequence[Any]) -> None:
        """Read the user's Functions and Constants, of which these have changed."""
        self.ledger.refresh()
        if self.positivity is not None:
            self.positivity.refresh()
        for additive in self._additives.values():
            additive.newton.refresh(changed)

    def settle(self) -> None:
        """Scale the values towards their cells' means, where they are not admissible."""
        assert self.positivity is not None
        self.positivity.settle(self._work)

    def explicit(self, t: float, dt: float, parts: Part) -> None:
        """Take an explicit step of some parts of the law."""
        limiter, weights, cap = self._limiter, self._tableau.rows[-1], self._cap(dt)
        self._begin(len(weights))
        if limiter is not None:
            limiter.length = dt / self._tableau.euler_steps

        def rate(stage: int, t: float, result: Ghosted) -> None:
            self._operator(t, result, parts, limiter, self._boosts[stage], cap)
            self.ledger.add(dt * weights[stage])

        self._runge_kutta.step(rate, t, dt)

    def implicit(
        self, t: float, dt: float, parts: Part, scales: np.ndarray, is_given: bool, is_thin: bool
    ) -> float:
        """Take a step of ``Additive``, and return its error."""
        self._begin(len(ADDITIVE.rows))
        additive = self.prepare_implicit(parts)
        error = additive.step(t, dt, scales, is_given, is_thin)
        if error == np.inf:
            additive.newton.forget()
        return error

    def dissipate(self, t: float, dt: float, exchange: np.ndarray | float) -> None:
        """Apply the stabilization of the step from ``t``, if the scheme splits it off.

        An implicit step holds a wall's value at the rate ``exchange``. The viscosity is damped
        alike there, or it would kick that value up and down from step to step.
        """
        if not self._setup.parameters.split:
            return
        if self.positivity is not None:
            self.positivity.length = dt
        cap = self._cap(dt) / (1 + _HELD * dt * exchange)
        self._operator.dissipate(t + dt, cap, self._work, self.positivity)
        self._work.owned *= dt
        self._state.values.owned += self._work.owned
        self._state.values.update_ghosts()

    def _begin(self, stages: int) -> None:
        self._state.clock.stages += stages
        self.ledger.begin()
        if self.positivity is not None:
            self.positivity.begin()

    def _cap(self, dt: float) -> np.ndarray:
        return self._reach / dt / self._setup.stiffness.viscous[0]
