"""Bounds for each cell that a step may not leave: the extremes that can reach it within the step.

They are the extremes of the cells around it, as the law changes them on their way, and of what
flows in. Where the solution is smooth they are widened, since a peak may lie between the nodes.
"""

import numpy as np

from cgweno_dolfinx._meshes.neighbors import cell_entities
from cgweno_dolfinx._pointwise.graph import Depends
from cgweno_dolfinx._simd.jit import kernel
from cgweno_dolfinx._space.discretization import Discretization
from cgweno_dolfinx._space.vectors import Ghosted
from cgweno_dolfinx._stepping.forcing import Forcing
from cgweno_dolfinx._stepping.jumps import Jumps
from cgweno_dolfinx._stepping.ripples import Ripples
from cgweno_dolfinx._stepping.shares import Shares

# A vertex is smooth if the sensor's discord in its cells is at most this part of their range, at
# degree 1, 2, 3, and 4 or more. At 1.5 to 3 times these values, a smeared front passes for smooth.
_SMOOTH = (0.03, 0.1, 0.15, 0.22)
_SLACK = 0.3  # of the range around a smooth cell
# The stages of a Runge-Kutta method disagree with a changing inflow by O(dt^2), which in the first
# layers of cells would make a smooth peak look rough. So a part of the data's range is added there.
_INFLOW_LAYERS, _INFLOW_ALLOWANCE = 4, 0.03
_FAINT = 0.01  # of the data's range: beside so low a front, ripples are not worth levelling
# So much of a cell's own stable step, or a change by so much of the front's height, calls for all
# the levelling of ripples; and for all the closing of jumps.
_BRISK = (0.1, 0.01)
_GRAZING = 1e-9  # of a cell in a step: so slow an inflow is round-off on a tangential boundary


class LocalBounds:
    """One component's bounds, and the levelling of ripples that goes with them.

    Arrays of width 3 hold minus the least value, the greatest, and the discord or the roughness: so
    all three spread to the cells around by maxima. The caller puts those of each cell by itself in
    ``extremes``, (components, cells, 3), for the end of the step.
    """

    def __init__(
        self, grid: Discretization, forcing: Forcing, shares: Shares, k: int, extremes: np.ndarray
    ) -> None:
        self._sizes, self._extremes, self._around = grid.sizes, extremes, extremes[k]
        self._shares, self._before = shares, np.empty(len(shares.u))
        self._corners = cell_entities(grid.mesh, 0)[: grid.count].astype(np.uint32)
        self._vertices = Ghosted(grid.mesh.topology.index_map(0), 3)
        self._bounds, self._fronts = np.empty((grid.count, 2)), np.empty((grid.count, 3))
        self._ripples = Ripples(grid, shares, self._corners)
        self._jumps = None if not grid.is_dg else Jumps(grid, grid.interior, shares)
        self._smooth = _SMOOTH[min(grid.degree, len(_SMOOTH)) - 1]

        self._inlets = [inflow for inflow in forcing.inflow if inflow.component == k]
        self._crossings = [forcing.crossing(inlet) for inlet in self._inlets]
        self._horizon = forcing.horizon
        enclosures = *self._crossings, *(inlet.outside for inlet in self._inlets)
        self._inflow_varies = any(e.depends & (Depends.STAGE | Depends.STATE) for e in enclosures)
        self._inflow: list[tuple[np.ndarray, np.ndarray, np.ndarray]] | None = None
        changing = [inlet for inlet in self._inlets if inlet.outside.depends & Depends.STAGE]
        for inlet in changing:
            self._around[inlet.cells] = _INFLOW_ALLOWANCE
        self._allowances = np.zeros(len(self._vertices.array))
        for _ in range(_INFLOW_LAYERS * bool(changing)):
            self._to_vertices()
            _from_vertices(self._vertices.array, self._corners, self._around)
            self._allowances = np.maximum(self._vertices.array[:, 0], 0.0)

    def refresh(self) -> None:
        """Read the user's Functions and Constants, before the first use and when they change."""
        self._inflow = None

    def find_inflow(self, t: float, dt: float) -> None:
        """Find, for each inlet, its cells, the range outside and the inward speed in a step."""
        if self._inflow is not None and not self._inflow_varies:
            return
        self._inflow, times, self._horizon.value = [], (t, t + dt), dt
        for (_, cells, k, outside, _), crossing in zip(self._inlets, self._crossings, strict=True):
            ranges = self._extremes[:, cells, :2] * [-1, 1]
            ends = outside(times, ranges)
            ranges[k, :, 0] = np.minimum(ends[0], ranges[k, :, 0])
            ranges[k, :, 1] = np.maximum(ends[1], ranges[k, :, 1])
            self._inflow.append((cells, ends, -crossing(times, ranges)[0] / self._sizes[cells]))

    def admit_inflow(self, dt: float) -> None:
        """Let what ``find_inflow`` found into the extremes, once the user's ``u`` is the new one.

        What acts without a flow counts only as far as it has got, or all would look smooth by it.
        A wall's value that is not met marks a layer too thin for the sensor to see, as discord.
        """
        for inlet, (cells, outside, speeds) in zip(self._inlets, self._inflow or (), strict=True):
            if not inlet.is_carried:
                arrived = self._shares.u[self._shares.dofs[cells]]
                low, high = arrived.min(axis=1), arrived.max(axis=1)
                if inlet.side.condition.kind == "dirichlet":
                    gaps = np.maximum(outside[0] - high, low - outside[1])
                    np.maximum.at(self._around[:, 2], cells, gaps)
                outside = np.array([np.maximum(outside[0], low), np.minimum(outside[1], high)])
            _admit(cells, outside, speeds, _GRAZING / dt, self._around)

    def __call__(self, rings: int, whole: float) -> np.ndarray:
        """The bounds, (cells, 2), if waves cross ``rings`` cells and the data span ``whole``."""
        around = self._around
        for ring in range(rings):
            self._to_vertices()
            if ring == 0:
                _judge(self._vertices.array, self._smooth, self._allowances, whole)
            _from_vertices(self._vertices.array, self._corners, around)
        _widen(around, _FAINT * whole + 1e-300, self._bounds, self._fronts)
        return self._bounds

    def remember(self) -> None:
        """Keep the user's ``u``, while it is still the old one."""
        self._before[:] = self._shares.u

    def level_ripples(self, paces: np.ndarray) -> None:
        """Take from the user's ``u``, once it is the new one, the ripples that bounds let pass.

        ``paces`` has for each cell the step over the longest that its own waves would allow.
        """
        vertices, shares = self._vertices.array, self._shares
        _temper(paces, shares.dofs, self._before, shares.u, self._fronts)
        self._ripples(self._fronts, (vertices[:, 1] - vertices[:, 0]) / 2)

    def close_jumps(self, low: float, high: float) -> None:
        """Likewise the jumps between DG cells, which the limiter too may have made."""
        if self._jumps is not None:
            self._jumps(self._fronts[:, ::2], low, high)

    def _to_vertices(self) -> None:
        self._vertices.array.fill(-np.inf)
        _to_vertices(self._around, self._corners, self._vertices.array)
        self._vertices.share_maxima()


