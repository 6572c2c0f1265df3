"""The semi-discrete operator: a back end, a sensor, the viscosity and a mass solver, joined."""

from typing import Protocol

import numpy as np

from cgweno_dolfinx._equations.terms import Terms
from cgweno_dolfinx._equations.weak_form import Part
from cgweno_dolfinx._mass.base import Mass
from cgweno_dolfinx._operators.backend import Backend, find_rate
from cgweno_dolfinx._operators.sensing import Sensing
from cgweno_dolfinx._operators.viscosity import WaveSpeed
from cgweno_dolfinx._runtime.parallel import Ranges
from cgweno_dolfinx._schemes.scheme import STABILIZATIONS, UNSTABILIZED, Stabilization
from cgweno_dolfinx._space.state import State
from cgweno_dolfinx._space.vectors import Ghosted


class StageLimiter(Protocol):
    """Finds a du/dt with which a forward Euler step stays admissible."""

    def __call__(self, result: Ghosted, parts: Part, stabilization: Stabilization) -> None:
        """Set the owned rows of ``result`` to it, for some parts of the law and a stabilization."""


class Operator:
    """Evaluates du/dt for the values of ``state``.

    Attributes:
        ranges: Those of the data, as last given.
        stabilization: The terms of the scheme's method.
    """

    def __init__(
        self,
        state: State,
        terms: Terms,
        backend: Backend,
        mass: Mass,
        sensing: Sensing,
        wave_speed: WaveSpeed,
    ) -> None:
        self._state, self._terms, self._parameters = state, terms, sensing.parameters
        self.backend, self._mass, self.sensing, self.wave_speed = backend, mass, sensing, wave_speed
        method = self._parameters.scheme.method
        self.stabilization, self._reference = self._parameters.stabilization, terms.reference.value
        self._gamma, self._high, self._low = backend.blend
        self._gamma[:] = method != "lo"
        self._nu: np.ndarray | None = None
        self._is_capped = False

    def set_ranges(self, t: float, ranges: Ranges) -> None:
        """Give the ranges of the data, which are the sensor's units."""
        self.ranges = ranges
        self.sensing.set_ranges(t, ranges)
        self._reference.flat = [min(max(0.0, low), high) for low, high in ranges]

    def refresh(self) -> None:
        """Read the user's Functions and Constants again."""
        for part in self.wave_speed, self.sensing, self.backend:  # a shore sets what follows reads
            part.refresh()
        self._nu = None

    def sense(self, t: float) -> None:
        """Compute gamma for the state."""
        self.sensing(t, self._gamma)

    def publish_gamma(self) -> None:
        """Bring the state's Function ``gamma`` up to date, ghosts included."""
        self._state.grid.set_cells(self._state.gamma, self._gamma)
        self._state.gamma.x.scatter_forward()

    def update_viscosity(self, t: float, cap: np.ndarray | None = None) -> None:
        """Compute the high-order and low-order viscosity for the state, neither above ``cap``."""
        parameters = self._parameters
        if self._nu is None or self.wave_speed.varies:
            self._nu = self.wave_speed.viscosity(t, self.ranges)
        elif cap is None and not self._is_capped and parameters.stride == 1:
            return
        most, self._is_capped = np.inf if cap is None else cap, cap is not None
        np.minimum(parameters.omega * self._nu, most, out=self._high)
        np.minimum(parameters.low_order_factor * self._nu, most, out=self._low)

    def stabilize(self, t: float, cap: np.ndarray | None = None) -> Stabilization:
        """Find gamma and the viscosities for a stage, if it has any; return the terms for it."""
        stabilization = UNSTABILIZED if self._parameters.split else self.stabilization
        if stabilization.viscous:
            self.sense(t)
            self.update_viscosity(t, cap)
        elif self.sensing.shore is not None:
            self.sensing.shore.look()
        return stabilization

    def residual(
        self, t: float, result: Ghosted, parts: Part, stabilization: Stabilization
    ) -> None:
        """Set the owned rows of ``result`` to terms of M du/dt, for the last viscosities."""
        result.array.fill(0.0)
        self.prepare(t, parts)
        self.backend.add_to(result, parts, stabilization)
        result.add_to_owners()

    def __call__(
        self,
        t: float,
        result: Ghosted,
        parts: Part,
        limiter: StageLimiter | None,
        boost: float,
        cap: np.ndarray,
    ) -> None:
        """Set the owned rows of ``result`` to du/dt. The state's ghosts must be up to date.

        The high-order viscosity is multiplied by ``boost``, but not raised above ``cap``.
        """
        stabilization = self.stabilize(t)
        if stabilization.viscous and boost == 0:
            stabilization = STABILIZATIONS["lo"]
        elif stabilization.viscous and boost != 1:
            np.minimum(boost * self._high, cap, out=self._high)
        self._rate(t, result, limiter, parts, stabilization)

    def dissipate(
        self, t: float, cap: np.ndarray, result: Ghosted, limiter: StageLimiter | None
    ) -> None:
        """As a call, for the stabilization alone, with no viscosity above ``cap``."""
        self.sense(t)
        self.update_viscosity(t, cap)
        self._rate(t, result, limiter, Part.NONE, self.stabilization)

    def _rate(
        self,
        t: float,
        result: Ghosted,
        limiter: StageLimiter | None,
        parts: Part,
        stabilization: Stabilization,
    ) -> None:
        self.prepare(t, parts)
        (limiter or self.unlimited)(result, parts, stabilization)

    def unlimited(self, result: Ghosted, parts: Part, stabilization: Stabilization) -> None:
        """As a ``StageLimiter`` that changes nothing."""
        find_rate(self.backend, self._mass, 2 if parts else 3, result, parts, stabilization)

    def prepare(self, t: float, parts: Part) -> None:
        """Bring up to date what some parts of the law read: the time, and the outflow's state."""
        self._terms.set_time(t)
        if self._terms.outflow is not None and Part.FLUX in parts:
            self._terms.outflow.update()
