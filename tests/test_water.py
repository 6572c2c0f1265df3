"""Shallow water: rest, exact solutions, dry land, friction and sources."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem

from cgweno_dolfinx import (
    Checkpoint,
    Monitor,
    Scheme,
    ShallowWater,
    Solver,
    VTKOutput,
    l1_error,
    solve_steady,
)
from cgweno_dolfinx._runtime.parallel import value_range
from helpers import (
    BACKENDS,
    BASES,
    SIDES,
    WORLD,
    box,
    columns,
    curved,
    distance,
    frames,
    function,
    jittered,
    mass,
    masses,
    mostly_slow,
    profile,
    spaces,
    stepped,
    table,
)
from studies.cases import unstructured
from studies.water_problems import FLOWS, G, implied_steps

CG = BASES[0]
ELEMENTS = [
    (cell, p, basis)
    for cell in ("interval", "quadrilateral", "triangle")
    for p in (1, 2, 3, 4)
    for basis in BASES
    if basis == "DG" or cell != "triangle" or p == 1
]


def elements(*fast, dim=None):
    cases = [case for case in ELEMENTS if dim is None or case[0] != "interval"]
    return pytest.mark.parametrize(("cell", "degree", "basis"), mostly_slow(cases, fast))


def hills(x):
    random = np.random.default_rng(3)
    return 0.03 * np.sin(
        random.uniform(-18, 18, (8, 2)) @ x[:2] + random.uniform(0, 6, (8, 1))
    ).sum(0)


def flood(mesh, degree, basis, level, ground=hills, scheme=None, backend="auto", **terms):
    """Still water up to a level, which is a number or a function of x."""
    bed = function(mesh, degree, ground, basis)
    u = function(mesh, degree, [level] + [0.0] * mesh.geometry.dim, basis)
    columns(u)[0] = np.maximum(columns(u)[0] - bed.x.array, 0)
    law = ShallowWater(bed=bed, **(terms or {"walls": True}))
    return Solver(law, u, scheme or Scheme.sharp(), backend=backend)


def greatest(values):
    return value_range(WORLD, abs(values))[1]


def assert_at_rest(solver, steps=30):
    before = solver.u.x.array.copy()
    assert value_range(WORLD, columns(solver.u)[0])[0] == 0  # there are islands
    stepped(solver, steps)
    assert greatest(solver.u.x.array - before) < 1e-12


@pytest.mark.ranks
@elements(("interval", 3, CG), ("triangle", 1, CG), ("quadrilateral", 2, CG), ("triangle", 2, "DG"))
def test_a_lake_with_islands_stays_at_rest(cell, degree, basis):
    assert_at_rest(flood(jittered(box(cell, 10), 10), degree, basis, 0.02))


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


def energy(solver, bed):
    depth, *discharge = columns(solver.u)
    density = sum(q**2 for q in discharge) / (2 * depth + 1e-99) + G * depth * (depth / 2 + bed)
    weights = solver._setup.terms.nodal_masses()[:, 0]
    return WORLD.allreduce(weights @ density[: len(weights)])


@elements(("quadrilateral", 2, CG), ("triangle", 1, CG), dim=2)
def test_a_flood_over_hills_keeps_its_water_and_gains_no_energy(cell, degree, basis):
    n = 30 // degree
    mesh = jittered(box(cell, n), n) if cell == "triangle" else box(cell, n)
    solver = flood(mesh, degree, basis, lambda x: np.where(x[0] + 0.3 * x[1] < 0.4, 0.25, -1))
    bed, volume, energies = solver._law.bed.x.array, mass(solver.u), []

    def watch(solver):
        depth, *discharge = columns(solver.u)
        assert depth.min(initial=0) >= 0
        # Twice the speed of a dam break's front, from the highest level to the lowest ground.
        assert (np.hypot(*discharge) <= 4 * np.sqrt(G * 0.45) * depth).all()
        energies.append(energy(solver, bed))

    solver.run(1.5, callbacks=[watch])
    assert mass(solver.u) == pytest.approx(volume, rel=1e-11)
    assert (energies - np.minimum.accumulate(energies)).max() < 0.01 * (energies[0] - energies[-1])


@pytest.mark.parametrize(
    "element",
    [*(("Lagrange", p) for p in (1, 2, 3, 4)), *(("DG", p) for p in (2, 3, 4))],
    ids=str,
)
def test_ritter_on_400_dofs(element):
    flow = FLOWS["Ritter"]
    solver = flow.solver(element, 2 * (200 // (element[1] + (element[0] == "DG"))))
    solver.run(flow.t_end)
    assert flow.error(solver) < 4e-3


@pytest.mark.parametrize(
    ("name", "family"),
    mostly_slow(
        [(name, family) for name in FLOWS for family in ("Lagrange", "DG")],
        fast=[("Stoker", "DG"), ("Thacker, planar", "Lagrange")],
    ),
)
def test_exact_solutions_are_approached(name, family):
    flow, errors = FLOWS[name], []
    for cells in (25, 75) if flow.dim == 1 else (14, 42):
        solver = flow.solver((family, 2), cells)
        solver.run(flow.t_end)
        errors.append(flow.error(solver))
    assert errors[1] < min(errors[0] / 2.3, 0.02)


def test_the_exact_solutions_are_those_of_swashes():
    def depths(name, *x):
        return FLOWS[name].exact(np.array([x]), 6.0)[0]

    assert depths("Stoker", 5.5) == pytest.approx(0.00253935717)
    assert depths("Bump, transcritical", 0, 25) == pytest.approx([1.014447, 0.4057809])
    upstream, before, behind = depths("Bump, with a jump", 0, 11.66, 11.68)
    assert upstream == pytest.approx(0.4137357) and before < 0.1 and behind > 0.25


@elements(("triangle", 1, "DG"), dim=2)
def test_films_do_not_shorten_the_step(cell, degree, basis):
    flow, case = (
        FLOWS["Thacker, planar"],
        (("DG" if basis == "DG" else "P", degree), 32 // degree, cell),
    )
    solver = flow.solver(*case)
    solver.run(flow.t_end)
    assert solver.steps < 1.3 * implied_steps(flow, *case)


@spaces()
def test_a_strong_bore_keeps_its_momentum(basis):
    """The jump in the data is so steep that some nodes fall dry at first."""
    u = function(
        box("interval", 80, True), 2, [lambda x: 0.02 + (abs(x[0] - 0.5) < 0.2), 0.0], basis
    )
    columns(u)[1] = 0.7 * columns(u)[0]
    solver = Solver(ShallowWater(), u, Scheme.sharp())
    solver.run(0.015)
    before = masses(u)
    solver.run(0.05)
    assert masses(u) == pytest.approx(before, rel=1e-11)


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
    assert depth[inside] == pytest.approx(
        (rain * x[inside] * manning / slope**0.5) ** 0.6, rel=0.05
    )
    assert solver.steps < 1000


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
    at_foot = (100 * 1e-5 * 0.03 / 0.05**0.5) ** 0.6
    assert greatest(columns(u)[0]) == pytest.approx(at_foot, rel=0.02)
    assert mass(u) == pytest.approx(100**2 * at_foot / 1.6, rel=0.05)


@spaces()
def test_a_dry_river_fills_from_both_ends_and_finds_its_normal_depth(basis):
    u = function(box("interval", 10, size=100.0), 2, [0.0, 0.0], basis)
    depth = (2 * 0.03 / 1e-3**0.5) ** 0.6
    tags = {"in": lambda x: x[0] < 1, "out": lambda x: x[0] > 99}
    ends = {"inflow": {"in": (u[0], 2.0), "out": (depth, u[1])}, "facet_tags": tags}
    river = ShallowWater(bed=lambda x: -1e-3 * x[0], manning=0.03, **ends)
    Solver(river, u, Scheme.sharp()).run(600.0)
    assert greatest(columns(u).T - [depth, 2]) < 1e-3


@pytest.mark.ranks
@elements(("interval", 2, CG), ("triangle", 2, "DG"))
def test_a_river_keeps_its_normal_depth_through_an_outflow(cell, degree, basis):
    mesh = jittered(box(cell, 4), 4)
    mesh.geometry.x[:] *= 400
    normal = [(2 * 0.03 / 1e-3**0.5) ** 0.6, 2.0, 0.0][: mesh.geometry.dim + 1]
    u = function(mesh, degree, normal, basis)
    tags = {"in": lambda x: x[0] < 1}
    ends = {"inflow": {"in": (u[0], *normal[1:])}, "outflow": True, "facet_tags": tags}
    river = ShallowWater(bed=lambda x: -1e-3 * x[0], manning=function(mesh, 1, 0.03), **ends)
    Solver(river, u, Scheme.sharp()).run(100.0)
    assert greatest(columns(u).T - normal) < 1e-6


@elements(dim=2)
def test_a_small_wave_stays_small_at_a_shore(cell, degree, basis):
    def level(x):
        return 0.02 + 1e-5 * np.exp(-50 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2))

    solver = flood(jittered(box(cell, 12), 12), degree, basis, level)
    before = solver.u.x.array.copy()
    assert greatest(stepped(solver, 600).u.x.array - before) < 2e-5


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


def test_the_bed_may_move_between_steps():
    solver = stepped(flood(box("interval", 40), 2, CG, 1.0, lambda x: 0 * x[0]))
    solver._law.bed.interpolate(lambda x: 0.01 * np.exp(-100 * (x[0] - 0.5) ** 2))
    solver.run(solver.t + 0.3 / np.sqrt(G))
    x, depth = profile(solver.u)
    assert np.interp([0.2, 0.5, 0.8], x, depth) == pytest.approx([1.005, 0.99, 1.005], abs=2e-4)


def dam(x):
    return np.where(x[0] < 0.45, 0.2, -1)


@pytest.mark.parametrize(
    ("cell", "degree", "basis"),
    mostly_slow(
        [("interval", 2, CG), ("quadrilateral", 2, CG), ("triangle", 1, CG), ("triangle", 2, "DG")],
        fast=[("interval", 2, CG)],
    ),
)
def test_back_ends_agree(cell, degree, basis):
    terms = {"manning": 0.02, "source": [1e-3] * (2 + (cell != "interval")), "outflow": True}
    kernels, forms = (
        stepped(flood(box(cell), degree, basis, dam, backend=backend, **terms), 2)
        for backend in BACKENDS
    )
    assert kernels.backend == "kernels" and distance(kernels.u, forms.u) < 1e-10


@pytest.mark.ranks
@spaces("DG")
def test_a_restart_on_other_ranks_carries_on(basis, folder):
    def solver(comm):
        mesh = dolfinx.mesh.create_unit_square(comm, 8, 8, ghost_mode=dolfinx.mesh.GhostMode.none)
        return flood(mesh, 1, basis, dam, manning=0.02, outflow=True)

    whole, restarted, checkpoint = (
        stepped(solver(WORLD)),
        solver(MPI.COMM_SELF),
        Checkpoint(folder / "a"),
    )
    checkpoint(whole)
    checkpoint.restore(restarted)
    assert distance(stepped(whole).u, stepped(restarted).u) < 1e-9


@pytest.mark.ranks
def test_output_has_the_surface_and_the_velocity(folder):
    solver = flood(box("quadrilateral"), 1, CG, 0.5, lambda x: x[0])
    columns(solver.u)[2] = 2 * columns(solver.u)[0]
    log = Monitor(folder / "a.csv", probes={"buoy": (0.2, 0.5)})
    solver.run(0.0, callbacks=[VTKOutput(folder / "a.pvd"), log])
    frame, (row,) = frames(folder / "a.pvd")[0], table(folder / "a.csv")
    x = frame.points[:, 0]
    assert frame["surface"] == pytest.approx(np.maximum(x, 0.5)) and frame["bed"] == pytest.approx(
        x
    )
    assert frame["velocity"][abs(x - 0.5) > 0.1, 1] == pytest.approx(
        2.0 * (x < 0.5)[abs(x - 0.5) > 0.1]
    )
    assert [float(row[key]) for key in ("buoy_surface", "depth_total")] == pytest.approx(
        [0.5, 0.125]
    )


def test_state_takes_numbers_arrays_and_ufl():
    water = ShallowWater()
    assert water.state(depth=2, velocity=(3, 4)).tolist() == [2, 6, 8]
    assert water.state(depth=np.array([1.0, 2.0]), velocity=3).tolist() == [[1, 2], [3, 6]]
    x = ufl.SpatialCoordinate(box("triangle"))
    assert water.state(depth=x[0], velocity=x).ufl_shape == (3,)


@pytest.mark.ranks
def test_bad_input_is_refused():
    mesh = box("quadrilateral", 4)
    u = function(mesh, 1, [1.0, 0.0, 0.0])
    dented = function(
        mesh, 1, [lambda x: 0.5 - (np.hypot(x[0] - 0.75, x[1] - 0.25) < 0.01), 0.0, 0.0]
    )
    for message, terms, v in [
        (r"depth is negative, -0\.5, at x = \(0\.75, 0\.25\)", {}, dented),
        (
            "bed uses a Function.*another mesh",
            {"bed": function(box("quadrilateral", 4), 1, 0.0)},
            u,
        ),
        ("bed has shape", {"bed": (0, 1)}, u),
        ("bed depends on u", {"bed": u[0]}, u),
        ("bed must be finite", {"bed": lambda x: ufl.ln(x[0] - 0.5)}, u),
        ("manning must be finite and not negative", {"manning": lambda x: x[0] - 0.5}, u),
        ("manning is -1", {"manning": -1}, u),
        ("gravity is 0", {"gravity": 0}, u),
        ("takes no capacity", {"capacity": 2}, u),
        (r"u has shape \(2,\).*\(3,\)", {}, function(mesh, 1, [1.0, 0.0])),
        ("1D or 2D", {}, function(box("hexahedron"), 1, [1.0] * 4)),
        (r'use \("DG", 2\)', {}, function(box("triangle"), 2, [1.0] * 3)),
        ("Gauss-Lobatto nodes", {}, function(mesh, 3, [1.0] * 3, "lagrange")),
    ]:
        with pytest.raises(ValueError, match=message):
            Solver(ShallowWater(**terms), v, Scheme.sharp())
    with pytest.raises(ValueError, match="no implicit steps"):
        Solver(ShallowWater(diffusivity=1), u, stepping="implicit")
    with pytest.raises(ValueError, match="step others in time"):
        solve_steady(ShallowWater(), u)
