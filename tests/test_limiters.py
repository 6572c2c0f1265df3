"""Each limiter by itself, on values that are handed to it; and how they compose."""

import numpy as np
import pytest

from cgweno_dolfinx import Scheme, ShallowWater, Solver
from cgweno_dolfinx._equations.weak_form import Part
from cgweno_dolfinx._laws.water.wet_dry import WetDryLimiter
from cgweno_dolfinx._limiting import pipeline
from cgweno_dolfinx._limiting.base import Limiter, Stage, Step
from cgweno_dolfinx._limiting.bounds.fixed import FixedBounds
from cgweno_dolfinx._limiting.bounds.local import LocalBounds
from cgweno_dolfinx._limiting.zhang_shu import ContinuousZhangShu, DiscontinuousZhangShu
from cgweno_dolfinx._runtime.parallel import value_range
from cgweno_dolfinx._schemes.scheme import UNSTABILIZED
from helpers import (
    BASES,
    SIDES,
    WORLD,
    box,
    columns,
    distance,
    drift,
    extremes,
    function,
    mass,
    masses,
    mostly_slow,
    profile,
    variation,
)

pytestmark = pytest.mark.ranks
CG = BASES[0]


def block(low, high):
    return lambda x: 1.0 * ((x[0] > low) & (x[0] < high))


def at(place, size):
    return lambda x: size * np.isclose(x[0], place)


def limiter_of(solver, kind):
    (limiter,) = (each for each in solver._stepper._limiters.limiters if type(each) is kind)
    return limiter


def finish(solver, kind, change, local_cfl=1.0):
    """Hand one limiter, or else all, the solver's u, changed as if by a step."""
    state, u = solver._state, solver.u
    previous, ranges = state.solution.array.copy(), state.read()
    basis = "DG" if state.grid.is_dg else CG
    u.x.array[:] += function(u.function_space.mesh, state.grid.degree, change, basis).x.array
    state.read()
    step = Step(
        0.0, 1e-3, Part.ALL, False, ranges, previous, 1, np.full(state.grid.count, local_cfl)
    )
    if kind is None:
        return solver._stepper._limiters.finish(step)
    limiter_of(solver, kind).finish(step)
    if not kind.acts_on_given_basis:
        state.write()
    return None


@pytest.mark.parametrize("basis", BASES)
def test_fixed_bounds_put_the_clipped_mass_back_nearby(basis):
    u = function(box("interval", 40), 2, lambda x: 0.9 + 0 * x[0], basis)
    finish(Solver(drift(1), u, Scheme(bounds=(0, 1))), FixedBounds, at(0.5125, 0.5))
    x, values = profile(u)
    assert values.max() == 1 and mass(u) == pytest.approx(0.9 + 0.5 / 40 * 2 / 3, rel=1e-13)
    assert values[abs(x - 0.5) > 0.2] == pytest.approx(0.9, abs=1e-14)


@pytest.mark.parametrize("basis", BASES)
def test_local_bounds_clip_an_overshoot_at_a_front(basis):
    u = function(
        box("interval", 40), 2, lambda x: 0.5 * block(0.31, 0.61)(x) + block(0.81, 2)(x), basis
    )
    solver, before = Solver(drift(1), u, Scheme.sharp()), mass(u)
    finish(solver, LocalBounds, at(0.3375, 0.1))
    x, values = profile(u)
    assert values[x < 0.7].max() <= 0.5 + 1e-14
    assert mass(u) == pytest.approx(before + 0.1 / 40 * 2 / 3, rel=1e-13)


def test_local_bounds_let_a_smooth_peak_rise_between_the_nodes():
    def wave(shift):
        return lambda x: np.cos(2 * np.pi * (x[0] - shift))

    mesh = box("interval", 20, periodic=True)
    u = function(mesh, 3, wave(0.007))
    finish(Solver(drift(1), u, Scheme.sharp()), LocalBounds, lambda x: wave(0)(x) - wave(0.007)(x))
    assert distance(u, function(mesh, 3, wave(0))) < 1e-14


@pytest.mark.parametrize("basis", BASES)
def test_local_bounds_smooth_a_ripple_within_them_as_far_as_the_step_did_anything(basis):
    def front(x):
        return np.interp(x[0], [0.5, 0.5125, 0.525, 0.5375, 0.55], [0, 0.4, 0.36, 0.9, 1])

    def excess_after(local_cfl):
        u = function(box("interval", 40), 2, front, basis)
        before = mass(u)
        finish(Solver(drift(1), u, Scheme.sharp()), LocalBounds, 0.0, local_cfl)
        assert mass(u) == pytest.approx(before, rel=1e-13)
        return variation(profile(u)[1]) - 2

    assert excess_after(0.0) == pytest.approx(0.16 / 2) and excess_after(1.0) < 0.05


def test_local_bounds_close_a_small_jump_between_dg_cells():
    u = function(box("interval", 40), 1, lambda x: np.interp(x[0], [0.5, 0.55], [0, 1]), "DG")
    x = u.function_space.tabulate_dof_coordinates()[u.function_space.dofmap.list, 0]
    before_jump = np.isclose(x, 0.525) & (x.mean(axis=1, keepdims=True) < 0.525)
    u.x.array[u.function_space.dofmap.list[before_jump]] += 0.05
    before = mass(u)
    finish(Solver(drift(1), u, Scheme.sharp()), LocalBounds, 0.0)
    x, values = profile(u)
    assert values[np.isclose(x, 0.525)] == pytest.approx([0.525, 0.525])
    assert mass(u) == pytest.approx(before, rel=1e-13)


