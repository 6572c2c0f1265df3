"""The semi-discrete operator: a back end, a sensor, the viscosity and a mass solver, joined."""

from typing import NamedTuple

import numpy as np

from cgweno_dolfinx._equations.terms import Terms
from cgweno_dolfinx._mass.base import Mass
from cgweno_dolfinx._operators.backend import Backend
from cgweno_dolfinx._operators.viscosity import WaveSpeed
from cgweno_dolfinx._schemes.scheme import STABILIZATIONS, UNSTABILIZED, Parameters
from cgweno_dolfinx._sensor.base import Reconstruction, Sensor
from cgweno_dolfinx._sensor.settings import Settings
from cgweno_dolfinx._space.state import State
from cgweno_dolfinx._space.vectors import Ghosted

_EULER_REACH = 1.5  # stable up to 2; the finest mode is halved


class Sensors(NamedTuple):
    """The one that sets gamma; and the WENO one, which local bounds need with any method."""

    gamma: Sensor | None
    weno: Reconstruction | None


class Operator:
    """Evaluates du/dt for the values of ``state``.

    Attributes:
        range: That of the data, as last given.
    """

    def __init__(
        self,
        state: State,
        terms: Terms,
        parameters: Parameters,
        backend: Backend,
        mass: Mass,
        sensors: Sensors,
        wave_speed: WaveSpeed,
    ) -> None:
        self._state, self._terms, self._parameters = state, terms, parameters
        self.backend, self._mass, self._sensors = backend, mass, sensors
        self.wave_speed, self._stabilization = wave_speed, STABILIZATIONS[parameters.scheme.method]
        self._gamma, self._high, self._low = backend.blend
        self._gamma[:] = parameters.scheme.method != "lo"
        self._nu: np.ndarray | None = None
        self.set_range(*state.read())

    def set_range(self, low: float, high: float) -> None:
        """Give the range of the data, which is the sensor's unit."""
        self.range = low, high
        self._settings = Settings.of(self._parameters, low, high)
        self._terms.reference.value = min(max(0.0, low), high)

    def refresh(self) -> None:
        """Read the user's Functions and Constants again."""
        self.backend.refresh()
        self.wave_speed.enclosure.refresh()
        self._nu = None

    def sense(self) -> None:
        """Compute gamma for the state."""
        if self._sensors.gamma is not None:
            self._sensors.gamma(self._settings, self._gamma)

    def discord(self) -> np.ndarray:
        """The WENO sensor's discord in each owned cell, as of the last stage or later."""
        in_use, weno = self._sensors
        assert weno is not None
        if in_use is not weno:
            weno(self._settings, np.empty_like(self._gamma))
        return weno.discord

    def publish_gamma(self) -> None:
        """Bring the state's Function ``gamma`` up to date, ghosts included."""
        self._state.grid.set_cells(self._state.gamma, self._gamma)
        self._state.gamma.x.scatter_forward()

    def update_viscosity(self, t: float, cap: np.ndarray | float = np.inf) -> None:
        """Compute the high-order and low-order viscosity for the state, neither above ``cap``."""
        if self._nu is None or self.wave_speed.varies:
            self._nu = self.wave_speed.viscosity(t, self.range)
        elif not self._parameters.split:
            return
        np.minimum(self._parameters.omega * self._nu, cap, out=self._high)
        np.minimum(self._parameters.low_order_factor * self._nu, cap, out=self._low)

    def residual(
        self, t: float, result: Ghosted, galerkin: bool = True, stabilized: bool = True
    ) -> None:
        """Set the owned rows of ``result`` to M du/dt, or part of it, for the last viscosities."""
        self._terms.set_time(t)
        result.array.fill(0.0)
        self.backend.add_to(result, galerkin, self._stabilization if stabilized else UNSTABILIZED)
        result.add_to_owners()

    def __call__(self, t: float, result: Ghosted) -> None:
        """Set the owned rows of ``result`` to du/dt. The state's ghosts must be up to date."""
        stabilized = self._stabilization.viscous and not self._parameters.split
        if stabilized:
            self.sense()
            self.update_viscosity(t)
        self.residual(t, result, stabilized=stabilized)
        self._mass.solve(result, 2)

    def dissipate(self, t: float, dt: float, stiffness: np.ndarray, work: Ghosted) -> None:
        """Take a forward Euler step of the stabilization alone, with as much of it as is stable."""
        self.sense()
        self.update_viscosity(t, _EULER_REACH / dt / stiffness)
        self.residual(t, work, galerkin=False)
        self._mass.solve(work, 3)
        work.owned *= dt
        self._state.values.owned += work.owned
        self._state.values.update_ghosts()
