"""The semi-discrete operator: a back end, a sensor, the viscosity and a mass solver, joined."""

import functools
import logging
from collections.abc import Mapping
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from cgweno_dolfinx._equations.law import ConservationLaw
from cgweno_dolfinx._equations.metric import Metric, choose_metric
from cgweno_dolfinx._equations.terms import Terms
from cgweno_dolfinx._forms.backend import FormBackend
from cgweno_dolfinx._kernels.backend import KernelBackend
from cgweno_dolfinx._kernels.sensor import CompiledSensor
from cgweno_dolfinx._meshes.geometry import check_mesh
from cgweno_dolfinx._operators.inertia import settle_masses
from cgweno_dolfinx._operators.stiffness import stiffness
from cgweno_dolfinx._operators.viscosity import WaveSpeed
from cgweno_dolfinx._pointwise.translate import UntranslatableError
from cgweno_dolfinx._runtime.environment import check_launcher
from cgweno_dolfinx._runtime.parallel import abort_on_uncaught_exception, collective, value_range
from cgweno_dolfinx._runtime.sizes import check_size
from cgweno_dolfinx._schemes.scheme import Parameters, Scheme
from cgweno_dolfinx._sensor.custom import CustomSensor
from cgweno_dolfinx._sensor.settings import Settings, stencil
from cgweno_dolfinx._sensor.weno import WenoSensor
from cgweno_dolfinx._space.discretization import Discretization
from cgweno_dolfinx._space.spaces import WorkingBasis, degree_of
from cgweno_dolfinx._space.vectors import Ghosted

_log = logging.getLogger("cgweno_dolfinx")
_EULER_REACH = 1.5  # stable up to 2; the finest mode is halved
_BACKENDS = ("auto", "kernels", "forms")


