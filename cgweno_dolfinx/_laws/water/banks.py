"""Hydrostatic reconstruction for continuous elements: no cell wets a node above its water.

Such a node is shared with the cells behind it, so a levee would pass on whatever it is given.
"""

import numpy as np

from cgweno_dolfinx._laws.water.kernels import Cells, find_levels, wetness_of
from cgweno_dolfinx._laws.water.tuning import SHORE
from cgweno_dolfinx._laws.water.variables import WetDryReconstruction
from cgweno_dolfinx._limiting.base import Stage
from cgweno_dolfinx._mass.base import Purpose
from cgweno_dolfinx._operators.setup import Setup
from cgweno_dolfinx._simd.columns import scatter_add_cells
from cgweno_dolfinx._simd.jit import Pinned, kernel, step
from cgweno_dolfinx._simd.lanes import (
    any_lane,
    load,
    maximum,
    minimum,
    rows,
    splat,
    store,
    to_lanes,
    where,
)
from cgweno_dolfinx._simd.linear import gather
from cgweno_dolfinx._space.vectors import CellVector, Ghosted


class Banks:
    """Finds du/dt from each cell's own loads, so it takes the place of the operator's."""

    def __init__(self, setup: Setup, reconstruction: WetDryReconstruction) -> None:
        grid, self._setup, self._reconstruction = setup.state.grid, setup, reconstruction
        self._loads = CellVector(grid.count, grid.element.dim, setup.state.width)
        self._masses = to_lanes(setup.terms.measures[0].cell_integrals())
        self._work, self._assemble = rows(3, grid.element.dim), Pinned(_assemble)

    def rate(self, stage: Stage, rate: Ghosted) -> None:
        """Set the owned rows of ``rate`` for the stage."""
        setup, water, loads = self._setup, self._reconstruction, self._loads
        loads.array.fill(0.0)
        rate.array.fill(0.0)
        setup.operator.backend.add_to(loads, stage.parts, stage.stabilization)
        tables = water.cells, setup.state.grid.count, self._masses, water.by_cell[1]
        vectors = setup.state.values.array, loads.array, rate.array
        self._assemble(*tables, water.scales.dry, stage.length, *vectors, self._work)
        rate.add_to_owners()
        setup.masses.solve(rate, Purpose.RATE if stage.parts else Purpose.VISCOUS_RATE)


@kernel
def _assemble(
    cells: Cells,
    count: int,
    masses: np.ndarray,
    wetness: np.ndarray,
    dry: float,
    length: float,
    u: np.ndarray,
    loads: np.ndarray,
    result: np.ndarray,
    work: np.ndarray,
) -> None:
    for batch in range(len(cells.dofs)):
        if any_lane(load(wetness, batch) < 1.0):
            gather(u, 0, cells.dofs[batch], work[0])
            _hold_back(cells, batch, masses[batch], dry, length, loads[0, batch], work)
        scatter_add_cells(loads, cells.dofs, count, batch, result)


@step
def _hold_back(
    cells: Cells,
    batch: int,
    masses: np.ndarray,
    dry: float,
    length: float,
    loads: np.ndarray,
    work: np.ndarray,
) -> None:
    """A node above the water gains none, and loses no more than it has; the wet ones make it up.

    They share that by the weights with which they give the node its level, which keeps the energy.
    """
    depths, levels, shares, bed, deepest = work[0], work[1], work[2], cells.bed[batch], splat(dry)
    for i in range(len(bed)):
        deepest = maximum(deepest, load(depths, i))
    thin = maximum(SHORE.wet * deepest, dry)
    find_levels(bed, cells.weights, thin, depths, levels)
    area, excess = splat(0.0), splat(0.0)
    for i in range(len(bed)):
        store(shares, i, wetness_of(load(depths, i), thin) * cells.weights[i])
        area += load(shares, i)
    for i in range(len(bed)):
        freeboard = load(bed, i) + load(depths, i) - load(levels, i)
        held = minimum(maximum(freeboard / (SHORE.dry * deepest), 0.0), 1.0)
        held = where(area > 0.0, held, splat(0.0))
        least = load(masses, i) * maximum(load(depths, i), 0.0) * (-1 / length)
        change = held * (load(loads, i) - minimum(maximum(load(loads, i), least), 0.0))
        store(loads, i, load(loads, i) - change)
        excess += change
    for i in range(len(bed)):
        store(loads, i, load(loads, i) + excess * load(shares, i) / maximum(area, 1e-300))
