"""The right-hand side of ``_forms.backend``, from the compiled kernels."""

import functools
from typing import Any

import numpy as np

from cgweno_dolfinx._equations.metric import Metric
from cgweno_dolfinx._equations.weak_form import WeakForm
from cgweno_dolfinx._kernels import volume
from cgweno_dolfinx._kernels.boundary import BoundaryIntegral
from cgweno_dolfinx._kernels.cells import cell_tables, shape_table
from cgweno_dolfinx._kernels.recovery import CellRecovery
from cgweno_dolfinx._mass.base import Mass
from cgweno_dolfinx._mass.kronecker import KroneckerMass
from cgweno_dolfinx._pointwise import graph
from cgweno_dolfinx._pointwise.program import Program, SiteProgram
from cgweno_dolfinx._pointwise.translate import gradients, states
from cgweno_dolfinx._schemes.scheme import Stabilization
from cgweno_dolfinx._simd.jit import Pinned
from cgweno_dolfinx._simd.lanes import LANES, batches, rows
from cgweno_dolfinx._space.discretization import Discretization
from cgweno_dolfinx._space.quadrature import Rule
from cgweno_dolfinx._space.vectors import CellVector, Ghosted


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
        self._grid, self._u = grid, Ghosted.of(form.u)
        self._cells, self._shapes = cell_tables(grid, grid.rule), shape_table(grid, metric)
        width, points = self._u.array.shape[1], len(grid.rule.weights)
        self._work = rows(volume.slots(grid.dim, width), max(grid.element.dim, points))
        self._recovery_rule, self._recovery_mass = recovery_rule, recovery_mass
        is_lattice = isinstance(recovery_mass, KroneckerMass)
        self._recovery: Any = recovery_mass if is_lattice else self._cell_recovery
        self._gradient, self._moments = (grid.vector(width * grid.dim) for _ in range(2))

        outputs, sources = form.translate(form.flux), form.translate(form.source)
        outputs += sources if any(node.depends or node.value for node in sources) else []
        derivatives, sites = gradients(width, grid.dim), grid.cell_sites(grid.rule.points)
        self._program = SiteProgram(outputs, [*states(width), *derivatives], sites)
        self._needs_gradient = any(node in derivatives for node in graph.inputs(outputs))
        self._moves = np.array(form.moves, dtype=float)
        no_flux = Program([graph.number(0)] * len(derivatives), [*states(width), *derivatives])
        no_tables = rows(batches(grid.count), 0)
        self._no_physics = volume.Physics(no_flux.tape, no_tables, False, self._moves)
        self._boundary = [BoundaryIntegral(grid, form, *side) for side in form.boundary]

        self._blend = rows(3, batches(grid.count))
        self.blend = self._blend.reshape(3, batches(grid.count) * LANES)[:, : grid.count]
        u = self._u.array
        example = (
            self._no_physics,
            self._blend,
            self._shapes,
            u,
            u,
            volume.target(),
            volume.target(),
        )
        self._residual = Pinned(volume.residual, self._cells, *example, self._work)

    @functools.cached_property
    def _cell_recovery(self) -> CellRecovery:
        cells = cell_tables(self._grid, self._recovery_rule)
        return CellRecovery(cells, self._recovery_mass, self._work)

    def refresh(self) -> None:
        """Read the user's Functions and Constants, before the first use and when they change."""
        self._program.refresh()
        for integral in self._boundary:
            integral.refresh()

    def add_to(
        self, result: Ghosted | CellVector, galerkin: bool, stabilization: Stabilization
    ) -> None:
        """Add this rank's part of the stabilization, with or without the Galerkin terms."""
        physics = self._no_physics
        if galerkin:
            tape, tables = self._program.current(), self._program.tables
            physics = volume.Physics(tape, tables, self._needs_gradient, self._moves)
            for integral in self._boundary:
                integral(result)
        recovered, moments = self._gradient.array[:0], volume.target()
        if stabilization.recovered:
            self._recovery.gradient(self._u, self._gradient)
            recovered = self._gradient.array
        if stabilization.symmetric:
            moments = volume.target(self._moments)
            moments.nodes.fill(0.0)
        blend = self._blend[: 3 if stabilization.viscous else 0]
        vectors = self._u.array, recovered, volume.target(result), moments
        self._residual(self._cells, physics, blend, self._shapes, *vectors, self._work)
        if stabilization.symmetric:
            recovery = self._recovery if isinstance(result, Ghosted) else self._cell_recovery
            recovery.add_transpose(self._moments, result)
