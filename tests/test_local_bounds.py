"""The sharp preset makes no ripples, and clips nothing that is true."""

import numpy as np
import pytest
import ufl

from cgweno_dolfinx import Checkpoint, ConservationLaw, Scheme, Solver, l1_error, solve_steady
from helpers import (
    CELLS,
    DIMENSION,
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
    profile,
    range_over,
    rough,
    spaces,
    stepped,
    variation,
    wave,
)
from studies.cases import solve, unstructured

pytestmark = pytest.mark.filterwarnings("error:the limiter")
transport = ConservationLaw.transport
DEGREES = (1, 2, 3, 4)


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
    range_over(drift(1), u, t_end, Scheme.sharp((0, 1) if seed % 2 else None))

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


@pytest.mark.pairwise
@elements(("triangle", 1), ("quadrilateral", 3), ("tetrahedron", 2), ("hexahedron", 1))
@pytest.mark.parametrize("bounds", mostly_slow([None, [0, 1]], fast=[None]))
@spaces()
def test_nested_discs_keep_their_range_and_mass(cell, degree, bounds, basis):
    dim = DIMENSION[cell]
    n = max(3, {1: 120, 2: 48, 3: 12}[dim] // degree)
    u = function(jittered(box(cell, n, True), n), degree, lambda x: nested_discs(x, dim), basis)
    before = mass(u)
    least, most = range_over(drift(dim), u, 0.3, Scheme.sharp(bounds))
    assert least > 0.3 - 1e-3 and most < 0.8 + 1e-3
    assert mass(u) == pytest.approx(before, abs=1e-11)


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "cg"}, {"sensor": lambda u: np.ones(len(u.function_space.dofmap.list))}],
    ids=["weno", "cg", "own sensor"],
)
def test_any_scheme_can_have_them(options):
    ranges = [
        range_over(
            drift(1), function(box("interval", 40, True), 2, lambda x: nested_discs(x, 1)), 0.1, s
        )
        for s in (Scheme(**options), Scheme(local_bounds=True, **options))
    ]
    assert ranges[0][1] > 0.801 and ranges[1] == pytest.approx((0.3, 0.8), abs=1e-4)


@pytest.mark.parametrize("basis", ["lagrange", "bernstein"])
def test_they_hold_for_the_users_own_dofs(basis):
    u = function(box("quadrilateral", 12, True), 3, lambda x: nested_discs(x, 2), basis)
    np.clip(u.x.array, 0.3, 0.8, out=u.x.array)
    least, most = range_over(drift(2), u, 0.2)
    assert least > 0.3 - 1e-3 and most < 0.8 + 1e-3


@pytest.mark.parametrize("integrator", ["ssprk3", "ssprk4"])
def test_they_reach_as_far_as_a_step(integrator):
    u = function(box("interval", 200, True), 1, lambda x: nested_discs(x, 1))
    assert range_over(drift(1), u, 1.0, integrator=integrator) == pytest.approx(
        (0.3, 0.8), abs=1e-3
    )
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
    least, most = range_over(ConservationLaw(lambda u, x, t: flux(u)), u, 0.4)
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


def test_the_origin_of_u_changes_no_bound_on_a_speed():
    results = []
    for origin in 0.0, 300.0:

        def flux(u, x, t, origin=origin):
            return (u - origin) ** 2 / ((u - origin) ** 2 + 0.5 * (1 - (u - origin)) ** 2)

        u = function(box("interval", 48, True), 2, lambda x, s=origin: s + (abs(x[0] - 0.4) < 0.11))
        results.append(
            stepped(Solver(ConservationLaw(flux, capacity=0.9), u, Scheme.sharp()), 20).u
        )
        u.x.array[:] -= origin
    assert distance(*results) < 1e-6


@elements(("triangle", 1), cells=CELLS[:3], degrees=(1, 2))
def test_shorter_steps_smear_no_more(cell, degree):
    """Jumps between DG cells that were closed in full at each step would add half to the error."""
    dim, errors, dt = DIMENSION[cell], [], None
    for _ in range(2):
        u = function(box(cell, 32 // dim, True), degree, lambda x: nested_discs(x, dim), "DG")
        solver = Solver(transport((1.0, 0.0)[:dim]), u, Scheme.sharp())
        solver.run(1.0, dt=dt)
        errors.append(l1_error(u, lambda x: nested_discs(x, dim), quadrature_degree=10))
        dt = 0.05 / solver.steps
    assert errors[1] < 1.1 * errors[0]


@elements(("triangle", 4), cells=CELLS[1:3], degrees=(3, 4))
def test_a_true_hill_is_not_taken_for_a_ripple(cell, degree):
    """Once a front has passed, a steady wave is left. A flattened flank would keep it rough."""

    def phase(x):
        return 5 * x[0] + 4 * x[1] + 1

    def source(u, x, t):
        return 7.4 * ufl.cos(phase(x)) + 20 * (ufl.sin(phase(x)) - u)

    law, errors = drift(2, source=source, inflow=lambda x, t: ufl.sin(phase(x))), []
    for local_bounds in True, False:
        u = function(jittered(box(cell), 6), degree, 0.0)
        Solver(law, u, Scheme.sharp(local_bounds=local_bounds)).run(0.8)
        errors.append(l1_error(u, lambda x: np.sin(phase(x))))
    assert errors[0] < 2 * errors[1]
