"""The wave speed of each cell, from which its viscosity nu = lambda h / 2p follows."""

import numpy as np

from cgweno_dolfinx._equations.metric import Metric
from cgweno_dolfinx._equations.traits import Traits
from cgweno_dolfinx._pointwise.enclosure import Enclosure
from cgweno_dolfinx._pointwise.graph import Depends
from cgweno_dolfinx._pointwise.translate import UntranslatableError
from cgweno_dolfinx._simd.jit import kernel
from cgweno_dolfinx._space.state import State


class WaveSpeed:
    """An upper bound on the wave speed over each owned cell's range of values.

    Attributes:
        lengths: h / 2p for each cell, in the metric that the speed is measured in.
        varies: Whether the bound can change within a step.
        peaks: Each cell's greatest speed since the caller last cleared this.
    """

    def __init__(self, state: State, traits: Traits, metric: Metric) -> None:
        grid = state.grid
        try:
            speed = metric.speed(traits)
        except UntranslatableError as error:
            raise ValueError(
                f"the wave speed cannot be bounded, because {error}; "
                "give ConservationLaw(..., wave_speed=...)"
            ) from error
        self.enclosure = Enclosure(speed, grid.cell_sites(metric.points), traits.terms.time)
        self.lengths = metric.sizes / (2 * grid.degree)
        self.varies = bool(speed.depends & (Depends.STATE | Depends.STAGE))
        self._dofs, self._state = grid.dofs.astype(np.uint32), state.values
        self.peaks = np.zeros(grid.count)
        self._ranges = np.empty((grid.count, 2))

    def ranges(self) -> np.ndarray:
        """The least and greatest nodal value of the present state: (cells, 2)."""
        _extremes(self._state.array, self._dofs, self._ranges)
        return self._ranges

    def viscosity(self, t: float, whole: tuple[float, float]) -> np.ndarray:
        """nu for the present state, whose values lie in about the range ``whole``."""
        ranges = self.ranges() if self.enclosure.depends & Depends.STATE else None
        speeds = self.enclosure((t, t), ranges, whole)[1]
        np.maximum(self.peaks, speeds, out=self.peaks)
        return speeds * self.lengths


@kernel
def _extremes(u: np.ndarray, dofs: np.ndarray, ranges: np.ndarray) -> None:
    for cell in range(len(dofs)):
        low = high = u[dofs[cell, 0], 0]
        for k in range(1, dofs.shape[1]):
            value = u[dofs[cell, k], 0]
            low, high = min(low, value), max(high, value)
        ranges[cell, 0], ranges[cell, 1] = low, high
