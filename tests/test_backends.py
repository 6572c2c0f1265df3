"""The kernels compute what the forms define."""

import logging

import numpy as np
import pytest
import ufl
from dolfinx import fem

from cgweno_dolfinx import ConservationLaw, Scheme, Solver
from helpers import (
    CELLS,
    DIMENSION,
    box,
    burgers,
    curved,
    distance,
    distorted,
    drift,
    elements,
    function,
    jittered,
    mostly_slow,
    rough,
    stepped,
)


def assert_backends_agree(mesh, degree, law, scheme=None, steps=2):
    solvers = [
        Solver(law, function(mesh, degree, rough), scheme or Scheme(), backend=backend)
        for backend in ("auto", "forms")
    ]
    assert [solver.backend for solver in solvers] == ["kernels", "forms"]
    for _ in range(steps):
        assert solvers[0].step() == pytest.approx(solvers[1].step(), rel=1e-12)
    assert distance(solvers[0].u, function(mesh, degree, rough)) > 1e-3
    assert distance(solvers[0].u, solvers[1].u) < 1e-10


@elements(("interval", 3), ("triangle", 2))
def test_every_cell_and_degree(cell, degree):
    law = (burgers if degree == 2 else drift)(DIMENSION[cell])
    assert_backends_agree(box(cell, periodic=degree % 2 == 1), degree, law)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "cg"},
        {"method": "vms", "omega": 0.3},
        {"method": "ho"},
        {"method": "lo"},
        pytest.param({"mass": "lumped"}, marks=pytest.mark.slow),
        pytest.param({"recovery": "averaging"}, marks=pytest.mark.slow),
        {"stencil": "vertex", "neighbor_weight": 0.05},
        pytest.param({"skip_smooth": True}, marks=pytest.mark.slow),
        {"q": 1.5, "r": 3, "beta_exponent": 1, "epsilon": 1e-3, "low_order_factor": 2},
        {"split": True, "bounds": (0, 1)},
    ],
    ids=str,
)
def test_variants(options):
    assert_backends_agree(box("quadrilateral"), 2, burgers(2), Scheme(**options))


@elements(("triangle", 2), degrees=(1, 2))
def test_sharp(cell, degree):
    assert_backends_agree(box(cell), degree, drift(DIMENSION[cell]), Scheme.sharp((0, 1)))


@pytest.mark.parametrize("cell", mostly_slow(CELLS[1:], fast=["quadrilateral"]))
def test_sharp_on_irregular_cells_in_a_compressing_flow(cell):
    law = ConservationLaw.transport(
        lambda x, t: ufl.as_vector([0.5 - y * (1 + t) for y in x]), diffusivity=1e-3, walls=True
    )
    assert_backends_agree(jittered(box(cell, 6), 6), 2, law, Scheme.sharp())


@pytest.mark.parametrize(
    ("cell", "bend"),
    mostly_slow(
        [
            ("quadrilateral", distorted),
            ("hexahedron", distorted),
            ("quadrilateral", curved),
            ("triangle", curved),
        ],
        fast=[("triangle", curved)],
    ),
)
def test_cells_that_are_not_affine(cell, bend):
    assert_backends_agree(bend(box(cell)), 2, drift(DIMENSION[cell]))


@pytest.mark.ranks
def test_graded_grid():
    mesh = box("quadrilateral", periodic=(True, False))
    mesh.geometry.x[:] = mesh.geometry.x**2
    assert_backends_agree(mesh, 2, burgers(2))


def test_every_term_and_operation():
    mesh = box("quadrilateral")
    field, constant = function(mesh, 1, lambda x: 1 + x[1]), fem.Constant(mesh, (0.5, 0.25))

    def flux(u, x, t):
        first = ufl.sin(u) * field + ufl.tanh(u + t) + ufl.conditional(x[0] > 0.51, u, u**3) / 2
        second = ufl.exp(-u) * constant[0] + (2 + u) ** 1.5 + abs(u - 0.3) * field.dx(1)
        return ufl.as_vector([first, second])

    def source(u, x, t):
        angles = ufl.atan(u) + ufl.asin(u / 4) * ufl.acos(u / 4) + ufl.atan2(u, 2) + ufl.tan(u / 4)
        others = ufl.erf(u) * ufl.ln(2 + u) + ufl.sinh(u) / ufl.cosh(u) + ufl.sqrt(1 + u**2)
        chosen = ufl.conditional(ufl.Or(ufl.Not(u >= 0.31), ufl.And(ufl.ne(u, 7), u <= 0.63)), 1, 0)
        return 0.1 * (angles + others + chosen + ufl.max_value(u, x[0]) * ufl.cos(t))

    law = ConservationLaw(
        flux,
        inflow=lambda x, t: x[1] * (1 + t),
        source=source,
        diffusivity=lambda u, x, t: 0.01 * ufl.as_matrix([[1 + u**2, 0.2], [0.2, 1]]),
    )
    assert_backends_agree(mesh, 2, law)


def test_auto_says_why_it_takes_the_forms(caplog):
    law = ConservationLaw(lambda u, x, t: ufl.bessel_J(1, u), wave_speed=0.5)
    u = function(box("interval", periodic=True), 1, rough)
    with caplog.at_level(logging.INFO, "cgweno_dolfinx"):
        solver = Solver(law, u)
    solver.step()
    assert solver.backend == "forms" and "BesselJ" in caplog.text and np.isfinite(u.x.array).all()
    with pytest.raises(ValueError, match="cannot run this"):
        Solver(law, u, backend="kernels")


@pytest.mark.ranks
def test_a_direct_mass_solve_is_exact_or_refused():
    usual, direct = (
        Solver(drift(1), function(box("interval"), 2, rough), petsc_options=options)
        for options in (None, {"ksp_type": "preonly"})
    )
    assert distance(stepped(usual).u, stepped(direct).u) < 1e-10
    for options, message in [
        ({"ksp_type": "preonly", "pc_type": "jacobi"}, "wrong by.*pc_type"),
        ({"ksp_type": "richardson", "ksp_norm_type": "none", "ksp_max_it": 2}, "wrong by"),
        ({"ksp_typ": "cg"}, "ksp_typ'.*spelling"),
        ({"pc_type": "lu", "pc_factor_solver_type": "mumps"}, "pc_factor_solver_type.*spelling"),
    ]:
        with pytest.raises(ValueError, match=message):
            Solver(drift(1), usual.u, petsc_options=options)
    with pytest.warns(UserWarning, match="ksp_gmres_restart.*does not use"):
        Solver(drift(1), usual.u, petsc_options={"ksp_type": "cg", "ksp_gmres_restart": 5})


def test_petsc_options_reach_the_mass_solver():
    mesh = box("quadrilateral")
    options = {"ksp_type": "cg", "pc_type": "jacobi"}
    usual, chosen, failing = (
        Solver(burgers(2), function(mesh, 2, rough), petsc_options=o)
        for o in (None, options, options | {"ksp_max_it": 1})
    )
    chosen.step(usual.step())
    assert distance(usual.u, chosen.u) < 1e-10
    with pytest.raises(RuntimeError, match="mass solve failed"):
        failing.step()
