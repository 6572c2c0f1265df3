"""The right-hand side of ``_forms.backend``, from the compiled kernels."""

import functools
import weakref
from collections.abc import MutableMapping
from typing import Any

import numpy as np

from cgweno_dolfinx._equations.metric import Metric
from cgweno_dolfinx._equations.weak_form import WeakForm
from cgweno_dolfinx._kernels.boundary import BoundaryIntegral
from cgweno_dolfinx._kernels.cells import cell_tables, shape_table
from cgweno_dolfinx._kernels.integral import CellIntegral, Point, inputs
from cgweno_dolfinx._kernels.recovery import CellRecovery
from cgweno_dolfinx._mass.base import Mass
from cgweno_dolfinx._mass.kronecker import KroneckerMass
from cgweno_dolfinx._pointwise import graph
from cgweno_dolfinx._pointwise.graph import Node
from cgweno_dolfinx._pointwise.program import tables_of
from cgweno_dolfinx._pointwise.table import Table
from cgweno_dolfinx._pointwise.translate import gradients
from cgweno_dolfinx._schemes.scheme import Stabilization
from cgweno_dolfinx._simd.lanes import LANES, batches, rows
from cgweno_dolfinx._space.discretization import Discretization
from cgweno_dolfinx._space.quadrature import Rule
from cgweno_dolfinx._space.vectors import CellVector, Ghosted

# Back ends of one grid share equal tables. The first keeps them up to date.
_tables: MutableMapping[Discretization, dict[tuple, np.ndarray]] = weakref.WeakKeyDictionary()


class KernelBackend:
    """The weak right-hand side. The arguments are those of ``FormBackend``."""

    def __init__(
        self,
        grid: Discretization,
        recovery_rule: Rule,
        recovery_mass: Mass,
        form: WeakForm,
        metric: Metric,
    ) -> None:
        self._grid, self._u, self._moves = grid, Ghosted.of(form.u), form.moves
        width = self._u.array.shape[1]
        self._point = point = Point(cell_tables(grid, grid.rule), width)
        self._shapes = shape_table(grid, metric)
        self._recovery_rule, self._recovery_mass = recovery_rule, recovery_mass
        self._gradient, self._moments = (grid.vector(width * grid.dim) for _ in range(2))

        pair = form.flux, form.source
        terms = [form.translate(term) for term in (*pair, *(form.own or pair))]
        tables = tables_of([node for term in terms for node in term])
        known, self._table = _tables.setdefault(grid, {}), None
        if tuple(tables) not in known:
            self._table = Table(grid.cell_sites(grid.rule.points), tables)
            known[tuple(tables)] = self._table.zeros()
        self._tables = tables, known[tuple(tables)]
        slopes = dict(zip(gradients(width, grid.dim), point.gradient, strict=True))
        self._flux, self._source, *self._own = (graph.substitute(term, slopes) for term in terms)
        self._boundary = [BoundaryIntegral(grid, form, *side) for side in form.boundary]

        self._blend = rows(3, batches(grid.count))
        self.blend = self._blend.reshape(3, batches(grid.count) * LANES)[:, : grid.count]
        self._integrals: dict[tuple, CellIntegral] = {}

    @functools.cached_property
    def _cell_recovery(self) -> CellRecovery:
        point = Point(cell_tables(self._grid, self._recovery_rule), len(self._moves))
        return CellRecovery(point, self._recovery_mass)

    @functools.cached_property
    def _recovery(self) -> Any:
        mass = self._recovery_mass
        return mass if isinstance(mass, KroneckerMass) else self._cell_recovery

    def refresh(self) -> None:
        """Read the user's Functions and Constants, before the first use and when they change."""
        if self._table is not None:
            self._table.fill(self._tables[1])
        for integral in self._boundary:
            integral.refresh()

    def add_to(
        self,
        result: Ghosted | CellVector,
        galerkin: bool,
        stabilization: Stabilization,
        answers: Ghosted | None = None,
    ) -> None:
        """Add this rank's part of the stabilization, with or without the Galerkin terms."""
        case = galerkin, stabilization, answers is not None
        if case not in self._integrals:
            self._integrals[case] = self._integral(*case)
        if stabilization.recovered:
            self._recovery.gradient(self._u, self._gradient)
        if stabilization.symmetric:
            self._moments.array.fill(0.0)
        self._integrals[case](self._u, result, self._gradient, self._moments, answers)
        for integral in self._boundary if galerkin else ():
            integral(result)
        if stabilization.symmetric:
            recovery = self._recovery if isinstance(result, Ghosted) else self._cell_recovery
            recovery.add_transpose(self._moments, result)

    def _integral(
        self, galerkin: bool, stabilization: Stabilization, answers: bool
    ) -> CellIntegral:
        """(flux - r - low S grad u, grad w) + (source, w); and the moments (r, w)."""
        point, dim, zero = self._point, self._grid.dim, graph.number(0)
        gamma, high, low = blend = inputs("blend", 3)
        entries = inputs("shape", dim * (dim + 1) // 2 * bool(self._shapes.shape[1]))
        shape = np.full((dim, dim), zero)
        if entries:
            shape[np.tril_indices(dim)] = shape.T[np.tril_indices(dim)] = entries
        else:
            np.fill_diagonal(shape, graph.number(1))

        def viscous(factor: Node, vectors: list[Node]) -> list[Node]:
            pairs = zip(np.repeat(self._moves, dim), point.times(shape, vectors), strict=True)
            return [factor * part if moves else zero for moves, part in pairs]

        flux, r = self._flux if galerkin else [zero] * len(self._flux), []
        if stabilization.viscous:
            flux = _less(flux, viscous((graph.number(1) - gamma) * low, point.gradient))
        if stabilization.recovered:
            r = viscous(gamma * high, _less(point.gradient, point.field))
            flux = _less(flux, r)
        return CellIntegral(
            point,
            _if_any(self._source) * galerkin,
            _if_any(flux),
            r * stabilization.symmetric,
            (_if_any(self._own[1]) * answers, _if_any(self._own[0]) * answers),
            self._tables,
            (entries, self._shapes),
            (blend, self._blend) if stabilization.viscous else None,
        )


def _if_any(nodes: list[Node]) -> list[Node]:
    return nodes * any(node.depends or node.value for node in nodes)


def _less(first: list[Node], second: list[Node]) -> list[Node]:
    return [a - b for a, b in zip(first, second, strict=True)]
