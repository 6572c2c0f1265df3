"""What drives and slows shallow water: friction, sources, diffusion and a moving bed."""

import numpy as np
import pytest

from cgweno_dolfinx import (
    Scheme,
    ShallowWater,
    Solver,
    l1_error,
)
from helpers import (
    box,
    function,
    mass,
    masses,
    profile,
    spaces,
    stepped,
)
from studies.water_problems import G
from water_states import CG, flood, normal_depth


@pytest.mark.parametrize(("manning", "error"), [(0.03, 1e-8), (30.0, 3e-5)])
def test_friction_slows_a_stream_and_sets_no_step(manning, error):
    u = function(box("quadrilateral", 3, True), 1, [0.5, 0.3, 0.4])
    solver = Solver(ShallowWater(manning=manning), u, Scheme.sharp())
    solver.run(2.0)
    slowing = 1 + 2.0 * G * manning**2 * 0.5 / 0.5 ** (7 / 3)
    assert masses(u) == pytest.approx([0.5, 0.3 / slowing, 0.4 / slowing], abs=error)
    assert solver.steps < 30


@spaces()
def test_rain_on_a_dry_slope_runs_off_as_the_kinematic_wave_does(basis):
    rain, slope, manning = 1e-5, 0.05, 0.03
    u = function(box("interval", 20, size=100.0), 2, [0.0, 0.0], basis)
    ends = {"walls": True, "inflow": {"foot": (0, 0)}, "facet_tags": {"foot": lambda x: x[0] > 99}}
    water = ShallowWater(bed=lambda x: -slope * x[0], manning=manning, source=(rain, 0), **ends)
    solver = Solver(water, u, Scheme.sharp())
    solver.run(100.0)
    x, depth = profile(u)
    assert depth[(x > 50) & (x < 80)] == pytest.approx(100 * rain, rel=0.02)
    solver.run(1500.0)
    (x, depth), (_, discharge) = profile(u), profile(u, 1)
    inside = (x > 15) & (x < 85)
    assert discharge[inside] == pytest.approx(rain * x[inside], rel=0.05)
    assert depth[inside] == pytest.approx(normal_depth(rain * x[inside], manning, slope), rel=0.05)
    assert solver.steps < 1000


def test_evaporation_takes_nothing_from_dry_land():
    solver = flood(box("interval", 40), 2, CG, 0.5, lambda x: x[0], walls=True, source=(-0.01, 0))
    solver.run(10.0)
    assert mass(solver.u) == pytest.approx(0.4**2 / 2, rel=0.02)


def test_the_coriolis_force_turns_a_stream():
    u = function(box("triangle", 3, True), 2, [1.0, 0.1, 0.0], "DG")
    Solver(ShallowWater(source=lambda u, x, t: [0, 2 * u[2], -2 * u[1]]), u, Scheme.sharp()).run(
        0.5
    )
    assert masses(u) == pytest.approx([1, 0.1 * np.cos(1), -0.1 * np.sin(1)], abs=1e-8)


@spaces()
def test_a_diffusivity_damps_shear(basis):
    def stream(t):
        size = 0.1 * np.exp(-4 * np.pi**2 * 0.05 * t)
        return lambda x: ShallowWater().state(
            depth=1, velocity=(size * np.sin(2 * np.pi * x[1]), 0)
        )

    u = function(box("quadrilateral", 6, True), 3, [0.0] * 3, basis)
    u.interpolate(stream(0))
    Solver(ShallowWater(diffusivity=0.05), u, Scheme.sharp()).run(0.2)
    assert l1_error(u, stream(0.2)) < 1e-4


def test_the_bed_may_move_between_steps():
    solver = stepped(flood(box("interval", 40), 2, CG, 1.0, lambda x: 0 * x[0]))
    solver._law.bed.interpolate(lambda x: 0.01 * np.exp(-100 * (x[0] - 0.5) ** 2))
    solver.run(solver.t + 0.3 / np.sqrt(G))
    x, depth = profile(solver.u)
    assert np.interp([0.2, 0.5, 0.8], x, depth) == pytest.approx([1.005, 0.99, 1.005], abs=2e-4)
