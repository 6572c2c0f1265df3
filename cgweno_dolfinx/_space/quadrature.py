"""Quadrature rules on the reference cell and its facets, the same for both back ends."""

import functools
from typing import Any, NamedTuple

import basix
import numpy as np

_TABULATED_UP_TO = {basix.CellType.triangle: 30, basix.CellType.tetrahedron: 15}


class Rule(NamedTuple):
    """Points and weights, all positive.

    Attributes:
        points: (points, dim).
        weights: (points,).
        line: For a product rule, the points along one axis. The last axis then runs fastest.
    """

    points: np.ndarray
    weights: np.ndarray
    line: np.ndarray | None = None

    def metadata(self) -> dict[str, Any]:
        """What makes a UFL measure use this rule."""
        return {
            "quadrature_rule": "custom",
            "quadrature_points": self.points,
            "quadrature_weights": self.weights,
        }


def _product(cell: basix.CellType, degree: int, family: basix.QuadratureType) -> Rule:
    dim = len(basix.topology(cell)) - 1
    points, weights = basix.make_quadrature(basix.CellType.interval, degree, rule=family)
    order = np.argsort(points[:, 0])
    line = points[order, 0]
    grid = np.stack(np.meshgrid(*[line] * dim, indexing="ij"), axis=-1).reshape(-1, dim)
    return Rule(grid, functools.reduce(np.kron, [weights[order]] * dim), line)


def gauss_rule(cell: basix.CellType, degree: int) -> Rule:
    """A rule that is exact to ``degree``."""
    if cell not in _TABULATED_UP_TO:
        return _product(cell, degree, basix.QuadratureType.gauss_jacobi)
    # Basix's default for tetrahedra can have a negative weight.
    family = "xiao_gimbutas" if degree <= _TABULATED_UP_TO[cell] else "gauss_jacobi"
    return Rule(*basix.make_quadrature(cell, degree, rule=basix.QuadratureType[family]))


def nodal_rule(element: Any) -> Rule:
    """A rule on the element's nodes: Gauss-Lobatto, or equal weights on a simplex.

    Equal weights are the lumped masses of the Bernstein basis, as in section 3 of the paper.
    """
    cell = element.cell_type
    if cell not in _TABULATED_UP_TO:
        return _product(cell, 2 * element.degree - 1, basix.QuadratureType.gll)
    return Rule(element.points, np.full(element.dim, basix.cell.volume(cell) / element.dim))


class FacetRule(NamedTuple):
    """One rule, placed on each facet of the reference cell.

    Attributes:
        points: (facets, points, dim).
        weights: (points,), on the reference facet.
        metadata: What makes a UFL measure use this rule.
    """

    points: np.ndarray
    weights: np.ndarray
    metadata: dict[str, Any]


def facet_rule(cell: basix.CellType, degree: int, lobatto: bool) -> FacetRule:
    """A Gauss or Gauss-Lobatto rule that is exact to ``degree``."""
    vertices, facets = basix.geometry(cell), basix.topology(cell)[-2]
    dim = vertices.shape[1]
    if dim == 1:
        return FacetRule(vertices[:, None], np.ones(1), {"quadrature_degree": degree})
    shape = basix.cell.subentity_types(cell)[dim - 1][0]
    rule = (
        _product(shape, degree, basix.QuadratureType.gll) if lobatto else gauss_rule(shape, degree)
    )
    corners = vertices[np.array(facets)]
    points = corners[:, :1] + rule.points @ (corners[:, 1:dim] - corners[:, :1])
    return FacetRule(points, rule.weights, rule.metadata())
