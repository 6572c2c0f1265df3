"""Diffusion and reactions that would set an explicit step; and a flow that follows the solution."""

import warnings

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.integrate import solve_ivp
from scipy.special import erf

from cgweno_dolfinx import Checkpoint, ConservationLaw, Monitor, Scheme, Solver, l1_error
from cgweno_dolfinx._schemes import tableaux
from helpers import (
    BACKENDS,
    DIMENSION,
    PRESETS,
    SIDES,
    SPEEDS,
    box,
    burgers,
    distance,
    drift,
    elements,
    extremes,
    function,
    jittered,
    mass,
    masses,
    mostly_slow,
    profile,
    rough,
    spaces,
    stepped,
    still,
    table,
    wave,
)


def test_the_additive_method_has_its_order():
    explicit = np.vstack([np.zeros(6), tableaux.ADDITIVE.matrix[:-1]])
    implicit = np.zeros((6, 6))
    for k, row in enumerate(tableaux.IMPLICIT_ROWS, 1):
        implicit[k, : k + 1] = *row, tableaux.IMPLICIT_DIAGONAL
    b, c, embedded = implicit[-1], implicit.sum(axis=1), np.array(tableaux.EMBEDDED)
    assert explicit.sum(axis=1) == pytest.approx(c, abs=1e-15)
    for A in explicit, implicit:
        found = [b @ c**3, b @ A @ c**2, b * c @ A @ c, b @ A @ explicit @ c, b @ A @ implicit @ c]
        assert found == pytest.approx([1 / 4, 1 / 12, 1 / 8, 1 / 24, 1 / 24], abs=1e-14)
        assert [embedded @ c**2, embedded @ A @ c] == pytest.approx([1 / 3, 1 / 6], abs=1e-14)


@pytest.mark.parametrize(("stepping", "least"), [("implicit", 3.0), ("split", 1.9)])
def test_order_in_time(stepping, least):
    mesh, results = box("interval", 8, True), []
    size = 0.1 if stepping == "implicit" else 1e-3
    law = burgers(
        1,
        diffusivity=lambda u, x, t: size * (1 + t + u**2),
        source=lambda u, x, t: ufl.cos(2 * np.pi * x[0] + t) - u**3,
    )
    for steps in 8, 16, 256:
        results.append(u := function(mesh, 3, wave(1)))
        Solver(law, u, Scheme(method="cg"), stepping=stepping).run(0.08, dt=0.08 / steps)
    coarse, fine = (distance(u, results[-1]) for u in results[:2])
    assert np.log2(coarse / fine) > least


@pytest.mark.pairwise
@elements(("quadrilateral", 3), ("triangle", 2), degrees=(2, 3))
@pytest.mark.parametrize("preset", mostly_slow(PRESETS, fast=["sharp"]))
def test_diffusion_does_not_set_the_step(cell, degree, preset):
    dim, steps = DIMENSION[cell], []
    mesh = box(cell, {1: 24, 2: 12, 3: 5}[dim], True)
    for size in 1e-4, 1.0:
        u, decay = function(mesh, degree, wave(dim)), 4 * np.pi**2 * dim * size
        solver = Solver(drift(dim, diffusivity=size), u, PRESETS[preset])
        solver.run(0.02)
        error = l1_error(u, lambda x: np.exp(-0.02 * decay) * wave(dim, 0.02)(x))  # noqa: B023
        assert error < (0.02 if dim == 3 else 1.5e-3)
        solver.run(0.3)  # until then, the steps must follow the decay
        solver.steps = 1
        solver.run(0.8)
        steps.append(solver.steps)
    assert steps[1] <= 2 * steps[0]


def test_the_user_may_choose():
    mesh, solvers = box("interval", 16, True), {}
    for stepping in "explicit", "implicit", "auto":
        u = function(mesh, 2, wave(1))
        solvers[stepping] = Solver(drift(1, diffusivity=1.0), u, stepping=stepping)
        solvers[stepping].run(0.05)
    explicit, implicit, auto = solvers.values()
    assert explicit.steps > 10 * implicit.steps == 10 * auto.steps
    assert distance(explicit.u, implicit.u) < 1e-4
    with pytest.raises(ValueError, match="stepping is 'imex'"):
        Solver(drift(1), u, stepping="imex")


