"""The semi-discrete operator: a back end, a sensor, the viscosity and a mass solver, joined."""

import numpy as np

from cgweno_dolfinx._equations.weak_form import Part
from cgweno_dolfinx._mass.base import Mass, Purpose
from cgweno_dolfinx._operators.backend import Backend, find_load
from cgweno_dolfinx._operators.model import Model
from cgweno_dolfinx._operators.sensing import Sensing
from cgweno_dolfinx._operators.stiffness import Stiffness
from cgweno_dolfinx._operators.viscosity import WaveSpeed
from cgweno_dolfinx._runtime.parallel import Ranges
from cgweno_dolfinx._schemes.scheme import STABILIZATIONS, UNSTABILIZED, Stabilization
from cgweno_dolfinx._space.vectors import Ghosted


class Operator:
    """Evaluates du/dt for the values of the state.

    Attributes:
        ranges: Those of the data, as last given.
        stabilization: The terms of the scheme's method.
    """

    def __init__(
        self,
        model: Model,
        backend: Backend,
        mass: Mass,
        sensing: Sensing,
        wave_speed: WaveSpeed,
        stiffness: Stiffness,
    ) -> None:
        self._stiffness = stiffness
        self._model, self._state, self._parameters = model, model.state, sensing.parameters
        self.backend, self._mass, self.sensing, self.wave_speed = backend, mass, sensing, wave_speed
        method = self._parameters.scheme.method
        self.stabilization = self._parameters.stabilization
        self._reference = model.terms.reference.value
        self._gamma, self._high, self._low = backend.blend
        self._gamma[:] = method != "lo"
        self._is_capped, self._published = False, Ghosted.of(model.state.gamma)
        model.state.grid.changes.subscribe(self._forget_viscosity)

    def _forget_viscosity(self) -> None:
        self._nu: np.ndarray | None = None

    def set_ranges(self, t: float, ranges: Ranges) -> None:
        """Give the ranges of the data, which are the sensor's units."""
        self.ranges = ranges
        self.sensing.set_ranges(t, ranges)
        self._reference.flat = [min(max(0.0, low), high) for low, high in ranges]

    def sense(self, t: float) -> None:
        """Compute gamma for the state."""
        self._model.begin_stage()
        self.sensing(t, self._gamma)

    def publish_gamma(self) -> None:
        """Bring the state's Function ``gamma`` up to date, ghosts included."""
        self._state.grid.set_cells(self._state.gamma, self._gamma)
        self._published.update_ghosts()

    def update_viscosity(self, t: float, cap: np.ndarray | None = None) -> None:
        """Compute the high-order and low-order viscosity for the state, neither above ``cap``."""
        parameters = self._parameters
        if self._nu is None or self.wave_speed.varies:
            self._nu = self.wave_speed.viscosity(t, self.ranges)
        elif cap is None and not self._is_capped and parameters.stride == 1:
            return
        most, self._is_capped = np.inf if cap is None else cap, cap is not None
        omega = parameters.omega * self._stiffness.high_order_share
        np.minimum(omega * self._nu, most, out=self._high)
        np.minimum(parameters.low_order_factor * self._nu, most, out=self._low)

    def stabilize(self, t: float, cap: np.ndarray | None = None) -> Stabilization:
        """Find gamma and the viscosities for a stage, if it has any; return the terms for it."""
        stabilization = UNSTABILIZED if self._parameters.split else self.stabilization
        if stabilization.viscous:
            self.sense(t)
            self.update_viscosity(t, cap)
        else:
            self._model.begin_stage()
        return stabilization

    def boost(self, stabilization: Stabilization, factor: float, cap: np.ndarray) -> Stabilization:
        """Multiply the high-order viscosity of a stage, up to ``cap``; return the terms for it."""
        if stabilization.viscous and factor == 0:
            return STABILIZATIONS["lo"]
        if stabilization.viscous and factor != 1:
            np.minimum(factor * self._high, cap, out=self._high)
        return stabilization

    def residual(
        self, t: float, result: Ghosted, parts: Part, stabilization: Stabilization
    ) -> None:
        """Set the owned rows of ``result`` to terms of M du/dt, for the last viscosities."""
        result.array.fill(0.0)
        self._model.prepare(t, parts)
        self.backend.add_to(result, parts, stabilization)
        result.add_to_owners()

    def rate(self, result: Ghosted, parts: Part, stabilization: Stabilization) -> None:
        """Likewise terms of du/dt, at the time for which the model was last prepared."""
        find_load(self.backend, self._mass, result, parts, stabilization)
        self._mass.solve(result, Purpose.RATE if parts else Purpose.VISCOUS_RATE)
