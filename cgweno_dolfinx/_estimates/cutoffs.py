"""Sinks that stop where their species runs out: of order zero or one half, or Monod's."""

import math
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from cgweno_dolfinx._estimates.term_bounds import TermBounds
from cgweno_dolfinx._estimates.tuning import SOURCES
from cgweno_dolfinx._pointwise import graph
from cgweno_dolfinx._pointwise.translate import constant_value
from cgweno_dolfinx._runtime.parallel import Ranges, maxima

_ROUND_OFF = 1e-3  # of a sink: a root leaves so much of it at a level that is rounded


class Cutoff(NamedTuple):
    """A level that a component cannot pass, and the width before it in which its sink may fade.

    That is negative for a source that stops at a greatest value.

    Attributes:
        is_abrupt: Whether the sink is far from linear even within that width.
        is_reached: Whether some value is near the level.
    """

    level: float
    width: float
    is_abrupt: bool
    is_reached: bool


class CutoffFinder:
    """Finds the levels that no source and no boundary takes a component past. It is collective.

    The exact solution then stays on one side, so what the source does beyond is free to choose.
    """

    def __init__(self, comm: MPI.Comm, bounds: TermBounds) -> None:
        self._comm, self._bounds = comm, bounds
        self._levels = {
            k: ([sign for sign, _ in levels], graph.evaluator([node for _, node in levels]))
            for k, levels in bounds.levels.items()
        }

    def __call__(
        self,
        t: float,
        cell_ranges: np.ndarray,
        global_ranges: Ranges,
        scales: np.ndarray,
        has_mass_action: bool,
    ) -> dict[int, Cutoff]:
        """By component, for a state with these ranges; the nearest, if one has several.

        Under mass action any species may have one at zero, beyond which lie false equilibria.
        """
        candidates, cell_ranges = [], cell_ranges.copy()
        for k, scale in enumerate(scales):
            levels = [(1, 0.0)] * has_mass_action
            if k in self._levels:
                signs, evaluate = self._levels[k]
                levels += zip(signs, map(float, evaluate(constant_value)), strict=True)
            for sign, level in levels:
                gap = sign * (global_ranges[k][sign < 0] - level) / (scale or 1.0)
                if -SOURCES.undershoot < gap < math.inf:
                    candidates.append((gap, k, sign, level))
                    cell_ranges[k] = sign * np.maximum(sign * cell_ranges[k], sign * level)
        result = {}
        for gap, k, sign, level in sorted(candidates):
            if k in result:
                continue
            width = sign * SOURCES.resolution * scales[k]
            at, first, second = (
                self._supply(k, t, level + n * width, sign, cell_ranges) for n in range(3)
            )
            if first < 0 <= at + _ROUND_OFF * abs(first):
                self._bounds.horizon.value = scales[k] / -first  # for which given fluxes act
                if not self._is_drained(k, t, level, width, cell_ranges):
                    is_abrupt = second - first > SOURCES.abrupt * (first - at)
                    result[k] = Cutoff(level, width, is_abrupt, gap < SOURCES.undershoot)
        return dict(sorted(result.items()))

    def _supply(self, k: int, t: float, value: float, sign: int, cell_ranges: np.ndarray) -> float:
        """The least of the source times a sign."""
        pinned = cell_ranges.copy()
        pinned[k] = value
        least = (sign * self._bounds.supplies[k]((t, t), pinned)).min(initial=np.inf)
        return -maxima(self._comm, -least)[0]

    def _is_drained(
        self, k: int, t: float, level: float, width: float, cell_ranges: np.ndarray
    ) -> bool:
        """Whether the boundary brings a value beyond both the level and all that is there."""
        gap = 0.0
        for _, cells, component, outside, _ in self._bounds.inflow:
            if component == k:
                ranges = cell_ranges[:, cells]
                inside = ((ranges[k] - level) / width).min(axis=1, initial=0)
                gap = (inside - (outside((t, t), ranges) - level) / width).max(initial=gap)
        return maxima(self._comm, gap)[0] > 1
