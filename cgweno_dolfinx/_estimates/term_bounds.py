"""Bounds, over a stretch of time, on what the boundary, the source and the diffusion can do."""

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import ufl
from dolfinx import fem

from cgweno_dolfinx._equations.law import absolute
from cgweno_dolfinx._equations.metric import Metric
from cgweno_dolfinx._equations.nitsche import (
    INTERIOR_PENALTY,
    conductances,
    penalized,
    trace_constants,
)
from cgweno_dolfinx._equations.terms import Side
from cgweno_dolfinx._equations.traits import Traits
from cgweno_dolfinx._operators.stiffness import Stiffness
from cgweno_dolfinx._pointwise import graph
from cgweno_dolfinx._pointwise.branches import branch_points
from cgweno_dolfinx._pointwise.enclosure import Enclosure
from cgweno_dolfinx._pointwise.factors import regroup
from cgweno_dolfinx._pointwise.graph import Depends, Node
from cgweno_dolfinx._pointwise.nodal import Nodal
from cgweno_dolfinx._pointwise.translate import Translator, UntranslatableError, states

_INTERIOR_RADIUS = 2.4  # times a penalty and the trace constant; measured, and at most 4

Bound = Enclosure | Nodal
_B = TypeVar("_B", bound=Bound)


class Inflow(NamedTuple):
    """One component of the values that a side can bring, and the cell of each of its facets.

    Attributes:
        is_carried: Whether they enter only with the flow.
    """

    side: Side
    cells: np.ndarray
    component: int
    outside: Bound
    is_carried: bool


