"""A user's function in place of the WENO sensor."""

from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx import fem

from cgweno_dolfinx._runtime.parallel import collective
from cgweno_dolfinx._sensor.settings import Settings
from cgweno_dolfinx._space.discretization import Discretization


class CustomSensor:
    """Calls ``function(u)``, and checks what it returns."""

    def __init__(
        self, grid: Discretization, function: Callable[[Any], Any], u: fem.Function
    ) -> None:
        self._grid, self._function, self._u = grid, function, u

    def __call__(self, settings: Settings, gamma: np.ndarray) -> None:
        """Fill ``gamma``, which has an entry for each owned cell."""
        owned, with_ghosts = self._grid.count, len(self._grid.space.dofmap.list)
        with collective(self._grid.comm):
            values = np.asarray(self._function(self._u), dtype=float)
            if values.shape not in ((owned,), (with_ghosts,)):
                raise ValueError(
                    f"the sensor returned shape {values.shape}; it must return one value for "
                    f"each of this rank's {owned} cells"
                )
            gamma[:] = values[:owned]
            bad = gamma[~((gamma >= 0) & (gamma <= 1))]
            if len(bad):
                raise ValueError(f"the sensor returned gamma = {bad[0]}; it must lie in [0, 1]")
