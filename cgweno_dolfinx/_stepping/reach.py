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
        self._may_exceed = terms.source is not None or bool(terms.sides_with("boundary_flux"))
        self.arrived = np.zeros((terms.width, grid.count, 3))

    def forget_fast_cells(self, dt: float, extremes: np.ndarray) -> None:
        """Put what has arrived where the source is too fast for the values to be followed."""
        is_fast = self._reactions.radii * dt > _FAST
        extremes[:, is_fast, :2] = self.arrived[:, is_fast, :2]

    def widen(self, t: float, dt: float, whole: Ranges, extremes: np.ndarray) -> None:
        """Let in what diffusion has brought. By itself it makes no new global extremes."""
        ranges = self.arrived[..., :2] * [-1, 1]
        for own, arrived, bound in zip(extremes, self.arrived, self._diffusivities, strict=False):
            is_far = bound((t, t + dt), ranges, whole)[1] * dt > _FAR * self._squares
            for old, new in zip(own.T[:2], arrived.T[:2], strict=True):
                if not self._may_exceed:
                    new = np.minimum(new, maxima(self._comm, old.max(initial=-np.inf)))
                np.maximum(old, new, out=old, where=is_far)
