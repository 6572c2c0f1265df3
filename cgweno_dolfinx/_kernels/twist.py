"""Lumped mass on boxes whose Jacobians vary much within them, as on an unstructured mesh.

With det J = mean + twist, the mean may be lumped at no loss of order, but not the twist. So the
matrix is L + T: the row sums, and the twist's mass matrix less its own row sums. T is small, and
two Jacobi sweeps stand in for the solve. Each conserves mass, and leaves a uniform rate as it is.
"""

import copy
from typing import Any

import numpy as np
import ufl

from cgweno_dolfinx._kernels.cells import cell_tables
from cgweno_dolfinx._kernels.integral import weighted_mass
from cgweno_dolfinx._simd.lanes import to_lanes
from cgweno_dolfinx._space.measure import Measure
from cgweno_dolfinx._space.vectors import Ghosted

_SWEEPS = 2  # an even number keeps the result positive definite


def twists(measure: Measure) -> np.ndarray:
    """The twist's share of the weights of a cellwise measure: (cells, points)."""
    return (
        measure.weights() - (measure.means * measure.grid.volumes)[:, None] * measure.rule.weights
    )


def twist_matrix(measure: Measure) -> Any:
    """The mass matrix of those weights, assembled by PETSc."""
    grid, jacobian = measure.grid, ufl.Jacobian(measure.grid.mesh)
    volumes = grid.cell_function("volumes")
    grid.set_cells(volumes, grid.volumes)
    return measure.matrix(1 - volumes / ufl.sqrt(ufl.det(jacobian.T * jacobian)))


class TwistedMass:
    """The approximate inverse of L + T."""

    def __init__(self, measure: Measure) -> None:
        grid = measure.grid
        weights, self._sweeps = to_lanes(twists(measure), fill=0.0), _SWEEPS
        self._multiply = weighted_mass(cell_tables(grid, grid.rule), 1, weights)
        self._inverse = 1 / measure.integrals().owned
        self._guess, self._product = grid.vector(), grid.vector()
        self._guess.array.fill(1.0)
        self._row_sums = self._twist().copy()

    def unfinished(self) -> "TwistedMass":
        """The same without its last sweep, for a caller that makes that itself."""
        other = copy.copy(self)
        other._sweeps -= 1
        return other

    def solve(self, vector: Ghosted, use: int) -> None:
        """Replace the owned rows by the solution for them."""
        guess = self._guess
        for loads in np.hsplit(vector.owned, vector.owned.shape[1]):
            np.multiply(loads, self._inverse, out=guess.owned)
            for _ in range(self._sweeps):
                guess.update_ghosts()
                defect = self._twist()
                guess.owned *= self._row_sums
                guess.owned -= defect
                guess.owned += loads
                guess.owned *= self._inverse
            loads[:] = guess.owned

    def _twist(self) -> np.ndarray:
        self._product.array.fill(0.0)
        self._multiply(self._guess, self._product)
        self._product.add_to_owners()
        return self._product.owned
