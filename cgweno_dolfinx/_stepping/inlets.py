"""Notices boundary data that have no way into the domain."""

import warnings
from typing import Any

import numpy as np
import ufl

from cgweno_dolfinx._equations.nitsche import conductances
from cgweno_dolfinx._equations.terms import Side
from cgweno_dolfinx._equations.traits import Traits
from cgweno_dolfinx._pointwise.graph import Depends
from cgweno_dolfinx._runtime.parallel import Ranges, maxima

_GRAZING = 1e-9  # of the greatest speed: so slow an inflow is round-off on a tangential boundary


class InletCheck:
    """Refuses idle Dirichlet data, and warns of an idle inflow that may have been meant as such.

    What changes with time may act later, and is let pass.
    """

    def __init__(self, traits: Traits) -> None:
        self._traits, self._terms = traits, traits.terms
        kinds = ["dirichlet"] + ["inflow"] * bool(self._terms.diffusivities)
        self._sides = [s for s in self._terms.sides_with(*kinds) if s.condition.datum is not None]
        is_known = not traits.flux_varies_in_time and self._terms.can_translate(traits.jacobian)
        if traits.is_coupled or not is_known:
            self._sides = []

    def check(self, t: float, global_ranges: Ranges, is_stepping: bool) -> None:
        """Judge once; but wait until the first step for a velocity that is not yet set."""
        if not self._sides:
            return
        terms, velocities = self._terms, self._traits.velocities
        speeds = [ufl.sqrt(ufl.dot(v, v)) for v in velocities]
        fastest, depends = self._greatest(speeds, None, t, global_ranges)
        is_unset = fastest == 0 and bool(depends & Depends.DATA)
        if is_unset and not is_stepping:
            return
        inward = [-ufl.dot(v, ufl.FacetNormal(terms.grid.mesh)) for v in velocities]
        idle = []
        for side in self._sides:
            speed, depends = self._greatest(inward, side, t, global_ranges)
            # A wave that stands still may yet set in, once u has changed.
            if speed > _GRAZING * fastest or (depends & Depends.STATE and speed >= 0):
                continue
            if side.condition.kind == "dirichlet" and terms.diffusivities:
                hold, depends = self._greatest(conductances(terms, side), side, t, global_ranges)
                if hold > 0 or depends & (Depends.STATE | Depends.STAGE):
                    continue
            idle.append(side.condition)
        for condition in idle:
            if condition.kind == "dirichlet" and not is_unset:
                raise ValueError(
                    f"{condition} is given where there is neither inflow nor diffusion, so it "
                    "cannot be imposed; leave it out, give a diffusivity, or give it as inflow, "
                    "which acts whenever the flow enters"
                )
        self._sides = []
        for condition in idle:
            if condition.kind == "inflow":
                warnings.warn(
                    f"{condition} does nothing at t = {t:.6g}: no flow enters there, and diffusion "
                    "does not feel it. To fix the value of u on that boundary, use dirichlet",
                    stacklevel=2,
                )

    def _greatest(
        self, values: list[Any], side: Side | None, t: float, global_ranges: Ranges
    ) -> tuple[float, Depends]:
        """A bound on some scalars, on a side or in the cells; and what they depend on."""
        terms, most, depends = self._terms, -np.inf, Depends.NOTHING
        count = terms.grid.count if side is None else len(side.facets)
        ranges = np.repeat(np.array(global_ranges)[:, None], count, axis=1)
        for node in dict.fromkeys(terms.graphs("the law", value)[0] for value in values):
            if side is None:
                bound = self._traits.bound(node, terms.points())
            else:
                bound = self._traits.bound_on(node, side.facets)
            most = max(most, bound((t, t), ranges, global_ranges)[1].max(initial=-np.inf))
            depends |= node.depends
        return maxima(terms.grid.comm, most)[0], depends
