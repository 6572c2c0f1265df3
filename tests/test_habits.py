"""Laws as FEniCSx users write them by habit: each is solved right, or refused by name."""

import math

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem

from cgweno_dolfinx import ConservationLaw, Scheme, Solver, l1_error, solve_steady
from helpers import (
    BACKENDS,
    SIDES,
    box,
    columns,
    distance,
    drift,
    extremes,
    function,
    mass,
    masses,
    mostly_slow,
    rough,
    stepped,
)

transport = ConservationLaw.transport


@pytest.mark.parametrize(
    "term",
    [
        lambda x, t: math.sin(t),
        lambda x, t: math.exp(-2 * t),
        lambda x, t: math.sin(x[0]),
        lambda x, t: float(t),
        lambda x, t: round(t),
        lambda x, t: t.value * 2,
        lambda x, t: np.interp(t, [0, 1], [0, 1]),
        lambda x, t: np.sin(t),
        lambda x, t: np.where(x[0] < 0.5, 1, 0),
        lambda x, t: np.array([t], dtype=float)[0],
        lambda x, t: 1 if x[0] == 0 else 0,
        lambda x, t: 1 if 0 != t else 0,  # noqa: SIM300
        lambda x, t: 1 if x[0] in (0, 1) else 0,
        lambda x, t: 1 if x[0] == t else 0,
        lambda x, t: 1 if t < 1 else 0,
        lambda x, t: 1 if t else 0,
        lambda x, t: max(t, 0),
        lambda x, t: ufl.conditional(x[0] == 0, 1, 0),
    ],
)
@pytest.mark.filterwarnings("ignore:Couldn't map")
def test_python_that_would_be_evaluated_once_is_refused(term):
    u = function(box("interval"), 1, 0.0)
    for law in drift(1, inflow=term), drift(1, source=lambda u, x, t: term(x, t)), transport(term):
        with pytest.raises((ValueError, TypeError), match=r"ufl\.conditional.*time_series"):
            Solver(law, u)


def test_python_that_changes_nothing_is_welcome():
    u = function(box("interval", periodic=True), 1, 0.0)
    rate, known = fem.Constant(u.function_space.mesh, 4.0), {}

    def source(u, x, t):
        extra = known.setdefault(t, 2 * t)
        return math.sqrt(rate) + (known[t] if extra else 0) + sum(0 * y for y in x)

    solver = Solver(drift(1, source=source), u)
    solver.run(1.0)
    assert extremes(u) == pytest.approx((3, 3))
    rate.value = 9.0
    with pytest.raises(ValueError, match="reads as a Python number"):
        solver.step()


@pytest.mark.parametrize("backend", mostly_slow(BACKENDS, fast=["kernels"]))
@pytest.mark.parametrize("basis", mostly_slow(["gauss-lobatto", "bernstein"], ["gauss-lobatto"]))
def test_the_users_own_function_is_the_unknown(basis, backend):
    own, usual = (function(box("interval"), 2, lambda x: 1 + x[0], basis) for _ in range(2))
    laws = [
        transport(own / 2, source=-5 * own, diffusivity=lambda u, x, t: 0.01 * own),
        ConservationLaw(
            lambda u, x, t: u**2 / 2,
            source=lambda u, x, t: -5 * u,
            diffusivity=lambda u, x, t: 0.01 * u,
        ),
    ]
    for law, u in zip(laws, (own, usual), strict=True):
        Solver(law, u, Scheme.sharp(), backend=backend).run(0.1)
    assert distance(own, usual) < 1e-10


def test_so_it_is_in_an_inflow_and_a_steady_law():
    u = function(box("interval"), 2, 2.0)
    Solver(drift(1, inflow=u, source=-u), u, Scheme.sharp((0, 2))).run(0.5)
    assert extremes(u) == pytest.approx((2 * np.exp(-0.5),) * 2, rel=1e-5)
    solve_steady(drift(1, inflow=1.0, source=-3 * u), u)
    assert l1_error(u, lambda x: np.exp(-3 * x[0])) < 1e-3


def test_a_manufactured_solution_by_vector_variables():
    def exact(x, t):
        return x[0] ** 2 - 3 * x[0] * x[1] + t * x[1]

    def velocity(x, t):
        point = ufl.variable(x)
        return ufl.perp(ufl.diff(point[0] * point[1] + point[1], point))

    def source(u, x, t):
        point, time = ufl.variable(x), ufl.variable(t)
        value = exact(point, time)
        return ufl.diff(value, time) + ufl.dot(velocity(x, t), ufl.diff(value, point))

    u = function(box("triangle"), 2, lambda x: exact(x, 0.0))
    Solver(transport(velocity, source=source, inflow=exact), u).run(0.05)
    assert l1_error(u, lambda x: exact(x, 0.05)) < 1e-9


