"""Saving a run, and taking it up again."""

import dataclasses
import math
import os
import time
from pathlib import Path
from typing import Any

import numpy as np

from cgweno_dolfinx._meshes.matching import match
from cgweno_dolfinx._output import checkpoint_file
from cgweno_dolfinx._output.files import check_writable
from cgweno_dolfinx._runtime import compat
from cgweno_dolfinx._runtime.parallel import collective, maxima
from cgweno_dolfinx._solvers.callback import Callback
from cgweno_dolfinx._solvers.solver import Solver
from cgweno_dolfinx._space.discretization import Discretization
from cgweno_dolfinx._space.state import Clock, State

_SECONDS = 60.0
_STEPS = ("previous_step", "accurate_step")  # JSON has no infinity


class Checkpoint(Callback):
    """Saves the run to one file, which is whole at every moment and fits any number of ranks.

    It holds the solution and the clock, but not the mesh, the law or the law's Functions: the
    script that restores it makes those as before.

    Args:
        path: The file, on a file system that all ranks share.
        interval: The time between saves; by default one a minute by the wall clock. The last
            state of a run is always saved, also after Ctrl-C or SIGTERM.
    """

    _is_urgent = True

    def __init__(self, path: str | os.PathLike, interval: float | None = None) -> None:
        super().__init__(interval)
        self.path = Path(path).expanduser()
        self._comm: Any = None
        self._saved_at, self._saved_step = 0.0, -1

    def __call__(self, solver: Solver) -> None:
        """Save the solver's state now."""
        grid = solver._state.grid
        clock, fields = solver._state.save()
        dofs = grid.dofs[:, _node_order(grid)]
        rows = np.hstack([_corners(grid), *fields.T[:, dofs]])
        header = {**_identity(solver._state), **dataclasses.asdict(clock)}
        header |= {step: None for step in _STEPS if header[step] == math.inf}
        self._check_path(grid.comm)
        checkpoint_file.write(grid.comm, self.path, header, _row_numbers(grid), rows)
        self._saved_at, self._saved_step = time.monotonic(), solver.steps

    def restore(self, solver: Solver) -> None:
        """Put the saved state into a solver with the same mesh, element and components.

        Raises:
            FileNotFoundError: There is no such file; ``checkpoint.path.exists()`` tells beforehand.
            ValueError: The file is damaged, or from another problem. Nothing is changed.
        """
        grid = solver._state.grid
        header, block = checkpoint_file.read(grid.comm, self.path)
        header.setdefault("components", 1)
        header.setdefault("space", "CG")
        for key, ours in _identity(solver._state).items():
            if header[key] != ours:
                what = {"degree": "degree", "components": "law", "space": "space"}.get(key, "mesh")
                raise ValueError(
                    f"the checkpoint {self.path} is from another {what}: "
                    f"it has {key} = {header[key]}, and the solver has {ours}"
                )
        fields = _fields(grid, block, 2 * solver._state.width)
        if fields is None:
            raise ValueError(
                f"the checkpoint {self.path} is from another mesh: its cells lie elsewhere"
            )
        header.setdefault("origin", min(0.0, header["t"]))
        header |= {step: header.get(step) or math.inf for step in _STEPS}
        names = [field.name for field in dataclasses.fields(Clock)]
        clock = Clock(**{name: header[name] for name in names if name in header})
        solver._state.restore(clock, fields)
        solver.run(solver.t)  # which takes no step, but brings gamma up to date

    def _check_path(self, comm: Any) -> None:
        with collective(comm):
            if comm.rank == 0:
                check_writable(self.path)

    def _start(self, solver: Solver, t_end: float) -> None:
        self._comm, self._saved_at, self._saved_step = solver._state.grid.comm, time.monotonic(), -1
        self._check_path(self._comm)

    def _finish(self, solver: Solver, failed: bool) -> None:
        if not failed and self._saved_step != solver.steps:
            self(solver)

    def _is_due(self, before: float, after: float) -> bool:
        if self._interval is not None:
            return super()._is_due(before, after)
        return maxima(self._comm, time.monotonic() - self._saved_at)[0] > _SECONDS


def _identity(state: State) -> dict[str, Any]:
    grid = state.grid
    return {
        "components": state.width,
        "space": "DG" if grid.is_dg else "CG",
        "cell_type": grid.mesh.topology.cell_name(),
        "degree": int(grid.degree),
        "cells": grid.neighbors.index_map.size_global,
        "dofs": grid.space.dofmap.index_map.size_global,
    }


def _row_numbers(grid: Discretization) -> np.ndarray:
    """The cells' numbers in the input to the mesh, if it has any; else their present ones."""
    cells = grid.neighbors.index_map
    original = compat.original_cell_indices(grid.mesh)[: grid.count]
    is_whole = checkpoint_file.is_numbering(grid.comm, original, cells.size_global)
    return original if is_whole else np.arange(*cells.local_range)


def _fields(grid: Discretization, block: np.ndarray, count: int) -> np.ndarray | None:
    """The saved fields, (dofs, count); or ``None`` if the file's cells are not the grid's.

    Cells and their vertices are found by their places, since a refined mesh or a submesh numbers
    both differently on each number of ranks.
    """
    geometry, comm, size = grid.geometry, grid.comm, grid.element.dim
    corners = geometry.positions(geometry.vertices)
    width = len(geometry.vertices) * grid.gdim
    if block.shape[1] != width + count * size:
        return None
    saved = block[:, :width].reshape(-1, *corners.shape[1:])
    spacings = np.linalg.norm(corners[:, 1:] - corners[:, :1], axis=2).min(axis=1)
    tolerances = 1e-6 * spacings + geometry.tolerance
    counts, numbers = match(comm, saved.mean(axis=1), corners.mean(axis=1), tolerances)
    if maxima(comm, (counts != 1).any())[0]:
        return None
    rows = checkpoint_file.rows_of(comm, block, numbers)
    saved = rows[:, :width].reshape(corners.shape)
    gaps = abs(corners[:, :, None] - saved[:, None]).max(axis=3)
    if maxima(comm, (gaps.min(axis=2) > tolerances[:, None]).any())[0]:
        return None

    linear = compat.coordinate_element(geometry.cell.name).basix_element
    hats = linear.tabulate(0, grid.element.points)[0, :, :, 0]
    nodes, fields = grid.element.points[_node_order(grid)], grid.vector(count)
    fields.array.fill(-np.inf)
    orders, kinds = np.unique(gaps.argmin(axis=2), axis=0, return_inverse=True)
    for kind, order in enumerate(orders):
        cells = kinds.ravel() == kind
        places = hats @ geometry.vertices[order]
        columns = abs(places[:, None] - nodes).max(axis=2).argmin(axis=1)
        values = rows[cells, width:].reshape(-1, count, size)[:, :, columns]
        fields.array[grid.dofs[cells]] = values.transpose(0, 2, 1)
    fields.share_maxima()
    return fields.array


def _corners(grid: Discretization) -> np.ndarray:
    vertices = grid.geometry.vertices
    return grid.geometry.positions(vertices).reshape(grid.count, vertices.size)


def _node_order(grid: Discretization) -> np.ndarray:
    """A cell's dofs by their reference coordinates, an order that owes nothing to Basix's."""
    return np.lexsort(np.round(grid.element.points, 9).T[::-1])
