"""The least and the greatest value of each cell, and what may widen those."""

from typing import NamedTuple, Protocol

import numpy as np

from cgweno_dolfinx._limiting.base import Step


class Extremes(NamedTuple):
    """Two arrays of shape (components, cells)."""

    low: np.ndarray
    high: np.ndarray

    @classmethod
    def empty(cls, components: int, cells: int) -> "Extremes":
        """Those of no values."""
        return cls(np.full((components, cells), np.inf), np.full((components, cells), -np.inf))

    def clear(self) -> None:
        """Make them empty again."""
        self.low.fill(np.inf)
        self.high.fill(-np.inf)

    def include(self, other: "Extremes", where: np.ndarray | bool = True) -> None:
        """Widen them to hold others."""
        np.minimum(self.low, other.low, out=self.low, where=where)
        np.maximum(self.high, other.high, out=self.high, where=where)

    def ranges(self, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """As an ``Enclosure`` takes them: (components, cells, 2)."""
        return np.stack([self.low[:, cells], self.high[:, cells]], axis=-1)


class BoundsSource(Protocol):
    """One way in which values come to a cell in a step."""

    def widen(self, step: Step, carried: Extremes, extremes: Extremes) -> None:
        """Widen ``extremes`` by them. ``carried`` is what ``Characteristics.carry`` has found."""