def test_a_compression_that_starts_late_is_not_cancelled():
    def velocity(x, t):
        return 0.1 * (1 + ufl.tanh(20 * (t - 2.5))) * ufl.sin(2 * np.pi * x[0])

    u = function(box("interval", 40, True), 2, 1.0)
    Solver(transport(velocity), u, Scheme.sharp()).run(3.0)
    assert extremes(u)[1] == pytest.approx(np.exp(0.2 * np.pi), abs=0.01)


@pytest.mark.ranks
def test_a_compression_in_a_small_region_is_not_cancelled():
    def speed(x, functions):
        return 1 - 0.5 * functions.exp(-(((x - 0.5037) / 1e-3) ** 2))

    mesh = box("interval", 200)
    mesh.geometry.x[:, 0] = 0.5037 + 0.5 * (2 * mesh.geometry.x[:, 0] - 1) ** 5
    u = function(mesh, 2, lambda x: 1 / speed(x[0], np))
    before = u.copy()
    stepped(Solver(transport(lambda x, t: speed(x[0], ufl)), u), 30)
    assert not Solver(transport(lambda x, t: speed(x[0], ufl)), u)._setup.traits.keeps_range
    assert distance(u, before) < 1e-3


@pytest.mark.ranks
@pytest.mark.filterwarnings("ignore:the velocity across")
def test_a_flow_that_jumps_at_a_periodic_seam_compresses():
    u = function(box("quadrilateral", periodic=True), 1, 1.0)
    law = transport(lambda x, t: ufl.curl(ufl.exp(x[0]) * x[1]))
    assert np.ptp(extremes(stepped(Solver(law, u)).u)) > 0.1


@pytest.mark.parametrize(
    ("flux", "capacity"),
    [
        (lambda u: ufl.min_value(u, (1 - u) / 4), 0.2),
        (lambda u: ufl.min_value(u, ufl.min_value(0.19, (1 - u) / 4)), 0.19),
        (lambda u: ufl.conditional(u < 0.37, u**2, 0.37**2 * (1 - u) / 0.63), 0.37**2),
        (lambda u: u * ufl.exp(-5 * u), 0.2 / np.e),
    ],
)
@pytest.mark.parametrize("backend", mostly_slow(BACKENDS, fast=["kernels"]))
def test_a_jam_feeds_a_road_at_its_capacity(flux, capacity, backend):
    u = function(box("interval", 50), 1, 0.0)
    law = ConservationLaw(lambda u, x, t: flux(u), inflow=lambda x, t: 1 - x[0])
    Solver(law, u, Scheme(method="lo", mass="lumped"), backend=backend).run(1e-4)
    assert mass(u) == pytest.approx(1e-4 * capacity, rel=1e-5)


def test_a_saturating_decay_takes_the_steps_that_its_rate_needs():
    u = function(box("interval", 30), 2, 0.0)
    law = drift(1, inflow=1.0, source=lambda u, x, t: -2 * u / (1e-2 + u))
    solver = Solver(law, u, Scheme.sharp((0, 1)))
    solver.run(0.6)
    assert solver.steps < 1.5 * 0.6 * 200 / 0.33 and mass(u) == pytest.approx(0.255, abs=0.003)


@pytest.mark.parametrize("power", [0.5, 0.3])
def test_a_decay_of_fractional_order_reaches_zero(power):
    u = function(box("interval", periodic=True), 1, 1.0)
    law = drift(1, source=lambda u, x, t: -(ufl.max_value(u, 0) ** power))
    solver = Solver(law, u, Scheme.sharp())
    solver.run(1.0)
    assert extremes(u)[1] == pytest.approx(power ** (1 / (1 - power)), rel=1e-4)
    solver.run(2.2)
    assert extremes(u) == pytest.approx((0, 0), abs=1e-3) and solver.steps < 2000


def test_a_decay_of_order_zero_stops_at_zero():
    u = function(box("interval", periodic=True), 1, 1.0)
    solver = Solver(transport(0.0, source=lambda u, x, t: ufl.conditional(u > 0, -1.0, 0.0)), u)
    solver.run(0.7)
    assert extremes(u) == pytest.approx((0.3, 0.3))
    solver.run(5.0)
    assert extremes(u) == pytest.approx((0, 0), abs=3e-3) and solver.steps < 100


@pytest.mark.ranks
def test_a_velocity_is_read_from_its_owners():
    u, expected = (function(box("interval", periodic=True), 2, rough) for _ in range(2))
    velocity = function(u.function_space.mesh, 1, 0.0)
    velocity.x.array[: velocity.function_space.dofmap.index_map.size_local] = 1.0
    for law, solution in (transport(velocity), u), (drift(1), expected):
        Solver(law, solution).run(0.05, dt=2e-3)
    assert distance(u, expected) < 1e-10


