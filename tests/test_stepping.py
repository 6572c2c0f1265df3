"""The automatic step, the wave speed, and blow-up."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given
from hypothesis import strategies as st

from cgweno_dolfinx import ConservationLaw, Scheme, Solver, l1_error
from cgweno_dolfinx._space.norms import Sampler
from helpers import (
    DIMENSION,
    WORLD,
    box,
    burgers,
    distance,
    drift,
    elements,
    extremes,
    function,
    jittered,
    mass,
    mostly_slow,
    rough,
    stepped,
    wave,
)


def fractional_flow(u):
    return u**2 / (u**2 + 0.5 * (1 - u) ** 2)


def kinked(u):
    return ufl.max_value(u, 3 * u - 1)


FLUXES = [
    (lambda u: u**2 / 2, lambda u: u),
    (fractional_flow, lambda u: u * (1 - u) / (u**2 + 0.5 * (1 - u) ** 2) ** 2),
    (lambda u: ufl.sin(5 * u), lambda u: 5 * np.cos(5 * u)),
    (lambda u: ufl.exp(-(u**2)) * u, lambda u: np.exp(-(u**2)) * (1 - 2 * u**2)),
    (kinked, lambda u: np.where(u > 0.5, 3.0, 1.0)),
    (
        lambda u: (u + 2) ** 1.5 - ufl.tanh(4 * u),
        lambda u: 1.5 * (u + 2) ** 0.5 - 4 / np.cosh(4 * u) ** 2,
    ),
]


@pytest.mark.parametrize(("flux", "derivative"), mostly_slow(FLUXES, fast=FLUXES[1:2]))
@given(seed=st.integers(0, 2**16))
def test_wave_speed_bounds_each_cells_range_closely(flux, derivative, seed):
    u = function(box("interval"), 1, 0.0)
    u.x.array[:] = np.random.default_rng(seed).uniform(-0.2, 1.2, u.x.array.size)
    speed = Solver(ConservationLaw(lambda u, x, t: flux(u)), u)._setup.operator.wave_speed
    low, high = speed.ranges()[0].T
    # The bound is found on 64 pieces of the whole range, and one with a kink counts for both sides.
    true, near = (
        abs(derivative(np.linspace(low - more, high + more, 2000))).max(axis=0)
        for more in (0, 1.4 / 64 if flux is kinked else 0)
    )
    bound = speed.viscosity(0.0, [extremes(u)]) / speed.lengths
    assert (true <= bound + 1e-12).all() and (bound <= 1.4 * near + 0.2).all()


@elements(("interval", 4), ("triangle", 2), ("quadrilateral", 3), ("hexahedron", 1))
def test_automatic_step_is_stable_and_not_timid(cell, degree):
    mesh = jittered(box(cell, 4, True), 4)
    u = function(mesh, degree, lambda x: np.sin(1e4 * (x[0] + 3 * x[1] + 7 * x[2]) ** 2))
    sampler, law, scheme = Sampler(u), drift(DIMENSION[cell]), Scheme(method="lo")
    solver, energies = Solver(law, u, scheme), [sampler.mass_and_energy()[1]]
    other = Solver(law, u.copy(), scheme)
    for _ in range(15):
        dt = solver.step()
        energies.append(sampler.mass_and_energy()[1])
    assert (np.diff(energies) < 1e-14).all()
    with pytest.raises(FloatingPointError):
        other.run(200 * dt, dt=2.2 * dt)


@pytest.mark.parametrize("dt", [None, 0.003])
def test_run_lands_exactly_and_calls_back_after_each_step(dt):
    solver, times = Solver(drift(1), function(box("interval"), 2, rough)), []
    for t_end in 0.1, 0.1, 0.3:
        solver.run(t_end, dt=dt, callbacks=[lambda s: times.append(s.t)])
        assert solver.t == t_end
    assert len(times) == solver.steps and (np.diff(times) > 1e-4).all()


def test_a_step_that_divides_the_time_leaves_no_sliver():
    solver = Solver(drift(1), function(box("interval"), 1, rough))
    solver.run(1.0, dt=0.001)
    assert solver.steps == 1000


@pytest.mark.parametrize("scheme", [Scheme(), Scheme.sharp()], ids=["published", "sharp"])
@pytest.mark.parametrize(
    ("speed", "distance_moved"),
    [
        (lambda x, t: ufl.sin(2 * np.pi * t), 0.0),
        (lambda x, t: ufl.cos(np.pi * t), 0.0),
        (lambda x, t: t**3, 0.25),
        (lambda x, t: 0.05 * ufl.sin(41 * np.pi * t), 0.1 / (41 * np.pi)),
    ],
)
def test_speed_that_starts_at_or_passes_through_zero(speed, distance_moved, scheme):
    u = function(box("interval", 32, True), 3, wave(1))
    Solver(ConservationLaw.transport(speed), u, scheme).run(1.0)
    assert l1_error(u, wave(1, distance_moved)) < 5e-5


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("speed", "moved"), [(lambda t: t, 0.5), (lambda t: np.cos(np.pi * t), 0.0)]
)
def test_speed_that_a_callback_takes_through_zero(speed, moved):
    u = function(box("interval", 16, True), 2, wave(1))
    velocity, times = fem.Constant(u.function_space.mesh, float(speed(0.0))), [0.0]

    def update(solver):
        velocity.value = speed(solver.t)
        times.append(solver.t)

    Solver(ConservationLaw.transport(velocity), u).run(1.0, callbacks=[update])
    # The velocity is held during a step, so the wave moves by a Riemann sum of its integral.
    lagged = np.diff(times) @ speed(np.array(times[:-1]))
    assert lagged == pytest.approx(moved, abs=0.02) and l1_error(u, wave(1, lagged)) < 1e-3


@pytest.mark.parametrize(
    ("flux", "inflow", "entered"),
    [
        (lambda u: u**2 / 2, 1.0, 0.2),
        (lambda u: u**2 / 2, lambda x, t: 2.5 * t, 0.4 / 6),
        (lambda u: u**2 / 2, lambda x, t: ufl.sin(np.pi * t / 0.4), 0.1),
        (fractional_flow, 1.0, 0.4),
    ],
)
@pytest.mark.parametrize("scheme", [Scheme(), Scheme.sharp((0, 1))], ids=["published", "sharp"])
def test_inflow_enters_an_empty_domain(flux, inflow, entered, scheme):
    u = function(box("interval", 50), 2, 0.0)
    Solver(ConservationLaw(lambda u, x, t: flux(u), inflow=inflow), u, scheme).run(0.4)
    assert mass(u) == pytest.approx(entered, rel=5e-3)
    assert extremes(u)[0] > -0.05 and extremes(u)[1] < 1.05  # the published scheme has no bounds


def test_source_starts_a_flow_from_rest():
    u = function(box("interval", 20, True), 2, 0.0)
    law = burgers(1, source=lambda u, x, t: 5 * ufl.sin(2 * np.pi * x[0]))
    Solver(law, u).run(3.0)
    # The steady state has u^2 / 2 = 5 (1 - cos(2 pi x)) / (2 pi), with a shock at x = 1/2.
    assert (
        l1_error(u, lambda x: np.sqrt(10 / np.pi) * np.sin(np.pi * ((x[0] + 0.5) % 1 - 0.5))) < 0.08
    )


@pytest.mark.parametrize(
    ("source", "final"),
    [(lambda u, x, t: -3 * u, np.exp(-3)), (lambda u, x, t: ufl.cos(40 * t), 1 + np.sin(40) / 40)],
)
def test_source_alone_is_resolved(source, final):
    u = function(box("interval"), 1, 1.0)
    Solver(ConservationLaw(lambda u, x, t: 0 * u, source=source), u).run(1.0)
    assert extremes(u) == pytest.approx((final, final), rel=1e-3)


def test_nothing_to_do_takes_one_step():
    solver = Solver(burgers(1), function(box("interval"), 2, 0.0))
    solver.run(5.0)
    assert solver.steps == 1 and extremes(solver.u) == (0, 0)


def test_wave_speed_overrides_the_bound():
    usual, doubled = (
        Solver(drift(1, wave_speed=w), function(box("interval"), 2, rough)) for w in (None, 2)
    )
    assert usual.step() == pytest.approx(2 * doubled.step())


@pytest.mark.ranks
@pytest.mark.parametrize("scheme", [Scheme(), Scheme.sharp((0, 1))], ids=["published", "sharp"])
@pytest.mark.parametrize("make_law", [drift, burgers])
def test_blow_up_keeps_the_last_good_step(make_law, scheme):
    u = function(box("quadrilateral", periodic=True), 2, rough)
    solver, last = Solver(make_law(2), u, scheme), u.copy()

    def remember(solver):
        last.x.array[:] = u.x.array

    with pytest.raises(
        FloatingPointError, match=r"blew up in the step from t = .*dt = 0\.7 is longer"
    ):
        solver.run(100.0, dt=0.7, callbacks=[remember])
    assert distance(u, last) == 0 and np.ptp(extremes(u)) < 300 and solver.steps < 5


def test_growth_by_a_source_is_no_blow_up():
    u = function(box("interval", periodic=True), 2, 1.0)
    Solver(drift(1, source=lambda u, x, t: 10 * u), u).run(2.0)
    assert extremes(u)[1] == pytest.approx(np.exp(20), rel=1e-2)


def test_user_may_rescale_u_between_steps():
    u = function(box("interval", periodic=True), 2, rough)
    solver = stepped(Solver(drift(1), u))
    u.x.array[:] *= 1e6
    assert 5e5 < extremes(stepped(solver).u)[1] < 1.1e6


def test_a_singular_solution_is_reported():
    u = function(box("interval", 3, True), 1, 1.0)
    solver = Solver(drift(1, source=lambda u, x, t: u**2), u, integrator="rk5")
    with pytest.raises(FloatingPointError, match="singular"):
        solver.run(2.0)
    assert (
        solver.t == pytest.approx(1.0, abs=1e-2) and WORLD.allreduce(np.isnan(u.x.array).sum()) == 0
    )
