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
_MARGIN = 1.1  # for a step's error. Much more would let an undershoot outgrow the reaction itself
_ENDS = np.array([-1.0, 1.0])  # between a range and the greatest -u and u


class Reach:
    """Changes the extremes of ``LocalBounds``, (components, cells, 3), found without the source.

    Attributes:
        followed: For the caller to set, if the step has a source: those found with it.
        arrived: For the caller to set: the extremes of the values after the step.
    """

    def __init__(self, setup: Setup, forcing: Forcing, reactions: Reactions) -> None:
        grid, terms, metric = setup.state.grid, setup.terms, Metric(setup.state.grid)
        self._comm, self._reactions, metric.points = grid.comm, reactions, terms.points()
        self._forcing, self._squares = forcing, metric.widths() ** 2
        self._diffusivities = [
            forcing.diffusivity(metric, [k]) for k in range(len(terms.diffusivities))
        ]
        self.followed, self.arrived = np.zeros((2, terms.width, grid.count, 3))

    def __call__(
        self, t: float, dt: float, whole: Ranges, has_source: bool, extremes: np.ndarray
    ) -> None:
        """Let in what has arrived by diffusion, or by a source that is too fast to be followed.

        Neither makes a new global extreme, but for what the source can add to the old one.
        """
        times, caps = (t, t + dt), self._greatest(extremes)
        ranges, extremes = self.arrived[..., :2] * _ENDS, extremes[..., :2]
        if has_source:
            caps += self._gains(t, dt, caps)
        arrived = np.minimum(self.arrived[..., :2], caps[:, None])
        if has_source:
            is_fast = self._reactions.radii[:, None] * dt > _FAST
            extremes[:] = np.where(is_fast, arrived, self.followed[..., :2])
        for old, new, bound in zip(extremes, arrived, self._diffusivities, strict=False):
            is_far = bound(times, ranges, whole)[1] * dt > _FAR * self._squares
            np.maximum(old, new, out=old, where=is_far[:, None])

    def _gains(self, t: float, dt: float, caps: np.ndarray) -> np.ndarray:
        """Gronwall's bound on what the source adds to the greatest -u and u in a step."""
        hulls, ends = np.maximum(caps, self._greatest(self.arrived)), []
        for k, own in enumerate(caps):
            ranges = np.repeat(hulls[:, None] * _ENDS, len(self._squares), axis=1)
            ranges[k] = own * _ENDS
            ends.append(self._forcing.supply_at_ends(k, (t, t + dt), ranges).T * _ENDS)
        outward = self._greatest(np.array(ends))
        (rate,) = maxima(self._comm, self._reactions.radii.max(initial=0))
        folds = min(max(rate * dt, 1e-9), 1e3)
        time = dt * np.expm1(folds) / folds
        return np.where(outward > 0, _MARGIN * outward * time, 0.0)

    def _greatest(self, values: np.ndarray) -> np.ndarray:
        """Of two columns of (components, cells, columns), over all cells."""
        own = [column.max(initial=-np.inf) for rows in values for column in rows.T[:2]]
        return np.reshape(maxima(self._comm, *own), (-1, 2))