class TermBounds:
    """Bounds on a law's terms other than its flux, over the capacity. One that it lacks has none.

    Attributes:
        inflow: The outside states and what given fluxes bring, unless the components are coupled.
        states: If they are, each side's cells, and its components followed by their wave speed.
        supplies: The source of each component.
        reactions: The derivatives of the sources by the components, by (source, component).
        jumps: How far a component's source jumps within the ranges of u.
        is_carried_singly: Whether the components are only coupled by the source.
        levels: If so, by component: where a sink (1) or a source (-1) may stop, as graphs.
        frequency: That of ``Traits``.
        diffusivities: The size of the diffusivity in each of the stiffness's metrics.
        least_diffusivity: That of any component, if none is a matrix.
        horizon: A Constant, for the caller to set: the time for which given fluxes act.
        depends: What any of these depend on.
    """

    def __init__(self, traits: Traits, stiffness: Stiffness) -> None:
        terms, grid = traits.terms, traits.terms.grid
        self._terms, self._traits, self._stiffness = terms, traits, stiffness
        points = terms.points()
        self.depends = Depends.NOTHING
        self.inflow, self.states = [], []
        for side in terms.inlets:
            cells, parts = side.facets[:, 0], self._translate(side.outside)
            if traits.is_coupled:
                speed = self._translate(terms.at(terms.wave_speed, side.outside))
                self.states.append((cells, self._keep(terms.nodal(parts + speed, side.facets))))
            else:
                is_carried = side.condition.kind == "inflow" or not terms.diffusivities
                for k, part in enumerate(parts):
                    bound = self._keep(traits.bound_on(part, side.facets))
                    self.inflow.append(Inflow(side, cells, k, bound, is_carried))
        self._add_exchanges()
        self.supplies, self.reactions, self.jumps, self.levels = [], {}, {}, {}
        self.is_carried_singly = not traits.is_coupled and terms.positive is None
        if terms.source is not None:
            self._translate(terms.source)
            pairs = zip(terms.supplies(), traits.reactions(), strict=True)
            for k, (own, slopes) in enumerate(pairs):
                self.supplies.append(self._keep(traits.bound(own, points, by=k)))
                if not traits.is_coupled and (jumps := _jumps(own)).depends:
                    self.jumps[k] = self._keep(traits.bound(jumps, points))
                levels = [(sign, x) for sign in (1, -1) for x in branch_points(own, k, sign)]
                if self.is_carried_singly and levels:
                    self.levels[k] = levels
                for by, slope in enumerate(slopes):
                    if slope is not graph.number(0):
                        self.reactions[k, by] = self._keep(traits.bound(slope, points, own, by))
        self.frequency = None
        if traits.frequency is not None:
            (frequency,) = self._translate(traits.frequency)
            self.frequency = self._keep(traits.bound(frequency, grid.element.points))
        self.diffusivities = [
            self._keep(self.diffusivity(metric, range(terms.width))) for metric in stiffness.metrics
        ]
        self.least_diffusivity = None
        if terms.diffusivities and not terms.diffusivities[0].ufl_shape:
            each = [self._per_capacity(k)[0] for k in range(terms.width)]
            self.least_diffusivity = self._keep(traits.bound(_extreme("min", each), points))

    def _add_exchanges(self) -> None:
        """Bound how fast the boundary's diffusive flux follows u, and what a given one brings."""
        terms, traits, grid = self._terms, self._traits, self._terms.grid
        fixed, given = penalized(terms), terms.sides_with("boundary_flux")
        self._traces = trace_constants(grid, fixed + given)
        self._uptake, self.horizon = grid.cell_function("uptake"), fem.Constant(grid.mesh, 0.0)
        grid.changes.subscribe(self._find_uptakes, to=terms.measures)
        self._exchanges: list[tuple[np.ndarray, np.ndarray | float, Bound]] = []
        for side in fixed + given:
            cells = side.facets[:, 0]
            if side is terms.interior:  # the cells' ranges take in the states across
                rows = conductances(terms, side._replace(outside=terms.u))
                rows = [
                    _INTERIOR_RADIUS * INTERIOR_PENALTY * terms.from_inside(row) for row in rows
                ]
            elif side.supply is None:
                rows = conductances(terms, side)
            else:
                slopes = terms.split(ufl.diff(side.supply, terms.unknown))
                rows = [sum(map(absolute, terms.split(row))) for row in slopes]
            factors = trace_constants(grid, fixed)[cells] if side.supply is None else 1.0
            greatest = _extreme("max", [self._translate(absolute(row))[0] for row in rows])
            bound = self._keep(traits.bound_on(greatest, side.facets))
            self._exchanges.append((cells, factors, bound))
        for side in [] if traits.is_coupled else given:
            for k, value in enumerate(self._attainable(side)):
                nodal = self._keep(terms.nodal([value], side.facets))
                self.inflow.append(Inflow(side, side.facets[:, 0], k, nodal, False))

    def _attainable(self, side: Side) -> list[Node]:
        """How far a given flux can take each component at a node; never past its own zero."""
        terms = self._terms
        excess = side.supply + ufl.dot(terms.flux, ufl.FacetNormal(terms.grid.mesh))
        slopes = self._translate(ufl.diff(excess, terms.unknown))[:: terms.width + 1]
        (horizon,) = Translator(terms.u, self.horizon)(self.horizon)
        gain = horizon * terms.translate(self._uptake)[0]
        each = zip(states(terms.width), self._translate(excess), slopes, strict=True)
        return [u + gain * q / graph.apply("max", -slope * gain, 1.0) for u, q, slope in each]

    def _find_uptakes(self) -> None:
        """How fast a unit of flux through its facets changes the values of each cell."""
        self._capacities = np.min([measure.means for measure in self._terms.measures], axis=0)
        self._uptakes = self._traces * self._stiffness.unevenness / self._capacities
        self._terms.grid.set_cells(self._uptake, self._uptakes)

    def outside_speeds(self, cells: np.ndarray, bounds: np.ndarray) -> np.ndarray:
        """The greatest speed of one of ``states``, from its bounds."""
        return bounds[-1, 1] / self._capacities[cells]

    def exchange(self, times: tuple[float, float], ranges: np.ndarray | None) -> np.ndarray | float:
        """What the boundary adds to the spectral radius of each cell's diffusion."""
        if not self._exchanges:
            return 0.0
        grid, rates = self._terms.grid, np.zeros_like(self._uptakes)
        for cells, factors, bound in self._exchanges:
            most = bound(times, None if ranges is None else ranges[:, cells])[1]
            np.maximum.at(rates, cells, factors * most)
        if grid.is_dg:  # a penalty acts on the cell across too
            rates = grid.neighbors.greatest(rates[:, None])[:, 0]
        return rates * self._uptakes

    def supply_at_ends(
        self, k: int, times: tuple[float, float], ranges: np.ndarray | None
    ) -> np.ndarray:
        """The least source of a component at its least value, and the greatest at its greatest.

        Values that the source moves cannot pass one another, so those two bound all.
        """
        supply = self.supplies[k]
        if ranges is None or not supply.depends & Depends.STATE:
            return supply(times)
        result, pinned = np.empty((2, ranges.shape[1])), ranges.copy()
        for end in 0, 1:
            pinned[k] = ranges[k, :, end, None]
            result[end] = supply(times, pinned)[end]
        return result

    def diffusivity(self, metric: Metric, components: Iterable[int]) -> Bound:
        """The size of the greatest of some components' diffusivities, unless one is negative."""
        sizes = [metric.norm(self._per_capacity(k)) for k in components]
        least, size = _extreme("min", sizes), _extreme("max", sizes)
        if least is not size:
            size = graph.apply("select", graph.apply("lt", least, 0.0), least, size)
        return self._traits.bound(size, metric.points)

    @functools.cached_property
    def plain_diffusivities(self) -> list[Bound]:
        """The size of each component's, if the law has any. The first call is collective."""
        metric = Metric(self._terms.grid)
        metric.points = self._terms.points()
        return [self.diffusivity(metric, [k]) for k in range(len(self._terms.diffusivities))]

    def _per_capacity(self, k: int) -> list[Node]:
        return self._terms.per_capacity(self._translate(self._terms.diffusivities[k]), k)

    def crossing(self, inflow: Inflow) -> Bound:
        """A component's outward speed; -1 if it needs none to enter, or that has no bound."""
        terms, velocity = self._terms, self._traits.velocities[inflow.component]
        speed = ufl.dot(velocity, ufl.FacetNormal(terms.grid.mesh))
        (node,) = terms.translate(speed if inflow.is_carried and terms.can_translate(speed) else -1)
        return self._traits.bound_on(regroup(node), inflow.side.facets)

    def _keep(self, bound: _B) -> _B:
        self.depends |= bound.depends
        return bound

    def _translate(self, expression: Any) -> list[Node]:
        try:
            return self._terms.translate(expression)
        except UntranslatableError as error:
            raise ValueError(
                "the step size needs bounds on the boundary data, source and diffusivity, "
                f"but {error}"
            ) from error


def _extreme(operation: str, nodes: list[Node]) -> Node:
    return functools.reduce(functools.partial(graph.apply, operation), dict.fromkeys(nodes))


def _jumps(root: Node) -> Node:
    """Zero at any point. But over a range in which a condition on u may flip, its bound is not."""
    total = graph.number(0)
    for node in graph.ordered([root]):
        if node.operation == "select" and (condition := node.operands[0]).depends & Depends.STATE:
            yes, no = (graph.substitute([root], {node: b})[0] for b in node.operands[1:])
            total += condition * graph.apply("sub", 1.0, condition) * graph.apply("abs", yes - no)
    return total
