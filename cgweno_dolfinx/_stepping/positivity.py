"""Keeps a law's positive quantities so, at every stage of a strong stability preserving method.

In a forward Euler step of a discontinuous method, a cell's mean stays admissible if the step is
short enough. Its values are scaled towards that mean (Zhang and Shu, J. Comput. Phys. 229, 2010).

A continuous cell takes the step by itself too, with the flux of its own trace, and only after the
scaling are the nodes that it shares averaged by mass. Where nothing is scaled, that is the plain
scheme. It takes a basis whose functions all have positive integrals: the nodal one, or Bernstein's.
"""

import abc
import warnings

import numpy as np

from cgweno_dolfinx._equations.weak_form import Part
from cgweno_dolfinx._kernels import scaling
from cgweno_dolfinx._kernels.cells import cell_tables
from cgweno_dolfinx._kernels.integral import weighted_mass
from cgweno_dolfinx._mass.base import recover
from cgweno_dolfinx._meshes.geometry import chunks, place
from cgweno_dolfinx._operators.setup import Setup
from cgweno_dolfinx._pointwise.program import Program
from cgweno_dolfinx._pointwise.table import SiteProgram
from cgweno_dolfinx._pointwise.translate import states
from cgweno_dolfinx._runtime.parallel import maxima
from cgweno_dolfinx._schemes.scheme import UNSTABILIZED, Stabilization
from cgweno_dolfinx._simd.jit import Pinned
from cgweno_dolfinx._simd.lanes import rows, to_lanes
from cgweno_dolfinx._simd.linear import compress
from cgweno_dolfinx._space.discretization import Discretization
from cgweno_dolfinx._space.spaces import bernstein_values
from cgweno_dolfinx._space.vectors import CellVector, Ghosted

_LEAST_MASS = 1e-3  # of a cell's mean one: below this, the nodal basis will not do


class Positivity(abc.ABC):
    """A ``StageLimiter``.

    Attributes:
        length: That of the forward Euler step, for the caller to set.
        is_nodal: Whether positive values at the nodes assure that a step is possible.
        is_assured: Whether they do so at least after ``settle``.
    """

    is_nodal: bool
    is_assured: bool

    def __init__(self, setup: Setup) -> None:
        grid, terms, width = setup.state.grid, setup.terms, setup.state.width
        if len(terms.measures) > 1:
            raise ValueError(
                "positive needs one capacity for all components; to keep species that have their "
                "own from going negative, use Scheme.sharp(bounds=(0, None))"
            )
        self._grid, self._operator, self._u = grid, setup.operator, setup.state.values
        self._masses, self.length, self._failed = setup.masses, 0.0, -1
        speed = terms.translate(terms.wave_speed if setup.traits.is_coupled else 0)
        self._speed = SiteProgram(speed, states(width), grid.cell_sites(grid.geometry.midpoint))
        self._positive = Program(terms.translate(terms.positive), states(width))
        self.reweigh()

    @abc.abstractmethod
    def reweigh(self) -> None:
        """Take up a change in the measure."""

    @abc.abstractmethod
    def __call__(self, result: Ghosted, parts: Part, stabilization: Stabilization) -> None:
        """Set the owned rows of ``result`` to du/dt."""

    def refresh(self) -> None:
        """Read the user's Functions and Constants, before the first use and when they change."""
        self._speed.refresh()

    def begin(self) -> None:
        """Forget any earlier step, even one that an error cut short."""
        self._failed = -1

    def settle(self, work: Ghosted) -> None:
        """Scale the state's values as they are.

        Data that are admissible at the nodes need not be so between them, and a cell may then hold
        less than flows out of it.
        """
        self.begin()
        self.length = 1.0
        self(work, Part.NONE, UNSTABILIZED)
        self._u.owned += work.owned
        self._u.update_ghosts()

    def fault(self) -> str | None:
        """Where a mean was not admissible, on any rank."""
        comm, centers = self._grid.comm, self._grid.geometry.centers
        if maxima(comm, self._failed)[0] < 0:
            return None
        center = min(
            filter(None, comm.allgather(self._failed >= 0 and centers[self._failed].tolist()))
        )
        return f"the mean of the cell at x = {place(center)} is not admissible"

    def _law(self) -> scaling.Law:
        return scaling.Law(self._speed.current(), self._speed.tables, self._positive.current())

    def _rows(self, size: int) -> np.ndarray:
        size = max(size, len(self._positive.tape.outputs))
        return rows(scaling.SLOTS, self._u.array.shape[1], size)


def create_positivity(setup: Setup) -> Positivity:
    """That for the space of a run."""
    return (_Discontinuous if setup.state.grid.is_dg else _Continuous)(setup)


class _Discontinuous(Positivity):
    """It looks at the nodes, and at all the points where the next stage takes a flux."""

    is_assured = True

    def reweigh(self) -> None:
        grid, (measure,) = self._grid, self._masses.measures
        self.is_nodal = len(probes := grid.probes()) == 0
        probes = probes if self.is_nodal else np.vstack([probes, _remainder(grid, probes)])
        masses = to_lanes(measure.cell_integrals())
        self._cells = scaling.DgCells(grid.batched_dofs, masses, compress([probes]), grid.count)
        self._work = self._rows(grid.element.dim + len(probes))
        self._limit = Pinned(scaling.limit_dg)

    def __call__(self, result: Ghosted, parts: Part, stabilization: Stabilization) -> None:
        self._operator.unlimited(result, parts, stabilization)
        self._scale(result, is_forced=False)

    def settle(self, work: Ghosted) -> None:
        """Some nodes of a simplex have a negative weight, so the data may lack even a mean."""
        super().settle(work)
        if fault := self.fault():
            warnings.warn(
                f"{fault}, as the polynomial through the values at its nodes jumps too steeply; "
                "such cells start from the plain average of those values, which changes the totals",
                stacklevel=2,
            )
            work.array.fill(0.0)
            self._scale(work, is_forced=True)
            self._u.owned += work.owned
            self._u.update_ghosts()

    def _scale(self, rates: Ghosted, is_forced: bool) -> None:
        arguments = self.length, is_forced, self._u.array, rates.array, self._work
        self._failed = max(self._failed, self._limit(self._cells, self._law(), *arguments))


