"""Steady solutions, such as that of the advection-reaction problem of the paper's section 6."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from cgweno_dolfinx._equations.law import ConservationLaw
from cgweno_dolfinx._equations.reader import deep_expressions
from cgweno_dolfinx._estimates.source_quadrature import SourceCheck
from cgweno_dolfinx._mass.options import configure
from cgweno_dolfinx._operators.setup import set_up
from cgweno_dolfinx._runtime.environment import warn_if_taping
from cgweno_dolfinx._runtime.parallel import sums
from cgweno_dolfinx._schemes.scheme import Scheme, is_number
from cgweno_dolfinx._solvers.equilibrium import Equilibrium
from cgweno_dolfinx._solvers.pseudo_time import march
from cgweno_dolfinx._stepping.checks import check_numerical_flux
from cgweno_dolfinx._stepping.inlets import InletCheck

_RESTART = 30  # iterations with one preconditioner
_PATIENCE = 4  # restarts in which the residual must halve
_ROUNDS = 16  # over which a gamma that does not settle is averaged
_LEAST_BALANCE = 0.1  # of the terms that drive the solution: more is left over in no steady state
_QUADRATURE_ERROR = 1e-3  # of those terms: so much net gain in a closed domain is let pass
_LEAST_SHARE = 1e-6  # of the greatest component: a lesser one is judged as if it had this size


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
    factored sparse Jacobian for frozen gamma, with a local gradient recovery. A nonlinear law is
    first marched in pseudo-time. If the sensor never settles, as at layers of high degree, gamma is
    held at the mean of the values that it takes. Where the law leaves a mass undetermined, as in a
    periodic or closed domain, u keeps it.

    Args:
        law: What to solve.
        u: The first guess: a scalar, or species. Its trace is the default inflow.
        scheme: How to stabilize, without ``bounds`` or ``local_bounds``.
        rtol: The size of the last correction relative to the solution, in the 2-norm of each
            component; or to the first guess, if zero is a solution.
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
    for name in "bounds", "local_bounds":
        if getattr(scheme, name, None) not in (None, False):
            raise ValueError(
                f"solve_steady cannot enforce bounds; leave {name} out, or step in time"
            )
    warn_if_taping("solve_steady")
    setup = set_up(law, u, scheme, backend, None, jit_options, steady=True)
    if setup.traits.is_coupled:
        raise ValueError(
            "solve_steady takes a scalar law, or species that the flux does not couple; step "
            f"others in time, as this {type(law).__name__}, until u no longer changes"
        )
    if law.positive is not None:
        raise ValueError("solve_steady cannot enforce positive; leave it out, or step in time")
    state, operator = setup.state, setup.operator
    global_ranges = state.begin_step()
    state.grid.changes.notify()
    setup.terms.set_time(0.0)
    InletCheck(setup.traits).check(0.0, global_ranges, is_stepping=True)
    check_numerical_flux(setup.terms, 0.0)
    SourceCheck(setup.terms).check(0.0, 0.0, 0.0)
    equations = Equilibrium(setup)
    iteration = _Iteration(equations, state.values.owned.copy(), rtol, petsc_options)
    try:
        if not equations.is_linear:
            iteration.march(max_iterations)
        stalled = iteration.converge(max_iterations)
        if stalled and scheme.method == "weno" and np.isfinite(iteration.best):
            stalled = iteration.converge_with_gamma_held(max_iterations)
    finally:
        iteration.destroy()
    if abs(iteration.gain) > max(_QUADRATURE_ERROR, rtol) * iteration.drive[1]:
        raise RuntimeError(
            "the law has no steady state: nothing leaves the domain or decays, and its source and "
            f"inflow change the mass at a rate of {iteration.gain:.3g}"
        )
    if np.isfinite(iteration.best):
        equations.load(iteration.best_values)
        state.write()
    if not iteration.best <= rtol:
        raise RuntimeError(
            f"the steady iteration {'stalled' if stalled else 'did not converge'} after "
            f"{iteration.count} iterations at a relative residual of {iteration.best:.2e} (rtol is "
            f"{rtol:g}); u holds the best iterate. Accept a larger rtol, or step in time; "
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

    def __init__(
        self,
        equations: Equilibrium,
        first: np.ndarray,
        rtol: float,
        options: Mapping[str, Any] | None,
    ) -> None:
        self._equations, self._comm, self._rtol = equations, equations.grid.comm, rtol
        self._x = PETSc.Vec().createMPI((first.size, None), comm=self._comm)
        self.best_values, self.best, self.count, self.gain = first, np.inf, 0, 0.0
        at_zero, at_first = equations.residual(0 * first), equations.residual(first)
        self.drive = np.nan_to_num(self._norms(at_zero), posinf=0) + self._norms(at_first)
        self._least_sizes = equations.norms(first) * (equations.norms(at_zero) == 0)
        self._noise: float | None = None
        self._snes = PETSc.SNES().create(self._comm)
        self._snes.setFunction(self._correction, self._x.duplicate())
        defaults = {"snes_type": "anderson", "snes_anderson_m": _RESTART, "snes_anderson_beta": 0.5}
        self._snes.setSolution(self._x)
        configure(self._snes, defaults, options)

    def march(self, most: int) -> None:
        """Improve the first guess."""
        with np.errstate(all="ignore"):
            self.best_values, self.count = march(self._equations, self.best_values, most)

    def converge(self, most: int) -> bool:
        """Iterate from the best values, up to ``most`` in all; return whether that stalled."""
        self._x.array_w[:] = self.best_values.ravel()
        history: list[float] = []
        while self.best > self._rtol and self.count < most:
            if len(history) > _PATIENCE and not self.best < history[-1 - _PATIENCE] / 2:
                return True
            self._restart(min(_RESTART, most - self.count))
            history.append(self.best)
        return False

    def converge_with_gamma_held(self, most: int) -> bool:
        """As ``converge``, for the mean of what the sensor gives in some rounds.

        Each solves for the mean so far, which damps the sensor's cycle. Later ones weigh more.
        """
        equations, mean = self._equations, np.zeros(self._equations.grid.count)
        for rounds in range(1, _ROUNDS + 1):
            equations.gamma = None
            equations.load(self.best_values)
            mean += 2 / (rounds + 1) * (equations.operator.backend.blend[0] - mean)
            equations.gamma, self.best = mean, np.inf
            stalled = self.converge(most)
            if self.best > self._rtol or self.count + 3 * _RESTART > most:
                break
        return stalled

    def destroy(self) -> None:
        """Free PETSc's objects; the SNES refers back to this one."""
        for item in self._snes, self._equations.solver, self._x:
            item.destroy()

    def _restart(self, iterations: int) -> None:
        """Renew the preconditioner, and iterate."""
        equations, values = self._equations, self._shaped(self._x)
        equations.load(values)
        equations.factor()
        if self._noise is None:  # the round-off of R, in case the first guess is already right
            self._noise = 1e-12 * equations.size * self._x.norm()
        tolerance = self._rtol * self._sizes(values).min()
        self._snes.setTolerances(rtol=0, stol=0, atol=tolerance, max_it=iterations)
        self._snes.solve(None, self._x)
        self.count += max(1, self._snes.getIterationNumber())
        if not np.isfinite(self._x.norm()):
            self._x.array_w[:] = self.best_values.ravel()

    def _shaped(self, x: PETSc.Vec) -> np.ndarray:
        return x.array_r.reshape(self.best_values.shape).copy()

    def _sizes(self, values: np.ndarray) -> np.ndarray:
        sizes = np.maximum(self._equations.norms(values), self._least_sizes)
        return np.maximum(sizes, max(_LEAST_SHARE * sizes.max(), 1e-300))

    def _norms(self, residual: np.ndarray) -> np.ndarray:
        squares, sizes = sums(self._comm, np.vdot(residual, residual), abs(residual).sum())
        return np.array([np.sqrt(squares), sizes])

    def _correction(self, snes: Any, x: PETSc.Vec, result: PETSc.Vec) -> None:
        equations, values = self._equations, self._shaped(x)
        residual = equations.residual(values)
        with np.errstate(all="ignore"):
            left_over, (correction, gain) = self._norms(residual)[0], equations.correction(residual)
            size = np.max(equations.norms(correction) / self._sizes(values))
        result.array_w[:], noise = -correction.ravel(), self._noise or 0.0
        # Beside a huge iterate, which a singular Jacobian gives, any correction looks small.
        if not equations.is_closed and left_over > _LEAST_BALANCE * self.drive[0] + noise:
            size = max(size, left_over / max(self.drive[0], 1e-300))
        if size < self.best:
            self.best, self.best_values = size, values
            self.gain = 0.0 if left_over <= noise else gain
