"""The equation of an implicit stage, M (u - start) = known + shift G(u, t).

G is the weak form of the diffusion, and of the source unless that is split off. A modified Newton
method solves it, with a matrix that is kept for as long as it converges well.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cgweno_dolfinx._equations.weak_form import Part
from cgweno_dolfinx._forms.galerkin import Derivative
from cgweno_dolfinx._integrators.stiff_terms import StiffTerms
from cgweno_dolfinx._integrators.tuning import NEWTON
from cgweno_dolfinx._operators.linear import LinearSolver, from_rows, local_rows
from cgweno_dolfinx._operators.setup import Setup
from cgweno_dolfinx._pointwise.graph import Depends
from cgweno_dolfinx._pointwise.records import Reading
from cgweno_dolfinx._runtime.parallel import maxima, sums


class Newton:
    """Solves for the state's values. Its vectors are flat, and hold the owned dofs.

    Attributes:
        units: For the caller to set: the size of each component in ``filtered_norm``.
        gain: M (u - start).
    """

    def __init__(self, setup: Setup, stiff: StiffTerms, options: Mapping[str, Any]) -> None:
        state, terms, parts = setup.state, setup.terms, stiff.parts
        source = terms.source if Part.SOURCE in parts else None
        self._grid = grid = state.grid
        self._norm = state.norm
        self._terms, self._stiff, self._masses = terms, stiff, setup.masses
        self._values, self._work = state.values, grid.vector(state.width)
        self._u, self.units = state.values.owned.reshape(-1), np.ones(state.width)

        self._jacobian = Derivative(grid, stiff.form, parts)
        self._inputs = self._jacobian.inputs
        self._is_constant = not any(
            item is state.u or item is state.t or isinstance(item, Reading) for item in self._inputs
        )
        # Cholesky's and CG's demands are sure to be met only by plain diffusion.
        self._is_symmetric = self._is_constant and not (
            any(d.ufl_shape for d in terms.diffusivities)
            or (state.width > 1 and terms.holds_u(source))
            or any(terms.holds_u(s.outside) for s in terms.sides)
            or (state.width > 1 and any(terms.holds_u(s.supply) for s in terms.sides))
        )
        sources = [] if source is None else terms.supplies()
        self._is_inert = np.array([not s.depends & Depends.STATE for s in sources] or [True])
        self._has_faces = any(face.passed is None for face in setup.model.form.total(parts).faces)
        self._solver, self._correction = LinearSolver(grid, options), np.empty_like(self._u)
        self._rows: Any = None
        self._mass: Any = None
        grid.changes.subscribe(self._assemble_mass, to=terms.measures)
        grid.changes.subscribe(self._forget_jacobian, to=self._inputs)

    def _assemble_mass(self) -> None:
        if self._mass is not None:
            self._mass.destroy()
        self._mass_rows = self._masses.rows(len(self.units))
        self._mass = from_rows(self._grid, self._mass_rows)
        self._vectors = self._mass.createVecs()
        masses = self._weighed(np.ones_like(self._u)).reshape(self._work.owned.shape)
        self._spread = masses / sums(self._grid.comm, *masses.sum(axis=0))
        self._shift = self._last_shift = 0.0

    def _forget_jacobian(self) -> None:
        self._rows, self._last_shift = None, 0.0

    def loads(self, t: float, is_explicit: bool = False) -> np.ndarray:
        """G for the present values, until the next call."""
        self._stiff.residual(t, self._work, is_explicit)
        return self._work.owned.reshape(-1)

    def begin(self, t: float, shift: float) -> None:
        """Take the present values as the start of a step.

        A matrix that is a little off is renewed only if it will be exact and seems about to last.
        """
        self._start, self._wanted, self.gain = self._u.copy(), shift, np.zeros_like(self._u)
        repeats = abs(self._last_shift / shift - 1) < 1e-12
        if abs(self._shift / shift - 1) > NEWTON.contraction or (
            self._is_constant and repeats and not self._is_current()
        ):
            self._renew(t)
        self._last_shift = shift

    def forget(self) -> None:
        """Trust the matrix no longer, as after a failed step."""
        self._shift = self._shift if self._is_constant else 0.0

    def solve(self, t: float, known: np.ndarray, loads: np.ndarray) -> bool:
        """Iterate until the error's norm is below 1, and set ``loads`` to G; or return false."""
        shift, last, matrices = self._wanted, np.inf, 0
        most_iterations, most_matrices = NEWTON.most
        for _ in range(most_iterations):
            residual = known + shift * self.loads(t) - self.gain
            size = self.filtered_norm(residual)
            if size > NEWTON.contraction * last and not (self._is_constant and self._is_current()):
                if (matrices := matrices + 1) > most_matrices:
                    return False
                self._renew(t)
                size, last = self.filtered_norm(residual), np.inf
            if not size < np.inf:
                return False
            self._move(self._correction.reshape(self._spread.shape))
            is_exact = self._is_constant and self._is_current() and self._solver.is_direct
            if is_exact or size < 1:
                if not is_exact and self._has_faces:
                    self._level(t, known)
                loads[:] = (self.gain - known) / shift
                if not is_exact:
                    excess = self._is_inert * self._excess(t, known)
                    loads += (self._spread * excess / shift).ravel()
                return True
            last = size
        return False

    def filtered_norm(self, load: np.ndarray) -> float:
        """The norm of the answer to a load."""
        if not self._solver.solve(load, self._correction):
            return np.inf
        return self._norm(self._correction, self.units)

    def _move(self, change: np.ndarray) -> None:
        self._values.owned += change
        self._values.update_ghosts()
        self.gain = self._weighed(self._u - self._start)

    def _excess(self, t: float, known: np.ndarray) -> np.ndarray:
        """The mass of the residual. It is spread over the domain, so that none is lost."""
        residual = (known + self._wanted * self.loads(t) - self.gain).reshape(self._spread.shape)
        return np.array(sums(self._grid.comm, *(column.sum() for column in residual.T)))

    def _level(self, t: float, known: np.ndarray) -> None:
        """Add the constants that leave no excess. A stiff boundary makes much of a small error."""
        before, probe = self._excess(t, known), self.units * self._is_inert
        self._move(probe)
        share = before / (before - self._excess(t, known))
        self._move(probe * (np.where(abs(share) < 10, share, 0.0) - 1))

    def _is_current(self) -> bool:
        return self._rows is not None and abs(self._shift / self._wanted - 1) < 1e-12

    def _renew(self, t: float) -> None:
        if self._rows is None or not self._is_constant:
            self._terms.set_time(t)
            self._rows = local_rows(self._jacobian.matrix())
        # SciPy drops the zeros between components that do not interact, which a factor would fill.
        self._shift, rows = self._wanted, self._mass_rows - self._wanted * self._rows
        if maxima(self._grid.comm, not np.isfinite(rows.data).all())[0]:
            rows = self._mass_rows  # with which the iteration fails, or else needed no more
        self._solver.set(rows, self._is_symmetric)

    def _weighed(self, values: np.ndarray) -> np.ndarray:
        source, target = self._vectors
        source.array_w[:] = values
        self._mass.mult(source, target)
        return target.array_r.copy()
