"""The sharp preset makes no ripples, and clips nothing that is true."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.integrate import solve_ivp
from scipy.special import erf

from cgweno_dolfinx import Checkpoint, ConservationLaw, Scheme, Solver, l1_error, solve_steady
from cgweno_dolfinx._runtime.parallel import value_range
from helpers import (
    CELLS,
    DIMENSION,
    SIDES,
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
    masses,
    mostly_slow,
    profile,
    rough,
    spaces,
    stepped,
    still,
    wave,
)
from studies.cases import solve, unstructured

pytestmark = pytest.mark.filterwarnings("error:the limiter")
transport = ConservationLaw.transport
DEGREES = (1, 2, 3, 4)


def variation(values):
    return abs(np.diff(values, append=values[0])).sum()


def run(law, u, t_end, scheme=None, **options):
    """The range that the solution has had after any step."""
    seen = []
    solver = Solver(law, u, scheme or Scheme.sharp(), **options)
    solver.run(t_end, callbacks=[lambda _: seen.extend(extremes(u))])
    return min(seen), max(seen)


@pytest.mark.parametrize("degree", DEGREES)
@pytest.mark.parametrize("seed", mostly_slow(range(10, 22), fast=[10, 11]))
@spaces("DG")
def test_random_stairs_stay_monotone(seed, degree, basis):
    random = np.random.default_rng(seed)
    count, n = random.integers(2, 7), int(random.choice([240, 360])) // degree
    edges = (np.arange(count) + random.uniform(0.3, 0.7, count)) / count
    levels, t_end = 0.1 + 0.15 * random.permutation(6)[:count], random.uniform(0.05, 1)
    mesh = jittered(box("interval", n, True), n) if seed % 3 == 0 else box("interval", n, True)
    u = function(mesh, degree, lambda x: levels[np.searchsorted(edges, x[0]) % count], basis)
    run(drift(1), u, t_end, Scheme.sharp((0, 1) if seed % 2 else None))

    x, values = profile(u)
    assert variation(values) < 1.03 * variation(levels)
    tolerance = 0.005 * abs(np.diff(levels, append=levels[0])).max()
    middles = edges - np.diff(edges, prepend=edges[-1] - 1) / 2
    for k in range(count):
        between = (x - t_end - middles[k]) % 1 < (middles[(k + 1) % count] - middles[k]) % 1
        low, high = sorted([levels[k], levels[(k + 1) % count]])
        assert low - tolerance < values[between].min() and values[between].max() < high + tolerance


def nested_discs(x, dim):
    radius = np.sqrt(sum((x[i] - 0.5) ** 2 for i in range(dim)))
    return 0.3 + 0.3 * (radius < 0.351) + 0.2 * (radius < 0.181)


@elements(("triangle", 1), ("quadrilateral", 3), ("tetrahedron", 2), ("hexahedron", 1))
@pytest.mark.parametrize("bounds", mostly_slow([None, [0, 1]], fast=[None]))
@spaces()
def test_nested_discs_keep_their_range_and_mass(cell, degree, bounds, basis):
    dim = DIMENSION[cell]
    n = max(3, {1: 120, 2: 48, 3: 12}[dim] // degree)
    u = function(jittered(box(cell, n, True), n), degree, lambda x: nested_discs(x, dim), basis)
    before = mass(u)
    least, most = run(drift(dim), u, 0.3, Scheme.sharp(bounds))
    assert least > 0.3 - 1e-3 and most < 0.8 + 1e-3
    assert mass(u) == pytest.approx(before, abs=1e-11)


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "cg"}, {"sensor": lambda u: np.ones(len(u.function_space.dofmap.list))}],
    ids=["weno", "cg", "own sensor"],
)
def test_any_scheme_can_have_them(options):
    ranges = [
        run(drift(1), function(box("interval", 40, True), 2, lambda x: nested_discs(x, 1)), 0.1, s)
        for s in (Scheme(**options), Scheme(local_bounds=True, **options))
    ]
    assert ranges[0][1] > 0.801 and ranges[1] == pytest.approx((0.3, 0.8), abs=1e-4)


@pytest.mark.parametrize("basis", ["lagrange", "bernstein"])
def test_they_hold_for_the_users_own_dofs(basis):
    u = function(box("quadrilateral", 12, True), 3, lambda x: nested_discs(x, 2), basis)
    np.clip(u.x.array, 0.3, 0.8, out=u.x.array)
    least, most = run(drift(2), u, 0.2)
    assert least > 0.3 - 1e-3 and most < 0.8 + 1e-3


@pytest.mark.parametrize("integrator", ["ssprk3", "ssprk4"])
def test_they_reach_as_far_as_a_step(integrator):
    u = function(box("interval", 200, True), 1, lambda x: nested_discs(x, 1))
    assert run(drift(1), u, 1.0, integrator=integrator) == pytest.approx((0.3, 0.8), abs=1e-3)
    assert l1_error(u, lambda x: nested_discs(x, 1)) < 0.012


@pytest.mark.parametrize("degree", DEGREES)
@pytest.mark.parametrize("factor", [1.2, 2.5])
def test_they_hide_no_instability_of_a_given_step(factor, degree):
    u = function(box("interval", 40, True), degree, wave(1))
    solver = Solver(drift(1), u, Scheme.sharp())
    dt = factor * solver.step()
    solver.run(solver.t + 200 * dt, dt=dt)
    assert solver.steps == 201 and l1_error(u, wave(1, solver.t)) < 20 * 0.02 ** (degree / 2 + 1)


@pytest.mark.parametrize(
    ("flux", "left", "right"), [(lambda u: u * (1 - u), 0.1, 0.6), (lambda u: u**3 / 3, 1.0, -1.0)]
)
@pytest.mark.parametrize("degree", [1, 3])
@spaces("DG")
def test_shocks_do_not_overshoot(flux, left, right, degree, basis):
    u = function(
        box("interval", 120 // degree), degree, lambda x: np.where(x[0] < 0.4, left, right), basis
    )
    least, most = run(ConservationLaw(lambda u, x, t: flux(u)), u, 0.4)
    assert most - least < 1.001 * abs(left - right)


@pytest.mark.parametrize(
    ("cell", "degree", "n"),
    mostly_slow(
        [("interval", p, 32) for p in DEGREES]
        + [(cell, p, 16) for cell in CELLS[1:3] for p in DEGREES]
        + [("hexahedron", p, n) for p, n in enumerate((12, 16, 8, 6), 1)]
        + [("tetrahedron", p, n) for p, n in enumerate((8, 6, 4, 3), 1)],
        fast=[("interval", p, 32) for p in DEGREES] + [("quadrilateral", 3, 16)],
    ),
)
def test_smooth_peaks_keep_the_order_on_irregular_meshes(cell, degree, n):
    dim, errors = DIMENSION[cell], []
    for k in n, 2 * n:
        u = function(jittered(box(cell, k, True), k), degree, wave(dim))
        Solver(drift(dim), u, Scheme.sharp()).run(0.1)
        errors.append(l1_error(u, wave(dim, 0.1)))
    assert np.log2(errors[0] / errors[1]) > degree + 0.6


@pytest.mark.parametrize(("degree", "n"), [(3, 12), (4, 8), (6, 4), (8, 3)])
def test_a_wave_on_few_cells_of_high_degree_is_left_alone(degree, n):
    free, limited = (function(box("quadrilateral", n, True), degree, wave(2)) for _ in range(2))
    Solver(drift(2), free, Scheme.sharp(local_bounds=False)).run(0.3)
    Solver(drift(2), limited, Scheme.sharp()).run(0.3)
    assert distance(free, limited) < 1e-13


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
    assert run(law, u, 0.7) == pytest.approx((0.3, 0.7), abs=1e-4)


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
def test_a_restart_goes_on_as_the_run_would(folder):
    def solver():
        law = transport(lambda x, t: ufl.as_vector([1 + t * x[0], 0.5]), source=0.2, inflow=0.1)
        return Solver(law, function(box("quadrilateral"), 2, rough), Scheme.sharp())

    whole, restarted, checkpoint = stepped(solver()), solver(), Checkpoint(folder / "a.chk")
    checkpoint(whole)
    checkpoint.restore(restarted)
    assert distance(stepped(whole).u, stepped(restarted).u) < 1e-13


def test_steady_solves_have_none():
    u = function(box("quadrilateral", 12), 1, 0.0)
    law = drift(2, inflow=lambda x, t: ufl.conditional(x[1] > 0.3, 1.0, 0.0))
    with pytest.raises(ValueError, match="cannot enforce bounds"):
        solve_steady(law, u, Scheme.sharp(local_bounds=True))
    solve_steady(law, u, Scheme.sharp(), rtol=1e-5)
    assert extremes(u) == pytest.approx((0, 1), abs=0.1)  # at the jump in the inflow


def test_the_published_scheme_has_none():
    assert Scheme().local_bounds is False
    with pytest.raises(ValueError, match="local_bounds is 'yes'"):
        Scheme(local_bounds="yes")
    u = function(box("interval"), 13, rough)
    with pytest.raises(ValueError, match="too high for the WENO sensor"):
        Solver(burgers(1), u, Scheme(method="lo", local_bounds=True))


@pytest.mark.serial
@elements(("quadrilateral", 2), cells=("quadrilateral", "triangle", "gmsh"))
def test_rotation(cell, degree):
    n = round(128 / degree)
    result = solve(
        "rotation", degree, unstructured(n) if cell == "gmsh" else box(cell, n), Scheme.sharp()
    )
    assert result.error <= (1.5e-2 if degree == 1 else 1.4e-2)
    assert result.least > -1e-3 and result.most < 1 + 1e-3


@pytest.mark.parametrize("degree", mostly_slow(DEGREES, fast=[3]))
def test_a_shift_of_the_data_changes_nothing(degree):
    results = []
    for shift in 0.0, 5.0:
        law = transport(lambda x, t: ufl.as_vector([0.5 - x[1], x[0] - 0.5]), inflow=shift)
        u = function(box("quadrilateral", 36 // degree), degree, lambda x, s=shift: s + rough(x))
        results.append(stepped(Solver(law, u, Scheme.sharp()), 10).u)
        u.x.array[:] -= shift
    assert distance(*results) < 1e-7
