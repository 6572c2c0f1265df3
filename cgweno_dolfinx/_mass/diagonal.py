"""The lumped mass matrix."""

import numpy as np

from cgweno_dolfinx._space.discretization import Discretization
from cgweno_dolfinx._space.quadrature import Rule
from cgweno_dolfinx._space.vectors import Ghosted


class DiagonalMass:
    """Division by the integrals of the basis functions, as a rule gives them."""

    def __init__(self, grid: Discretization, rule: Rule) -> None:
        inverse = 1 / grid.integrals(rule).owned
        # NumPy is slow to broadcast along a short last axis.
        self._inverse = {width: np.repeat(inverse, width, axis=1) for width in {1, grid.gdim}}

    def solve(self, vector: Ghosted, use: int) -> None:
        """Replace the owned rows by the solution for them."""
        vector.owned *= self._inverse[vector.owned.shape[1]]
