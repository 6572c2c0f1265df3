"""The local bounds let in what sources, inflows, diffusion and compression truly bring."""

import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.integrate import solve_ivp
from scipy.special import erf

from cgweno_dolfinx import ConservationLaw, Scheme, Solver, l1_error
from cgweno_dolfinx._runtime.parallel import value_range
from helpers import (
    DIMENSION,
    SIDES,
    WORLD,
    box,
    drift,
    elements,
    extremes,
    function,
    jittered,
    mass,
    masses,
    mostly_slow,
    profile,
    range_over,
    spaces,
    stepped,
    still,
    variation,
)

pytestmark = pytest.mark.filterwarnings("error:the limiter", "ignore:the velocity across")
transport = ConservationLaw.transport
DEGREES = (1, 2, 3, 4)


def block(x):
    return 0.3 + 0.4 * ((x > 0.201) & (x < 0.451))


def ripple(x, functions=np):
    return 2 + functions.sin(2 * np.pi * x)


def carried_by_a_sine(start, x):
    def speed(y):
        return 1 + 0.5 * np.sin(2 * np.pi * y)

    path = solve_ivp(lambda t, y: -speed(y), (0, 0.4), x, "DOP853", rtol=1e-12, atol=1e-13)
    return start(path.y[:, -1] % 1) * speed(path.y[:, -1]) / speed(x)


# For each: the law, whether it is periodic, and the solution at t = 0.4 for an initial function.
CHANGES = {
    "decay": (
        transport(1.0, source=lambda u, x, t: -2 * u),
        True,
        lambda start, x: start((x - 0.4) % 1) * np.exp(-0.8),
    ),
    "source in time": (
        transport(1.0, source=lambda u, x, t: 3 * ufl.cos(5 * t)),
        True,
        lambda start, x: start((x - 0.4) % 1) + 0.6 * np.sin(2),
    ),
    "source in space": (
        transport(1.0, source=lambda u, x, t: 2 * np.pi * ufl.cos(2 * np.pi * x[0])),
        True,
        lambda start, x: start((x - 0.4) % 1) + ripple(x) - ripple(x - 0.4),
    ),
    "logistic growth": (
        transport(1.0, source=lambda u, x, t: 2 * u * (1 - u)),
        True,
        lambda start, x: 1 / (1 + (1 / start((x - 0.4) % 1) - 1) * np.exp(-0.8)),
    ),
    "expansion in time": (
        transport(lambda x, t: 4 * t * (x[0] - 0.5)),
        False,
        lambda start, x: start(0.5 + (x - 0.5) * np.exp(-0.32)) * np.exp(-0.32),
    ),
    "uneven compression": (
        transport(lambda x, t: 1 + 0.5 * ufl.sin(2 * np.pi * x[0])),
        True,
        carried_by_a_sine,
    ),
}


@pytest.mark.pairwise
@pytest.mark.parametrize("degree", mostly_slow(DEGREES, fast=[1, 4]))
@pytest.mark.parametrize("name", CHANGES)
@spaces()
def test_smooth_rises_and_falls_are_not_clipped(name, degree, basis):
    (law, periodic, exact), errors = CHANGES[name], []
    for local_bounds in True, False:
        u = function(box("interval", 64, periodic), degree, lambda x: ripple(x[0]), basis)
        Solver(law, u, Scheme.sharp(local_bounds=local_bounds)).run(0.4)
        errors.append(l1_error(u, lambda x: exact(ripple, x[0])))
    # Degree 1 cannot tell a peak from a front, and so flattens it by O(h^2).
    # DG is the more accurate without them.
    factor = 1.1 if degree > 1 else 2.5
    assert errors[0] < (1 + (degree == 1 and basis == "DG")) * factor * errors[1]
    assert factor * errors[1] < 0.2 * 0.05**degree


def assert_clean(u, exact, overshoot=0.005):
    values, right = profile(u)[1], exact(np.linspace(0, 1, 2001))
    slack = overshoot * np.ptp(right)
    assert right.min() - slack < values.min() and values.max() < right.max() + slack
    assert variation(values) < (1.025 + overshoot) * variation(right)
    assert l1_error(u, lambda x: exact(x[0])) < 0.012 * variation(right)


