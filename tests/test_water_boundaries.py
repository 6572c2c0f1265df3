"""Shallow water enters and leaves through open boundaries."""

import numpy as np
import pytest
import ufl

from cgweno_dolfinx import (
    Monitor,
    Scheme,
    ShallowWater,
    Solver,
    create_box,
    l1_error,
)
from helpers import (
    BACKENDS,
    BASES,
    SIDES,
    WORLD,
    box,
    columns,
    function,
    jittered,
    mass,
    mostly_slow,
    profile,
    spaces,
    table,
)
from studies.water_problems import G
from water_states import CG, elements, flood, greatest, normal_depth


@pytest.mark.parametrize(
    ("cell", "degree", "basis"),
    mostly_slow(
        [("triangle", 1, CG), ("triangle", 2, "DG"), ("quadrilateral", 2, CG)],
        fast=[("triangle", 1, CG)],
    ),
)
def test_the_open_edges_of_a_hillside_add_nothing_to_the_rain(cell, degree, basis):
    u = function(box(cell, 10, size=100.0), degree, [0.0] * 3, basis)
    terms = {"manning": 0.03, "source": (1e-5, 0, 0), "outflow": True}
    Solver(ShallowWater(bed=lambda x: -0.05 * x[0], **terms), u, Scheme.sharp()).run(2000.0)
    at_foot = normal_depth(100 * 1e-5, 0.03, 0.05)
    assert greatest(columns(u)[0]) == pytest.approx(at_foot, rel=0.02)
    assert mass(u) == pytest.approx(100**2 * at_foot / 1.6, rel=0.05)


@spaces()
def test_a_dry_river_fills_from_both_ends_and_finds_its_normal_depth(basis):
    u = function(box("interval", 10, size=100.0), 2, [0.0, 0.0], basis)
    depth = normal_depth(2, 0.03, 1e-3)
    tags = {"in": lambda x: x[0] < 1, "out": lambda x: x[0] > 99}
    ends = {"inflow": {"in": (u[0], 2.0), "out": (depth, u[1])}, "facet_tags": tags}
    river = ShallowWater(bed=lambda x: -1e-3 * x[0], manning=0.03, **ends)
    Solver(river, u, Scheme.sharp()).run(600.0)
    assert greatest(columns(u).T - [depth, 2]) < 1e-3


@pytest.mark.pairwise
@pytest.mark.ranks
@elements(("interval", 2, CG), ("triangle", 2, "DG"))
def test_a_river_keeps_its_normal_depth_through_an_outflow(cell, degree, basis):
    mesh = jittered(box(cell, 4), 4)
    mesh.geometry.x[:] *= 400
    normal = [normal_depth(2, 0.03, 1e-3), 2.0, 0.0][: mesh.geometry.dim + 1]
    u = function(mesh, degree, normal, basis)
    tags = {"in": lambda x: x[0] < 1}
    ends = {"inflow": {"in": (u[0], *normal[1:])}, "outflow": True, "facet_tags": tags}
    river = ShallowWater(bed=lambda x: -1e-3 * x[0], manning=function(mesh, 1, 0.03), **ends)
    Solver(river, u, Scheme.sharp()).run(100.0)
    assert greatest(columns(u).T - normal) < 1e-6


@spaces()
@pytest.mark.parametrize("kind", ["inflow", "boundary_flux"])
def test_a_discharge_floods_a_dry_channel(kind, basis, folder):
    u = function(box("interval", 40), 2, [0.0, 0.0], basis)
    critical = (0.01**2 / G) ** (1 / 3)
    given = (u[0], 0.01) if kind == "inflow" else (0.01, 1.5 * G * critical**2)
    water = ShallowWater(walls=True, facet_tags=SIDES, **{kind: {"left": given}})
    Solver(water, u, Scheme.sharp()).run(
        0.5, callbacks=[Monitor(folder / "a.csv", fluxes=["left"])]
    )
    c = np.sqrt(G * critical)
    assert l1_error(u, lambda x: np.maximum(3 * c - 2 * x[0], 0) ** 2 / (9 * G), component=0) < 5e-4
    assert mass(u) == pytest.approx(0.005, rel=0.02)
    assert float(table(folder / "a.csv")[-1]["left_depth_entered"]) == pytest.approx(
        mass(u), rel=1e-11
    )


