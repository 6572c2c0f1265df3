"""What the mass solvers have in common."""

from typing import Protocol

from cgweno_dolfinx._space.vectors import Ghosted


class Mass(Protocol):
    def solve(self, vector: Ghosted, use: int) -> None:
        """Replace the owned rows by the solution for them.

        ``use`` tells apart the solves of a stage, so that each can start from its last result.
        """


def recover(mass: Mass, moments: Ghosted, use: int) -> None:
    """Turn this rank's part of some moments into nodal values, ghosts included."""
    moments.add_to_owners()
    mass.solve(moments, use)
    moments.update_ghosts()
