"""True bounds on an expression, cell by cell, over ranges of the solution and of the time."""

import math
from typing import Any

import numpy as np

from cgweno_dolfinx._pointwise import graph
from cgweno_dolfinx._pointwise.graph import Depends, Node
from cgweno_dolfinx._pointwise.intervals import enclose
from cgweno_dolfinx._pointwise.program import Program, tables_of
from cgweno_dolfinx._pointwise.sites import Sites, Tabulator
from cgweno_dolfinx._pointwise.translate import STATE, constant_value
from cgweno_dolfinx._simd.jit import Pinned, kernel, step
from cgweno_dolfinx._simd.lanes import LANES
from cgweno_dolfinx._simd.tape import Tape, run

# Interval arithmetic overestimates in proportion to the width of its intervals, so a cell's range
# is cut at a lattice with this many steps over the range of the whole solution.
_PIECES = 64


def _ends(name: Any, depends: Depends) -> tuple[Node, Node]:
    return graph.variable((name, "low"), depends), graph.variable((name, "high"), depends)


class Enclosure:
    """Lower and upper bounds on a graph for each of some sites.

    Dependence on x enters through the extreme values at the sites' points.
    """

    def __init__(self, root: Node, sites: Sites, time: Node) -> None:
        self.depends = root.depends
        self._times = _ends("t", Depends.STAGE)
        tables = tables_of([root])
        known = {STATE: _ends("u", Depends.STATE)}
        known |= {table: _ends(k, Depends.SPACE) for k, table in enumerate(tables)}
        given = [end for ends in known.values() for end in ends]
        self._program = Program(enclose(root, known | {time: self._times}), given)
        self._tabulator = Tabulator(sites, tables)
        self._tables = np.empty((len(sites.cells), 2 * len(tables)))
        self._no_ranges = np.zeros((len(sites.cells), 2))
        self._bounds = np.empty((2, len(sites.cells)))
        self._site_of_lane = np.empty(LANES, dtype=np.int64)
        uses = sum(node.operands.count(STATE) for node in graph.ordered([root]))
        self._is_tight = (
            uses <= 1 and graph.polynomial_degree(root, Depends.STATE, lambda _: 1) <= 2
        )
        self._bound = Pinned(
            _bound,
            self._program.tape,
            self._no_ranges,
            self._tables,
            0.0,
            0.0,
            self._site_of_lane,
            self._bounds,
        )
        self.refresh()

    def refresh(self) -> None:
        """Read the user's Functions and Constants again."""
        if self._tables.size:
            for part, values in self._tabulator:
                self._tables[part, 0::2] = values.min(axis=1)
                self._tables[part, 1::2] = values.max(axis=1)

    def __call__(
        self,
        times: tuple[float, float],
        ranges: np.ndarray | None = None,
        whole: tuple[float, float] = (0.0, 0.0),
    ) -> np.ndarray:
        """The bounds, (2, sites). The next call overwrites them.

        Args:
            times: The first and last time.
            ranges: The least and greatest u at each site, (sites, 2), if the graph depends on u.
            whole: The least and greatest u anywhere.
        """
        ends = dict(zip(self._times, times, strict=True))
        tape = self._program.current(lambda n: ends[n] if n in ends else constant_value(n))
        spacing = 0.0 if self._is_tight else (whole[1] - whole[0]) / _PIECES
        if ranges is None or not self.depends & Depends.STATE:
            ranges = self._no_ranges
        self._bound(tape, ranges, self._tables, whole[0], spacing, self._site_of_lane, self._bounds)
        return self._bounds


@kernel
def _bound(
    tape: Tape,
    ranges: np.ndarray,
    tables: np.ndarray,
    origin: float,
    spacing: float,
    site_of_lane: np.ndarray,
    bounds: np.ndarray,
) -> None:
    """Fill the lanes with pieces of the sites' ranges, and take the hull of each site's results."""
    lane = 0
    for site in range(len(ranges)):
        bounds[0, site], bounds[1, site] = math.inf, -math.inf
        low, high = ranges[site, 0], ranges[site, 1]
        first, pieces = 0.0, 1
        if 0 < high - low < 4 * _PIECES * spacing:
            first = np.floor((low - origin) / spacing)
            pieces += int(np.floor((high - origin) / spacing) - first)
        for piece in range(pieces):
            cut = origin + (first + piece + 1) * spacing if piece + 1 < pieces else high
            tape.registers[0, lane], tape.registers[1, lane] = low, cut
            low = cut
            for k in range(tables.shape[1]):
                tape.registers[2 + k, lane] = tables[site, k]
            site_of_lane[lane] = site
            lane += 1
            if lane == LANES or (site + 1 == len(ranges) and piece + 1 == pieces):
                _widen(tape, site_of_lane, lane, bounds)
                lane = 0


@step
def _widen(tape: Tape, site_of_lane: np.ndarray, filled: int, bounds: np.ndarray) -> None:
    run(tape)
    for lane in range(filled):
        site = site_of_lane[lane]
        low, high = tape.registers[tape.outputs[0], lane], tape.registers[tape.outputs[1], lane]
        bounds[0, site] = min(bounds[0, site], low) if low == low else -math.inf
        bounds[1, site] = max(bounds[1, site], high) if high == high else math.inf
