"""Where diffusion holds a Dirichlet value, what exceeds the bounds goes back through the wall.

That value is often a bound itself, and is met only weakly. Were the excess passed inwards after
each step, the limiter would add to the wall's flux.
"""

import numpy as np

from cgweno_dolfinx._equations.weak_form import Part
from cgweno_dolfinx._limiting.base import BoundaryMass, Context, Limiter, Step
from cgweno_dolfinx._operators.setup import Setup


class DirichletClipping(Limiter):
    """Clips the values at the nodes of those walls to the fixed bounds."""

    @staticmethod
    def applies(setup: Setup) -> bool:
        has_walls = bool(setup.terms.diffusivities and setup.terms.sides_with("dirichlet"))
        return has_walls and bool(setup.parameters.scheme.bounds) and not setup.traits.is_coupled

    def __init__(self, context: Context) -> None:
        state, terms = context.setup.state, context.setup.terms
        self._values, self._measures = state.values.array, terms.measures
        self._bounds = np.transpose(context.setup.parameters.bounds(state.width))
        self._facets = np.vstack([side.facets for side in terms.sides_with("dirichlet")])
        self._facet_dofs, counts = state.grid.facet_dofs(self._facets), state.grid.vector()
        np.add.at(counts.array, self._facet_dofs, 1.0)
        counts.add_to_owners()
        counts.update_ghosts()
        self._dofs, self._counts = np.flatnonzero(counts.array), counts.array[self._facet_dofs]
        state.grid.changes.subscribe(self._find_masses, to=terms.measures)

    def _find_masses(self) -> None:
        """The facets at a node share its mass equally."""
        masses = np.hstack([measure.integrals().array for measure in self._measures])
        self._masses = masses[self._facet_dofs] / self._counts

    def finish(self, step: Step) -> BoundaryMass | None:
        if Part.DIFFUSION not in step.parts:
            return None
        values, before = self._values, self._values[self._facet_dofs]
        values[self._dofs] = np.clip(values[self._dofs], *self._bounds)
        amounts = self._masses * (values[self._facet_dofs] - before)
        return BoundaryMass(self._facets, amounts.sum(axis=1))
