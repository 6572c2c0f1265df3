"""The exact solution of the Riemann problem of an ideal gas, with or without a vacuum."""

import math
from typing import NamedTuple

import numpy as np


class Side(NamedTuple):
    """The gas on one side of the jump."""

    density: float
    velocity: float
    pressure: float

    def sound(self, gamma: float) -> float:
        return math.sqrt(gamma * self.pressure / self.density)

    def slowing(self, pressure: float, gamma: float) -> float:
        """By how much the wave that brings the gas to a pressure slows its way to the middle."""
        if pressure > self.pressure:
            return (pressure - self.pressure) / self.shock_mass_flux(pressure, gamma)
        expansion = (pressure / self.pressure) ** ((gamma - 1) / (2 * gamma))
        return 2 * self.sound(gamma) / (gamma - 1) * (expansion - 1)

    def shock_mass_flux(self, pressure: float, gamma: float) -> float:
        return math.sqrt(self.density * ((gamma + 1) * pressure + (gamma - 1) * self.pressure) / 2)


def solve(left: Side, right: Side, gamma: float, speeds: np.ndarray) -> np.ndarray:
    """Density, velocity and pressure at some values of x / t: (3, *speeds.shape)."""
    pressure = _middle_pressure(left, right, gamma)
    on_left = _left_wave(left, pressure, gamma, speeds)
    on_right = _left_wave(right._replace(velocity=-right.velocity), pressure, gamma, -speeds)
    on_right[1] *= -1
    return np.where(speeds < left.velocity - left.slowing(pressure, gamma), on_left, on_right)


def _middle_pressure(left: Side, right: Side, gamma: float) -> float:
    """That at which both sides move alike; zero if they part even so."""
    from scipy.optimize import brentq  # slow to import

    def parting(pressure: float) -> float:
        slowing = left.slowing(pressure, gamma) + right.slowing(pressure, gamma)
        return right.velocity - left.velocity + slowing

    if parting(1e-300) >= 0:
        return 0.0
    return math.exp(brentq(lambda log: parting(math.exp(log)), math.log(1e-300), 300, xtol=1e-15))


def _left_wave(gas: Side, pressure: float, gamma: float, speeds: np.ndarray) -> np.ndarray:
    """The solution on the left of the contact."""
    behind = gas.velocity - gas.slowing(pressure, gamma)
    if pressure > gas.pressure:
        mass_flux = gas.shock_mass_flux(pressure, gamma)
        shock = gas.velocity - mass_flux / gas.density
        after = mass_flux / (behind - shock), behind, pressure
        return np.array([np.where(speeds < shock, a, b) for a, b in zip(gas, after, strict=True)])
    # In the fan, the wave's speed v - c is x / t, and v + 2c / (gamma - 1) is constant.
    ratio = (2 + (gamma - 1) * (gas.velocity - speeds) / gas.sound(gamma)) / (gamma + 1)
    ratio = np.clip(ratio, (pressure / gas.pressure) ** ((gamma - 1) / (2 * gamma)), 1.0)
    density = gas.density * ratio ** (2 / (gamma - 1))
    velocity = gas.velocity + 2 * gas.sound(gamma) / (gamma - 1) * (1 - ratio)
    return np.array([density, velocity, gas.pressure * (density / gas.density) ** gamma])
