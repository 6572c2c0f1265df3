"""The consistent mass matrix of a small mesh on one rank, factored once by SuperLU.

The substitutions are compiled here because they take two components of a gradient in one pass over
the factor. PETSc's take one each, which makes the solves of a stage nearly twice as slow.
"""

from typing import Any

import numpy as np

from cgweno_dolfinx._mass.base import Purpose
from cgweno_dolfinx._simd.jit import Pinned, kernel
from cgweno_dolfinx._simd.linear import Matrices, compress
from cgweno_dolfinx._space.measure import Measure
from cgweno_dolfinx._space.vectors import Ghosted


def factorize(matrix: Any, ordering: str) -> tuple[Any, np.ndarray, np.ndarray]:
    """A SciPy mass matrix as L D L^T: -L below its diagonal, 1 / D, and the order of the rows."""
    from scipy import sparse  # slow to import, and lumped mass never comes here
    from scipy.sparse.linalg import splu

    factors = splu(matrix.tocsc(), ordering, diag_pivot_thresh=0, options={"SymmetricMode": True})
    lower = -sparse.tril(factors.L, k=-1, format="csr")
    lower.data[abs(lower.data) < 1e-18] = 0  # the fill decays fast, down to slow subnormals
    lower.eliminate_zeros()
    return lower, 1 / factors.U.diagonal(), np.argsort(factors.perm_c)


class FactoredMass:
    """Direct solves, for two columns at a time."""

    def __init__(self, measure: Measure) -> None:
        from scipy import sparse

        matrix = sparse.csr_array(measure.matrix().getValuesCSR()[::-1])
        lower, self._inverse_diagonal, order = factorize(matrix, "MMD_AT_PLUS_A")
        self._lower, self._order = compress([lower]), order.astype(np.uint32)
        self._work, self._substitute = np.zeros(2 * len(order)), Pinned(_substitute)

    def solve(self, vector: Ghosted, purpose: Purpose) -> None:
        """Replace the rows by the solution for them."""
        factors = self._lower, self._inverse_diagonal, self._order
        for column in range(0, vector.owned.shape[1], 2):
            self._substitute(*factors, vector.owned, column, self._work)


@kernel
def _substitute(
    lower: Matrices,
    inverse_diagonal: np.ndarray,
    order: np.ndarray,
    vector: np.ndarray,
    column: int,
    x: np.ndarray,
) -> None:
    """``x``, (2 * dofs,), holds that column of ``vector`` and the next, if any, by turns."""
    one, two = np.uint32(1), np.uint32(2)  # unsigned, so that no index is tested for its sign
    count, starts = np.uint32(len(order)), lower.row_starts
    left, right = np.uint32(column), np.uint32(min(column + 1, vector.shape[1] - 1))
    for i in range(count):
        first, second = vector[order[i], left], vector[order[i], right]
        for k in range(starts[i], starts[i + one]):
            j, entry = two * lower.columns[k], lower.entries[k]
            first, second = first + entry * x[j], second + entry * x[j + one]
        x[two * i], x[two * i + one] = first, second
    for i in range(two * count):
        x[i] *= inverse_diagonal[i // two]
    for back in range(count):
        row = np.uint32(count - one - back)
        first, second = x[two * row], x[two * row + one]
        for k in range(starts[row], starts[row + one]):
            j, entry = two * lower.columns[k], lower.entries[k]
            x[j], x[j + one] = x[j] + entry * first, x[j + one] + entry * second
        vector[order[row], left], vector[order[row], right] = first, second
