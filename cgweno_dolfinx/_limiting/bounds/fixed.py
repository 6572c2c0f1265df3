"""The bounds that the user gives the scheme."""

import math

from cgweno_dolfinx._limiting.base import Context, Limiter, Step
from cgweno_dolfinx._operators.setup import Setup
from cgweno_dolfinx._pointwise.graph import Depends
from cgweno_dolfinx._pointwise.sites import Tabulator
from cgweno_dolfinx._runtime.parallel import Ranges, column_ranges


class FixedBounds(Limiter):
    """Limits each component by itself, conserving its mass; and refuses data outside the bounds."""

    acts_on_given_basis = bounds_values = True

    @staticmethod
    def applies(setup: Setup) -> bool:
        return setup.parameters.scheme.bounds is not None

    def __init__(self, context: Context) -> None:
        state, terms = context.setup.state, context.setup.terms
        self._state, self._terms, self._comm = state, terms, state.grid.comm
        self._redistributions = context.redistributions
        self._bounds = [each.bounds for each in self._redistributions]
        given = [
            (s, terms.translate(s.outside)) for s in terms.inlets if s.outside is not state.initial
        ]
        self._inflow = [
            (side.condition.kind, Tabulator(state.grid.facet_sites(side.facets), nodes))
            for side, nodes in given
            if not any(node.depends & Depends.STATE for node in nodes)
        ]
        varies = Depends.STAGE | Depends.DATA
        self._is_fixed = not any(node.depends & varies for _, nodes in given for node in nodes)

    def finish(self, step: Step) -> None:
        for redistribution, ends in zip(self._redistributions, self._ranges(), strict=True):
            redistribution.to_fixed_bounds(*ends)

    def check(self, ranges: Ranges) -> None:
        self._check("u", ranges if self._state.basis.is_same else self._ranges())

    def _ranges(self) -> Ranges:
        return column_ranges(self._comm, self._state.solution.owned)

    def _check(self, what: str, ranges: Ranges) -> None:
        """Raise if a range leaves its bounds by more than round-off."""
        for k, ((least, most), (low, high)) in enumerate(zip(ranges, self._bounds, strict=True)):
            if low <= least and most <= high:
                continue
            sizes = (abs(value) for value in (least, most, low, high) if abs(value) < math.inf)
            slack = 1e-12 * max(sizes, default=0.0)
            if least < low - slack or most > high + slack:
                part = f"component {k} of " * (len(ranges) > 1)
                raise ValueError(
                    f"{part}{what} ranges from {least:.12g} to {most:.12g}, outside the bounds "
                    f"[{low:g}, {high:g}]; widen the bounds or clip the data"
                )

    def check_inflow(self, t: float) -> None:
        """Check the inflow at the boundary's quadrature points."""
        for kind, tabulator in self._inflow:
            self._terms.set_time(t)
            values = tabulator.values().reshape(-1, len(self._bounds))
            what = "inflow" if kind == "inflow" else "dirichlet value"
            self._check(f"the {what} at t = {t:.6g}", column_ranges(self._comm, values))
        if self._is_fixed:
            self._inflow = []
