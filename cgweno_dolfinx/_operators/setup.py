"""Checks a problem, and builds the parts that solve it."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from cgweno_dolfinx._equations import weak_form
from cgweno_dolfinx._equations.law import ConservationLaw
from cgweno_dolfinx._equations.metric import Metric, choose_metric
from cgweno_dolfinx._equations.terms import Terms
from cgweno_dolfinx._equations.traits import Traits
from cgweno_dolfinx._equations.weak_form import WeakForm
from cgweno_dolfinx._forms.backend import FormBackend
from cgweno_dolfinx._kernels.backend import KernelBackend
from cgweno_dolfinx._meshes.geometry import check_mesh
from cgweno_dolfinx._operators.backend import BACKENDS, Backend, choose_backend
from cgweno_dolfinx._operators.mass_matrix import MassMatrix
from cgweno_dolfinx._operators.operator import Operator
from cgweno_dolfinx._operators.sensing import Sensing
from cgweno_dolfinx._operators.shore import Shore
from cgweno_dolfinx._operators.stiffness import Stiffness, find_stiffness
from cgweno_dolfinx._operators.viscosity import WaveSpeed
from cgweno_dolfinx._runtime.environment import check_launcher
from cgweno_dolfinx._runtime.parallel import abort_on_uncaught_exception, collective
from cgweno_dolfinx._runtime.sizes import check_size
from cgweno_dolfinx._schemes.scheme import Parameters, Scheme
from cgweno_dolfinx._schemes.tuning import Element
from cgweno_dolfinx._space.spaces import degree_of, is_dg
from cgweno_dolfinx._space.state import State


class Setup(NamedTuple):
    """The parts of a discrete problem.

    Attributes:
        metric: The measure of speeds and viscosities.
        backend, create_backend: The name of the back end in use, and a way to make another.
    """

    state: State
    terms: Terms
    traits: Traits
    form: WeakForm
    parameters: Parameters
    masses: MassMatrix
    metric: Metric
    stiffness: Stiffness
    backend: str
    create_backend: Callable[[WeakForm, Metric], Backend]
    operator: Operator


def set_up(
    law: ConservationLaw,
    u: fem.Function,
    scheme: Scheme,
    backend: str,
    petsc_options: Mapping[str, Any] | None,
    jit_options: dict | None,
    steady: bool = False,
) -> Setup:
    """The arguments are those of ``Solver``. A ``steady`` solve has no limiter to tune for."""
    _check(law, u, scheme, backend)
    abort_on_uncaught_exception()
    PETSc.garbage_cleanup(u.function_space.mesh.comm)  # in parallel, dropped solvers wait for this
    state = State(u, jit_options)
    grid = state.grid
    with collective(grid.comm):
        traits = Traits(terms := Terms(law, state))
        form = weak_form.write(traits, state.gamma)
    element = Element(grid.geometry.cell.name, grid.degree, grid.is_dg)
    parameters = Parameters.of(scheme, element, traits.waves, steady)
    if traits.is_coupled and traits.has_roots and scheme.overintegrate is None:
        # Only at the nodes are the states known to be admissible.
        parameters = dataclasses.replace(parameters, overintegrate=False)
    backend = choose_backend(backend, grid, form)
    compiled = backend == "kernels"
    masses = MassMatrix(parameters, traits, compiled, petsc_options)
    metric = choose_metric(traits, scheme.preset == "sharp")
    if terms.avoids_nodes:
        metric.points = terms.points()

    def create_backend(form: WeakForm, metric: Metric) -> Backend:
        form = weak_form.for_own_rates(form, grid.degree) if masses.wants_answers else form
        kind = KernelBackend if compiled else FormBackend
        return kind(grid, masses.recovery_rule, masses.recovery, form, metric)

    shore = None if terms.water is None else Shore(state, traits, metric, terms.water)
    sensing = Sensing(state, traits, parameters, compiled, shore)
    speed, weak = shore or WaveSpeed(state, traits, metric), create_backend(form, metric)
    stiffness = find_stiffness(terms, metric, masses, create_backend, parameters.split)
    operator = Operator(state, terms, weak, masses, sensing, speed)
    parts = masses, metric, stiffness, backend, create_backend, operator
    return Setup(state, terms, traits, form, sensing.parameters, *parts)


def _check(law: ConservationLaw, u: fem.Function, scheme: Scheme, backend: str) -> None:
    check_launcher()
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise RuntimeError(
            f"PETSc was built for {np.dtype(PETSc.ScalarType)} numbers; use a DOLFINx build with "
            "real, double precision PETSc (dolfinx-solver-real, or petsc=*=real* in conda)"
        )
    if not isinstance(law, ConservationLaw):
        raise TypeError(f"law must be a ConservationLaw; got {type(law).__name__}")
    if not isinstance(scheme, Scheme):
        raise TypeError(f"scheme must be a Scheme, such as Scheme(method='ho'); got {scheme!r}")
    if backend not in BACKENDS:
        raise ValueError(f"backend is {backend!r}; use one of {BACKENDS}")
    degree, mesh = degree_of(u), u.function_space.mesh
    check_mesh(mesh)
    cells = mesh.topology.index_map(mesh.topology.dim).size_global
    width, cell = math.prod(u.ufl_shape), mesh.topology.cell_name()
    check_size(mesh.comm, cell, cells, degree, width, is_dg(u.function_space))