@spaces()
def test_a_wave_leaves_through_an_outflow(basis):
    def hump(x):
        return 0.01 * np.exp(-100 * (x[0] - 0.5) ** 2)

    solver = flood(box("interval", 40), 2, basis, hump, lambda x: -1 + 0 * x[0], outflow=True)
    solver.run(0.4)
    assert greatest(columns(solver.u)[0] - 1) < 3e-4


@spaces()
@pytest.mark.parametrize("backend", mostly_slow(BACKENDS, ["kernels"]))
def test_a_sea_over_a_rough_bed_keeps_its_level_through_an_outflow(basis, backend):
    def hump(x):
        return 0.01 * np.exp(-(((x[0] - 500) / 80) ** 2))

    mesh, ground = box("interval", 25, size=1000.0), lambda x: np.sin(x[0] / 23) - 10
    solver = flood(mesh, 2, basis, hump, ground, backend=backend, outflow=True)
    solver.run(1000.0)
    level = columns(solver.u)[0] + function(mesh, 2, ground, basis).x.array
    assert greatest(level) < 1e-4


@pytest.mark.parametrize("first", mostly_slow([0.0, 0.5, 3.0], [3.0]))
@pytest.mark.parametrize("slope", [1e-3, 2e-2], ids=["mild", "steep"])
def test_a_river_finds_its_normal_depth_at_an_outflow_from_any_start(slope, first):
    length = 2 / slope
    u = function(box("interval", 10, size=length), 2, [first, 0.0])
    ends = {"inflow": {"left": (u[0], 2.0)}, "outflow": True, "facet_tags": SIDES}
    river = ShallowWater(bed=lambda x: -slope * x[0], manning=0.03, **ends)
    Solver(river, u, Scheme.sharp()).run(5 * length)
    x, depths = profile(u)
    assert depths[x > length / 2] == pytest.approx(normal_depth(2, 0.03, slope), rel=0.01)


@pytest.mark.slow
@pytest.mark.ranks
def test_a_river_in_a_valley_does_not_back_up():
    mesh = create_box(WORLD, (0, 0), (200, 40), (12, 16), cell_type="triangle")
    bed = function(mesh, 1, lambda x: 0.15 * abs(x[1] - 20) - 0.002 * x[0])
    u, tags = function(mesh, 1, [0.0] * 3), {"in": SIDES["left"], "out": lambda x: x[0] > 199}
    ends = {"inflow": {"in": (u[0], 0.5, 0)}, "outflow": ["out"], "walls": True, "facet_tags": tags}
    Solver(ShallowWater(bed=bed, manning=0.03, **ends), u, Scheme.sharp()).run(800.0)
    x = u.function_space.tabulate_dof_coordinates()[:, 0]
    assert greatest(np.where(x > 150, columns(u)[0], 0)) == pytest.approx(1.45, abs=0.2)


@pytest.mark.pairwise
@pytest.mark.parametrize("depth", [0.0, 1.0])
@elements(("quadrilateral", 2, CG), dim=2)
def test_a_discharge_enters_exactly_through_a_narrow_inlet(cell, degree, basis, depth):
    u = function(box(cell, 5, size=10.0), degree, [depth, 0.0, 0.0], basis)
    tags = {"inlet": lambda x: np.isclose(x[0], 0) & (abs(x[1] - 5) < 1.01)}
    law = ShallowWater(inflow={"inlet": (u[0], 0.05, 0)}, walls=True, facet_tags=tags)
    Solver(law, u, Scheme.sharp()).run(3.0)
    assert mass(u) - 100 * depth == pytest.approx(0.3, rel=1e-9)


