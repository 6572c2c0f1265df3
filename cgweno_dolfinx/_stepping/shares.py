"""Conservative changes to nodal values, which each cell makes by itself."""

import copy

import numpy as np
from dolfinx import fem

from cgweno_dolfinx._simd.jit import kernel
from cgweno_dolfinx._space.discretization import Discretization
from cgweno_dolfinx._space.vectors import Ghosted


class Shares:
    """The mass of each node of ``u``, shared equally among its cells.

    Each cell changes its own copy of its values, and a node moves by the mean of those changes. If
    every cell keeps its share of the mass, so does ``u``.

    Attributes:
        u: One component's nodal values, ghosts included, (dofs,).
        dofs: (cells, dofs of a cell).
        masses: (dofs,): one cell's share. On a simplex it can be zero or negative.
        change: (dofs,): zeros, to which the cells add their changes.
    """

    def __init__(self, grid: Discretization, u: fem.Function) -> None:
        space, self._u = u.function_space, Ghosted.of(u)
        self.u, self.dofs = self._u.array[:, 0], space.dofmap.list[: grid.count].astype("u4")
        around = Ghosted(space.dofmap.index_map, 2)
        np.add.at(around.array[:, 0], self.dofs, 1.0)
        np.add.at(around.array[:, 1], self.dofs, grid.volumes[:, None])
        around.add_to_owners()
        around.update_ghosts()
        self._per_cell, volumes = 1 / np.maximum(around.array[:, 0], 1), around.array[:, 1]
        masses = grid.integrals(grid.gauss, space).array[:, 0]
        # The sign of a mass that is zero must not be left to round-off.
        self.masses = np.where(abs(masses) > 1e-14 * volumes, masses, 0.0) * self._per_cell
        self._change = Ghosted(space.dofmap.index_map)
        self.change = self._change.array.reshape(-1)

    def components(self) -> list["Shares"]:
        """The same for each component, with the tables in common."""
        each = [copy.copy(self) for _ in self._u.array.T]
        for shares, values in zip(each, self._u.array.T, strict=True):
            shares.u = values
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