@pytest.mark.ranks
@pytest.mark.parametrize("size", mostly_slow(["constant", "nonlinear"], fast=["constant"]))
def test_an_iterative_solve_conserves_mass(size):
    mesh, results = jittered(box("triangle"), 6), []
    law = still(2, diffusivity=1.0 if size == "constant" else lambda u, x, t: 1 + u**2)
    for options in None, {"implicit_ksp_type": "gmres", "implicit_pc_type": "jacobi"}:
        results.append(u := function(mesh, 2, rough))
        before = mass(u)
        Solver(law, u, petsc_options=options).run(0.05, dt=0.005)
        assert mass(u) == pytest.approx(before, rel=1e-13)
    assert distance(*results) < 1e-5


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("given_as", mostly_slow(["UFL", "Function"], fast=["UFL"]))
def test_two_materials_in_contact(preset, given_as):
    """The interface takes at once the mean of the temperatures, weighted by sqrt(c D)."""
    mesh = box("interval", 40)
    x, c, D = ufl.SpatialCoordinate(mesh)[0], (1.0, 0.25), (1e-2, 1e-3)
    media = [ufl.conditional(x < 0.5, *pair) for pair in (c, D)]
    if given_as == "Function":
        media = [fem.Function(fem.functionspace(mesh, ("DG", 0))) for _ in range(2)]
        for medium, pair in zip(media, (c, D), strict=True):
            medium.interpolate(lambda x, pair=pair: np.where(x[0] < 0.5, *pair))
    effusivities, widths = np.sqrt(np.multiply(c, D)), 2 * np.sqrt(np.divide(D, c))
    contact = effusivities[0] / effusivities.sum()

    def exact(x, t):
        left, right = (erf((x[0] - 0.5) / (width * np.sqrt(t))) for width in widths)
        return contact - np.where(x[0] < 0.5, (1 - contact) * left, contact * right)

    u = function(mesh, 3, lambda x: exact(x, 0.1))
    Solver(still(1, capacity=media[0], diffusivity=media[1]), u, PRESETS[preset]).run(0.5)
    assert l1_error(u, lambda x: exact(x, 0.6)) < 2e-5