@spaces()
def test_a_pump_takes_its_rate_and_then_what_flows_to_it(basis):
    u = function(box("interval", 10, size=100.0), 2, [1.0, 0.0], basis)
    ends = {"inflow": {"left": (u[0], -0.2)}, "walls": True, "facet_tags": SIDES}
    solver = Solver(ShallowWater(manning=0.02, **ends), u, Scheme.sharp())
    solver.run(200.0)
    assert mass(u) == pytest.approx(60, rel=1e-10)
    solver.run(2000.0)
    assert 0 < mass(u) < 5 and solver.steps < 4000


@pytest.mark.parametrize("basis", mostly_slow(BASES, ["DG"]))
def test_a_seiche_dies_down_at_a_given_level(basis):
    mesh = create_box(WORLD, (0, 0), (50, 20), (5, 2), cell_type="triangle")
    u = function(mesh, 1, [lambda x: 1 + 0.02 * np.sin(np.pi * x[0] / 100), 0.0, 0.0], basis)
    ends = {"inflow": {"left": (1.0, u[1], u[2])}, "walls": True, "facet_tags": SIDES}
    solver, heights = Solver(ShallowWater(**ends), u, Scheme.sharp()), []
    for end in 300.0, 600.0, 900.0:
        seen = []
        solver.run(end, callbacks=[lambda _, seen=seen: seen.append(abs(mass(u) - 1000))])
        heights.append(max(seen))
    assert heights == sorted(heights, reverse=True)


@pytest.mark.slow
@pytest.mark.parametrize("degree", [2, 3])
def test_a_rising_level_drives_no_current_along_its_boundary(degree):
    mesh = create_box(WORLD, (0, 0), (30, 20), (6, 2), cell_type="triangle")
    u = function(mesh, degree, [0.0] * 3, "DG")
    ends = {"inflow": {"left": lambda x, t: (t / 200, u[1], u[2])}, "facet_tags": SIDES}
    Solver(ShallowWater(manning=0.03, walls=True, **ends), u, Scheme.sharp()).run(100.0)
    assert greatest(columns(u)[0] - 0.5) < 0.1 and greatest(columns(u)[2]) < 0.1


STEEP = [
    ("triangle", 1, "DG", 1.4),
    ("triangle", 1, "DG", 2.7),
    ("triangle", 2, "DG", 1.4),
    ("triangle", 1, CG, 0.7),
    ("quadrilateral", 2, CG, 1.9),
    ("interval", 4, CG, 1.4),
]


@pytest.mark.parametrize(("cell", "degree", "basis", "fall"), mostly_slow(STEEP, STEEP[:1]))
def test_a_river_may_fall_by_its_depth_in_each_cell(cell, degree, basis, fall):
    mesh, slope = jittered(box(cell, 6), 6), 0.01
    depth = normal_depth(1, 0.03, slope)
    mesh.geometry.x[:] *= (length := 6 * fall * depth / slope)
    u, tags = function(mesh, degree, [0.0] * (mesh.geometry.dim + 1), basis), {"in": SIDES["left"]}
    inlet, tags["out"] = (u[0], 1.0, 0.0)[: len(u)], lambda x: np.isclose(x[0], length)
    ends = {"inflow": {"in": inlet}, "outflow": ["out"], "walls": True, "facet_tags": tags}
    river = ShallowWater(bed=lambda x: -slope * x[0], manning=0.03, **ends)
    Solver(river, u, Scheme.sharp()).run(2.5 * length)
    assert greatest(columns(u)[0] / depth - 1) < 0.03


@pytest.mark.parametrize("component", [0, 1])
def test_a_datum_that_ceases_to_be_a_number_ends_the_run(component):
    u = function(box("interval", 10), 2, [0.3, 0.0])

    def inlet(x, t):
        return [ufl.sqrt(0.05 - t) if k == component else u[k] for k in range(2)]

    with pytest.raises(FloatingPointError, match=r"t = 0\.0[45]"):
        Solver(ShallowWater(inflow=inlet), u, Scheme.sharp()).run(0.2)
