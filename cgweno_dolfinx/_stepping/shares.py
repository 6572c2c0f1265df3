"""Conservative changes to nodal values, which each cell makes by itself."""

import copy

import numpy as np
from dolfinx import fem

from cgweno_dolfinx._runtime.parallel import sums
from cgweno_dolfinx._simd.jit import kernel
from cgweno_dolfinx._space.measure import Measure
from cgweno_dolfinx._space.vectors import Ghosted


class Shares:
    """The mass of each node of ``u``, shared equally among its cells.

    Each cell changes its own copy of its values, and a node moves by the mean of those changes. If
    every cell keeps its share of the mass, so does ``u``.

    Attributes:
        u: One component's nodal values, ghosts included, (dofs,).
        dofs: (cells, dofs of a cell).
        masses: (dofs,): one cell's share. On a simplex or an axis it can be zero or negative.
        total: The mass of u = 1.
        change: (dofs,): zeros, to which the cells add their changes.
    """

    def __init__(self, measures: list[Measure], u: fem.Function) -> None:
        grid, space, self._u = measures[0].grid, u.function_space, Ghosted.of(u)
        self.u, self.dofs = self._u.array[:, 0], space.dofmap.list[: grid.count].astype("u4")
        self._space, self._measures, self._measure = space, measures, measures[0]
        self._change = Ghosted(space.dofmap.index_map)
        self.change = self._change.array.reshape(-1)
        self._per_cell = 1 / np.maximum(self._sum_of_cells(np.ones(grid.count)), 1)
        self.masses = np.empty_like(self._per_cell)
        self.reweigh()

    def reweigh(self) -> None:
        """Take up a change in the measure."""
        measure = self._measure
        own, masses = measure.means * measure.grid.volumes, measure.integrals(self._space).array
        self.total = sums(measure.grid.comm, own.sum())[0]
        # The sign of a mass that is zero must not be left to round-off.
        is_some = abs(masses[:, 0]) > 1e-14 * self._sum_of_cells(own)
        self.masses[:] = np.where(is_some, masses[:, 0], 0.0) * self._per_cell

    def _sum_of_cells(self, values: np.ndarray) -> np.ndarray:
        around = Ghosted(self._space.dofmap.index_map)
        np.add.at(around.array[:, 0], self.dofs, values[:, None])
        around.add_to_owners()
        around.update_ghosts()
        return around.array[:, 0]

    def components(self) -> list["Shares"]:
        """The same for each component, with the tables in common as far as they are equal."""
        each = [copy.copy(self) for _ in self._u.array.T]
        for shares, values in zip(each, self._u.array.T, strict=True):
            shares.u = values
        for shares, measure in zip(each[1:], self._measures[1:], strict=False):
            shares._measure, shares.masses = measure, np.empty_like(self.masses)
            shares.reweigh()
        return each

    def apply(self, low: float = -np.inf, high: float = np.inf) -> None:
        """Make the change to the values cut to a range, and cut off its round-off too."""
        self._change.add_to_owners()
        _add(self.u, self.change, self._per_cell, low, high)
        self._u.update_ghosts()


@kernel
def _add(u: np.ndarray, change: np.ndarray, per_cell: np.ndarray, low: float, high: float) -> None:
    for i in range(len(u)):
        u[i] = min(max(min(max(u[i], low), high) + per_cell[i] * change[i], low), high)
        change[i] = 0.0
