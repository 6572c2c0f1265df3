"""Keeps a law's positive quantities so, at every stage of a strong stability preserving method.

Each cell takes the stage's forward Euler step by itself, as a discontinuous method would with the
flux of its own trace. Its mean then stays admissible if the step is short enough. Its values are
scaled towards that mean (Zhang and Shu, J. Comput. Phys. 229, 2010), and only then are the nodes
that it shares averaged by mass. Where nothing is scaled, that is the plain scheme.

It takes a basis whose functions all have positive integrals: the nodal one, or else Bernstein's.
"""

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
from cgweno_dolfinx._simd.jit import Pinned
from cgweno_dolfinx._simd.lanes import rows, to_lanes
from cgweno_dolfinx._simd.linear import compress
from cgweno_dolfinx._space.discretization import Discretization
from cgweno_dolfinx._space.spaces import bernstein_values
from cgweno_dolfinx._space.vectors import CellVector, Ghosted

_LEAST_MASS = 1e-3  # of a cell's mean one: below this, the nodal basis will not do


class Positivity:
    """A ``StageLimiter``.

    Attributes:
        length: That of the forward Euler step, for the caller to set.
        is_nodal: Whether it works in the nodal basis. If not, positive values at the nodes alone
            do not assure that a step is possible.
    """

    def __init__(self, setup: Setup) -> None:
        grid, terms, width = setup.state.grid, setup.terms, setup.state.width
        if len(terms.measures) > 1:
            raise ValueError(
                "positive needs one capacity for all components; to keep species that have their "
                "own from going negative, use Scheme.sharp(bounds=(0, None))"
            )
        self._grid, self._masses, self._u, size = (
            grid,
            setup.masses,
            setup.state.values,
            grid.element.dim,
        )
        self.loads, self.length, self._failed = CellVector(grid.count, size, width), 0.0, -1
        self.reweigh()

        flux = terms.graphs("the flux", setup.form.total(Part.FLUX).flux)
        speed = terms.translate(terms.wave_speed if setup.traits.is_coupled else 0)
        self._flux = SiteProgram(flux, states(width), grid.cell_sites(grid.element.points))
        self._speed = SiteProgram(speed, states(width), grid.cell_sites(grid.geometry.midpoint))
        self._positive = Program(terms.translate(terms.positive), states(width))
        self._work = rows(scaling.SLOTS, width, max(size, len(self._positive.tape.outputs)))
        self._limit = Pinned(scaling.limit)

    def reweigh(self) -> None:
        """Take up a change in the measure."""
        grid, (measure,), width = self._grid, self._masses.measures, self._u.array.shape[1]
        self._mass, masses = self._masses.predictor(), measure.cell_integrals()
        is_light = masses < _LEAST_MASS * masses.mean(axis=1, keepdims=True)
        self.is_nodal = not maxima(grid.comm, is_light.any())[0]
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
        """Read the user's Functions and Constants, before the first use and when they change."""
        self._flux.refresh()
        self._speed.refresh()

    def begin(self) -> None:
        """Forget any earlier step, even one that an error cut short."""
        self._failed = -1
        self.loads.array.fill(0.0)

    def __call__(self, result: Ghosted, galerkin: bool) -> None:
        """Set the owned rows of ``result`` to du/dt, for loads with or without Galerkin's terms."""
        guess = self._u.array[:0] if self._guess is None else self._predict(self._guess, galerkin)
        flux, speed = ((p.current(), p.tables) for p in (self._flux, self._speed))
        law = scaling.Law(*flux, galerkin, *speed, self._positive.current())
        result.array.fill(0.0)
        vectors = self._u.array, guess, self.loads.array, result.array
        self._failed = max(
            self._failed, self._limit(self._cells, law, self.length, *vectors, self._work)
        )
        result.add_to_owners()
        result.scale(self._inverse)
        if not self.is_nodal:
            result.update_ghosts()
            scaling.change_basis(self._to_nodal, self._all_dofs, result.array.copy(), result.array)

    def settle(self, work: Ghosted) -> None:
        """Scale the state's values as they are.

        Data that are admissible at the nodes need not be so in Bernstein's basis, and a cell may
        then hold less than flows out of it.
        """
        self.begin()
        self.length = 1.0
        self(work, galerkin=False)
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

    def _predict(self, guess: Ghosted, galerkin: bool) -> np.ndarray:
        """Solve for du/dt, and take from the loads what the mass matrix has beyond its row sums."""
        guess.array.fill(0.0)
        scaling.assemble(self._cells, self.loads.array, guess.array)
        recover(self._mass, guess, 2 if galerkin else 3)
        if self._unlumped is not None:
            self._unlumped(guess, self.loads)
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
