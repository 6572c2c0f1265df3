"""What the sensors have in common."""

from typing import Protocol

import numpy as np

from cgweno_dolfinx._sensor.settings import Settings


class Sensor(Protocol):
    def __call__(self, settings: Settings, gamma: np.ndarray) -> None:
        """Fill ``gamma``, which has an entry for each owned cell."""


class Reconstruction(Sensor, Protocol):
    """A sensor that compares each cell's polynomial with candidates from its neighbours.

    Attributes:
        smoothness_defect: For each owned cell, the greatest difference between its own slope and a
            candidate's, in the units of u. The slope is the part of the semi-norm's coordinates
            that the linear monomials span.
        contrast: For each, the part of its epsilon + beta that the smoothest candidate lacks.
    """

    smoothness_defect: np.ndarray
    contrast: np.ndarray
