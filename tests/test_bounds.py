"""The limiter, and the sharp preset."""

import numpy as np
import pytest
import ufl

from cgweno_dolfinx import ConservationLaw, Scheme, Solver, create_box, l1_error
from helpers import (
    BACKENDS,
    DIMENSION,
    WORLD,
    box,
    burgers,
    drift,
    elements,
    extremes,
    function,
    mass,
    mostly_slow,
    rough,
    stepped,
    wave,
)

pytestmark = pytest.mark.filterwarnings("error:the limiter")


def assert_bounded_and_conservative(u, solver, low=0.0, high=1.0):
    before = mass(u)
    for _ in range(8):
        solver.step()
        least, most = extremes(u)
        assert low <= least and most <= high
    assert mass(u) == pytest.approx(before, abs=1e-11)


@elements(("interval", 4), ("triangle", 2), ("tetrahedron", 2), ("hexahedron", 3))
def test_every_cell_and_degree(cell, degree):
    mesh, law = box(cell, periodic=True), drift(DIMENSION[cell])
    free = stepped(Solver(law, function(mesh, degree, rough), Scheme(method="cg")))
    assert extremes(free.u)[0] < -1e-3
    u = function(mesh, degree, rough)
    assert_bounded_and_conservative(u, Solver(law, u, Scheme(method="cg", bounds=(0, 1))))


@pytest.mark.ranks
@pytest.mark.parametrize("backend", mostly_slow(BACKENDS, fast=["kernels"]))
@pytest.mark.parametrize("bounds", [(0, 1), (0, None), (None, 1)])
def test_either_side_is_optional(bounds, backend):
    u = function(box("triangle", periodic=True), 2, rough)
    solver = Solver(drift(2), u, Scheme(method="ho", bounds=bounds), backend=backend)
    limits = [default if b is None else b for b, default in zip(bounds, (-9, 9), strict=True)]
    assert_bounded_and_conservative(u, solver, *limits)
    assert (extremes(u)[0] < 0, extremes(u)[1] > 1) == (bounds[0] is None, bounds[1] is None)


@pytest.mark.parametrize("basis", ["lagrange", "bernstein"])
def test_bounds_hold_for_the_users_own_dofs(basis):
    u = function(box("quadrilateral", periodic=True), 3, rough, basis)
    np.clip(u.x.array, 0, 1, out=u.x.array)
    assert_bounded_and_conservative(u, Solver(drift(2), u, Scheme.sharp((0, 1))))


@pytest.mark.ranks
@pytest.mark.parametrize("degree", [1, 2, 4])
def test_separate_blobs_keep_their_own_mass(degree):
    def blobs(x):
        return 1.0 * (abs(x[0] - 0.2) < 0.03) + np.maximum(0, 0.5 - 10 * abs(x[0] - 0.7))

    u = function(box("interval", 400 // degree, True), degree, blobs)
    x, part = u.function_space.tabulate_dof_coordinates()[:, 0], u.copy()

    def first_mass():
        part.x.array[:] = u.x.array * (x < 0.5)
        return mass(part)

    before = first_mass()
    Solver(drift(1), u, Scheme.sharp((0, 1))).run(0.05)
    assert first_mass() == pytest.approx(before, abs=1e-10)


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.parametrize("sharp", [False, True])
def test_order_is_kept_where_the_solution_touches_its_bounds(sharp, degree):
    scheme, errors = Scheme.sharp((-1, 1)) if sharp else Scheme(bounds=(-1, 1)), []
    for n in 32, 128:
        u = function(box("interval", n, True), degree, wave(1))
        Solver(drift(1), u, scheme).run(0.3)
        errors.append(l1_error(u, wave(1, 0.3)))
    assert np.log2(errors[0] / errors[1]) / 2 > degree + 0.8


def test_bounds_do_not_shorten_the_step():
    solvers = [
        Solver(drift(2), function(box("triangle"), 2, rough), Scheme(bounds=b))
        for b in (None, (0, 1))
    ]
    assert solvers[0].step() == solvers[1].step()


RIEMANN_PROBLEMS = {
    "shock": (lambda u: u**2 / 2, 1.0, 0.0),
    "sonic rarefaction": (lambda u: u**2 / 2, -1.0, 1.0),
    "cubic": (lambda u: u**3 / 3, 1.0, -1.0),
    "Buckley-Leverett": (lambda u: u**2 / (u**2 + 0.5 * (1 - u) ** 2), 1.0, 0.0),
    "viscous oil": (lambda u: u**2 / (u**2 + 0.1 * (1 - u) ** 2), 1.0, 0.0),
}


@pytest.mark.parametrize("degree", mostly_slow([1, 2, 4], fast=[2]))
@pytest.mark.parametrize("name", mostly_slow(RIEMANN_PROBLEMS, fast=["cubic", "Buckley-Leverett"]))
def test_sharp_converges_to_the_entropy_solution(name, degree):
    flux, left, right = RIEMANN_PROBLEMS[name]
    states, t_end, errors = np.linspace(left, right, 4001), 0.3, []

    def exact(x):  # Osher's formula
        objective = flux(states) - x[0][:, None] / t_end * states
        return states[np.argmin(np.sign(right - left) * objective, axis=1)]

    for dofs in 200, 800:
        mesh = create_box(WORLD, [-1], [1], [dofs // degree])
        u = function(mesh, degree, lambda x: np.where(x[0] < 1e-3, left, right))
        scheme = Scheme.sharp(sorted([left, right]))
        Solver(ConservationLaw(lambda u, x, t: flux(u)), u, scheme).run(t_end)
        errors.append(l1_error(u, exact))
    assert errors[1] < 0.01 and errors[1] < errors[0] / 2.7


@pytest.mark.ranks
def test_data_outside_the_bounds_is_refused():
    mesh, scheme = box("interval"), Scheme(bounds=(0, 1))
    with pytest.raises(ValueError, match=r"u ranges from 0 to 2, outside the bounds \[0, 1\]"):
        Solver(drift(1), function(mesh, 1, lambda x: 2 * x[0]), scheme)
    with pytest.raises(ValueError, match="the inflow at t = 0 ranges from -1"):
        Solver(drift(1, inflow=-1), function(mesh, 1, 0.0), scheme)
    solver = Solver(burgers(1, inflow=lambda x, t: 4 * t), function(mesh, 1, 0.0), scheme)
    with pytest.raises(ValueError, match=r"the inflow at t = 0\.2[5-9]"):
        solver.run(1.0)
    assert 0.2 < solver.t <= 0.25


def test_a_domain_can_fill_up_to_its_bound():
    u = function(box("quadrilateral", 8), 2, 0.0)
    Solver(drift(2, inflow=1.0), u, Scheme.sharp((0, 1))).run(3.0)
    assert extremes(u) == pytest.approx((1, 1), abs=1e-6)


def test_a_source_that_breaks_the_bounds_is_reported():
    u = function(box("interval", periodic=True), 2, 0.9)
    law = drift(1, source=lambda u, x, t: 1 + 0 * ufl.sin(x[0]))
    with pytest.warns(RuntimeWarning, match="no room"):
        Solver(law, u, Scheme(bounds=(0, 1))).run(0.5)
    assert extremes(u) == (1, 1)


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_sharp_does_not_ring_without_bounds(degree):
    mesh = box("quadrilateral", 48 // degree, True)
    u = function(mesh, degree, lambda x: 1.0 * (np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.25))
    Solver(drift(2), u, Scheme.sharp()).run(1.0)
    assert extremes(u) == pytest.approx((0, 1), abs=0.02)
