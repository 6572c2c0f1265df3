"""Fast reactions and exchanges, and sinks that stop where their species runs out."""

import warnings

import numpy as np
import pytest
import ufl
from scipy.integrate import solve_ivp

from cgweno_dolfinx import ConservationLaw, Scheme, Solver, l1_error
from helpers import (
    BACKENDS,
    DIMENSION,
    PRESETS,
    SIDES,
    box,
    drift,
    extremes,
    function,
    jittered,
    mass,
    masses,
    mostly_slow,
    profile,
    spaces,
    still,
    wave,
)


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
