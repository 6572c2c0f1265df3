"""The mass, and what crosses the named parts of the boundary, as the scheme itself counts them."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from cgweno_dolfinx._equations.boundary import tagged_facets
from cgweno_dolfinx._equations.metric import Metric
from cgweno_dolfinx._equations.weak_form import Part, of_crossing
from cgweno_dolfinx._limiting.dirichlet import BoundaryMass
from cgweno_dolfinx._operators.backend import Backend
from cgweno_dolfinx._operators.setup import Setup
from cgweno_dolfinx._runtime.parallel import sums
from cgweno_dolfinx._schemes.scheme import UNSTABILIZED


class _Boundary(NamedTuple):
    """A tag's facets, as a mask (cells, facets of a cell); what integrates over them, into dofs."""

    mask: np.ndarray
    backend: Backend
    dofs: np.ndarray


class BoundaryFluxBalance:
    """Adds up the inward fluxes of the stages with their weights, into the clock's ``crossed``.

    It only reads the solution.
    """

    def __init__(self, setup: Setup) -> None:
        self._setup, self._state = setup, setup.state
        self._watched: dict[str, _Boundary] = {}
        self._means: dict[str, np.ndarray] = {}
        setup.state.grid.changes.subscribe(self._forget_masses, to=setup.terms.measures)
        self.begin()

    def _forget_masses(self) -> None:
        self._masses: np.ndarray | None = None

    def watch(self, tags: Iterable[Any]) -> None:
        """Count from now on at these tags too, or go on where a restored clock has counted."""
        setup, grid = self._setup, self._state.grid
        for tag in tags:
            if str(tag) not in self._watched:
                facets = grid.boundary[tagged_facets(setup.terms.law.facet_tags, tag, grid)]
                mask = np.zeros_like(grid.neighbors.present)
                mask[tuple(facets.T)] = True
                form = of_crossing(setup.traits, setup.model.form, mask)
                backend = setup.create_backend(form, Metric(grid))
                self._watched[str(tag)] = _Boundary(
                    mask, backend, np.unique(grid.dofs[facets[:, 0]])
                )
                self._work = grid.vector(self._state.width)
            self._state.clock.crossed.setdefault(str(tag), [0.0] * self._state.width)
        self.begin()

    def begin(self) -> None:
        """Start a step, or take one again."""
        self._pending = np.zeros((len(self._watched), self._state.width))

    def add_stage(self, weight: float) -> None:
        """Count the fluxes of the stage that the operator has just seen, for so long a time."""
        if self._watched and weight:
            self._pending += weight * self._own_fluxes()

    def add_mass(self, mass: BoundaryMass) -> None:
        """Count what a limiter has let in."""
        for row, boundary in zip(self._pending, self._watched.values(), strict=True):
            row += mass.amounts[boundary.mask[tuple(mass.facets.T)]].sum(axis=0)

    def commit(self, dt: float) -> None:
        """Accept the step. A total that has missed it, as none watches its tag, is dropped."""
        clock, nothing = self._state.clock, np.zeros(self._state.width)
        if self._watched or clock.crossed:
            entered = self._by_tag(self._pending)
            self._means = {tag: amounts / dt for tag, amounts in entered.items()}
            clock.crossed = {
                tag: (clock.crossed.get(tag, nothing) + amounts).tolist()
                for tag, amounts in entered.items()
            }

    def masses(self) -> np.ndarray:
        """The integral of c u for each component of the state."""
        if self._masses is None:
            self._masses = self._setup.terms.nodal_masses()
        own = (self._masses * self._state.values.owned).T
        return np.array(sums(self._state.grid.comm, *(column.sum() for column in own)))

    def fluxes(self) -> dict[str, np.ndarray]:
        """The inward flux of each component at each tag: the mean of the last step, if known.

        That of the state alone would magnify what a limiter has done at a fixed value.
        """
        if self._means.keys() == self._watched.keys() and self._state.clock.steps:
            return self._means
        self._setup.model.prepare(self._state.clock.t, Part.ALL)
        return self._by_tag(self._own_fluxes())

    def _by_tag(self, own: np.ndarray) -> dict[str, np.ndarray]:
        totals = np.reshape(sums(self._state.grid.comm, *own.ravel()), own.shape)
        return dict(zip(self._watched, totals, strict=True))

    def _own_fluxes(self) -> np.ndarray:
        result = np.zeros_like(self._pending)
        for row, (_, backend, dofs) in zip(result, self._watched.values(), strict=True):
            backend.add_to(self._work, Part.ALL, UNSTABILIZED)
            row[:] = self._work.array[dofs].sum(axis=0)
            self._work.array[dofs] = 0.0
        return result
