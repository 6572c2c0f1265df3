"""Shallow water at rest stays so, over any bed and at any shore."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

from cgweno_dolfinx import (
    Scheme,
    ShallowWater,
    Solver,
)
from cgweno_dolfinx._runtime.parallel import value_range
from helpers import (
    WORLD,
    box,
    columns,
    curved,
    function,
    jittered,
    spaces,
    stepped,
)
from studies.cases import unstructured
from water_states import CG, ELEMENTS, elements, flood, greatest, hills


def assert_at_rest(solver, steps=30):
    before = solver.u.x.array.copy()
    assert value_range(WORLD, columns(solver.u)[0])[0] == 0  # there are islands
    stepped(solver, steps)
    assert greatest(solver.u.x.array - before) < 1e-12


@pytest.mark.pairwise
@pytest.mark.ranks
@elements(("interval", 3, CG), ("triangle", 1, CG), ("quadrilateral", 2, CG), ("triangle", 2, "DG"))
def test_a_lake_with_islands_stays_at_rest(cell, degree, basis):
    assert_at_rest(flood(jittered(box(cell, 10), 10), degree, basis, 0.02))


@pytest.mark.pairwise
@pytest.mark.slow
@pytest.mark.parametrize(("cell", "degree", "basis"), [case for case in ELEMENTS if case[1] > 1])
@pytest.mark.parametrize("waves", [1, 12])
def test_round_off_does_not_grow_at_a_shore(cell, degree, basis, waves):
    mesh = jittered(box(cell, 8), 8)
    assert_at_rest(flood(mesh, degree, basis, 0.01, lambda x: hills(waves * x)), 300)


@pytest.mark.slow
@spaces()
@pytest.mark.parametrize(
    "case",
    ["gmsh", "curved", "open", "tide", "outflow", "published", "high", "noise", "eddies"],
)
def test_any_lake_stays_at_rest(case, basis):
    mesh, degree, level, options = box("quadrilateral", 8), 2, 0.02, {}
    if case == "gmsh":
        mesh, degree = unstructured(10), 1 if basis == CG else 3
    mesh = curved(mesh) if case == "curved" else mesh
    options = {
        "open": {"manning": 0.03},
        "outflow": {"outflow": True},
        "tide": {
            "ground": lambda x: 0.3 * x[0] ** 2 - 0.2 * x[1],
            "inflow": lambda x, t: (0.02 - 0.3 * x[0] ** 2 + 0.2 * x[1], 0, 0),
        },
        "published": {"scheme": Scheme()},
        "high": {"ground": lambda x: 30 + hills(x)},
        "noise": {"ground": lambda x: 0.1 * np.sin(1e3 * x[0] + 1e4 * x[1] ** 2)},
        "eddies": {"diffusivity": 1e-3, "walls": True},
    }.get(case, {})
    solver = flood(mesh, degree, basis, level + 30 * (case == "high"), **options)
    assert_at_rest(solver)


@spaces("DG")
@pytest.mark.parametrize("kind", ["formula", "steps"])
@pytest.mark.filterwarnings("ignore:the bed has a step")
def test_a_bed_may_be_a_formula_or_have_steps(kind, basis):
    mesh = box("quadrilateral", 8)
    x = ufl.SpatialCoordinate(mesh)
    bed = ufl.conditional(x[0] < 0.5, 0.3 * x[1], 0.1) * ufl.exp(x[0])
    if kind == "steps":
        bed = fem.Function(fem.functionspace(mesh, ("DG", 0)))
        bed.interpolate(lambda x: 4 * hills(x))
    water, u = ShallowWater(bed=bed, walls=True), function(mesh, 2, [0.0] * 3, basis)
    state = water.state(depth=ufl.max_value(0.2 - bed, 0), velocity=(0, 0))
    u.interpolate(fem.Expression(state, u.function_space.ufl_element().basix_element.points))
    assert_at_rest(Solver(water, u, Scheme.sharp()))


@spaces()
def test_a_thin_dike_holds_two_levels_apart(basis):
    def dike(x):
        return 1.0 * np.isclose(x[0], 0.5)

    assert_at_rest(flood(box("interval", 10), 2, basis, lambda x: 0.2 + 0.5 * (x[0] < 0.5), dike))


@elements(dim=2)
def test_a_small_wave_stays_small_at_a_shore(cell, degree, basis):
    def level(x):
        return 0.02 + 1e-5 * np.exp(-50 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2))

    solver = flood(jittered(box(cell, 12), 12), degree, basis, level)
    before = solver.u.x.array.copy()
    assert greatest(stepped(solver, 600).u.x.array - before) < 2e-5


@pytest.mark.slow
@pytest.mark.parametrize("degree", [3, 4])
def test_a_ripple_dies_down_on_partly_dry_triangles(degree):
    def level(x):
        return 0.03 + 1e-6 * np.sin(5 * x[0] + 3 * x[1])

    solver = flood(jittered(box("triangle", 4), 4), degree, "DG", level)
    solver.run(20.0)
    assert greatest(columns(solver.u)[1:]) < 2e-8
