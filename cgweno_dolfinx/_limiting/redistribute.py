"""Clip and redistribute: clip the nodal values, and put the clipped mass back as near as it fits.

Each cell gathers its share of the clipped mass, and of the room that its nodes have left within its
bounds. It absorbs what it can, which is the clip-and-assured-sum limiter of Bradley et al. (SIAM J.
Sci. Comput. 41, 2019), and asks ever wider rings of neighbours for room for the rest. Only the
clipped mass moves, which for a smooth solution is as small as the error. So the order stays, and
the time step is not restricted.
"""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cgweno_dolfinx._limiting.neighborhoods import NeighborhoodSum
from cgweno_dolfinx._limiting.partition import LumpedMassPartition
from cgweno_dolfinx._limiting.tuning import REDISTRIBUTION
from cgweno_dolfinx._runtime.parallel import sums, value_range
from cgweno_dolfinx._simd.jit import Pinned, kernel, step

_NO_NODES = np.empty((0, 0, 2))


class _Cells(NamedTuple):
    """Each array but the last two is (cells, 2).

    Attributes:
        limits: The lower and the upper bound.
        mass: What must be added, and what must be removed.
        room, free: The room above and below, and the part of it that is not yet used.
        is_clipped: (cells,).
        nodal: Further bounds, (cells, dofs of a cell, 2), which are cut to the limits; or none.
    """

    limits: np.ndarray
    mass: np.ndarray
    room: np.ndarray
    free: np.ndarray
    is_clipped: np.ndarray
    nodal: np.ndarray


class Redistribution:
    """Brings the values of a partition within bounds, and conserves their mass.

    Attributes:
        bounds: The fixed ones, which may be infinite.
    """

    def __init__(
        self,
        partition: LumpedMassPartition,
        neighborhoods: NeighborhoodSum,
        low: float,
        high: float,
        warns: bool = False,
    ) -> None:
        grid, self.partition, self.bounds = partition.grid, partition, (low, high)
        self._comm, self._spread, self._nearby = grid.comm, neighborhoods, np.empty((grid.count, 2))
        flags = np.empty(grid.count, bool)
        self._cells = _Cells._make([*np.empty((4, grid.count, 2)), flags, _NO_NODES])
        example = partition.u, partition.dofs, partition.masses, low, high, self._cells
        self._collect = Pinned(_collect, *example)
        self._change = Pinned(_change, *example, partition.change)
        self._local_tolerance = REDISTRIBUTION.locally_negligible[grid.degree > 2]
        self._should_warn = warns

    def to_local_bounds(
        self, local: np.ndarray, nodal: np.ndarray | None, size: float, exempt: np.ndarray
    ) -> None:
        """Limit values of about this size to each cell's bounds, (cells, 2), and the fixed ones.

        The former give way where what they clip finds no room nearby: then the rise was a true one.
        They neither clip nor fill the cells that are ``exempt``. Each node may have narrower ones.
        """
        self._cells = self._cells._replace(nodal=_NO_NODES if nodal is None else nodal)
        self._cells.limits[:], rounds = local, REDISTRIBUTION.local_rounds
        if len(exempt):
            values = self.partition.u[self.partition.dofs[exempt]]
            self._cells.limits[exempt] = np.column_stack([values.min(axis=1), values.max(axis=1)])
            if nodal is not None:
                nodal[exempt] = -np.inf, np.inf
        if self._redistribute(*self.bounds, rounds, self._local_tolerance, size, exempt):
            self._update(-np.inf, np.inf)
            self.to_fixed_bounds(*value_range(self._comm, self.partition.u))
        else:
            self._update(*self.bounds)

    def to_fixed_bounds(self, least: float, most: float) -> None:
        """Limit the values, whose ghosts are up to date and which span this range."""
        (low, high), size = self.bounds, max(-least, most)
        if low <= least and most <= high:
            return
        # A missing bound is put where it has room to spare.
        spare = max(most, low) - min(least, high)
        low, high = max(low, min(least, high) - spare), min(high, max(most, low) + spare)
        self._cells = self._cells._replace(nodal=_NO_NODES)
        self._cells.limits[:] = low, high
        rounds = len(REDISTRIBUTION.radii)
        if rest := self._redistribute(low, high, rounds, REDISTRIBUTION.negligible, size):
            self._place_anywhere()
            if rest > REDISTRIBUTION.noteworthy * (high - low) * self.partition.total:
                self._warn()
        self._update(low, high)

    def _redistribute(
        self,
        low: float,
        high: float,
        rounds: int,
        tolerance: float,
        size: float,
        full: Sequence[int] | np.ndarray = (),
    ) -> float:
        """Find room for what is clipped from values of this size; return the mass that has none."""
        partition = self.partition
        own = self._collect(partition.u, partition.dofs, partition.masses, low, high, self._cells)
        if len(full):  # they offer no room, but keep what they have absorbed
            unused, self._cells.free[full] = self._cells.free[full], 0.0
        rest, room = sums(self._comm, *own)
        negligible = tolerance * room + 1e-15 * size * partition.total
        for radius in REDISTRIBUTION.radii[:rounds]:
            if rest <= negligible:
                break
            rest = sums(self._comm, self._ask_neighbors(radius))[0]
        if 0 < rest <= negligible:
            self._place_anywhere()
        if len(full):
            self._cells.free[full] = unused
        return rest if rest > negligible else 0.0

    def _ask_neighbors(self, radius: int) -> float:
        """Move each cell's mass to the cells within ``radius``, in proportion to their room.

        The sum over neighbours is symmetric, so what leaves is exactly what arrives. A cell that
        is given too much passes it on in the next round, from a place where room was found.
        """
        mass, free, nearby = self._cells.mass, self._cells.free, self._nearby
        self._spread(free, radius, nearby)
        _request(mass, nearby)
        self._spread(nearby, radius, nearby)
        return _receive(nearby, free, mass)

    def _place_anywhere(self) -> None:
        mass, free = self._cells.mass, self._cells.free
        totals = sums(self._comm, *(column.sum() for column in (*mass.T, *free.T)))
        net = totals[0] - totals[1]
        side = 0 if net > 0 else 1
        if totals[2 + side] > 0:
            free[:, side] *= max(0.0, 1 - abs(net) / totals[2 + side])
        mass.fill(0.0)

    def _update(self, low: float, high: float) -> None:
        partition = self.partition
        self._change(
            partition.u, partition.dofs, partition.masses, low, high, self._cells, partition.change
        )
        partition.apply(low, high)

    def _warn(self) -> None:
        if self._should_warn:
            self._should_warn = False
            warnings.warn(
                f"the limiter found no room within the bounds {self.bounds} near some of the mass "
                "that it clipped; it spreads such mass over the domain, and drops what does not "
                "fit. A source or a compressive flow may be driving u out of the bounds",
                RuntimeWarning,
                stacklevel=2,
            )


