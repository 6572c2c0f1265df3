"""Steady solutions, such as that of the advection-reaction problem of the paper's section 6."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from cgweno_dolfinx._equations.law import ConservationLaw
from cgweno_dolfinx._equations.reader import deep_expressions
from cgweno_dolfinx._equations.weak_form import Part
from cgweno_dolfinx._forms.linearization import Linearization
from cgweno_dolfinx._mass.options import configure
from cgweno_dolfinx._operators.setup import Setup, set_up
from cgweno_dolfinx._runtime.parallel import column_ranges, sums
from cgweno_dolfinx._schemes.scheme import Scheme, is_number

_RESTART = 30  # iterations with one preconditioner
_PATIENCE = 8  # restarts in which the residual must halve
_LEAST_BALANCE = 0.1  # of the terms that drive the solution: more is left over in no steady state
_QUADRATURE_ERROR = 1e-3  # of those terms: so much net gain in a closed domain is let pass
_SHIFT = 1e-9  # of the Jacobian's size, to make a singular one regular


class SteadyResult(NamedTuple):
    """The iterations taken, the relative residual reached, and the sensor as a DG0 Function."""

    iterations: int
    residual: float
    gamma: fem.Function


@deep_expressions()
def solve_steady(
    law: ConservationLaw,
    u: fem.Function,
    scheme: Scheme = Scheme(),  # noqa: B008 (it is frozen)
    *,
    rtol: float = 1e-8,
    max_iterations: int = 2000,
    backend: str = "auto",
    petsc_options: Mapping[str, Any] | None = None,
    jit_options: dict | None = None,
) -> SteadyResult:
    """Solve div f = div(D grad u) + s, at t = 0, starting from ``u`` and in its place.

    PETSc's SNES accelerates a defect correction by Anderson mixing. The preconditioner is the
    factored sparse Jacobian for frozen gamma, with a local gradient recovery. Where the law fixes u
    only up to a constant, as in a periodic or closed domain, u keeps its mass.

    Args:
        law: What to solve.
        u: The first guess. Without ``inflow``, its trace is the boundary data.
        scheme: How to stabilize, without ``bounds`` or ``local_bounds``.
        rtol: The size of the last correction relative to the solution, in the 2-norm; or to the
            first guess, if zero is a solution.
        max_iterations: When to give up.
        backend: As for ``Solver``.
        petsc_options: Options for the SNES, without a prefix.
        jit_options: Options for DOLFINx's form compiler.

    Returns:
        A named tuple of ``iterations``, ``residual`` and ``gamma``.

    Raises:
        RuntimeError: The iteration stalled, and ``u`` holds its best iterate; or the law has no
            steady state, and ``u`` is as it was.
    """
    if not (is_number(rtol) and 0 < rtol < 1):
        raise ValueError(f"rtol is {rtol!r}; use a number between 0 and 1")
    if getattr(scheme, "bounds", None) is not None or getattr(scheme, "local_bounds", None):
        raise ValueError("solve_steady cannot enforce bounds; leave them out, or step in time")
    if getattr(u, "ufl_shape", ()) or getattr(law, "positive", None) is not None:
        raise ValueError("solve_steady takes a scalar law without positive; step others in time")
    setup = set_up(law, u, scheme, backend, None, jit_options, steady=True)
    state, operator = setup.state, setup.operator
    state.begin_step()
    operator.refresh()
    setup.terms.set_time(0.0)
    iteration = _Iteration(setup, rtol, petsc_options or {})
    history: list[float] = []
    try:
        while True:
            iteration.restart(min(_RESTART, max_iterations - iteration.count))
            history.append(iteration.best)
            stalled = len(history) > _PATIENCE and not history[-1] < history[-1 - _PATIENCE] / 2
            if iteration.best <= rtol or stalled or iteration.count >= max_iterations:
                break
    finally:
        iteration.destroy()
    if abs(iteration.gain) > max(_QUADRATURE_ERROR, rtol) * iteration.drive[1]:
        raise RuntimeError(
            "the law has no steady state: nothing leaves the domain or decays, and its source and "
            f"inflow change the mass at a rate of {iteration.gain:.3g}"
        )
    if np.isfinite(iteration.best):
        iteration.load(iteration.best_values)
        state.write()
    if not iteration.best <= rtol:
        raise RuntimeError(
            f"the steady iteration {'stalled' if stalled else 'did not converge'} after "
            f"{iteration.count} iterations at a relative residual of {iteration.best:.2e} (rtol is "
            f"{rtol:g}); u holds the best iterate. Accept a larger rtol, raise q, or step in time; "
            "if the residual is large, check that the law has one steady solution"
        )
    operator.publish_gamma()
    return SteadyResult(iteration.count, iteration.best, state.gamma)


class _Iteration:
    """Finds a zero of the correction J^-1 R(u), and remembers the iterate with the least one.

    Attributes:
        drive: The 2-norm and the 1-norm of R, for the first guess and for zero, added up.
        gain: In a closed domain, the rate of change of the mass, which no correction can stop.
    """

    def __init__(self, setup: Setup, rtol: float, options: Mapping[str, Any]) -> None:
        grid, self._values = setup.state.grid, setup.state.values
        self._comm, self._reaction = grid.comm, setup.traits.reaction
        self._operator, self._rtol, self._work = setup.operator, rtol, grid.vector()
        self._linearization = Linearization(grid, setup.form, setup.metric)
        self._x, self._residual = (grid.petsc_vector() for _ in range(2))
        self._x.array_w[:] = self.best_values = self._values.owned[:, 0].copy()
        self.best, self.count, self.gain = np.inf, 0, 0.0
        at_zero, at_first = (self._norms(v) for v in (0 * self.best_values, self.best_values))
        self.drive, self._noise = np.nan_to_num(at_zero, posinf=0) + at_first, 0.0
        self._least_size = self._x.norm() if at_zero[0] == 0 else 0.0
        self._weights, self._masses, self._neutral = (self._x.duplicate() for _ in range(3))
        self._weights.array_w[:] = grid.integrals(grid.nodal).owned[:, 0]
        self._masses.array_w[:] = grid.integrals(grid.gauss).owned[:, 0]
        self._is_closed = False
        self._snes = PETSc.SNES().create(grid.comm)
        self._snes.setFunction(self._correction, self._x.duplicate())
        defaults = {"snes_type": "anderson", "snes_anderson_m": _RESTART, "snes_anderson_beta": 0.5}
        self._snes.setSolution(self._x)
        configure(self._snes, defaults, options)
        self._ksp = PETSc.KSP().create(grid.comm)
        self._ksp.setType("preonly")
        self._ksp.getPC().setType("lu")
        if PETSc.Sys.hasExternalPackage("mumps"):
            self._ksp.getPC().setFactorSolverType("mumps")

    def _norms(self, values: np.ndarray) -> np.ndarray:
        """Set the vector ``_residual`` to -R, and return its 2-norm and its 1-norm."""
        with np.errstate(all="ignore"):
            self.load(values)
            self._operator.residual(0.0, self._work, Part.ALL, self._operator.stabilization)
        self._residual.array_w[:] = residual = -self._work.owned[:, 0]
        squares, sizes = sums(self._comm, residual @ residual, abs(residual).sum())
        return np.array([np.sqrt(squares), sizes])

    def load(self, values: np.ndarray) -> None:
        """Make these values the state, with their viscosities."""
        operator, state = self._operator, self._values
        state.owned[:, 0] = values
        state.update_ghosts()
        operator.set_ranges(0.0, column_ranges(self._comm, state.owned))
        operator.sense(0.0)
        operator.update_viscosity(0.0)

    def _factor(self) -> None:
        """Renew the preconditioner. One that is blind to a constant is shifted a little."""
        matrix = self._linearization.matrix(self._operator.backend.blend)
        size = matrix.norm(PETSc.NormType.INFINITY) or 1.0
        if self.count == 0:  # the round-off of R, in case the first guess is already right
            self._noise = 1e-12 * size * self._x.norm()
        ones, product = self._x.duplicate(), self._x.duplicate()
        ones.set(1.0)
        row_and_column_sums = []
        for multiply in matrix.mult, matrix.multTranspose:
            multiply(ones, product)
            row_and_column_sums.append(product.norm(PETSc.NormType.INFINITY))
        reaction = self._reaction
        reacts = reaction is not None and expand_derivatives(reaction) != ufl.zero()
        self._is_closed = not reacts and min(row_and_column_sums) <= 1e-13 * size
        if self._is_closed:
            shifts = self._weights * (_SHIFT * size / self._weights.max()[1])
            matrix.setDiagonal(shifts, PETSc.InsertMode.ADD)
        self._ksp.setOperators(matrix)
        if self._is_closed:
            self._ksp.solve(self._masses, self._neutral)

    def restart(self, iterations: int) -> None:
        """Renew the preconditioner, and iterate."""
        self.load(self._x.array_r)
        self._factor()
        size = max(self._x.norm(), self._least_size)
        self._snes.setTolerances(rtol=0, stol=0, atol=self._rtol * size, max_it=iterations)
        self._snes.solve(None, self._x)
        self.count += max(1, self._snes.getIterationNumber())
        if not np.isfinite(self._x.norm()):
            self._x.array_w[:] = self.best_values

    def destroy(self) -> None:
        """Free PETSc's objects; the SNES refers back to this one."""
        for item in self._snes, self._ksp, self._x, self._residual:
            item.destroy()

    def _correction(self, snes: Any, x: Any, correction: Any) -> None:
        left_over, supply = self._norms(x.array_r)[0], 0.0
        self._ksp.solve(self._residual, correction)
        if self._is_closed:  # take out the uniform source that would change the mass
            supply = self._masses.dot(correction) / self._masses.dot(self._neutral)
            correction.axpy(-supply, self._neutral)
        size = correction.norm() / max(x.norm(), self._least_size, 1e-300)
        # Beside a huge iterate, which a singular Jacobian gives, any correction looks small.
        if not self._is_closed and left_over > _LEAST_BALANCE * self.drive[0] + self._noise:
            size = max(size, left_over / max(self.drive[0], 1e-300))
        if size < self.best:
            self.best, self.best_values = size, x.array_r.copy()
            is_noise = left_over <= self._noise
            self.gain = 0.0 if is_noise else -supply * self._masses.sum()