@kernel
def _admit(
    cells: np.ndarray, outside: np.ndarray, speeds: np.ndarray, least: float, around: np.ndarray
) -> None:
    """Let the range outside each facet, (2, facets), into its cell if waves enter fast enough."""
    for facet in range(len(cells)):
        if speeds[facet] > least:
            cell = cells[facet]
            around[cell, 0] = max(around[cell, 0], -outside[0, facet])
            around[cell, 1] = max(around[cell, 1], outside[1, facet])


@kernel
def _to_vertices(cells: np.ndarray, corners: np.ndarray, vertices: np.ndarray) -> None:
    """Raise each vertex to the maxima of its cells."""
    for cell in range(len(corners)):
        own = cells[cell, 0], cells[cell, 1], cells[cell, 2]
        for corner in range(corners.shape[1]):
            vertex = corners[cell, corner]
            vertices[vertex, 0] = max(vertices[vertex, 0], own[0])
            vertices[vertex, 1] = max(vertices[vertex, 1], own[1])
            vertices[vertex, 2] = max(vertices[vertex, 2], own[2])


@kernel
def _judge(vertices: np.ndarray, smooth: float, allowances: np.ndarray, whole: float) -> None:
    """Turn each vertex's discord into a roughness, which rises to 1 at 1.5 times the limit."""
    for vertex in range(len(vertices)):
        span = vertices[vertex, 0] + vertices[vertex, 1] + allowances[vertex] * whole
        excess = vertices[vertex, 2] / (smooth * span + 1e-300) - 1
        vertices[vertex, 2] = min(max(2 * excess, 0.0), 1.0)


@kernel
def _from_vertices(vertices: np.ndarray, corners: np.ndarray, cells: np.ndarray) -> None:
    """Give each cell the maxima of its vertices."""
    for cell in range(len(corners)):
        first = second = third = -np.inf
        for corner in range(corners.shape[1]):
            vertex = corners[cell, corner]
            first = max(first, vertices[vertex, 0])
            second = max(second, vertices[vertex, 1])
            third = max(third, vertices[vertex, 2])
        cells[cell, 0], cells[cell, 1], cells[cell, 2] = first, second, third


@kernel
def _widen(around: np.ndarray, faint: float, bounds: np.ndarray, fronts: np.ndarray) -> None:
    """The middle of a front can look smooth, so all of a cell's vertices must be."""
    for cell in range(len(around)):
        low, high, roughness = -around[cell, 0], around[cell, 1], around[cell, 2]
        slack = _SLACK * (1 - roughness) * (high - low)
        bounds[cell, 0], bounds[cell, 1] = low - slack, high + slack
        fronts[cell, 0], fronts[cell, 1] = high - low + faint, roughness


@kernel
def _temper(
    paces: np.ndarray, dofs: np.ndarray, before: np.ndarray, u: np.ndarray, fronts: np.ndarray
) -> None:
    """Turn each cell's roughness into the strengths for ripples and for jumps.

    A step that does little makes few. To level it in full would wear away what lies still.
    """
    for cell in range(len(dofs)):
        roughness, change = fronts[cell, 1], 0.0
        for i in range(dofs.shape[1] if roughness > 0 and paces[cell] < _BRISK[0] else 0):
            change = max(change, abs(u[dofs[cell, i]] - before[dofs[cell, i]]))
        done = paces[cell] + change / fronts[cell, 0]
        fronts[cell, 1] = roughness * min(done / _BRISK[0], 1.0)
        fronts[cell, 2] = roughness * min(done / _BRISK[1], 1.0)
