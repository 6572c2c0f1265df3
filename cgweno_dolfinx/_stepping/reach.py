"""Where an implicit step brings values from further than local bounds can follow.

There, what has arrived counts among the extremes. Elsewhere the bounds stay as tight as ever, so a
front where little diffuses, or of a species that does not, still has no ripples.
"""

import numpy as np

from cgweno_dolfinx._equations.metric import Metric
from cgweno_dolfinx._operators.setup import Setup
from cgweno_dolfinx._runtime.parallel import Ranges, maxima
from cgweno_dolfinx._stepping.forcing import Forcing
from cgweno_dolfinx._stepping.reactions import Reactions

_FAR = 0.1  # D dt over the square of a cell's width: about the most that an explicit step has
_FAST = 0.5  # e-foldings of a reaction: about the most that explicit stages follow


class Reach:
    """Changes the extremes of ``LocalBounds``, (components, cells, 3).

    Attributes:
        arrived: For the caller to set: the extremes of the values after the step.
    """

    def __init__(self, setup: Setup, forcing: Forcing, reactions: Reactions) -> None:
        grid, terms, metric = setup.state.grid, setup.terms, Metric(setup.state.grid)
        self._comm, self._reactions, metric.points = grid.comm, reactions, terms.points()
        self._ranges, self._squares = setup.operator.wave_speed.ranges, metric.widths() ** 2
        self._diffusivities = [
            forcing.diffusivity(metric, [k]) for k in range(len(terms.diffusivities))
        ]
        self._forcing = forcing
        self.arrived = np.zeros((terms.width, grid.count, 3))

    def forget_fast_cells(self, dt: float, extremes: np.ndarray) -> None:
        """Put what has arrived where the source is too fast for the values to be followed."""
        is_fast = self._reactions.radii * dt > _FAST
        extremes[:, is_fast, :2] = self.arrived[:, is_fast, :2]

    def widen(self, t: float, dt: float, whole: Ranges, extremes: np.ndarray) -> None:
        """Let in what diffusion has brought. By itself it makes no new global extremes."""
        ranges, times = self.arrived[..., :2] * [-1, 1], (t, t + dt)
        caps = self._caps(times, whole, extremes) if self._diffusivities else ()
        for k, bound in enumerate(self._diffusivities):
            is_far = bound(times, ranges, whole)[1] * dt > _FAR * self._squares
            for old, new, cap in zip(extremes[k].T, self.arrived[k].T, caps[k], strict=False):
                np.maximum(old, np.minimum(new, cap), out=old, where=is_far)

    def _caps(self, times: tuple[float, float], whole: Ranges, extremes: np.ndarray) -> np.ndarray:
        """The greatest -u and u anywhere, (components, 2); infinite if a source may pass them."""
        caps = self._greatest(extremes)
        if self._forcing.supplies:
            caps = np.maximum(caps, np.multiply(whole, [-1, 1]))
            everywhere = np.repeat(caps[:, None] * [-1, 1], extremes.shape[1], axis=1)
            ends = [self._forcing.supply_at_ends(k, times, everywhere) for k in range(len(caps))]
            caps[self._greatest(np.transpose(ends, (0, 2, 1)) * [-1, 1]) > 0] = np.inf
        return caps

    def _greatest(self, values: np.ndarray) -> np.ndarray:
        """Of two columns of (components, cells, columns), over all cells."""
        own = [column.max(initial=-np.inf) for rows in values for column in rows.T[:2]]
        return np.reshape(maxima(self._comm, *own), (-1, 2))
