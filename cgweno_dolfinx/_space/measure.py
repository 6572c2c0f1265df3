"""The measure c dx in which a run has its mass."""

import functools
import math
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from cgweno_dolfinx._meshes.geometry import chunks, place
from cgweno_dolfinx._pointwise import graph
from cgweno_dolfinx._pointwise.graph import Depends, Node
from cgweno_dolfinx._pointwise.sites import Tabulator
from cgweno_dolfinx._pointwise.translate import constant_value, degree_in_space
from cgweno_dolfinx._runtime import compat
from cgweno_dolfinx._runtime.parallel import maxima
from cgweno_dolfinx._space.discretization import Discretization
from cgweno_dolfinx._space.quadrature import Rule, gauss_rule
from cgweno_dolfinx._space.vectors import Ghosted

_MOST_DEGREE = 6  # a capacity that is no polynomial is integrated as one of this degree


class Measure:
    """dx times a capacity, given as UFL and as a graph. All its methods are collective.

    Attributes:
        is_plain, is_uniform, is_cellwise: Whether c is 1; has one value; or has one in each cell.
        values: c at the points of ``rule``, (cells, points); or (cells, 1) if it is cellwise.
        means: Its mean in each cell.
    """

    def __init__(self, grid: Discretization, capacity: Any = 1, node: Node | None = None) -> None:
        self.grid, self.capacity = grid, capacity
        self._node = node = graph.number(1) if node is None else node
        self.is_plain = node is graph.number(1)
        self.is_uniform = not node.depends & Depends.SPACE
        self.values = np.broadcast_to(math.nan, (grid.count, 1))
        degree = degree_in_space(node) * grid.geometry.element.degree
        self.is_cellwise, self._level = degree == 0, math.nan
        if not self.is_uniform:
            degree = 2 * grid.degree + grid.bend + int(min(degree, _MOST_DEGREE))
            self._rule = gauss_rule(grid.geometry.cell, degree)
            points = grid.geometry.midpoint if self.is_cellwise else self._rule.points
            self._tabulator = Tabulator(grid.cell_sites(points), [node])
        if node.depends & Depends.DATA:
            grid.changes.subscribe(self._evaluate)
        else:
            self._evaluate()
        if not (self.is_cellwise or node.depends & Depends.DATA):  # as layers along the facets are
            self.is_cellwise = not maxima(grid.comm, np.ptp(self.values, axis=1).any())[0]
            self.values = self.values[:, :1] if self.is_cellwise else self.values

    @property
    def rule(self) -> Rule:
        """That of the mass matrix."""
        grid = self.grid
        if self.is_cellwise:
            return grid.gauss if grid.rule is grid.nodal else grid.rule
        return self._rule

    @property
    def level(self) -> float:
        """The value of a uniform capacity."""
        return float(graph.evaluator([self._node])(constant_value)[0])

    def _evaluate(self) -> bool:
        """Return whether c has changed. What is weighted by it subscribes to the measure."""
        grid = self.grid
        if self.is_uniform:
            if (level := self.level) == self._level:
                return False
            values = np.broadcast_to(level, (grid.count, 1))
        else:
            values, level = self._tabulator.values()[..., 0], 0.0
            if not maxima(grid.comm, (values != self.values).any() or self._level != 0)[0]:
                return False
        self._check(values)
        self.values, self._level = values, level
        self.means = values[:, 0] if self.is_cellwise else self.weights().sum(axis=1) / grid.volumes
        return True

    def _check(self, values: np.ndarray) -> None:
        grid, least = self.grid, values.min(axis=1)
        cells = np.flatnonzero(~((least > 0) & (values.max(axis=1) < np.inf)))
        if maxima(grid.comm, len(cells))[0]:
            own = [(least[c], grid.geometry.centers[c].tolist()) for c in cells[:1]]
            value, center = min(fault for some in grid.comm.allgather(own) for fault in some)
            raise ValueError(
                f"the capacity is {'negative, ' * bool(value < 0)}{value:.3g}, in the cell at "
                f"x = {place(center)}; it must be finite and positive, and may vanish only on "
                "facets, such as those of an axis. Leave parts without capacity out of the mesh"
            )

    def weights(self, cells: slice | np.ndarray = slice(None)) -> np.ndarray:
        """The weights of ``rule``, (cells, points)."""
        return self.grid.weights(self.rule, cells) * self.values[cells]

    def integrals(self, space: fem.FunctionSpace | None = None) -> Ghosted:
        """The mass of each basis function, of the grid's space or another."""
        grid = self.grid
        return grid.integrals(grid.gauss if self.is_cellwise else self.rule, space, self.values)

    def cell_integrals(self) -> np.ndarray:
        """The mass of the grid's basis functions in each cell: (cells, dofs of a cell)."""
        grid = self.grid
        result, basis = np.empty(grid.dofs.shape), grid.basis(self.rule.points)[0]
        for part in chunks(grid.count, len(basis)):
            result[part] = self.weights(part) @ basis
        return result

    def matrix(self, weight: Any = None) -> Any:
        """The consistent mass matrix, assembled by PETSc; or that with a further weight."""
        if weight is not None:
            return compat.assemble_matrix(self._compile(weight))
        matrix = compat.assemble_matrix(self._form)
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        return matrix

    @functools.cached_property
    def _form(self) -> Any:
        return self._compile(1)

    def _compile(self, weight: Any) -> Any:
        grid, dx = self.grid, ufl.dx(domain=self.grid.mesh, metadata=self.rule.metadata())
        u, w = ufl.TrialFunction(grid.space), ufl.TestFunction(grid.space)
        return compat.compile_form(grid.comm, weight * self.capacity * u * w * dx, grid.jit_options)
