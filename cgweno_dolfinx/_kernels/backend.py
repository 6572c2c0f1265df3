"""The right-hand side of ``_forms.backend``, from the compiled kernels."""

from cgweno_dolfinx._equations.metric import Metric
from cgweno_dolfinx._equations.weak_form import WeakForm
from cgweno_dolfinx._kernels import volume
from cgweno_dolfinx._kernels.boundary import BoundaryIntegral
from cgweno_dolfinx._kernels.cells import cell_tables, fill_table, shape_table
from cgweno_dolfinx._kernels.recovery import CellRecovery
from cgweno_dolfinx._mass.base import Mass
from cgweno_dolfinx._mass.kronecker import KroneckerMass
from cgweno_dolfinx._pointwise import graph
from cgweno_dolfinx._pointwise.program import Program, tables_of
from cgweno_dolfinx._pointwise.sites import Tabulator
from cgweno_dolfinx._pointwise.translate import STATE, gradient
from cgweno_dolfinx._schemes.scheme import Stabilization
from cgweno_dolfinx._simd.jit import Pinned
from cgweno_dolfinx._simd.lanes import LANES, batches, rows
from cgweno_dolfinx._space.discretization import Discretization
from cgweno_dolfinx._space.quadrature import Rule
from cgweno_dolfinx._space.vectors import Ghosted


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
        self._u = Ghosted.of(form.u)
        self._cells = cell_tables(grid, grid.rule)
        self._shapes = shape_table(grid, metric)
        self._work = rows(volume.slots(grid.dim), max(grid.element.dim, len(grid.rule.weights)))
        self._recovery: CellRecovery | KroneckerMass
        if isinstance(recovery_mass, KroneckerMass):
            self._recovery = recovery_mass
        else:
            cells = cell_tables(grid, recovery_rule)
            self._recovery = CellRecovery(cells, recovery_mass, self._work)
        self._gradient, self._moments = grid.vector(grid.dim), grid.vector(grid.dim)

        (source,) = form.translate(form.source)
        outputs = form.translate(form.flux) + ([source] if source.depends or source.value else [])
        tables, derivatives = tables_of(outputs), [gradient(axis) for axis in range(grid.dim)]
        self._program = Program(outputs, [STATE, *derivatives, *tables])
        self._needs_gradient = any(node in derivatives for node in graph.inputs(outputs))
        self._tabulator = Tabulator(grid.cell_sites(grid.rule.points), tables)
        self._tables = rows(batches(grid.count), len(grid.rule.weights) * len(tables))
        no_flux = Program([graph.number(0)] * grid.dim, [STATE, *derivatives])
        self._no_physics = volume.Physics(no_flux.tape, rows(batches(grid.count), 0), False)
        self._boundary = [
            BoundaryIntegral(grid, facets, *form.translate(flux)) for facets, flux in form.boundary
        ]

        self._blend = rows(3, batches(grid.count))
        self.blend = self._blend.reshape(3, batches(grid.count) * LANES)[:, : grid.count]
        tables_and_vectors = self._no_physics, self._blend, self._shapes, *[self._u.array] * 4
        self._residual = Pinned(volume.residual, self._cells, *tables_and_vectors, self._work)

    def refresh(self) -> None:
        """Read the user's Functions and Constants, before the first use and when they change."""
        fill_table(self._tabulator, self._tables)
        for integral in self._boundary:
            integral.refresh()

    def add_to(self, result: Ghosted, galerkin: bool, stabilization: Stabilization) -> None:
        """Add this rank's part of the stabilization, with or without the Galerkin terms."""
        physics = self._no_physics
        if galerkin:
            physics = volume.Physics(self._program.current(), self._tables, self._needs_gradient)
            for integral in self._boundary:
                integral(self._u.array, result.array)
        recovered = moments = self._gradient.array[:0]
        if stabilization.recovered:
            self._recovery.gradient(self._u, self._gradient)
            recovered = self._gradient.array
        if stabilization.symmetric:
            moments = self._moments.array
            moments.fill(0.0)
        blend = self._blend[: 3 if stabilization.viscous else 0]
        vectors = self._u.array, recovered, result.array, moments
        self._residual(self._cells, physics, blend, self._shapes, *vectors, self._work)
        if stabilization.symmetric:
            self._recovery.add_transpose(self._moments, result)
