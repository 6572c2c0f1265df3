"""Chebyshev sweeps for the mass matrix of affine simplices: no reductions, and no factor.

Many of them are an exact solve. A few can stand in for one, if they start from the average of each
cell's own answer: that is as accurate as the scheme, so they only need to settle its jumps.
"""

import functools
import itertools

import numpy as np

from cgweno_dolfinx._mass.base import Purpose
from cgweno_dolfinx._mass.cellwise import Cellwise
from cgweno_dolfinx._space.measure import Measure
from cgweno_dolfinx._space.vectors import Ghosted

_FEW, _MANY = 0.1, 1e-14  # what they leave of the first guess's error
# The greatest eigenvalue of B M, by dimension and degree. It hardly depends on the mesh, and beyond
# these degrees it grows fast in 3D.
_TOPS = {2: (1.57, 1.83, 1.76, 1.74), 3: (1.81, 3.3, 2.91, 3.41)}
_MARGIN = 1.05  # for an exact solve


def can_sweep(measure: Measure) -> bool:
    """Whether ``SweptMass`` applies."""
    grid = measure.grid
    is_affine = grid.geometry.is_simplex and grid.geometry.affine and measure.is_cellwise
    return is_affine and not grid.is_dg and grid.degree <= len(_TOPS[grid.dim])


class SweptMass:
    """An inverse that conserves mass. Without answers it is symmetric and positive definite."""

    def __init__(self, measure: Measure, is_exact: bool) -> None:
        grid = measure.grid
        top, self._has_answers = _TOPS[grid.dim][grid.degree - 1], False
        self._roots = _roots(_MARGIN * top, _MANY) if is_exact else _roots(top, _FEW)
        self._parts = functools.cache(
            lambda w: (Cellwise(measure, w), grid.vector(w), grid.vector(w))
        )

    def answers(self, width: int) -> Ghosted:
        """Zeros, for a back end to add the cells' answers to before the next solve."""
        self._has_answers, total = True, self._parts(width)[0].total
        total.array.fill(0.0)
        return total

    def solve(self, vector: Ghosted, purpose: Purpose) -> None:
        """Replace the owned rows by the solution for them."""
        cells, guess, defect = self._parts(vector.array.shape[1])
        start, self._has_answers = guess if self._has_answers else None, False
        if start is not None:
            cells.collect(guess, 1.0)
        vector.scale(cells.shares)
        for root in self._roots:
            if start is not None:
                cells.add(guess, inverse=False)
                cells.collect(defect, -1.0, vector)
            cells.add(vector if start is None else defect, inverse=True)
            cells.collect(vector if root == 1 else guess, 1 / root, start)
            start = guess


def _roots(top: float, left: float) -> list[float]:
    """Those of the first Chebyshev polynomial that is small enough from 1 to ``top``.

    The last is 1, which removes the error of the mean. Great and small ones take turns, so that
    round-off does not grow.
    """
    for count in itertools.count(2):
        nodes = np.cos(np.pi * (np.arange(count) + 0.5) / count)
        roots = 1 + (top - 1) * (nodes - nodes[-1]) / (1 - nodes[-1])
        if not abs(np.prod(1 - top / roots)) > left:
            break
    turns = np.column_stack([roots[:-1], roots[-2::-1]]).ravel()[: count - 1]
    return [*turns.tolist(), 1.0]
