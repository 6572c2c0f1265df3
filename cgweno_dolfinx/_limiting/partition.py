"""Conservative changes to nodal values, which each cell makes by itself."""

import copy

import numpy as np
from dolfinx import fem

from cgweno_dolfinx._runtime.parallel import sums
from cgweno_dolfinx._simd.jit import kernel
from cgweno_dolfinx._space.measure import Measure
from cgweno_dolfinx._space.vectors import Ghosted


class LumpedMassPartition:
    """The lumped mass of each node of one component of ``u``, shared equally among its cells.

    Each cell changes its own copy of its values, and a node moves by the mean of those changes. If
    every cell keeps its share of the mass, so does ``u``.

    Attributes:
        u: The component's nodal values, ghosts included, (dofs,).
        dofs: (cells, dofs of a cell).
        masses: (dofs,): one cell's share. On a simplex or an axis it can be zero or negative.
        change: (dofs,): zeros, to which the cells add their changes.
    """

    def __init__(self, measure: Measure, u: fem.Function, component: int) -> None:
        self.grid, self._space, self._u = measure.grid, u.function_space, Ghosted.of(u)
        self.u = self._u.array[:, component]
        self.dofs = self._space.dofmap.list[: self.grid.count].astype("u4")
        self._change = Ghosted(self._space.dofmap.index_map)
        self.change = self._change.array.reshape(-1)
        self._per_cell = 1 / np.maximum(self._sum_of_cells(np.ones(self.grid.count)), 1)
        self._set_measure(measure)

    @classmethod
    def of_components(cls, measures: list[Measure], u: fem.Function) -> list["LumpedMassPartition"]:
        """One for each, with one measure or one each, and all tables in common that are equal."""
        each = [first := cls(measures[0], u, 0)]
        for k in range(1, first._u.array.shape[1]):
            each.append(copy.copy(first))
            each[k].u = first._u.array[:, k]
            if len(measures) > 1:
                each[k]._set_measure(measures[k])
        return each

    @property
    def total(self) -> float:
        """The mass of u = 1."""
        return self._total[0]

    def _set_measure(self, measure: Measure) -> None:
        self.measure, self._total = measure, [0.0]
        self.masses = self._whole = np.empty_like(self._per_cell)
        self.grid.changes.subscribe(self._find_masses, to=[measure])

    def _find_masses(self) -> None:
        """In place, since other components may share them."""
        measure = self.measure
        own, masses = measure.means * self.grid.volumes, measure.integrals(self._space).array
        self._total[:] = sums(self.grid.comm, own.sum())
        # The sign of a mass that is zero must not be left to round-off.
        is_some = abs(masses[:, 0]) > 1e-14 * self._sum_of_cells(own)
        self._whole[:] = np.where(is_some, masses[:, 0], 0.0) * self._per_cell

    def discount(self, cells: np.ndarray, losses: np.ndarray) -> None:
        """From now on, leave these parts, (cells, dofs of a cell), out of the whole masses."""
        np.add.at(self.change, self.dofs[cells], losses)
        self._change.add_to_owners()
        self._change.update_ghosts()
        self.masses = self._whole - self._per_cell * self.change
        self.change.fill(0.0)

    def _sum_of_cells(self, values: np.ndarray) -> np.ndarray:
        around = Ghosted(self._space.dofmap.index_map)
        np.add.at(around.array[:, 0], self.dofs, values[:, None])
        around.add_to_owners()
        around.update_ghosts()
        return around.array[:, 0]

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
