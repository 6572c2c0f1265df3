"""Implicit and split steps, for stiff diffusion; and a flow that follows the solution."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.special import erf

from cgweno_dolfinx import Checkpoint, ConservationLaw, Monitor, Scheme, Solver, l1_error
from cgweno_dolfinx._schemes import tableaux
from helpers import (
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
    mostly_slow,
    profile,
    rough,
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
