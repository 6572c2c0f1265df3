"""The tables that the cell kernels need for one quadrature rule."""

import functools
import weakref
from collections.abc import MutableMapping
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from cgweno_dolfinx._equations.metric import Metric
from cgweno_dolfinx._mass.cellwise import answer_matrices
from cgweno_dolfinx._meshes.geometry import chunks, invert
from cgweno_dolfinx._simd.lanes import LANES, batches, rows, to_lanes
from cgweno_dolfinx._simd.linear import Matrices, compress
from cgweno_dolfinx._space.discretization import Discretization
from cgweno_dolfinx._space.quadrature import Rule


class Cells(NamedTuple):
    """A rule on the owned cells.

    Attributes:
        dofs, order: (batches, dofs, LANES); and the number of each of these in the element.
        matrices: First ``factors`` matrices whose product takes dofs to values at the points, then
            their transposes in reverse order; then, for each axis, the matrix that takes those
            values to a reference derivative; then the transposes of these. On a simplex there
            follow ``answer_matrices``.
        derivatives_are_nodal: Whether the derivatives are taken from the dofs instead.
        factors: One for each axis on a box, one on a simplex, none if the points are the nodes.
        weights: (points,), on the reference cell.
        geometry: (batches, places * (1 + dim * dim), LANES): at each place |det J|, then
            dX_j / dx_i by rows of i. An affine mesh has one place, any other one for each point.
        axes: (0, ..., dim - 1). A tuple's length is part of its type, so loops over it unroll.
    """

    dofs: np.ndarray
    order: np.ndarray
    matrices: Matrices
    derivatives_are_nodal: bool
    factors: int
    weights: np.ndarray
    geometry: np.ndarray
    axes: tuple[int, ...]


_tabulated: MutableMapping[Discretization, list[tuple[Rule, Cells]]] = weakref.WeakKeyDictionary()


def cell_tables(grid: Discretization, rule: Rule) -> Cells:
    """A rule's tables, which all users of a grid share."""
    known = _tabulated.setdefault(grid, [])
    for other, cells in known:
        if other is rule:
            return cells
    known.append((rule, _tabulate(grid, rule)))
    return known[-1][1]


def _tabulate(grid: Discretization, rule: Rule) -> Cells:
    order, factors, derivatives = _simplex(grid, rule) if rule.line is None else _box(grid, rule)
    matrices = [*factors, *(m.T for m in factors[::-1]), *derivatives, *(m.T for m in derivatives)]
    if rule.line is None and factors:
        matrices += list(answer_matrices(grid) @ factors[0].T)
    places, width = grid.geometry.distinct(rule.points), 1 + grid.dim**2
    geometry = rows(batches(grid.count), len(places) * width)
    for part in chunks(grid.count, len(places)):
        inverse, determinant = invert(grid.geometry.jacobians(places, part))
        gradients = inverse.swapaxes(-1, -2).reshape(*determinant.shape, -1)
        table = np.concatenate([abs(determinant)[..., None], gradients], axis=-1)
        # Cells that pad the last batch have no volume, and so add nothing.
        geometry[part.start // LANES : batches(part.stop)] = to_lanes(table, fill=0.0)
    dofs = to_lanes(grid.dofs[:, order])
    return Cells(
        dofs,
        order.astype(np.uint32),
        compress(matrices),
        rule.line is None and bool(factors),
        len(factors),
        rule.weights.copy(),
        geometry,
        tuple(range(grid.dim)),
    )


def shape_table(grid: Discretization, metric: Metric) -> np.ndarray:
    """The lower triangle of the viscosity's shape: (batches, places * entries, LANES), or empty."""
    places, lower = grid.geometry.distinct(grid.rule.points), np.tril_indices(grid.dim)
    table = rows(batches(grid.count), 0 if metric.is_isotropic else len(places) * len(lower[0]))
    for part in chunks(grid.count if table.size else 0, len(places)):
        tensors = metric.tensors(places, part)
        table[part.start // LANES : batches(part.stop)] = to_lanes(tensors[..., *lower])
    return table


_Reference = tuple[np.ndarray, list[np.ndarray], list[np.ndarray]]


def _simplex(grid: Discretization, rule: Rule) -> _Reference:
    values, *derivatives = grid.basis(rule.points)
    factors = [] if rule is grid.nodal else [values]
    return np.arange(values.shape[1]), factors, derivatives


def _box(grid: Discretization, rule: Rule) -> _Reference:
    """Sum factorization: every matrix acts along one axis."""
    assert rule.line is not None and grid.nodal.line is not None
    order = grid.basis(grid.nodal.points)[0].argmax(axis=1)
    values = _lagrange(grid.nodal.line, rule.line, 0)
    derivative = _lagrange(rule.line, rule.line, 1)
    points, nodes = values.shape

    def along(axis: int, matrix: np.ndarray, after: int) -> np.ndarray:
        blocks = np.eye(points**axis), matrix, np.eye(after ** (grid.dim - 1 - axis))
        return functools.reduce(np.kron, blocks)

    factors = [] if rule is grid.nodal else [along(axis, values, nodes) for axis in range(grid.dim)]
    return order, factors, [along(axis, derivative, points) for axis in range(grid.dim)]


def _lagrange(nodes: np.ndarray, points: np.ndarray, derivative: int) -> np.ndarray:
    """The Lagrange polynomials of ``nodes`` in [0, 1], or their derivatives: (points, nodes)."""
    coefficients = np.linalg.inv(legendre.legvander(2 * nodes - 1, len(nodes) - 1))
    values = legendre.legval(2 * points - 1, legendre.legder(coefficients, derivative, scl=2)).T
    return np.where(abs(values) > 1e-14, values, 0.0)