class Operator:
    """Evaluates du/dt for the state in ``terms.state``. The arguments are those of ``Solver``.

    With ``steady``, the preset's values are those for a solve that has no limiter.

    Attributes:
        backend: The name of the back end in use.
        mass, metric: The mass solver, and the measure of speeds and viscosities.
        range: That of the data, as last given.
        stiffness: See ``_stiffness``.
        diffusive_stiffness: The metrics in which to measure the diffusivity, each with its own.
    """

    def __init__(
        self,
        law: ConservationLaw,
        u: fem.Function,
        scheme: Scheme,
        backend: str,
        petsc_options: Mapping[str, Any] | None,
        jit_options: dict | None,
        steady: bool = False,
    ) -> None:
        check_launcher()
        _check_arguments(law, scheme, backend)
        degree, mesh = degree_of(u), u.function_space.mesh
        cell = mesh.topology.cell_name()
        check_mesh(mesh)
        check_size(mesh.comm, cell, mesh.topology.index_map(mesh.topology.dim).size_global, degree)
        abort_on_uncaught_exception()
        PETSc.garbage_cleanup(mesh.comm)  # in parallel, dropped solvers wait for this

        self.basis, self.solution = WorkingBasis(u), Ghosted.of(u)
        self.grid = grid = Discretization(self.basis.space, jit_options)
        with collective(grid.comm):
            self.terms = terms = Terms(law, grid, u)
        self.parameters = Parameters.of(scheme, cell, degree, terms.is_linear, steady)
        self.backend = _choose_backend(backend, grid, terms)
        compiled = self.backend == "kernels"
        masses = settle_masses(grid, self.parameters, terms.flux_degree, compiled, petsc_options)
        self.mass, self.metric = masses.rate, choose_metric(grid, terms, scheme.preset == "sharp")
        self._create_backend = functools.partial(
            KernelBackend if compiled else FormBackend,
            grid,
            recovery_rule=masses.recovery_rule,
            recovery_mass=masses.recovery,
        )
        self.weak_form = self._create_backend(terms, self.metric)
        self._gamma, self._high, self._low = self.weak_form.blend
        self._weno, self._sensor = self._create_sensors(compiled)
        self.wave_speed = WaveSpeed(grid, terms, self.metric)
        # Averaging is no orthogonal projection, so its term can be stiffer than plain viscosity.
        methods = ["lo", "ho"] if masses.recovery is not self.mass else ["lo"]
        self.stiffness = self._stiffness(self.metric, self.weak_form, methods)
        self.diffusive_stiffness = self._diffusive_stiffness()
        self._gamma[:] = scheme.method != "lo"
        self._nu: np.ndarray | None = None
        self.set_range(*self.read())

    def _create_sensors(self, compiled: bool) -> tuple[Any, Any]:
        """The WENO sensor, which local bounds need with any method; and the one that sets gamma."""
        scheme, weno = self.parameters.scheme, None
        sets_gamma = scheme.method == "weno" and scheme.sensor is None
        if sets_gamma or self.parameters.local_bounds:
            neighbors, self.parameters = stencil(self.grid, self.parameters)
            kind = CompiledSensor if compiled and scheme.stencil != "barycenter" else WenoSensor
            weno = kind(self.grid, self.parameters, neighbors, self.terms.state)
        if scheme.sensor is not None:
            return weno, CustomSensor(self.grid, scheme.sensor, self.terms.u)
        return weno, weno if sets_gamma else None

    def _stiffness(self, metric: Metric, weak_form: Any, methods: list[str]) -> np.ndarray:
        return stiffness(self.grid, metric, self.terms.state, self.mass, weak_form, methods)

    def _diffusive_stiffness(self) -> list[tuple[Metric, np.ndarray]]:
        diffusivity, own = self.terms.diffusivity, [(self.metric, self.stiffness)]
        if diffusivity is None or self.metric.is_isotropic:
            return [] if diffusivity is None else own
        plain = Metric(self.grid)
        physical = [
            (plain, self._stiffness(plain, self._create_backend(self.terms, plain), ["lo"]))
        ]
        # Only a matrix can be stretched along with the cells.
        return own + physical if diffusivity.ufl_shape else physical

    def read(self) -> tuple[float, float]:
        """Take the user's ``u`` as the state, and return its range."""
        self.solution.update_ghosts()
        self.basis.read(self.solution, self.terms.state)
        low, high = value_range(self.grid.comm, self.terms.state.owned)
        if not np.isfinite(high - low):
            raise ValueError("u holds NaN or infinite values; give finite initial data")
        return low, high

    def set_range(self, low: float, high: float) -> None:
        """Give the range of the data, which is the sensor's unit."""
        self.range = low, high
        self._settings = Settings.of(self.parameters, low, high)
        self.terms.reference.value = min(max(0.0, low), high)

    def refresh(self) -> None:
        """Read the user's Functions and Constants again."""
        self.weak_form.refresh()
        self.wave_speed.enclosure.refresh()
        self._nu = None

    def sense(self) -> None:
        """Compute gamma for the state."""
        if self._sensor is not None:
            self._sensor(self._settings, self._gamma)

    def discord(self) -> np.ndarray:
        """The WENO sensor's discord in each owned cell, as of the last stage or later."""
        if self._sensor is not self._weno:
            self._weno(self._settings, np.empty(self.grid.count))
        return self._weno.discord

    def flux_alone(self) -> FormBackend | KernelBackend:
        """A back end for ``Terms.flux_alone``."""
        return self._create_backend(self.terms.flux_alone(), Metric(self.grid))

    def publish_gamma(self) -> None:
        """Bring the Function ``terms.gamma`` up to date, ghosts included."""
        self.grid.set_cells(self.terms.gamma, self._gamma)
        self.terms.gamma.x.scatter_forward()

    def update_viscosity(self, t: float, cap: np.ndarray | float = np.inf) -> None:
        """Compute the high-order and low-order viscosity for the state, neither above ``cap``."""
        if self._nu is None or self.wave_speed.varies:
            self._nu = self.wave_speed.viscosity(t, self.range)
        elif not self.parameters.split:
            return
        np.minimum(self.parameters.omega * self._nu, cap, out=self._high)
        np.minimum(self.parameters.low_order_factor * self._nu, cap, out=self._low)

    def residual(
        self, t: float, result: Ghosted, galerkin: bool = True, stabilization: bool = True
    ) -> None:
        """Set the owned rows of ``result`` to M du/dt, or part of it, for the last viscosities."""
        self.terms.set_time(t)
        result.array.fill(0.0)
        self.weak_form.add_to(
            result, galerkin, self.parameters.scheme.method if stabilization else "cg"
        )
        result.add_to_owners()

    def __call__(self, t: float, result: Ghosted) -> None:
        """Set the owned rows of ``result`` to du/dt. The state's ghosts must be up to date."""
        stabilized = self.parameters.scheme.method != "cg" and not self.parameters.split
        if stabilized:
            self.sense()
            self.update_viscosity(t)
        self.residual(t, result, stabilization=stabilized)
        self.mass.solve(result, 2)

    def dissipate(self, t: float, dt: float, work: Ghosted) -> None:
        """Take a forward Euler step of the stabilization alone, with as much of it as is stable."""
        self.sense()
        self.update_viscosity(t, _EULER_REACH / dt / self.stiffness[0])
        self.residual(t, work, galerkin=False)
        self.mass.solve(work, 3)
        work.owned *= dt
        self.terms.state.owned += work.owned
        self.terms.state.update_ghosts()


def _check_arguments(law: ConservationLaw, scheme: Scheme, backend: str) -> None:
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise RuntimeError(
            f"PETSc was built for {np.dtype(PETSc.ScalarType)} numbers; use a DOLFINx build with "
            "real, double precision PETSc (dolfinx-solver-real, or petsc=*=real* in conda)"
        )
    if not isinstance(law, ConservationLaw):
        raise TypeError(f"law must be a ConservationLaw; got {type(law).__name__}")
    if not isinstance(scheme, Scheme):
        raise TypeError(f"scheme must be a Scheme, such as Scheme(method='ho'); got {scheme!r}")
    if backend not in _BACKENDS:
        raise ValueError(f"backend is {backend!r}; use one of {_BACKENDS}")


def _choose_backend(wanted: str, grid: Discretization, terms: Terms) -> str:
    if wanted == "forms":
        return wanted
    try:
        for expression in terms.flux, terms.source, *(part.flux for part in terms.boundary):
            terms.translate(expression)
        if grid.gdim > grid.dim:
            raise UntranslatableError("a surface has no compiled form")
    except UntranslatableError as reason:
        if wanted == "kernels":
            raise ValueError(f"backend='kernels' cannot run this: {reason}; use 'forms'") from None
        _log.info("using the forms back end, because %s", reason)
        return "forms"
    return "kernels"
