"""Warns of a source that is too narrow for the quadrature of the weak form.

Interval arithmetic finds the cells in which a formula varies most, even if no point of the rule
sees it. Those are integrated again by adaptive subdivision, and the two integrals compared.
"""

import functools
import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import basix
import numpy as np

from cgweno_dolfinx._equations.terms import Terms
from cgweno_dolfinx._estimates.tuning import NARROW_SOURCES
from cgweno_dolfinx._meshes.geometry import chunks, invert, place
from cgweno_dolfinx._pointwise import graph
from cgweno_dolfinx._pointwise.graph import Depends, Node
from cgweno_dolfinx._pointwise.intervals import enclose
from cgweno_dolfinx._pointwise.program import is_uniform
from cgweno_dolfinx._pointwise.translate import constant_value, degree_in_space
from cgweno_dolfinx._runtime import compat
from cgweno_dolfinx._runtime.parallel import maxima, sums
from cgweno_dolfinx._space.quadrature import Rule, gauss_rule

_BOXES = {1: basix.CellType.interval, 2: basix.CellType.quadrilateral, 3: basix.CellType.hexahedron}
# A simplex is a box of which some corners coincide (Duffy's transformation).
_CORNERS = {
    basix.CellType.triangle: [0, 1, 2, 2],
    basix.CellType.tetrahedron: [0, 1, 2, 2, 3, 3, 3, 3],
}
_TIMES = np.arange(1, 5) * (math.sqrt(5) - 1) / 2 % 1  # in a stretch: in step with no period
_LOOK_AGAIN = 8  # at a source that depends on t, when the run has become so many times as long
# Of a formula's height. Unless it may vary by the first in some cell, any rule of the solver's will
# do; and a cell in which it varies by less than the second is taken to be right.
_STEEP, _FLAT = 0.5, 0.02
_SETTLED = 1e-3  # of the integral: the subdivision ends when no more is in doubt
_LEVELS, _LEAST_PIECES = 14, 64  # of the subdivision, and that are split at each level


class _Region(NamedTuple):
    """The cells or facets on which a term acts, taken as straight.

    Attributes:
        vertices: Gives their coordinates, (count, vertices, gdim).
    """

    name: str
    shape: basix.CellType
    rule: Rule
    vertices: Callable[[], np.ndarray]


class SourceCheck:
    """Judges the formulas in x of a law's source and given fluxes. Its methods are collective."""

    def __init__(self, terms: Terms) -> None:
        self._comm, self._time, self._reached = terms.grid.comm, terms.time, 0.0
        self._pending = [
            (region, formula)
            for region, term in _regions(terms)
            if terms.can_translate(term)
            for formula in _formulas(terms.translate(term))
        ]

    def check(self, origin: float, t: float, t_end: float) -> None:
        """Warn, at most once, for the stretch up to ``t_end`` of a run that began at ``origin``."""
        if not self._pending or t_end - origin < _LOOK_AGAIN * self._reached:
            return
        pending, self._reached = self._pending, t_end - origin
        self._pending = [pair for pair in pending if pair[1].depends & Depends.STAGE]
        for region, node in pending:
            times = t + (t_end - t) * _TIMES[: None if node.depends & Depends.STAGE else 1]
            with np.errstate(all="ignore"):
                fault = self._judge(region, _Formula(node, self._time), times)
            if fault:
                self._pending = []
                warnings.warn(
                    f"{region.name} is too narrow or steep for the mesh near x = {fault[1]}: the "
                    f"quadrature gets about {100 * fault[0]:.0f} % of its integral wrong. Refine "
                    "the mesh there, or give its mean over each cell, as a DG0 Function",
                    RuntimeWarning,
                    stacklevel=3,
                )
                return

    def _judge(
        self, region: _Region, formula: "_Formula", times: np.ndarray
    ) -> tuple[float, str] | None:
        """The relative error and its place, if that is too great."""
        comm, vertices = self._comm, region.vertices()
        middles = vertices.mean(axis=1, keepdims=True)
        widths = np.array([formula.widths(vertices, t) for t in times])
        samples = np.array([formula.values(middles, t) for t in times])
        widest, most, least = maxima(
            comm, *(each.max(initial=-np.inf) for each in (widths, samples, -samples))
        )
        height = min(most + least, max(most, least))  # its range, or its size if that is less
        if not widest > _STEEP * height:
            return None
        net = misplaced = size = 0.0
        worst, corners = (0.0, ""), _CORNERS.get(region.shape, slice(None))
        volumes = formula.integrate(region.shape, gauss_rule(region.shape, 1), vertices, 0.0)[2]
        for t, own, values in zip(times, widths, samples, strict=True):
            chosen, sizes = np.flatnonzero(own > _FLAT * height), abs(values[:, 0]) * volumes
            right, sizes[chosen] = formula.integrate_adaptively(vertices[chosen][:, corners], t)
            errors = formula.integrate(region.shape, region.rule, vertices[chosen], t)[0] - right
            totals = sums(comm, errors.sum(), abs(errors).sum(), sizes.sum())
            net, misplaced, size = net + abs(totals[0]), misplaced + totals[1], size + totals[2]
            if len(chosen):
                center = middles[chosen[abs(errors).argmax()], 0]
                worst = max(worst, (abs(errors).max(), place(center)))
        for error, allowed in zip((net, misplaced), NARROW_SOURCES, strict=True):
            if error > allowed * size > 0:
                return error / size, max(comm.allgather(worst))[1]
        return None


