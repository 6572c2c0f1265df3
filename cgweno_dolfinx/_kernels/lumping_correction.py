"""Lumped mass on boxes whose Jacobians vary much within them, as on an unstructured mesh.

The cell mean of det J may be lumped at no loss of order, but not its variation. So the matrix is
L + T: the row sums, and the mass matrix of that variation less its own row sums. T is small, and
two Jacobi sweeps stand in for the solve. Each conserves mass, and leaves a uniform rate as it is.
"""

import copy
from typing import Any

import numpy as np
import ufl

from cgweno_dolfinx._kernels.cells import cell_tables
from cgweno_dolfinx._kernels.integral import weighted_mass
from cgweno_dolfinx._mass.base import Purpose
from cgweno_dolfinx._simd.lanes import to_lanes
from cgweno_dolfinx._space.measure import Measure
from cgweno_dolfinx._space.vectors import Ghosted

_SWEEPS = 2  # an even number keeps the result positive definite


def correction_weights(measure: Measure) -> np.ndarray:
    """The weights of a cellwise measure, less those of the mean det J: (cells, points)."""
    return (
        measure.weights() - (measure.means * measure.grid.volumes)[:, None] * measure.rule.weights
    )


def correction_matrix(measure: Measure) -> Any:
    """The mass matrix of those weights, assembled by PETSc."""
    grid, jacobian = measure.grid, ufl.Jacobian(measure.grid.mesh)
    volumes = grid.cell_function("volumes")
    grid.set_cells(volumes, grid.volumes)
    return measure.matrix(1 - volumes / ufl.sqrt(ufl.det(jacobian.T * jacobian)))


class LumpingCorrection:
    """The approximate inverse of L + T."""

    def __init__(self, measure: Measure) -> None:
        grid = measure.grid
        weights, self._sweeps = to_lanes(correction_weights(measure), fill=0.0), _SWEEPS
        self._multiply = weighted_mass(cell_tables(grid, grid.rule), 1, weights)
        self._inverse = 1 / measure.integrals().owned
        self._guess, self._product = grid.vector(), grid.vector()
        self._guess.array.fill(1.0)
        self._row_sums = self._multiply_correction().copy()

    def unfinished(self) -> "LumpingCorrection":
        """The same without its last sweep, for a caller that makes that itself."""
        other = copy.copy(self)
        other._sweeps -= 1
        return other

    def solve(self, vector: Ghosted, purpose: Purpose) -> None:
        """Replace the owned rows by the solution for them."""
        guess = self._guess
        for loads in np.hsplit(vector.owned, vector.owned.shape[1]):
            np.multiply(loads, self._inverse, out=guess.owned)
            for _ in range(self._sweeps):
                guess.update_ghosts()
                defect = self._multiply_correction()
                guess.owned *= self._row_sums
                guess.owned -= defect
                guess.owned += loads
                guess.owned *= self._inverse
            loads[:] = guess.owned

    def _multiply_correction(self) -> np.ndarray:
        self._product.array.fill(0.0)
        self._multiply(self._guess, self._product)
        self._product.add_to_owners()
        return self._product.owned
