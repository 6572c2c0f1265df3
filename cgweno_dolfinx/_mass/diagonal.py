"""The lumped mass matrix."""

from cgweno_dolfinx._space.discretization import Discretization
from cgweno_dolfinx._space.quadrature import Rule
from cgweno_dolfinx._space.vectors import Ghosted


class DiagonalMass:
    """Division by the integrals of the basis functions, as a rule gives them."""

    def __init__(self, grid: Discretization, rule: Rule) -> None:
        self._inverse = 1 / grid.integrals(rule).owned

    def solve(self, vector: Ghosted, use: int) -> None:
        """Replace the owned rows by the solution for them."""
        vector.scale(self._inverse)