class _Formula:
    """A graph of x, t and Constants, on pieces that are given as (count, vertices, gdim)."""

    def __init__(self, node: Node, time: Node) -> None:
        axes = [each for each in graph.inputs([node]) if each.value.kind == "x"]
        known = {
            x: (graph.variable((x, 0), x.depends), graph.variable((x, 1), x.depends)) for x in axes
        }
        self._places = {x: (0, x.value.component[0]) for x in axes}
        self._places |= {known[x][end]: (end, x.value.component[0]) for x in axes for end in (0, 1)}
        self._time, self._values = time, graph.evaluator([node])
        self._bounds = graph.evaluator(enclose(node, known))

    def _input(self, points: list[np.ndarray], t: float, node: Node) -> Any:
        if node in self._places:
            which, axis = self._places[node]
            return points[which][..., axis]
        return t if node is self._time else constant_value(node)

    def values(self, points: np.ndarray, t: float) -> np.ndarray:
        """At points (..., gdim)."""
        return self._values(functools.partial(self._input, [points], t))[0]

    def widths(self, pieces: np.ndarray, t: float) -> np.ndarray:
        """For each piece, no less than the formula varies in it."""
        widths = np.empty(len(pieces))
        for part in chunks(len(pieces), pieces.shape[1]):
            box = [functools.reduce(f, pieces[part].swapaxes(0, 1)) for f in (np.fmin, np.fmax)]
            low, high = self._bounds(functools.partial(self._input, box, t))
            widths[part] = high - low
        return np.fmax(widths, 0.0)

    def integrate(
        self, shape: basix.CellType, rule: Rule, pieces: np.ndarray, t: float
    ) -> np.ndarray:
        """Its integral, that of its absolute value, and the volume: (3, count)."""
        basis, result = _basis(shape, rule.points), np.empty((3, len(pieces)))
        for part in chunks(len(pieces), len(rule.weights)):
            offsets = pieces[part] - pieces[part, :1]
            jacobians = np.tensordot(offsets, basis[1:], axes=(1, 2)).transpose(0, 3, 1, 2)
            weights = abs(invert(jacobians)[1]) * rule.weights
            values = self.values(pieces[part, :1] + basis[0] @ offsets, t)
            result[:, part] = [(f * weights).sum(axis=1) for f in (values, abs(values), 1)]
        return result

    def integrate_adaptively(self, boxes: np.ndarray, t: float) -> np.ndarray:
        """The first two of those. At each level, the pieces that are least certain are split."""
        dim = boxes.shape[1].bit_length() - 1
        shape, rule = _BOXES[dim], gauss_rule(_BOXES[dim], 5)
        corners = basix.geometry(shape)
        children = _basis(shape, (corners[:, None] + corners).reshape(-1, dim) / 2)[0]
        result, owners = np.zeros((2, len(boxes))), np.arange(len(boxes))
        for level in range(_LEVELS):
            count = max(len(boxes) // 2, _LEAST_PIECES)
            boxes = boxes[:, :1] + children @ (boxes - boxes[:, :1])
            boxes, owners = boxes.reshape(-1, 2**dim, boxes.shape[2]), owners.repeat(2**dim)
            *found, volumes = self.integrate(shape, rule, boxes, t)
            doubts = self.widths(boxes, t) * volumes
            size = result[1].sum() + found[1].sum()
            is_last = level + 1 == _LEVELS or not doubts.sum() > _SETTLED * size
            order, count = np.argsort(-doubts), 0 if is_last else count
            split, kept = order[:count], order[count:]
            for row, own in zip(result, found, strict=True):
                np.add.at(row, owners[kept], own[kept])
            if is_last:
                break
            boxes, owners = boxes[split], owners[split]
        return result


def _basis(shape: basix.CellType, points: np.ndarray) -> np.ndarray:
    """That of the vertices, and its derivatives: (1 + dim, points, vertices)."""
    return compat.coordinate_element(shape.name).basix_element.tabulate(1, points)[..., 0]


def _regions(terms: Terms) -> Iterator[tuple[_Region, Any]]:
    """The terms that supply u, each with where it acts."""
    grid, geometry = terms.grid, terms.grid.geometry

    def of_facets(facets: np.ndarray) -> np.ndarray:
        on_facets = np.array(basix.topology(geometry.cell)[-2])[facets[:, 1]]
        vertices = geometry.positions(geometry.vertices, facets[:, 0])
        return np.take_along_axis(vertices, on_facets[..., None], axis=1)

    if terms.source is not None:
        vertices = functools.partial(geometry.positions, geometry.vertices)
        yield _Region("the source", geometry.cell, grid.rule, vertices), terms.source
    for side in terms.sides_with("boundary_flux") * (grid.dim > 1):
        shape = basix.cell.subentity_types(geometry.cell)[-2][0]
        rule = Rule(grid.facet_rule.metadata["quadrature_points"], grid.facet_rule.weights)
        vertices = functools.partial(of_facets, side.facets)
        yield _Region(str(side.condition), shape, rule, vertices), side.supply


def _formulas(roots: list[Node]) -> list[Node]:
    """The largest factors and summands that are formulas in x, with neither u nor a Function.

    An amplitude that is the same everywhere is left out, since it may be zero for now.
    """
    has_x: dict[Node, bool] = {}
    is_formula: dict[Node, bool] = {}
    for node in graph.ordered(roots):
        is_x = node.operation == "input" and node.value.kind == "x"
        has_x[node] = is_x or any(map(has_x.get, node.operands))
        below = bool(node.operands) and all(map(is_formula.get, node.operands))
        is_formula[node] = is_x or below or is_uniform(node)
    found, seen, pending = [], set(), list(roots)
    while pending:
        if (node := pending.pop()) in seen or not has_x[node]:
            continue
        seen.add(node)
        operands = node.operands
        if node.operation == "mul":
            is_scaled = any(map(is_uniform, operands))
        elif node.operation == "div":
            is_scaled, operands = is_uniform(operands[1]), operands[:1]
        else:
            is_scaled = node.operation == "select" and is_uniform(operands[0])
        if is_formula[node] and not is_scaled:
            found.append(node)
        elif node.operation == "select":
            condition, *branches = operands
            sides = [condition, graph.number(1) - condition]
            found += itertools.compress(
                sides, [is_formula[condition] and b is not graph.number(0) for b in branches]
            )
            pending += branches
        elif node.operation in ("add", "sub", "mul", "div"):
            pending += operands
    return [node for node in dict.fromkeys(found) if degree_in_space(node) > 2]
