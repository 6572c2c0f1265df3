"""The primitive variables of an ideal gas."""

from typing import Any, NamedTuple

import ufl


class Primitives(NamedTuple):
    """A state, as UFL."""

    density: Any
    velocity: Any
    pressure: Any
    sound: Any

    @classmethod
    def of(cls, u: Any, gamma: float) -> "Primitives":
        """From the density, the momentum and the total energy."""
        density, *momentum, energy = u
        volume = 1 / density
        kinetic = sum(part * part for part in momentum) * volume / 2
        pressure = (gamma - 1) * (energy - kinetic)
        # Between the nodes a polynomial may leave the admissible states.
        sound = ufl.sqrt(abs(gamma * pressure * volume))
        return cls(density, ufl.as_vector([part * volume for part in momentum]), pressure, sound)
