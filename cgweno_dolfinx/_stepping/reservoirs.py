"""Where diffusion holds a Dirichlet value, what exceeds the bounds goes back through the wall.

That value is often a bound itself, and is met only weakly. Were the excess passed inwards after
each step, the limiter would be a pump that adds to the wall's flux.
"""

import numpy as np

from cgweno_dolfinx._operators.setup import Setup


class Reservoirs:
    """Clips the state's values at the nodes of those walls.

    Attributes:
        dofs: The owned ones among these nodes.
    """

    def __init__(self, setup: Setup) -> None:
        state, terms = setup.state, setup.terms
        self._grid, self._values = state.grid, state.values
        self._bounds = np.transpose(setup.parameters.bounds(state.width))
        self._is_held = np.zeros_like(self._grid.neighbors.present)
        applies = setup.parameters.scheme.bounds and terms.diffusivities
        sides = terms.sides_with("dirichlet") if applies and not setup.traits.is_coupled else []
        for side in sides:
            self._is_held[tuple(side.facets.T)] = True
        self._is_idle, counts = not sides, self._count(self._is_held)
        self.dofs = np.flatnonzero(counts)
        self._counts = counts[self.dofs]

    def shares(self, chosen: np.ndarray) -> np.ndarray:
        """How much of each of ``dofs`` belongs to some facets: (cells, facets of a cell)."""
        return self._count(chosen & self._is_held)[self.dofs] / self._counts

    def _count(self, chosen: np.ndarray) -> np.ndarray:
        counts = self._grid.vector()
        np.add.at(counts.array, self._grid.facet_dofs(np.argwhere(chosen)), 1.0)
        counts.add_to_owners()
        return counts.owned[:, 0]

    def __call__(self) -> np.ndarray | None:
        """Return the change at ``dofs``, if the law has such walls."""
        if self._is_idle:
            return None
        before = self._values.owned[self.dofs]
        self._values.owned[self.dofs] = after = np.clip(before, *self._bounds)
        self._values.update_ghosts()
        return after - before