def _remainder(grid: Discretization, probes: np.ndarray) -> np.ndarray:
    """From the nodes to the state that the facets leave of the mean.

    The mean is then a convex combination of admissible states, those on the facets among them. That
    bounds the step from below (Zhang and Shu, Proc. R. Soc. A 467, 2011).
    """
    (inside, on_facets), rule = np.split(probes, [len(grid.rule.points)]), grid.facet_rule
    mean = np.average(inside, axis=0, weights=grid.rule.weights)
    edge = np.average(on_facets, axis=0, weights=np.tile(rule.weights, len(rule.points)))
    points = (grid.degree + 4) // 2  # of a Gauss-Lobatto rule, whose end has this weight:
    share = 1 / (points * (points - 1))
    return (mean - share * edge) / (1 - share)


class _Continuous(Positivity):
    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        grid, width = self._grid, setup.state.width
        self._loads = CellVector(grid.count, grid.element.dim, width)
        flux = setup.terms.graphs("the flux", setup.form.total(Part.FLUX).flux)
        self._flux = SiteProgram(flux, states(width), grid.cell_sites(grid.element.points))
        self._work, self._limit = self._rows(grid.element.dim), Pinned(scaling.limit)

    def reweigh(self) -> None:
        grid, (measure,), width = self._grid, self._masses.measures, self._u.array.shape[1]
        self._mass, masses = self._masses.predictor(), measure.cell_integrals()
        is_light = masses < _LEAST_MASS * masses.mean(axis=1, keepdims=True)
        self.is_nodal = self.is_assured = not maxima(grid.comm, is_light.any())[0]
        normals, excess = _normals(grid), np.zeros((grid.count, 0))

        self._unlumped, weights = None, self._masses.unlumped(measure)
        if weights is not None:
            excess = weights @ grid.basis(measure.rule.points)[0]
            cells = cell_tables(grid, measure.rule)
            self._unlumped = weighted_mass(cells, width, to_lanes(-weights, fill=0.0))
        changes = []
        if not self.is_nodal:
            self._to_nodal = values = bernstein_values(grid.element)
            changes, self._all_dofs = [np.linalg.inv(values), values.T], grid.space.dofmap.list
            excess = (0.0 if weights is None else excess) - masses
            masses, normals = masses @ values, values.T @ normals
        self._inverse = 1 / grid.assemble(masses).owned
        self._guess = grid.vector(width) if weights is not None or changes else None
        self._cells = scaling.Cells(
            grid.batched_dofs,
            to_lanes(masses),
            to_lanes(normals),
            to_lanes(excess),
            compress(changes),
            grid.count,
        )

    def refresh(self) -> None:
        super().refresh()
        self._flux.refresh()

    def begin(self) -> None:
        super().begin()
        self._loads.array.fill(0.0)

    def __call__(self, result: Ghosted, parts: Part, stabilization: Stabilization) -> None:
        galerkin = bool(parts)
        self._operator.backend.add_to(self._loads, parts, stabilization)
        guess = self._u.array[:0] if self._guess is None else self._predict(self._guess, galerkin)
        flux = scaling.Flux(self._flux.current(), self._flux.tables, galerkin)
        result.array.fill(0.0)
        vectors = self._u.array, guess, self._loads.array, result.array
        failed = self._limit(self._cells, self._law(), flux, self.length, *vectors, self._work)
        self._failed = max(self._failed, failed)
        result.add_to_owners()
        result.scale(self._inverse)
        if not self.is_nodal:
            result.update_ghosts()
            scaling.change_basis(self._to_nodal, self._all_dofs, result.array.copy(), result.array)

    def _predict(self, guess: Ghosted, galerkin: bool) -> np.ndarray:
        """Solve for du/dt, and take from the loads what the mass matrix has beyond its row sums."""
        guess.array.fill(0.0)
        scaling.assemble(self._cells, self._loads.array, guess.array)
        recover(self._mass, guess, 2 if galerkin else 3)
        if self._unlumped is not None:
            self._unlumped(guess, self._loads)
        return guess.array


def _normals(grid: Discretization) -> np.ndarray:
    """The integrals of w n over the facets that each cell shares: (cells, dofs of a cell, gdim)."""
    geometry, rule = grid.geometry, grid.facet_rule
    result = np.zeros((*grid.dofs.shape, grid.gdim))
    for facet, points in enumerate(rule.points):
        tests = grid.basis(points)[0].T * rule.weights
        tests = tests.sum(axis=1, keepdims=True) if geometry.affine else tests
        tests[np.setdiff1d(range(len(tests)), grid.facet_nodes[facet])] = 0.0
        for part in chunks(grid.count, len(tests)):
            jacobians = geometry.jacobians(geometry.distinct(points), part)
            areas = geometry.area_vectors(jacobians, np.full(len(jacobians), facet))
            result[part] += tests @ (areas * grid.neighbors.present[part, facet, None, None])
    return result
