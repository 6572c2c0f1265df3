"""The mass matrix and an approximate inverse B of it, from the reference cell's own.

B splits a load among the cells at each node in proportion to their volumes, applies each cell's
inverse, and averages back with the same weights. On affine cells B M keeps a constant, and its
other eigenvalues lie between 1 and about 2 in 2D, or 3.5 in 3D.
"""

import numpy as np

from cgweno_dolfinx._simd.columns import gather_columns, scatter_add_columns
from cgweno_dolfinx._simd.jit import Pinned, kernel
from cgweno_dolfinx._simd.lanes import load, rows, store, to_lanes
from cgweno_dolfinx._simd.linear import Matrices, compress, multiply
from cgweno_dolfinx._space.discretization import Discretization
from cgweno_dolfinx._space.measure import Measure
from cgweno_dolfinx._space.vectors import Ghosted


def reference_mass(grid: Discretization) -> np.ndarray:
    values = grid.basis(grid.gauss.points)[0]
    return values.T * grid.gauss.weights @ values


def answer_matrices(grid: Discretization) -> np.ndarray:
    """What gives a cell's own du/dt = s - div f at its nodes, times |det J|: (dim + 1, dofs, dofs).

    They act on the cell's moments of the flux along each reference axis, and of the source.
    """
    values, *slopes = grid.basis(grid.element.points)
    return np.array([*np.negative(slopes), values]) @ np.linalg.inv(reference_mass(grid))


class Cellwise:
    """M and B on affine simplices, for vectors of ``width`` columns.

    Attributes:
        shares: (owned dofs, 1): the reciprocal of the sum of c |det J| over the cells at each.
        total: Zeros, to which the cells add. Each method leaves them so.
    """

    def __init__(self, measure: Measure, width: int) -> None:
        grid = measure.grid
        mass, sizes = reference_mass(grid), measure.means * grid.volumes / grid.gauss.weights.sum()
        pair = [np.where(abs(m) > 1e-14 * m.max(), m, 0.0) for m in (mass, np.linalg.inv(mass))]
        self._tables = grid.batched_dofs, to_lanes(sizes, fill=0.0), compress(pair)
        self.shares, self.total = 1 / grid.assemble(sizes[:, None]).owned, grid.vector(width)
        self._work, array = rows(2, width, len(mass)), self.total.array
        self._apply = Pinned(_apply, *self._tables, 0, array, array, self._work)
        self._flat, self._columns = flat, _ = array.reshape(-1), (0,) * width
        self._collect = Pinned(_collect, flat, self.shares, 0.0, flat, flat, self._columns)

    def add(self, vector: Ghosted, inverse: bool) -> None:
        """Add to ``total`` each cell's matrix times its values; for the inverse, times det J^2."""
        vector.update_ghosts()
        self._apply(*self._tables, int(inverse), vector.array, self.total.array, self._work)

    def collect(self, result: Ghosted, factor: float, start: Ghosted | None = None) -> None:
        """Set the owned rows of ``result`` to any ``start``, plus factor * shares * total."""
        self.total.add_to_owners()
        base = self._flat[:0] if start is None else start.array.ravel()
        self._collect(self._flat, self.shares, factor, base, result.array.ravel(), self._columns)


@kernel
def _apply(
    dofs: np.ndarray,
    sizes: np.ndarray,
    matrices: Matrices,
    which: int,
    vector: np.ndarray,
    total: np.ndarray,
    work: np.ndarray,
) -> None:
    values, products = work[0], work[1]
    for batch in range(len(dofs)):
        gather_columns(vector, dofs[batch], values)
        for k in range(len(values)):
            multiply(matrices, which, values[k], products[k], False)
            for i in range(dofs.shape[1]):
                store(products[k], i, load(sizes, batch) * load(products[k], i))
        scatter_add_columns(products, dofs[batch], total)


@kernel
def _collect(
    total: np.ndarray,
    shares: np.ndarray,
    factor: float,
    base: np.ndarray,
    result: np.ndarray,
    columns: tuple[int, ...],
) -> None:
    """The vectors are flat. A tuple's length is part of its type, so the inner loop is unrolled."""
    width = len(columns)
    for row in range(len(shares)):
        for k in range(width):
            i = np.uint64(row * width + k)
            change = factor * shares[row, 0] * total[i]
            result[i], total[i] = base[i] + change if len(base) else change, 0.0
    total[len(shares) * width :] = 0.0