@pytest.mark.parametrize("degree", mostly_slow([1, 2, 3], fast=[2]))
@pytest.mark.parametrize("preset", mostly_slow(PRESETS, fast=["sharp"]))
def test_barenblatts_front(degree, preset):
    def exact(x, t):
        return np.maximum(0.15 - (x[0] - 0.5) ** 2 / (6 * t ** (2 / 3)), 0) / t ** (1 / 3)

    u = function(box("interval", 96 // degree), degree, lambda x: exact(x, 0.005))
    Solver(still(1, diffusivity=lambda u, x, t: u), u, PRESETS[preset]).run(0.075)
    assert l1_error(u, lambda x: exact(x, 0.08)) < 4e-4
    assert extremes(u)[0] > (-1e-4 if preset == "sharp" else -5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_a_steep_diffusivity_at_a_hot_wall(degree):
    law = still(
        1, diffusivity=lambda u, x, t: ufl.exp(3 * u), dirichlet={"left": 2.0}, facet_tags=SIDES
    )
    results = [function(box("interval", n), degree, 0.0) for n in (32, 128)]
    for u in results:
        Solver(law, u).run(5e-4)
    assert mass(results[0]) == pytest.approx(mass(results[1]), rel=0.01)


@pytest.mark.ranks
@pytest.mark.parametrize("degree", mostly_slow([1, 2, 3], fast=[2]))
def test_one_species_diffuses_and_the_other_keeps_a_clean_front(degree):
    def stairs(x):
        return 0.3 + 0.4 * (abs(x[0] - 0.4) < 0.2)

    u = function(box("interval", 96 // degree, True), degree, [stairs, stairs])
    solver = Solver(drift(1, diffusivity=[10.0, 0.0]), u, Scheme.sharp())
    solver.run(0.5)
    spread, carried = (profile(u, k)[1] for k in (0, 1))
    assert np.ptp(spread) < 1e-6 and solver.steps < 400
    assert (carried.min(), carried.max()) == pytest.approx((0.3, 0.7), abs=1e-3)


@pytest.mark.ranks
@pytest.mark.parametrize("backend", mostly_slow(BACKENDS, fast=["kernels"]))
@pytest.mark.parametrize("diffusivity", [None, 0.1])
def test_a_fast_reaction_keeps_the_step_and_the_signs(backend, diffusivity):
    """A + B -> C. The difference of A and B is only carried, and one of them is used up."""
    mesh = box("interval", 32, True)

    def reaction(u, x, t):
        return 1e6 * u[0] * u[1] * ufl.as_vector([-1, -1, 1])

    inert = function(mesh, 2, lambda x: 0.5 * wave(1)(x))
    u = function(mesh, 2, [lambda x: 0.5 + 0.5 * wave(1)(x), 0.5, 0.0])
    before, steps = masses(u), []
    for v, source, bounds in (inert, None, None), (u, reaction, (0, None)):
        law = drift(1, source=source, diffusivity=diffusivity)
        solver = Solver(law, v, Scheme.sharp(bounds), backend=backend)
        solver.run(0.25)
        steps.append(solver.steps)
    a, b, _ = (profile(u, k)[1] for k in range(3))
    assert abs(a - b - profile(inert)[1]).mean() < 5e-3 and np.minimum(a, b).max() < 0.02
    assert extremes(u)[0] >= 0 and steps[1] <= 1.3 * steps[0] + 5
    assert (masses(u) - before) @ np.array([[1, 0], [0, 1], [1, 1]]) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("preset", PRESETS)
def test_a_fast_exchange_retards(preset):
    u = function(box("interval", 32, True), 3, [lambda x: 2 + wave(1)(x)] * 2)
    law = ConservationLaw(
        lambda u, x, t: [u[0], 0],
        source=lambda u, x, t: 1e6 * (u[1] - u[0]) * ufl.as_vector([1, -1]),
    )
    solver = Solver(law, u, PRESETS[preset])
    solver.run(0.5)
    assert l1_error(u, lambda x: 2 + wave(1, 0.25)(x), component=1) < 1e-4
    assert solver.steps < {"sharp": 120, "published": 320}[preset]  # as the waves allow


@pytest.mark.ranks
@pytest.mark.parametrize("saturation", [0.0, 0.5])
def test_a_front_that_sorbs_fast_is_clean(saturation):
    def source(u, x, t):
        uptake = 1e5 * (u[0] * (1 - saturation * u[1]) / (1 - saturation) - u[1])
        return [-uptake, uptake]

    law = ConservationLaw(lambda u, x, t: [u[0], 0], source=source, inflow=(1, 1))
    u = function(box("interval", 40), 2, [0.0, 0.0])
    Solver(law, u, Scheme.sharp()).run(1.0)
    assert extremes(u) == pytest.approx((0, 1), abs=0.005)
    assert l1_error(u, lambda x: x[0] < 0.5, component=0) < 0.02


def test_a_fast_equilibrium_finds_no_negative_root():
    """A + B <-> C has a second one, in which both A and B are negative."""
    law = drift(
        1,
        source=lambda u, x, t: 1e5 * (u[0] * u[1] - 0.01 * u[2]) * ufl.as_vector([-1, -1, 1]),
        diffusivity=0.02,
        dirichlet={"left": (1, 0, 0)},
        facet_tags=SIDES,
    )
    u = function(box("interval", 40), 2, [0.0, 1.0, 0.0])
    Solver(law, u, Scheme.sharp()).run(0.5)
    # That mass is the one of 1,147 split steps.
    assert extremes(u)[0] > -1e-3 and masses(u)[2] == pytest.approx(0.1055, rel=0.01)


def test_fast_traps_slow_the_diffusion():
    """By 1 + 100, in the units of hydrogen in a metal."""
    size, diffusivity, wall, sites, catch, release = 1e-3, 1e-9, 1e20, 1e25, 1e-19, 1e4

    def exchange(u, x, t):
        return (catch * u[0] * (sites - u[1]) - release * u[1]) * ufl.as_vector([-1, 1])

    law = still(
        1,
        diffusivity=(diffusivity, 0),
        source=exchange,
        dirichlet=lambda x, t: [wall * (1 - x[0] / size), 0],
    )
    u = function(box("interval", 40, size=size), 2, [0.0, 0.0])
    solver = Solver(law, u, Scheme.sharp([(0, None), (0, sites)]))
    solver.run(0.1 * size**2 / diffusivity * 101)
    (x, values), j = profile(u), np.pi * np.arange(1, 30)[:, None]
    exact = 1 - x / size - (2 / j * np.sin(j * x / size) * np.exp(-0.1 * j**2)).sum(axis=0)
    assert abs(values / wall - exact).max() < 0.01 and solver.steps < 200


# For each: a sink, and the power of (1 - 2x) that it leaves beside a wall at 1.
STOPPING_SINKS = {
    "order zero": (lambda u: ufl.conditional(u > 0, -8.0, 0.0), 2),
    "order one half": (lambda u: -48 * ufl.sqrt(ufl.max_value(u, 0)), 4),
    "Monod": (lambda u: -8 * ufl.max_value(u, 0) / (1e-6 + ufl.max_value(u, 0)), 2),
}


@pytest.mark.ranks
@pytest.mark.pairwise
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", STOPPING_SINKS)
@pytest.mark.parametrize("bounds", mostly_slow([None, [0, None]], fast=[[0, None]]))
@pytest.mark.parametrize("degree", mostly_slow([1, 2, 3], fast=[2]))
@spaces()
def test_a_sink_that_stops_leaves_a_dead_core(name, bounds, degree, basis):
    (sink, power), u = STOPPING_SINKS[name], function(box("interval", 40), degree, 0.0, basis)
    law = still(
        1, diffusivity=1.0, source=lambda u, x, t: sink(u), dirichlet={"left": 1}, facet_tags=SIDES
    )
    solver = Solver(law, u, Scheme.sharp(bounds))
    solver.run(1.0)
    x, values = profile(u)
    assert abs(values - np.maximum(1 - 2 * x, 0) ** power).max() < 0.01 and solver.steps < 300


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", mostly_slow(STOPPING_SINKS, fast=["Monod"]))
def test_a_sink_that_stops_ends_a_plume(name):
    (sink, power), u = STOPPING_SINKS[name], function(box("interval", 40), 2, 0.0)
    factor = 1 / 4 if power == 2 else 1 / 12
    law = drift(1, source=lambda u, x, t: factor * sink(u), inflow=1.0)
    solver = Solver(law, u, Scheme.sharp((0, None)))
    solver.run(1.0)
    x, values = profile(u)
    assert abs(values - np.maximum(1 - 2 * x, 0) ** (power / 2)).max() < 0.02 and solver.steps < 400


@pytest.mark.ranks
def test_a_source_may_stop_at_a_greatest_value():
    """In DG on triangles, where a value between the nodes passes that level at every step."""
    u = function(jittered(box("triangle"), 6), 2, 300.0, "DG")
    law = ConservationLaw.transport(
        (1.0, 0.0), source=lambda u, x, t: ufl.conditional(u < 300, 2.0, 0.0), inflow=299.0
    )
    solver = Solver(law, u, Scheme.sharp((None, 300)))
    solver.run(1.0)
    assert l1_error(u, lambda x: np.minimum(299 + 2 * x[0], 300)) < 0.01 and solver.steps < 100


def test_data_below_a_cutoff_stay_there():
    u = function(box("interval", 16, True), 2, lambda x: 0.45 + 0.55 * wave(1)(x))
    Solver(still(1, source=lambda u, x, t: ufl.conditional(u > 0, -1.0, 0.0)), u).run(0.05)
    assert extremes(u) == pytest.approx((-0.1, 0.95), abs=0.01)


@pytest.mark.parametrize("has_positive", [False, True])
def test_robertsons_kinetics(has_positive):
    def rates(u):
        first, second = 0.04 * u[0] - 1e4 * u[1] * u[2], 3e7 * u[1] ** 2
        return [-first, first - second, second]

    start = [1.0, 1e-12, 1e-12]
    u = function(box("interval", 4, True), 2, start)
    positive = (lambda u: list(u)) if has_positive else None
    law = ConservationLaw.transport(0.01, source=lambda u, x, t: rates(u), positive=positive)
    solver = Solver(law, u)
    solver.run(40.0)
    exact = solve_ivp(lambda t, y: rates(y), (0, 40), start, "Radau", rtol=1e-9, atol=1e-14).y[
        :, -1
    ]
    assert masses(u) == pytest.approx(exact, rel=2e-3) and solver.steps < 250


@pytest.mark.ranks
@pytest.mark.parametrize("cell", mostly_slow(["interval", "triangle"], fast=["interval"]))
def test_a_fast_sink_in_a_part_of_the_domain(cell):
    dim = DIMENSION[cell]
    u = function(box(cell, 16), 2, 1.0)
    law = drift(dim, inflow=1.0, source=lambda u, x, t: ufl.conditional(x[0] > 0.5, -1e6, 0) * u)
    solver = Solver(law, u, Scheme.sharp())
    solver.run(0.5)
    assert l1_error(u, lambda x: x[0] < 0.5) < 0.04 and solver.steps < 150
    assert extremes(u) == pytest.approx((0, 1), abs=0.01)


@pytest.mark.ranks
def test_a_thin_front_is_warned_of():
    def solver(rate, diffusivity):
        u = function(box("interval", 50), 2, lambda x: 0.5 - 0.5 * np.tanh((x[0] - 0.3) / 0.02))
        return Solver(
            drift(
                1, diffusivity=diffusivity, source=lambda u, x, t: rate * u * (1 - u) * (u - 0.5)
            ),
            u,
        )

    with pytest.warns(RuntimeWarning, match=r"front near x = \(0\.[23].*wrong speed"):
        solver(1e4, None).run(0.01)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*too thin")
        for rate, diffusivity in (10.0, None), (1e4, 0.5):
            (resolved := solver(rate, diffusivity)).run(0.3)
            assert mass(resolved.u) == pytest.approx(0.6, abs=2e-3)


@pytest.mark.ranks
def test_a_failed_solve_shortens_the_step():
    mesh, results = box("interval", 16), []
    law = still(1, diffusivity=lambda u, x, t: ufl.exp(6 * u))
    for dt in 0.1, None:
        results.append(u := function(mesh, 1, rough))
        (solver := Solver(law, u, stepping="implicit")).run(0.1, dt=dt)
        assert solver.stages > 6 * solver.steps
    assert distance(*results) < 0.02


@pytest.mark.ranks
def test_a_solve_that_always_fails_leaves_the_last_good_step():
    u, kept = function(box("interval"), 2, rough), []
    options = {"implicit_ksp_type": "cg", "implicit_pc_type": "none", "implicit_ksp_max_it": 1}
    before = u.x.array.copy()
    solver = Solver(still(1, diffusivity=1.0), u, stepping="implicit", petsc_options=options)
    with pytest.raises(FloatingPointError, match=r"implicit solve failed.*u is left as it was"):
        solver.run(1.0)
    assert solver.t == 0 and np.array_equal(u.x.array, before)

    law = still(1, diffusivity=1.0, source=lambda u, x, t: -100 - ufl.sqrt(u + 5))
    solver = Solver(law, u, stepping="implicit")
    with pytest.raises(FloatingPointError, match="u is left as it was"):
        solver.run(1.0, callbacks=[lambda s: kept.append((s.t, u.x.array.copy()))])
    assert 0.04 < solver.t == kept[-1][0] and np.array_equal(u.x.array, kept[-1][1])


@pytest.mark.ranks
def test_a_stiff_run_and_its_log_go_on_from_a_checkpoint(folder):
    law = drift(2, diffusivity=1.0, capacity=2.0, dirichlet={"left": 1.0}, facet_tags=SIDES)
    mesh, results = box("triangle"), []
    for name, stops in ("whole", [0.2]), ("parts", [0.1, 0.2]):
        for stop in stops:
            solver = Solver(law, function(mesh, 2, 0.0), Scheme.sharp())
            checkpoint = Checkpoint(folder / name, interval=0.1)
            if stop != stops[0]:
                checkpoint.restore(solver)
            solver.run(stop, callbacks=[Monitor(folder / f"{name}.csv", fluxes="left"), checkpoint])
        results.append((solver, float(table(folder / f"{name}.csv")[-1]["left_entered"])))
    (whole, entered), (parts, in_parts) = results
    # Up to the tolerance of Newton's method, whose matrix is not stored.
    assert distance(whole.u, parts.u) < 1e-6 and entered == pytest.approx(in_parts, rel=1e-6)


@pytest.mark.ranks
def test_the_ranks_do_not_matter():
    law, results = drift(2, diffusivity=1.0, dirichlet=0.5, capacity=lambda x: 1 + x[0]), []
    for comm in MPI.COMM_WORLD, MPI.COMM_SELF:
        u = function(box("triangle", comm=comm), 2, rough)
        results.append(stepped(Solver(law, u, Scheme.sharp()), 8).u)
    assert distance(*results) < 1e-9


@pytest.mark.parametrize("diffusivity", [1e-3, 0.1])
def test_a_flow_that_follows_its_trend_is_second_order(diffusivity):
    mesh, results = box("interval", 16, True), []
    flow, trend, then = (fem.Constant(mesh, 0.0) for _ in range(3))
    law = ConservationLaw.transport(
        lambda x, t: flow + (t - then) * trend, diffusivity=diffusivity, source=lambda u, x, t: -u
    )

    def update(solver):
        new = SPEEDS[0] * mass(solver.u)
        trend.value, flow.value, then.value = (
            (new - flow.value) / (solver.t - then.value),
            new,
            solver.t,
        )

    def exact(x):
        hill = np.exp(-2 * np.pi**2 * diffusivity) * wave(1, 1 - np.exp(-0.5))(x)
        return np.exp(-0.5) * (1 + hill)

    for steps in 32, 64:
        u = function(mesh, 4, lambda x: 1 + wave(1)(x))
        flow.value, trend.value, then.value = 1.0, 0.0, 0.0
        Solver(law, u, Scheme.sharp()).run(0.5, dt=0.5 / steps, callbacks=[update])
        results.append(l1_error(u, exact))
    assert np.log2(results[0] / results[1]) > 1.9