@pytest.mark.pairwise
@pytest.mark.parametrize("degree", mostly_slow(DEGREES, fast=[1, 3]))
@pytest.mark.parametrize("name", CHANGES)
@spaces()
def test_fronts_that_rise_or_fall_are_clean(name, degree, basis):
    law, periodic, exact = CHANGES[name]
    u = function(box("interval", 240 // degree, periodic), degree, lambda x: block(x[0]), basis)
    Solver(law, u, Scheme.sharp()).run(0.4)
    # On a slope, the bounds are as wide as the slope over the cells around.
    assert_clean(u, lambda x: exact(block, x), 0.015 if name == "uneven compression" else 0.005)


FRONTS = {
    "inflow": (
        drift(1, inflow=lambda x, t: ufl.conditional(t < 0.15, 0.9, 0.5)),
        lambda x: np.select([x < 0.25, x < 0.4], [0.5, 0.9], block(x - 0.4)),
    ),
    "compression": (
        transport(lambda x, t: 0.5 - x[0], inflow=lambda x, t: 0.3 * ufl.exp(t)),
        lambda x: block(0.5 + (x - 0.5) * np.exp(0.4)) * np.exp(0.4),
    ),
    "diffusion": (
        drift(1, diffusivity=1e-4),
        lambda x: 0.3 + 0.2 * (erf((x - 0.601) / 1.6e-4**0.5) - erf((x - 0.851) / 1.6e-4**0.5)),
    ),
    "a patch of source": (
        drift(1, source=lambda u, x, t: ufl.conditional(abs(x[0] - 0.1) < 0.05, 6.0, 0.0)),
        lambda x: (
            block(x - 0.4) + 6 * np.maximum(np.minimum(x, 0.15) - np.maximum(x - 0.4, 0.05), 0)
        ),
    ),
}


@pytest.mark.pairwise
@pytest.mark.ranks
@pytest.mark.parametrize("degree", mostly_slow(DEGREES, fast=[2]))
@pytest.mark.parametrize("name", FRONTS)
@spaces()
def test_new_levels_enter_cleanly(name, degree, basis):
    law, exact = FRONTS[name]
    u = function(box("interval", 240 // degree), degree, lambda x: block(x[0]), basis)
    Solver(law, u, Scheme.sharp()).run(0.4)
    # Where a source ends, the bounds are wider by what it adds in a step.
    assert_clean(u, exact, 0.01 if name == "a patch of source" else 0.005)


# For each: the source, the levels before and behind a front, and the latter's way along x.
DECAYS = {
    "linear": (lambda u, x, t: -3 * u, 0.0, 1.0, lambda x: np.exp(-3 * x)),
    "quadratic": (lambda u, x, t: -3 * u**2, 0.0, 1.0, lambda x: 1 / (1 + 3 * x)),
    "warming": (lambda u, x, t: 2 * (301 - u), 301.0, 300.0, lambda x: 301 - np.exp(-2 * x)),
}


@pytest.mark.ranks
@pytest.mark.pairwise
@elements(("interval", 3), ("triangle", 2), cells=("interval", "triangle", "quadrilateral"))
@pytest.mark.parametrize("name", mostly_slow(DECAYS, fast=["linear", "warming"]))
@spaces()
def test_a_front_that_enters_and_decays_is_clean(cell, degree, name, basis):
    """Level bounds would let it pass the steady solution by 3 to 6 %."""
    (source, before, behind, steady), dim = DECAYS[name], DIMENSION[cell]
    u = function(box(cell, 72 // dim // degree), degree, before, basis)
    x, excess = u.function_space.tabulate_dof_coordinates()[:, 0], []
    law = transport((1.0, 0.0)[:dim], source=source, inflow=behind)

    def watch(_):
        excess.append(value_range(WORLD, (behind - before) * (u.x.array - steady(x)))[1])

    Solver(law, u, Scheme.sharp()).run(0.6, callbacks=[watch])
    assert max(excess) < 0.01
    assert value_range(WORLD, abs(u.x.array - steady(x))[x < 0.3])[1] < 0.01


@pytest.mark.ranks
def test_a_velocity_that_jumps_is_warned_of():
    def run(velocity, basis="gauss-lobatto", **terms):
        u = function(mesh, 2, 0.0, basis)
        Solver(transport(velocity, inflow=1.0, **terms), u, Scheme.sharp()).step()

    def drop(speed):
        return lambda x, t: [ufl.conditional(x[0] < 0.5, 1.0, speed), 0]

    mesh = box("triangle", 16)
    with pytest.warns(RuntimeWarning, match=r"near x = \(0\.[45].* jumps by 0\.4"):
        run(drop(0.6))
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*jumps")
        run(drop(0.6), "DG")
        run(drop(0.6), diffusivity=0.1)
        run(lambda x, t: [ufl.conditional(x[1] < 0.5, 1.0, 0.1), 0])
        run(ufl.grad(function(mesh, 1, lambda x: (x[0] - 0.5) ** 2 - (x[1] - 0.5) ** 2)) / 4)


@pytest.mark.parametrize("degree", [2, 4])
def test_a_smooth_inflow_is_not_clipped(degree):
    law, errors = drift(1, inflow=lambda x, t: ripple(x[0] - t, ufl)), []
    for local_bounds in True, False:
        u = function(box("interval", 64), degree, lambda x: ripple(x[0]))
        Solver(law, u, Scheme.sharp(local_bounds=local_bounds)).run(0.7)
        errors.append(l1_error(u, lambda x: ripple(x[0] - 0.7)))
    assert errors[0] < 1.5 * errors[1] < 1e-4


def test_an_inflow_value_counts_only_where_the_flow_enters():
    u = function(box("quadrilateral", 24), 2, lambda x: block(x[0]))
    law = transport((1.0, 0.0), inflow=lambda x, t: ufl.conditional(x[0] < 1e-9, 0.3, 5.0))
    assert range_over(law, u, 0.7) == pytest.approx((0.3, 0.7), abs=1e-4)


@pytest.mark.pairwise
@pytest.mark.parametrize("degree", mostly_slow([1, 3], fast=[1]))
@pytest.mark.parametrize("power", [1, 2])
@spaces()
def test_mass_piles_up_where_the_velocity_jumps(power, degree, basis):
    """The flux is the same on both sides, with the velocity of a Function that changes."""
    u = function(box("interval", 120 // degree), degree, 1.0, basis)
    velocity = fem.Function(fem.functionspace(u.function_space.mesh, ("DG", 0)))
    velocity.x.array[:] = 1.0
    law = ConservationLaw(lambda u, x, t: velocity * u**power, inflow=1.0)
    solver = stepped(Solver(law, u, Scheme.sharp()))
    velocity.interpolate(lambda x: np.where(x[0] < 0.5, 1.0, 0.25))
    solver.run(3.0)
    level = 4 ** (1 / power)
    assert l1_error(u, lambda x: np.where(x[0] < 0.5, 1.0, level)) < 0.01 * level


@pytest.mark.ranks
@pytest.mark.parametrize("degree", mostly_slow([1, 2, 3], fast=[2]))
@spaces()
def test_what_lies_still_is_not_worn_away(degree, basis):
    def speckled(x):
        return (x[0] > 0.52) + 0.03 * np.sin(200 * x[0] + 90 * x[1])

    u = function(box("quadrilateral", 16), degree, speckled, basis)
    before, is_still = u.x.array.copy(), u.function_space.tabulate_dof_coordinates()[:, 1] < 0.2
    law = transport(lambda x, t: ufl.as_vector([ufl.max_value(x[1] - 0.75, 0), 0]), inflow=0.0)
    Solver(law, u, Scheme.sharp()).run(2.0)
    change = abs(u.x.array - before)
    assert value_range(WORLD, change[is_still])[1] < 1e-4 and value_range(WORLD, change)[1] > 0.9


@pytest.mark.filterwarnings("ignore:.*too thin")
def test_a_pattern_grows_from_its_dips():
    """Gray and Scott's ring, whose middle is a shallow dip beside a front."""

    def spot(x):
        return np.exp(-80 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2))

    def source(u, x, t):
        return [0.024 * (1 - u[0]) - u[0] * u[1] ** 2, u[0] * u[1] ** 2 - 0.084 * u[1]]

    law, results = still(2, diffusivity=[8e-5, 4e-5], source=source), []
    for scheme in Scheme.sharp(), Scheme.sharp(local_bounds=False):
        start = [lambda x: 1 - spot(x) / 2, lambda x: spot(x) / 4]
        u = function(box("quadrilateral", 30, True), 2, start)
        Solver(law, u, scheme).run(200.0)
        results.append(masses(u)[1])
    assert results[0] == pytest.approx(results[1], rel=0.02)


@pytest.mark.parametrize("degree", mostly_slow(DEGREES, fast=[3]))
@pytest.mark.parametrize("integrator", mostly_slow(["rk4", "rk94"], fast=["rk4"]))
@spaces()
def test_a_gap_opens_where_the_flow_leaves_a_wall(degree, integrator, basis):
    u = function(box("interval", 60 // degree), degree, 1.0, basis)
    law = drift(1, walls=["left"], outflow=["right"], facet_tags=SIDES)
    Solver(law, u, Scheme.sharp(), integrator=integrator).run(0.3)
    assert l1_error(u, lambda x: x[0] > 0.3) < 0.02
    assert extremes(u) == pytest.approx((0, 1), abs=1e-3)


@pytest.mark.ranks
@elements(("triangle", 2), cells=("triangle", "tetrahedron"), degrees=(2, 3))
@spaces()
def test_a_facet_that_is_drained_raises_nothing_beside_it(cell, degree, basis):
    """Without a diagonal mass matrix. The flow leaves a wall, and speeds up at x = 0.5."""
    rest = [0] * (DIMENSION[cell] - 1)
    law = transport(
        lambda x, t: ufl.as_vector([ufl.conditional(x[0] < 0.5, 0.25, 1.0), *rest]),
        walls=["left"],
        facet_tags=SIDES,
    )
    u = function(box(cell, 12 if cell == "triangle" else 4), degree, 1.0, basis)
    least, most = range_over(law, u, 0.4)
    assert least > -0.01 and most < 1.001
    assert mass(u) == pytest.approx(0.6, abs=0.02)


@pytest.mark.parametrize("degree", mostly_slow(DEGREES, fast=[2]))
@spaces("DG")
def test_a_formula_may_jump_at_a_facet(degree, basis):
    """The velocity, and so u, jumps at x = 0.5; the source has a width of 0.2."""
    mesh = box("interval", 40)
    u = function(mesh, degree, 1.0, basis)
    law = transport(lambda x, t: ufl.conditional(x[0] < 0.5, 0.05, 1.0), inflow=1.0)
    Solver(law, u, Scheme.sharp()).run(1.0)
    assert l1_error(u, lambda x: np.where(x[0] < 0.5, 1, 0.05)) < (1e-6 if basis == "DG" else 0.02)
    assert extremes(u)[1] < 1.01

    u = function(mesh, degree, 0.0, basis)
    law = transport(0.1, source=lambda u, x, t: ufl.conditional(abs(x[0] - 0.35) < 0.1, 1.0, 0.0))
    Solver(law, u, Scheme.sharp()).run(1.0)
    assert mass(u) == pytest.approx(0.2, rel=1e-6)


def test_mass_piles_up_at_a_wall():
    u = function(box("interval", 40), 2, 1.0)
    Solver(drift(1, diffusivity=0.1, walls=True), u, Scheme.sharp()).run(3.0)
    assert l1_error(u, lambda x: 10 * np.exp(10 * x[0]) / np.expm1(10)) < 1e-3


def test_a_source_between_the_nodes_stays_in_its_place():
    def source(u, x, t):
        return ufl.conditional(abs(x[0] - 0.525) < 0.02, 1.0, 0.0)

    u = function(box("interval", 20), 1, 0.0)
    Solver(transport(0.0, source=source), u, Scheme.sharp()).run(1.0, dt=0.01)
    x, values = profile(u)
    assert mass(u) == pytest.approx(0.05) and values[abs(x - 0.525) < 0.03].min() > 0.4


@pytest.mark.ranks
@pytest.mark.filterwarnings("ignore:.*too thin")
def test_a_fast_reaction_is_given_no_undershoot_to_grow():
    """Any negative value grows by 1e7 here, and those of a smooth tail are about 1e-11."""
    law = transport((0.3, 0), diffusivity=2e-3, inflow=0.0, source=lambda u, x, t: 20 * u * (1 - u))
    mesh, results = jittered(box("triangle", 48), 48), []
    for stepping in "implicit", "explicit":
        u = function(mesh, 1, lambda x: 1.0 * (np.hypot(x[0] - 0.3, x[1] - 0.5) < 0.1))
        assert range_over(law, u, 0.8, stepping=stepping)[0] > -1e-3
        results.append(mass(u))
    assert results[0] == pytest.approx(results[1], rel=0.1)
