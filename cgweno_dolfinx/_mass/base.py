"""What the mass solvers have in common."""

import enum
from typing import Protocol

from cgweno_dolfinx._space.vectors import Ghosted


class Purpose(enum.Enum):
    """What a solve finds. An iterative solver starts from its last result of the same purpose."""

    GRADIENT = enum.auto()
    VISCOUS_FLUX = enum.auto()
    RATE = enum.auto()
    VISCOUS_RATE = enum.auto()
    COMPRESSION = enum.auto()
    IMPLICIT_INCREMENT = enum.auto()
    SET_UP = enum.auto()


class Mass(Protocol):
    def solve(self, vector: Ghosted, purpose: Purpose) -> None:
        """Replace the owned rows by the solution for them."""


def recover(mass: Mass, moments: Ghosted, purpose: Purpose) -> None:
    """Turn this rank's part of some moments into nodal values, ghosts included."""
    moments.add_to_owners()
    mass.solve(moments, purpose)
    moments.update_ghosts()
