"""Steady solutions, such as that of the advection-reaction problem of the paper's section 6."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from cgweno_dolfinx._forms.linearization import Linearization
from cgweno_dolfinx._law import ConservationLaw
from cgweno_dolfinx._mass.sparse import configure
from cgweno_dolfinx._operator import Operator
from cgweno_dolfinx._parallel import value_range
from cgweno_dolfinx._scheme import Scheme, is_number

_RESTART = 30  # iterations with one preconditioner
_PATIENCE = 8  # restarts in which the residual must halve


class SteadyResult(NamedTuple):
    """The iterations taken, the relative residual reached, and the sensor as a DG0 Function."""

    iterations: int
    residual: float
    gamma: fem.Function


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
    factored sparse Jacobian for frozen gamma, with a local gradient recovery.

    Args:
        law: What to solve.
        u: The first guess. Without ``inflow``, its trace is the boundary data.
        scheme: How to stabilize, without ``bounds`` or ``local_bounds``.
        rtol: The size of the last correction relative to the solution, in the 2-norm.
        max_iterations: When to give up.
        backend: As for ``Solver``.
        petsc_options: Options for the SNES, without a prefix.
        jit_options: Options for DOLFINx's form compiler.

    Returns:
        A named tuple of ``iterations``, ``residual`` and ``gamma``.

    Raises:
        RuntimeError: The iteration stalled. ``u`` holds its best iterate.
    """
    if not (is_number(rtol) and 0 < rtol < 1):
        raise ValueError(f"rtol is {rtol!r}; use a number between 0 and 1")
    if getattr(scheme, "bounds", None) is not None or getattr(scheme, "local_bounds", None):
        raise ValueError("solve_steady cannot enforce bounds; leave them out, or step in time")
    operator = Operator(law, u, scheme, backend, None, jit_options, steady=True)
    operator.terms.initial.x.array[:] = operator.terms.u.x.array
    operator.refresh()
    iteration = _Iteration(operator, petsc_options or {})
    history: list[float] = []
    try:
        while True:
            iteration.restart(rtol, min(_RESTART, max_iterations - iteration.count))
            history.append(iteration.best)
            stalled = len(history) > _PATIENCE and not history[-1] < history[-1 - _PATIENCE] / 2
            if iteration.best <= rtol or stalled or iteration.count >= max_iterations:
                break
    finally:
        iteration.destroy()
    if np.isfinite(iteration.best):
        iteration.load(iteration.best_values)
        operator.basis.write(operator.terms.state, operator.solution)
    if not iteration.best <= rtol:
        raise RuntimeError(
            f"the steady iteration {'stalled' if stalled else 'did not converge'} after "
            f"{iteration.count} iterations at a relative residual of {iteration.best:.2e} (rtol is "
            f"{rtol:g}); u holds the best iterate. Accept a larger rtol, raise q, or step in time; "
            "if the residual is large, check that the law has one steady solution"
        )
    operator.publish_gamma()
    return SteadyResult(iteration.count, iteration.best, operator.terms.gamma)


class _Iteration:
    """Finds a zero of the correction J^-1 R(u), and remembers the iterate with the least one."""

    def __init__(self, operator: Operator, options: Mapping[str, Any]) -> None:
        self._operator, self._work = operator, operator.grid.vector()
        self._linearization = Linearization(operator.grid, operator.terms, operator.metric)
        self._x, self._residual = (operator.grid.petsc_vector() for _ in range(2))
        self._x.array_w[:] = self.best_values = operator.terms.state.owned[:, 0].copy()
        self.best, self.count = np.inf, 0
        self._snes = PETSc.SNES().create(operator.grid.comm)
        self._snes.setFunction(self._correction, self._x.duplicate())
        defaults = {"snes_type": "anderson", "snes_anderson_m": _RESTART, "snes_anderson_beta": 0.5}
        self._snes.setSolution(self._x)
        configure(self._snes, {**defaults, **options})
        self._ksp = PETSc.KSP().create(operator.grid.comm)
        self._ksp.setType("preonly")
        self._ksp.getPC().setType("lu")
        if PETSc.Sys.hasExternalPackage("mumps"):
            self._ksp.getPC().setFactorSolverType("mumps")

    def load(self, values: np.ndarray) -> None:
        """Make these values the state, with their viscosities."""
        operator, state = self._operator, self._operator.terms.state
        state.owned[:, 0] = values
        state.update_ghosts()
        operator.set_range(*value_range(operator.grid.comm, state.owned))
        operator.sense()
        operator.update_viscosity(0.0)

    def restart(self, rtol: float, iterations: int) -> None:
        """Renew the preconditioner, and iterate."""
        self.load(self._x.array_r)
        self._ksp.setOperators(self._linearization.matrix(self._operator.weak_form.blend))
        self._snes.setTolerances(rtol=0, stol=0, atol=rtol * self._x.norm(), max_it=iterations)
        self._snes.solve(None, self._x)
        self.count += max(1, self._snes.getIterationNumber())
        if not np.isfinite(self._x.norm()):
            self._x.array_w[:] = self.best_values

    def destroy(self) -> None:
        """Free PETSc's objects; the SNES refers back to this one."""
        for item in self._snes, self._ksp, self._x, self._residual:
            item.destroy()

    def _correction(self, snes: Any, x: Any, correction: Any) -> None:
        with np.errstate(all="ignore"):
            self.load(x.array_r)
            self._operator.residual(0.0, self._work)
        self._residual.array_w[:] = -self._work.owned[:, 0]
        self._ksp.solve(self._residual, correction)
        size = correction.norm() / max(x.norm(), 1e-300)
        if size < self.best:
            self.best, self.best_values = size, x.array_r.copy()