@pytest.mark.ranks
def test_a_mesh_that_moves_is_refused():
    solver = stepped(Solver(drift(1), function(box("interval"), 1, rough)))
    solver.u.function_space.mesh.geometry.x[:] *= 2
    with pytest.raises(ValueError, match="mesh has moved"):
        solver.step()


def test_a_root_may_start_from_zero():
    u = function(box("interval", periodic=True), 1, 0.0)
    Solver(drift(1, source=lambda u, x, t: 1 - ufl.sqrt(ufl.max_value(u, 0))), u).run(0.5)
    root = np.sqrt(extremes(u)[1])
    assert -2 * (root + np.log(1 - root)) == pytest.approx(0.5, rel=5e-3)


def test_wrong_arguments_are_named():
    for make, message in [
        (lambda: ConservationLaw(lambda u: u), r"flux takes .*\(u\).*\(u, x, t\)"),
        (lambda: transport(lambda x: x), r"velocity takes .*\(x, t\)"),
        (lambda: drift(1, inflow=lambda u, x, t: 0), r"inflow takes .*\(x, t\)"),
        (lambda: drift(1, source=lambda x, t: 0), r"source takes .*\(u, x, t\)"),
    ]:
        with pytest.raises(TypeError, match=message):
            make()
    drift(1, inflow=lambda x, t, level=1: level, source=lambda *_: 0)


@pytest.mark.ranks
def test_what_cannot_work_is_named():
    u = function(box("triangle"), 1, rough)
    mesh, w = u.function_space.mesh, ufl.TestFunction(u.function_space)
    element = basix.ufl.quadrature_element("triangle", (2,), degree=2)
    for law, message in [
        (transport(fem.Function(fem.functionspace(mesh, element))), "quadrature element"),
        (drift(2, source=lambda u, x, t: -u / x[0]), r"the source.*x = \(0\.[01].*1 / r"),
        (transport(lambda x, t: x / x[1]), r"wave speed.*1 / r"),
        (drift(2, diffusivity=-ufl.Identity(2)), "must not be negative"),
        (drift(2, source=u * w), "test or trial function"),
        (drift(2, source=lambda u, x, t: u * w * ufl.dx), "a form"),
        (drift(2, source=lambda u, x, t: x[0] < 0.5), "gives a condition"),
        (drift(2, source=ufl.FacetNormal(mesh)[0]), "on facets only"),
        (drift(2, source=ufl.div(ufl.grad(u))), "derivative of u"),
        (transport(ufl.as_vector([u, 0]), advective=True), "must not depend on u"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            Solver(law, u)


@pytest.mark.slow
def test_a_long_series_works():
    def source(u, x, t):
        return sum(ufl.cos(2 * np.pi * k * x[0]) / 2**k for k in range(1000))

    u = function(box("interval", 40, True), 2, 0.0)
    Solver(ConservationLaw.transport(0.0, source=source), u).run(1.0)
    assert l1_error(u, lambda x: (1 / (1 - np.exp(2j * np.pi * x[0]) / 2)).real) < 1e-3


def test_a_flux_nested_thousands_deep_is_named():
    def flux(u, x, t):
        for _ in range(3000):
            u = ufl.sin(u)
        return u

    with pytest.raises(ValueError, match="nested too deeply"):
        Solver(ConservationLaw(flux), function(box("interval"), 1, rough))


@pytest.mark.parametrize("backend", mostly_slow(BACKENDS, fast=["kernels"]))
@pytest.mark.parametrize("other", mostly_slow(["zero", "number", "function"], fast=["number"]))
def test_each_species_may_have_its_own_kind_of_diffusivity(other, backend):
    tensor, mesh = [[0.1, 0.02], [0.02, 0.01]], box("quadrilateral")
    scalar = {"zero": 0, "number": 0.05, "function": lambda u, x, t: 0.05 * x[0]}[other]

    def solve(diffusivity, values):
        u = function(mesh, 2, values)
        law = drift(2, diffusivity=diffusivity, dirichlet={"left": 0}, facet_tags=SIDES)
        Solver(law, u, Scheme(method="cg"), stepping="explicit", backend=backend).run(1e-3, dt=2e-4)
        return columns(u)

    alone = [solve(each or None, rough)[0] for each in (tensor, scalar)]
    assert solve((ufl.as_matrix(tensor), scalar), [rough, rough]) == pytest.approx(np.array(alone))


def test_the_entries_of_a_sequence_may_be_functions_and_zeros():
    u = function(box("quadrilateral", periodic=True), 1, [0.0, 1.0])
    source = lambda u, x, t: u[1], 0
    Solver(ConservationLaw(lambda u, x, t: [(u[0], u[0]), 0], source=source), u).run(0.1)
    assert masses(u) == pytest.approx([0.1, 1])
    with pytest.raises(ValueError, match=r"diffusivity is ragged.*\(2,\), \(\)"):
        Solver(drift(2, diffusivity=[(1, 2), 1]), u)
