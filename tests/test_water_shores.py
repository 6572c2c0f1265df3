"""Shores bound the speed, levees hold, and a bed that the space cannot take is reported."""

import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem

from cgweno_dolfinx import Scheme, ShallowWater, Solver, time_series
from helpers import SIDES, box, columns, function, mostly_slow, spaces
from studies.water_problems import G
from water_states import CG, flood, greatest


@pytest.mark.parametrize("manning", mostly_slow([0.01, 0.03, 0.1], [0.03]))
def test_friction_does_not_speed_up_a_shore(manning):
    def mound(x):
        return np.maximum(0.1 - 0.15 * np.tanh(40 * (np.hypot(x[0] - 0.4, x[1] - 0.45) - 0.25)), 0)

    def check(_):
        assert greatest(u.x.array) < 2 * 0.25 * np.sqrt(G * 0.25)

    u = function(box("triangle", 6), 2, [mound, 0.0, 0.0], "DG")
    water = ShallowWater(G, lambda x: 0.3 * x[0] + 0.05 * ufl.sin(9 * x[1]), manning, walls=True)
    Solver(water, u, Scheme.sharp()).run(0.1, callbacks=[check])


@spaces()
@pytest.mark.parametrize("wind", [0.0, 1e-9])
def test_a_stream_soaks_away_without_speeding_up(basis, wind):
    u = function(box("interval", 10, True, size=100.0), 2, [0.1, 0.05], basis)
    solver = Solver(ShallowWater(source=(-1e-3, wind)), u, Scheme.sharp())
    solver.run(60.0)
    assert greatest(columns(u)[0] - 0.04) < 1e-12
    assert greatest(columns(u)[1] / 0.04) < (1.0 if wind else 0.5 + 1e-12)
    solver.run(120.0)
    assert greatest(u.x.array) < 1e-4 and solver.steps < 500


LEVEES = [
    ("triangle", 1, CG, "kernels", 0.0),
    ("triangle", 1, CG, "forms", 0.5),
    ("triangle", 3, "DG", "kernels", 0.0),
    ("quadrilateral", 2, CG, "kernels", 0.5),
    ("interval", 2, "DG", "kernels", 0.5),
    ("interval", 1, "DG", "forms", 0.0),
]


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("cell", "degree", "basis", "backend", "polder"), mostly_slow(LEVEES, LEVEES[:1])
)
def test_a_levee_with_a_sharp_crest_holds(cell, degree, basis, backend, polder):
    mesh = box(cell, 6, size=60.0)
    bed = function(mesh, degree, lambda x: np.maximum(2 - abs(x[0] - 30) / 5, 0), basis)
    u = function(mesh, degree, [0.0] * (mesh.geometry.dim + 1), basis)
    columns(u)[0] = np.maximum(polder - bed.x.array, 0)

    def river(x, t):
        return time_series(t, [0, 300], [polder, 1.55]) + 0.05 * ufl.sin(t / 30), *list(u)[1:]

    ends = {"inflow": {"left": river}, "walls": True, "facet_tags": SIDES}
    Solver(ShallowWater(G, bed, 0.03, **ends), u, Scheme.sharp(), backend=backend).run(400.0)
    x = u.function_space.tabulate_dof_coordinates()[:, 0]
    assert greatest(np.where(x < 29, columns(u)[0], 0)) > 1.4
    assert greatest(np.where(x > 39, columns(u)[0] - polder, 0)) < 1e-6  # a trace may pass


@spaces()
@pytest.mark.parametrize(
    ("cell", "degree"), mostly_slow([("interval", 2), ("triangle", 1)], [("interval", 2)])
)
def test_water_above_a_levee_runs_over_it(cell, degree, basis):
    def levee(x):
        return np.maximum(1 - 8 * abs(x[0] - 0.5), 0)

    solver = flood(box(cell, 8), degree, basis, lambda x: 1.5 * (x[0] < 0.4), levee)
    solver.run(1.0)
    x = solver.u.function_space.tabulate_dof_coordinates()[:, 0]
    assert greatest(np.where(x > 0.7, columns(solver.u)[0], 0)) > 0.1


@pytest.mark.ranks
@pytest.mark.parametrize("fill", [9.97e36, -3.4e38, 1e20])
def test_a_fill_value_in_the_bed_is_refused(fill):
    mesh = box("interval", 10)
    bed = function(mesh, 1, lambda x: np.where(x[0] > 0.95, fill, 0.0))
    with pytest.raises(ValueError, match=r"fill value; it is .* in the cell at \(0.95\)"):
        Solver(ShallowWater(bed=bed), function(mesh, 1, [1.0, 0.0]))


def house(x):
    return 20 * x[0] + ufl.conditional(ufl.And(abs(x[0] - 0.5) < 0.13, x[1] < 0.5), 3, 0)


def cellwise(mesh):
    bed = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    bed.interpolate(lambda x: 3.0 * (x[0] > 0.5))
    return bed


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("make_bed", "basis", "is_step"),
    [
        (cellwise, CG, True),
        (lambda mesh: house, CG, True),
        (cellwise, "DG", False),
        (lambda mesh: function(mesh, 2, lambda x: np.sin(9 * x[0]), "DG"), CG, False),
        (lambda mesh: lambda x: ufl.max_value(0.3 - abs(x[0] - 0.47), 0), CG, False),
        (lambda mesh: lambda x: 1e3 + ufl.sin(40 * x[0]), CG, False),
    ],
    ids=["cells", "house", "in DG", "smooth in DG", "kinks", "rough"],
)
def test_a_step_in_the_bed_is_warned_of_in_a_continuous_space(make_bed, basis, is_step):
    mesh = box("quadrilateral", 10)
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        Solver(ShallowWater(bed=make_bed(mesh)), function(mesh, 2, [1.0, 0.0, 0.0], basis))
    assert any("the bed has a step" in str(warning.message) for warning in told) == is_step