@pytest.mark.parametrize(("diffusivity", "share"), [(1e6, 1.0), (1e-9, 0.0)])
def test_an_excess_goes_back_through_a_wall_as_far_as_diffusion_holds_that(diffusivity, share):
    law = drift(2, diffusivity=diffusivity, dirichlet={"left": 1.0}, facet_tags=SIDES)
    u = function(box("quadrilateral", 4), 2, 0.9)
    entered = finish(Solver(law, u, Scheme(bounds=(0, 1))), None, at(0, 0.3))
    amount = WORLD.allreduce(entered.amounts.sum())
    assert amount == pytest.approx(-share * 0.2 / 4 / 6, abs=1e-6) and extremes(u)[1] == 1
    assert mass(u) == pytest.approx(0.9 + 0.3 / 4 / 6 + amount, rel=1e-13)


@pytest.mark.parametrize(
    ("kind", "basis"), [(ContinuousZhangShu, CG), (DiscontinuousZhangShu, "DG")]
)
def test_zhang_and_shus_scaling_keeps_an_euler_step_positive(kind, basis):
    u = function(box("interval", 20, True), 3, lambda x: 1e-9 + block(0.31, 0.61)(x), basis)
    solver = Solver(drift(1, positive=lambda u: u), u, Scheme.sharp())
    limiter, values, rate = (
        limiter_of(solver, kind),
        solver._state.values,
        solver._state.grid.vector(),
    )

    def evaluate():
        solver._setup.operator.rate(rate, Part.ALL, UNSTABILIZED)

    evaluate()
    assert value_range(WORLD, values.owned + 1e-3 * rate.owned)[0] < -1e-3
    limiter.begin(0)
    limiter.stage(Stage(Part.ALL, UNSTABILIZED, 1e-3), rate, evaluate)
    assert value_range(WORLD, values.owned + 1e-3 * rate.owned)[0] > 0 and not limiter.violation()
    assert abs(WORLD.allreduce(np.vdot(solver._setup.terms.nodal_masses(), rate.owned))) < 1e-12
    limiter.stage(Stage(Part.ALL, UNSTABILIZED, 1.0), rate, evaluate)
    assert "the mean of the cell" in limiter.violation().place


@pytest.mark.parametrize("basis", BASES)
def test_wetting_and_drying_clips_a_negative_depth_and_keeps_the_velocity(basis):
    def depth(x):
        return np.maximum(0.5 - x[0], 0)

    u = function(box("interval", 20), 1, [depth, lambda x: 0.3 * depth(x)], basis)
    solver = Solver(ShallowWater(), u, Scheme.sharp())
    finish(solver, WetDryLimiter, [at(0.55, -0.01), 0.0])
    assert value_range(WORLD, columns(u)[0])[0] == 0
    assert masses(u)[0] == pytest.approx(0.125 - 0.01 / 20, rel=1e-13)
    assert columns(u)[1] == pytest.approx(0.3 * columns(u)[0], abs=1e-4)


def test_one_entry_in_the_list_adds_a_limiter_to_any_others(monkeypatch):
    class Decay(Limiter):
        """Damps the second component in each stage, and counts the steps."""

        steps = 0

        def __init__(self, context):
            self._values = context.setup.state.values

        def stage(self, stage, rate, evaluate):
            evaluate()
            rate.owned[:, 1] -= self._values.owned[:, 1]

        def finish(self, step):
            Decay.steps += 1

    monkeypatch.setattr(pipeline, "LIMITERS", [*pipeline.LIMITERS, Decay])
    u = function(box("interval", 20, True), 2, [lambda x: 1e-9 + block(0.31, 0.61)(x), 0.5])
    solver = Solver(drift(1, positive=lambda c: c[0]), u, Scheme(method="cg", bounds=(None, 1.01)))
    solver.run(0.1)
    assert Decay.steps == solver.steps and columns(u)[1] == pytest.approx(0.5 * np.exp(-0.1))
    least, most = value_range(WORLD, columns(u)[0])
    assert least > 0 and 1 < most <= 1.01


SPACES = [("interval", 100, CG), ("quadrilateral", 24, CG), ("triangle", 24, "DG")]


@pytest.mark.parametrize("bounds", [None, (0, 1)])
@pytest.mark.parametrize(("cell", "count", "basis"), mostly_slow(SPACES, SPACES[:1]))
def test_local_bounds_give_way_to_positivity_only_where_they_conflict(cell, count, basis, bounds):
    """Two fractions nearly fill the volume where they meet. The third species is elsewhere."""
    fractions = [lambda x: 0.9 * block(0.1, 0.3)(x), lambda x: 0.0999 + 0.9 * block(0.3, 0.4)(x)]
    u = function(
        box(cell, count, True), 2, [*fractions, lambda x: 0.2 + 0.5 * block(0.6, 0.85)(x)], basis
    )
    law, before = (
        drift(u.function_space.mesh.geometry.dim, positive=lambda c: 1 - c[0] - c[1]),
        masses(u),
    )

    def check(solver):
        first, second, third = columns(u)
        assert value_range(WORLD, first + second)[1] < 1
        assert value_range(WORLD, third) == pytest.approx((0.2, 0.7), abs=1e-3)

    Solver(law, u, Scheme.sharp(bounds)).run(0.3, callbacks=[check])
    assert masses(u) == pytest.approx(before, rel=1e-12)
