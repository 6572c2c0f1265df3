"""Orders of accuracy, and the options that keep them."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

from cgweno_dolfinx import ConservationLaw, Scheme, Solver, l1_error
from cgweno_dolfinx._schemes.tableaux import TABLEAUX
from helpers import (
    CELLS,
    DIMENSION,
    box,
    burgers,
    curved,
    distance,
    distorted,
    drift,
    function,
    jittered,
    mostly_slow,
    rough,
    stepped,
    wave,
)


def error(mesh, degree, scheme, t_end=0.1):
    dim = mesh.topology.dim
    u = function(mesh, degree, wave(dim))
    Solver(drift(dim), u, scheme).run(t_end)
    return l1_error(u, wave(dim, t_end))


def order(make_mesh, n, degree, scheme, t_end=0.1):
    coarse, fine = (error(make_mesh(k), degree, scheme, t_end) for k in (n, 2 * n))
    assert fine < 3 * (2 / n) ** (degree + 1)
    return np.log2(coarse / fine)


@pytest.mark.parametrize("degree", mostly_slow([1, 2, 3, 4], fast=[1, 2]))
@pytest.mark.parametrize(("cell", "n"), [("interval", 32), ("quadrilateral", 24)])
def test_boxes(cell, n, degree):
    assert order(lambda k: box(cell, k, True), n, degree, Scheme()) > degree + 0.9


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.parametrize(
    ("cell", "n"), mostly_slow([("interval", 32), ("triangle", 12)], fast=[("interval", 32)])
)
def test_perturbed_simplices(cell, n, degree):
    assert order(lambda k: jittered(box(cell, k, True), k), n, degree, Scheme()) > degree + 0.5


def test_hexahedra():
    assert order(lambda k: box("hexahedron", k, True), 6, 2, Scheme(), 0.05) > 2.9


@pytest.mark.slow
def test_perturbed_tetrahedra():
    assert order(lambda k: jittered(box("tetrahedron", k, True), k), 4, 2, Scheme(), 0.02) > 2.5


def test_degree_has_no_cap_at_four():
    assert error(box("interval", 8, True), 7, Scheme()) < 1e-7


def graded(mesh):
    """Cells 19 times as long in the middle as at the ends."""
    mesh.geometry.x[:] -= 0.9 * np.sin(2 * np.pi * mesh.geometry.x) / (2 * np.pi)
    return mesh


@pytest.mark.parametrize("scheme", [Scheme(), Scheme.sharp()], ids=["published", "sharp"])
@pytest.mark.parametrize(
    ("cell", "bend"),
    [
        ("quadrilateral", distorted),
        ("quadrilateral", curved),
        ("triangle", curved),
        ("quadrilateral", graded),
    ],
)
@pytest.mark.slow
def test_distorted_curved_and_graded_cells(cell, bend, scheme):
    assert order(lambda k: bend(box(cell, k, True)), 24, 2, scheme) > 2.5


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.parametrize(
    "scheme",
    [Scheme(mass="lumped"), Scheme(recovery="averaging"), Scheme.sharp()],
    ids=["lumped", "averaging", "sharp"],
)
def test_options_without_solves_keep_the_order(scheme, degree):
    assert order(lambda k: box("interval", k, True), 64, degree, scheme) > degree + 0.8


@pytest.mark.parametrize(
    "options",
    [
        {"mass": "lumped"},
        {"recovery": "averaging"},
        {"omega": 0.5},
        {"low_order_factor": 2},
        {"split": True},
    ],
    ids=str,
)
def test_options_change_the_result(options):
    mesh = box("interval")
    usual, other = (
        Solver(drift(1), function(mesh, 2, rough), s) for s in (Scheme(), Scheme(**options))
    )
    for solver in usual, other:
        solver.run(0.05, dt=1e-3)
    assert 1e-5 < distance(usual.u, other.u) < 0.3


@pytest.mark.parametrize("basis", ["lagrange", "bernstein"])
@pytest.mark.parametrize("cell", mostly_slow(CELLS, fast=["quadrilateral"]))
def test_solution_does_not_depend_on_the_basis(cell, basis):
    mesh, law = box(cell, periodic=True), drift(DIMENSION[cell])
    nodal, other = function(mesh, 3, rough), function(mesh, 3, 0.0, basis)
    other.interpolate(nodal)
    assert distance(nodal, other) > 0.01
    for u in nodal, other:
        stepped(Solver(law, u), 2)
    back = fem.Function(nodal.function_space)
    back.interpolate(other)
    assert distance(nodal, back) < 1e-10


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "hexahedron"])
def test_bernstein_basis_is_nonnegative(cell):
    element = function(box(cell), 3, 0.0, "bernstein").function_space.ufl_element().basix_element
    values = element.tabulate(0, np.random.default_rng(0).random((50, DIMENSION[cell])) / 2)
    assert values.min() > -1e-13 and np.allclose(values.sum(axis=2), 1)


@pytest.mark.parametrize("name", TABLEAUX)
def test_integrators_have_their_order(name):
    """u' = cos(t) u^2, which is nonlinear and depends on the time."""
    law = ConservationLaw(lambda u, x, t: 0 * u, source=lambda u, x, t: ufl.cos(t) * u**2)
    errors = []
    for dt in 0.05, 0.025:
        u = function(box("interval", 3), 1, 0.6)
        Solver(law, u, integrator=name).run(1.0, dt=dt)
        errors.append(l1_error(u, lambda x: 1 / (1 / 0.6 - np.sin(1.0))))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(TABLEAUX[name].order, abs=0.2)


def test_nine_stages_step_over_twice_as_far_as_four():
    mesh = box("quadrilateral")
    long, short = (
        Solver(drift(2), function(mesh, 3, rough), Scheme.sharp(), integrator=i).step()
        for i in ("rk94", "rk4")
    )
    assert long > 2 * short


@pytest.mark.parametrize("degree", [1, 2, 3, 4, 5])
def test_default_integrator_has_order_p_plus_one(degree):
    solver = Solver(burgers(1), function(box("interval"), degree, rough))
    assert solver._stepper.tableau.order == min(degree + 1, 5)
