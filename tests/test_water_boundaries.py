"""Shallow water enters and leaves through open boundaries."""

import numpy as np
import pytest

from cgweno_dolfinx import (
    Monitor,
    Scheme,
    ShallowWater,
    Solver,
    l1_error,
)
from helpers import (
    SIDES,
    box,
    columns,
    function,
    jittered,
    mass,
    mostly_slow,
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
