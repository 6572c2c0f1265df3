"""The variables that the weak form of shallow water is written in, and its wave speed."""

import math

import numpy as np
import ufl

from cgweno_dolfinx._equations.metric import Metric
from cgweno_dolfinx._equations.traits import Traits
from cgweno_dolfinx._equations.water import Water
from cgweno_dolfinx._kernels import shore
from cgweno_dolfinx._meshes.geometry import place
from cgweno_dolfinx._operators.viscosity import WaveSpeed
from cgweno_dolfinx._runtime import compat
from cgweno_dolfinx._runtime.parallel import Ranges, collective, maxima, value_range
from cgweno_dolfinx._sensor.settings import ROUND_OFF
from cgweno_dolfinx._simd.jit import Pinned
from cgweno_dolfinx._simd.lanes import LANES, batches, rows, to_lanes
from cgweno_dolfinx._simd.linear import compress
from cgweno_dolfinx._space.state import State
from cgweno_dolfinx._space.vectors import Ghosted

_DRY, _FILM = 1e-8, 1e-2  # of the greatest depth
_NO_WATER = 1e-100
_HASTE = 1.1  # times the greatest wave speed of deeper water: no film is faster


class Shore(WaveSpeed):
    """Keeps the view of ``Water`` up to date. All its methods but ``viscosity`` are collective.

    Attributes:
        view, rows: Its values, and their rows by cells.
        scales: Those of the present step.
        bed, manning: Their values at the dofs.
        wetness: For each cell: 1 if it is wet throughout; 0 if it has a dry node, or is a sheet.
    """

    def __init__(self, state: State, traits: Traits, metric: Metric, water: Water) -> None:
        super().__init__(state, traits, metric)
        self._grid = grid = state.grid
        self._gravity, self.view = float(water.gravity), Ghosted.of(water.view)
        self._initial, self._start = Ghosted.of(state.initial).array, Ghosted.of(water.start).array
        self.rows = water.view.function_space.dofmap.list[: grid.count]
        # A coordinate tells DOLFINx the mesh, where both are numbers.
        ground = ufl.as_vector([water.bed, water.manning, ufl.SpatialCoordinate(grid.mesh)[0]])
        self._ground = compat.compile_expression(
            grid.comm, ground, grid.element.points, grid.jit_options
        )
        self._nodal, count = grid.vector(2), batches(grid.count)
        self.bed, self.manning = self._nodal.array.T
        weights = np.average(grid.basis(grid.gauss.points)[0], 0, grid.gauss.weights)
        probes = grid.probes()
        self._cells = shore.Cells(
            grid.batched_dofs,
            to_lanes(self.rows),
            rows(count, grid.element.dim),
            weights,
            compress([probes]),
            grid.is_dg,
        )
        self._work = rows(2, grid.dim + 3, max(grid.element.dim + 1, len(probes)))
        self._found = rows(2, count)
        self._speeds, self.wetness = self._found.reshape(2, count * LANES)[:, : grid.count]
        self._look = Pinned(shore.look)

    def refresh(self) -> None:
        """Interpolate the ground as DOLFINx would, so that a depth made from it fits exactly."""
        super().refresh()
        grid, dofs = self._grid, self._grid.space.dofmap.list
        values = self._ground(grid.mesh, np.arange(len(dofs)))[..., :2]
        self._nodal.array[dofs] = values
        self._nodal.update_ghosts()
        self._cells.bed[:] = to_lanes(self.bed[grid.dofs])
        bed, manning = np.moveaxis(values[: grid.count], -1, 0)
        with collective(grid.comm):
            for name, is_good, wanted in (
                ("bed", np.isfinite(bed), "finite"),
                ("manning", np.isfinite(manning) & (manning >= 0), "finite and not negative"),
            ):
                if not is_good.all():
                    center = place(grid.geometry.centers[is_good.all(axis=1).argmin()])
                    raise ValueError(f"{name} must be {wanted}; it is not in the cell at {center}")
        scales = self._scales(self._initial, value_range(grid.comm, self._initial[:, 0])[1])[0]
        self._look(self._cells, scales, self._initial, self._start, self._found, self._work)

    def measure(self, deepest: float) -> Ranges:
        """Take the scales of a step from the state, and from the greatest depth that it may bring.

        Returns the range of the level in which the sensor measures.
        """
        self.scales, least = self._scales(self._values.owned, deepest)
        depth = self._values.array[:, 0]
        low, high = value_range(self._grid.comm, (depth + self.bed)[depth > self.scales.film])
        return [(0.0, min(max(high - low, least, ROUND_OFF * deepest), deepest))]

    def _scales(self, values: np.ndarray, deepest: float) -> tuple[shore.Scales, float]:
        """Those of a state; and the height of the waves that its discharge could raise."""
        g, (depth, *discharge), deepest = self._gravity, values.T, max(deepest, _NO_WATER)
        flows = np.sqrt(sum(part * part for part in discharge))
        speeds = flows / np.maximum(depth, _FILM * deepest) + np.sqrt(g * np.maximum(depth, 0))
        fastest, flow = maxima(self._grid.comm, speeds.max(initial=0), flows.max(initial=0))
        fastest = max(fastest, math.sqrt(g * deepest))
        return shore.Scales(g, _DRY * deepest, _FILM * deepest, _HASTE * fastest), flow / fastest

    def look(self) -> None:
        """Bring the view up to date for the state."""
        self._look(
            self._cells, self.scales, self._values.array, self.view.array, self._found, self._work
        )
        if self._grid.is_dg:
            self.view.update_ghosts()

    def __call__(
        self, times: tuple[float, float], ranges: np.ndarray | None, global_ranges: Ranges
    ) -> np.ndarray:
        """The bound in each cell, with that of any water that rain or an inlet may add."""
        added = (
            global_ranges[0][1]
            - maxima(self._grid.comm, self._values.owned[:, 0].max(initial=0))[0]
        )
        return np.maximum(
            super().__call__(times, ranges, global_ranges), np.sqrt(self._gravity * max(added, 0))
        )

    def viscosity(self, t: float, global_ranges: Ranges) -> np.ndarray:
        """nu for the view as it is."""
        np.maximum(self.peaks, self._speeds, out=self.peaks)
        return self._speeds * self.lengths
