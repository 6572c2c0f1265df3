"""Bounds, over a stretch of time, on what the inflow, the source and the diffusion can do."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import ufl

from cgweno_dolfinx._equations.metric import Metric
from cgweno_dolfinx._equations.traits import Traits
from cgweno_dolfinx._pointwise import graph
from cgweno_dolfinx._pointwise.enclosure import Enclosure
from cgweno_dolfinx._pointwise.factors import regroup
from cgweno_dolfinx._pointwise.graph import Depends, Node
from cgweno_dolfinx._pointwise.nodal import Nodal
from cgweno_dolfinx._pointwise.translate import UntranslatableError

Bound = Enclosure | Nodal
_B = TypeVar("_B", bound=Bound)


class Inflow(NamedTuple):
    """One component of the outside state on a side, and the cell of each facet."""

    cells: np.ndarray
    component: int
    outside: Enclosure


class Forcing:
    """Bounds on a law's terms other than its flux. A term that it lacks has none.

    Attributes:
        inflow: The outside states, unless the components are coupled.
        states: If they are, each side's cells, and its components followed by their wave speed.
        supplies: The source of each component.
        reactions: The derivatives of the sources by the components, by (source, component).
        jumps: How far a component's source jumps within the ranges of u.
        frequency: That of ``Traits``.
        diffusivities: The size of the diffusivity in each of ``metrics``.
        depends: What any of these depend on.
    """

    def __init__(self, traits: Traits, metrics: Sequence[Metric]) -> None:
        terms, grid = traits.terms, traits.terms.grid
        self._terms, self._traits, nodes = terms, traits, grid.element.points
        self._all: list[Bound] = []
        self.inflow, self.states = [], []
        for facets, outside in terms.inlets:
            parts = self._translate(outside)
            if traits.is_coupled:
                parts += self._translate(terms.at(abs(terms.wave_speed), outside))
                self.states.append((facets[:, 0], self._keep(terms.nodal(parts, facets))))
            else:
                self.inflow += [
                    Inflow(facets[:, 0], k, self._on_facets(part, facets))
                    for k, part in enumerate(parts)
                ]
        self.supplies, self.reactions, self.jumps = [], {}, {}
        if terms.source is not None:
            sources = self._translate(terms.source)
            for k, source in enumerate(sources):
                self.supplies.append(self._keep(traits.bound(source, nodes, by=k)))
                if not traits.is_coupled and (jumps := _jumps(source)).depends:
                    self.jumps[k] = self._keep(traits.bound(jumps, nodes))
            for index, slope in enumerate(self._translate(traits.reaction)):
                k, by = divmod(index, terms.width)
                if slope is not graph.number(0):
                    self.reactions[k, by] = self._keep(traits.bound(slope, nodes, sources[k], by))
        self.frequency = None
        if traits.frequency is not None:
            self.frequency = self._keep(traits.bound(self._translate(traits.frequency)[0], nodes))
        self.diffusivities = [
            self._keep(traits.bound(metric.norm(self._diffusivity()), metric.points))
            for metric in metrics
        ]
        self.depends = Depends.NOTHING
        for bound in self._all:
            self.depends |= bound.depends

    def crossings(self, component: int) -> list[Enclosure]:
        """For each inlet, the outward speed of a component's waves; -1 if it has no bounds."""
        terms = self._terms
        speed = ufl.dot(self._traits.velocities[component], ufl.FacetNormal(terms.grid.mesh))
        (node,) = terms.translate(speed if terms.can_translate(speed) else -1.0)
        return [self._on_facets(regroup(node), side.facets) for side in terms.inlets]

    def refresh(self) -> None:
        """Read the user's Functions and Constants again."""
        for bound in self._all:
            bound.refresh()

    def _keep(self, bound: _B) -> _B:
        self._all.append(bound)
        return bound

    def _on_facets(self, node: Node, facets: np.ndarray) -> Enclosure:
        return self._keep(Enclosure(node, self._terms.grid.facet_sites(facets), self._terms.time))

    def _diffusivity(self) -> list[Node]:
        """Its entries; or of one for each component, the greatest, unless one is negative."""
        nodes = self._translate(self._terms.diffusivity)
        if len(self._terms.diffusivity.ufl_shape) != 1:
            return nodes
        least, most = (
            functools.reduce(functools.partial(graph.apply, end), nodes) for end in ("min", "max")
        )
        return [graph.apply("select", graph.apply("lt", least, 0.0), least, most)]

    def _translate(self, expression: Any) -> list[Node]:
        try:
            return self._terms.translate(expression)
        except UntranslatableError as error:
            raise ValueError(
                f"the step size needs bounds on the inflow, source and diffusivity, but {error}"
            ) from error


def _jumps(root: Node) -> Node:
    """Zero at any point. But over a range in which a condition on u may flip, its bound is not."""
    total = graph.number(0)
    for node in graph.ordered([root]):
        if node.operation == "select" and (condition := node.operands[0]).depends & Depends.STATE:
            yes, no = (graph.substitute([root], {node: b})[0] for b in node.operands[1:])
            total += condition * graph.apply("sub", 1.0, condition) * graph.apply("abs", yes - no)
    return total
