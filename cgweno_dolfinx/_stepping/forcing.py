"""Bounds, over a stretch of time, on what the inflow, the source and the diffusion can do."""

from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any

from cgweno_dolfinx._equations.metric import Metric
from cgweno_dolfinx._equations.traits import Traits
from cgweno_dolfinx._pointwise import graph
from cgweno_dolfinx._pointwise.enclosure import Enclosure
from cgweno_dolfinx._pointwise.factors import regroup
from cgweno_dolfinx._pointwise.graph import Depends, Node
from cgweno_dolfinx._pointwise.sites import Sites
from cgweno_dolfinx._pointwise.translate import UntranslatableError


class Forcing:
    """The enclosures of a law's terms other than its flux; ``None`` for a term that it lacks.

    Attributes:
        inflow: For each part of the boundary with an outside state, its cells and that state.
        supply, reaction, frequency: The source, and those of ``Traits``.
        jumps: How far the source jumps within a range of u.
        diffusivities: The size of the diffusivity in each of ``metrics``.
        depends: What any of the law's terms depend on.
    """

    def __init__(self, traits: Traits, metrics: Sequence[Metric]) -> None:
        terms, grid = traits.terms, traits.terms.grid
        cells = grid.cell_sites(grid.element.points)
        self._grid, self._terms, self._traits = grid, terms, traits
        self._all: list[Enclosure] = []
        self.inflow = [
            (part.facets[:, 0], self._enclose(part.outside, grid.facet_sites(part.facets)))
            for part in terms.sides
            if part.outside is not None
        ]
        self.supply, self.frequency = (
            None if term is None else self._enclose(term, cells)
            for term in (terms.source, traits.frequency)
        )
        self.reaction = self.jumps = None
        if terms.source is not None:
            self.reaction = self._enclose(traits.reaction, cells, integral=terms.source)
            if _jumps(terms.translate(terms.source)).depends:
                self.jumps = self._enclose(terms.source, cells, _jumps)
        self.diffusivities = [
            self._enclose(terms.diffusivity, grid.cell_sites(metric.points), metric.norm)
            for metric in metrics
        ]
        self.depends = Depends.NOTHING
        for enclosure in self._all:
            self.depends |= enclosure.depends

    def crossings(self) -> list[Enclosure]:
        """For each part of ``inflow``, the outward speed of the waves; -1 if it has no bounds."""
        speed = self._traits.normal_speed
        speed = speed if self._terms.can_translate(speed) else -1.0
        parts = [part for part in self._terms.sides if part.outside is not None]
        return [
            self._enclose(speed, self._grid.facet_sites(part.facets), lambda nodes: regroup(*nodes))
            for part in parts
        ]

    def refresh(self) -> None:
        """Read the user's Functions and Constants again."""
        for enclosure in self._all:
            enclosure.refresh()

    def _enclose(
        self,
        expression: Any,
        sites: Sites,
        reduce: Callable[[list[Node]], Node] = itemgetter(0),
        integral: Any = None,
    ) -> Enclosure:
        try:
            nodes = self._terms.translate(expression)
        except UntranslatableError as error:
            raise ValueError(
                f"the step size needs bounds on the inflow, source and diffusivity, but {error}"
            ) from error
        integrals = [] if integral is None else self._terms.translate(integral)
        self._all.append(Enclosure(reduce(nodes), sites, self._terms.time, *integrals))
        return self._all[-1]


def _jumps(nodes: list[Node]) -> Node:
    """Zero at any point. But over a range in which a condition on u may flip, its bound is not."""
    (root,), total = nodes, graph.number(0)
    for node in graph.ordered(nodes):
        if node.operation == "select" and (condition := node.operands[0]).depends & Depends.STATE:
            yes, no = (graph.substitute(root, node, branch) for branch in node.operands[1:])
            total += condition * graph.apply("sub", 1.0, condition) * graph.apply("abs", yes - no)
    return total