@kernel
def _collect(
    u: np.ndarray, dofs: np.ndarray, masses: np.ndarray, least: float, most: float, cells: _Cells
) -> tuple[float, float]:
    """Cut the limits to a range, and let each cell absorb what they clip from it.

    Returns the mass that is left, and a measure of all the room. On simplices, nodes without
    positive mass give no room.
    """
    rest = room = 0.0
    for cell in range(len(dofs)):
        for side in range(2):
            cells.limits[cell, side] = min(max(cells.limits[cell, side], least), most)
        clipped = above = below = moved = 0.0
        for k in range(dofs.shape[1]):
            low, high = _limits(cells, cell, k)
            value, share = u[dofs[cell, k]], masses[dofs[cell, k]]
            inside = min(max(value, low), high)
            clipped += share * (value - inside)
            moved += abs(value - inside)
            above += max(share, 0.0) * (high - inside)
            below += max(share, 0.0) * (inside - low)
        cells.mass[cell, 0], cells.mass[cell, 1] = max(clipped, 0.0), max(-clipped, 0.0)
        cells.room[cell, 0], cells.room[cell, 1] = above, below
        cells.free[cell, 0], cells.free[cell, 1] = above, below
        cells.is_clipped[cell] = moved > 0
        rest += _absorb(cells.mass, cells.free, cell)
        room += min(above, below)
    return rest, room


@step
def _limits(cells: _Cells, cell: int, node: int) -> tuple[float, float]:
    low, high = cells.limits[cell, 0], cells.limits[cell, 1]
    if len(cells.nodal):
        least, most = cells.nodal[cell, node, 0], cells.nodal[cell, node, 1]
        low, high = min(max(low, min(least, most)), high), max(min(high, max(least, most)), low)
    return low, high


@step
def _absorb(mass: np.ndarray, free: np.ndarray, cell: int) -> float:
    """Let a cell take what it has room for; return the mass that is left."""
    for side in range(2):
        taken = min(mass[cell, side], free[cell, side])
        mass[cell, side] -= taken
        free[cell, side] -= taken
    return mass[cell, 0] + mass[cell, 1]


@kernel
def _request(mass: np.ndarray, nearby: np.ndarray) -> None:
    """Send off as much mass as there is room nearby; replace that room by the fraction asked."""
    for cell in range(len(mass)):
        for side in range(2):
            sent = min(mass[cell, side], nearby[cell, side])
            nearby[cell, side] = sent / nearby[cell, side] if sent > 0 else 0.0
            mass[cell, side] -= sent


@kernel
def _receive(fractions: np.ndarray, free: np.ndarray, mass: np.ndarray) -> float:
    """Take in what was sent; return the mass that is still left."""
    rest = 0.0
    for cell in range(len(mass)):
        for side in range(2):
            mass[cell, side] += fractions[cell, side] * free[cell, side]
        rest += _absorb(mass, free, cell)
    return rest


@kernel
def _change(
    u: np.ndarray,
    dofs: np.ndarray,
    masses: np.ndarray,
    least: float,
    most: float,
    cells: _Cells,
    change: np.ndarray,
) -> None:
    """Add each cell's change, from ``u`` cut to a range.

    A cell clips, and fills the same fraction of the room at every node. Mass that found no room
    lifts it as a whole.
    """
    room, free = cells.room, cells.free
    for cell in range(len(dofs)):
        up = 1 - free[cell, 0] / room[cell, 0] if free[cell, 0] < room[cell, 0] else 0.0
        down = 1 - free[cell, 1] / room[cell, 1] if free[cell, 1] < room[cell, 1] else 0.0
        lift = cells.mass[cell, 0] - cells.mass[cell, 1]
        if lift != 0:
            total = 0.0
            for k in range(dofs.shape[1]):
                total += max(masses[dofs[cell, k]], 0.0)
            lift /= total
        elif up == 0 and down == 0 and not cells.is_clipped[cell]:
            continue
        for k in range(dofs.shape[1]):
            dof, (low, high) = dofs[cell, k], _limits(cells, cell, k)
            inside = min(max(u[dof], low), high)
            placed = up * (high - inside) - down * (inside - low) + lift
            change[dof] += inside - min(max(u[dof], least), most) + (masses[dof] > 0) * placed
