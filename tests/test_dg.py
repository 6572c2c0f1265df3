"""Discontinuous Galerkin. The tests of ripples and of conservation run in both kinds of space."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem

from cgweno_dolfinx import (
    Checkpoint,
    ConservationLaw,
    Euler,
    Monitor,
    Scheme,
    Solver,
    VTKOutput,
    l1_error,
    solve_steady,
)
from cgweno_dolfinx._runtime import compat
from cgweno_dolfinx._runtime.parallel import value_range
from gas_states import AIR, ball, gas
from helpers import (
    BACKENDS,
    CELLS,
    DIMENSION,
    PRESETS,
    SIDES,
    SPEEDS,
    WORLD,
    box,
    burgers,
    columns,
    curved,
    distance,
    drift,
    elements,
    extremes,
    frames,
    function,
    integrals,
    jittered,
    mass,
    masses,
    mostly_slow,
    rough,
    stepped,
    still,
    table,
    wave,
)
from studies.cases import solve, unstructured

transport = ConservationLaw.transport


def broken(mesh, degree, values):
    return function(mesh, degree, values, "DG")


def order(meshes, degree, law, exact, scheme, t_end=0.1, **options):
    errors, counts = [], []
    for mesh in meshes:
        u = broken(mesh, degree, exact(0.0))
        Solver(law, u, scheme, **options).run(t_end)
        errors.append(l1_error(u, exact(t_end)))
        counts.append(mesh.topology.index_map(mesh.topology.dim).size_global)
    return mesh.topology.dim * np.log(errors[0] / errors[1]) / np.log(counts[1] / counts[0])


@pytest.mark.pairwise
@elements(("interval", 4), ("quadrilateral", 2), ("triangle", 3))
@pytest.mark.parametrize("preset", mostly_slow(PRESETS, fast=["sharp"]))
def test_order(cell, degree, preset):
    dim = DIMENSION[cell]
    n = {1: 32, 2: 20, 3: 6}[dim]
    meshes = [box(cell, k, True) for k in (n, n * 3 // 2)]
    t_end = {1: 0.1, 2: 0.3, 3: 0.03}[dim]
    found = order(meshes, degree, drift(dim), lambda t: wave(dim, t), PRESETS[preset], t_end)
    # The error takes a while to change from that of interpolation to the scheme's own.
    # The runs in 3D end before that.
    assert found > degree + (0.85 if dim < 3 else 0.5)


def steepening(t):
    def values(x):
        v = 0.0
        for _ in range(100):
            v = 0.5 + 0.2 * np.sin(2 * np.pi * (x[0] + x[1] - sum(SPEEDS[:2]) * v * t))
        return v

    return values


@pytest.mark.pairwise
@elements(("triangle", 2), cells=CELLS[1:3])
@pytest.mark.parametrize("bend", mostly_slow(["jittered", "curved"], fast=["curved"]))
def test_order_of_a_nonlinear_law_on_irregular_cells(cell, degree, bend):
    meshes = [box(cell, k, True) for k in (20, 30)]
    meshes = map(curved, meshes) if bend == "curved" else map(jittered, meshes, (20, 30))
    assert order(meshes, degree, burgers(2), steepening, Scheme.sharp(), 0.05) > degree + 0.5


@pytest.mark.parametrize("degree", mostly_slow([1, 2, 3], fast=[]))
def test_order_on_gmsh_triangles(degree):
    def inflow(x, t):
        return ufl.sin(2 * np.pi * (x[0] - t)) * ufl.sin(2 * np.pi * (x[1] - 0.6 * t) + 1)

    meshes, law = map(unstructured, (12, 24)), drift(2, inflow=inflow)
    assert order(meshes, degree, law, lambda t: wave(2, t), Scheme.sharp()) > degree + 0.5


@pytest.mark.pairwise
@elements(("interval", 3), ("triangle", 2), cells=CELLS[:3], degrees=(1, 2, 3))
@pytest.mark.parametrize("stepping", ["explicit", "implicit"])
def test_order_with_diffusion(cell, degree, stepping):
    dim, rate = DIMENSION[cell], 0.02 * (2 * np.pi) ** 2

    def exact(t):
        return lambda x: np.exp(-dim * rate * t) * wave(dim, t)(x)

    meshes = [jittered(box(cell, k, True), k) for k in ((16, 32) if dim == 1 else (8, 16))]
    law = drift(dim, diffusivity=0.02)
    found = order(meshes, degree, law, exact, Scheme.sharp(), 0.05, stepping=stepping)
    assert found > degree + 0.7


def layered(mesh, first, second, is_formula):
    if is_formula:
        return ufl.conditional(ufl.SpatialCoordinate(mesh)[0] < 0.5, first, second)
    values = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    values.interpolate(lambda x: np.where(x[0] < 0.5, first, second))
    return values


@pytest.mark.ranks
@pytest.mark.parametrize("is_formula", [False, True])
def test_a_jump_in_the_medium_is_resolved_exactly(is_formula):
    mesh = box("triangle", 4)
    u, held = broken(mesh, 1, 0.0), {"left": 1.0, "right": 0.0}
    diffusivity = layered(mesh, 1.0, 0.25, is_formula)
    solve_steady(still(2, diffusivity=diffusivity, dirichlet=held, facet_tags=SIDES), u)
    assert l1_error(u, lambda x: np.interp(x[0], [0, 0.5, 1], [1, 0.8, 0])) < 1e-7

    law = transport(ufl.as_vector([layered(mesh, 1.0, 0.25, is_formula), 0]), inflow=1.0)
    solve_steady(law, u, Scheme(method="cg"))
    assert l1_error(u, lambda x: np.where(x[0] < 0.5, 1, 4)) < 1e-7


def test_a_jump_at_a_facet_has_a_speed_and_opens_into_the_right_waves():
    """On both sides of it, Buckley and Leverett's flux has no slope."""
    mesh = box("interval", 100)
    u, law = broken(mesh, 2, 0.0), ConservationLaw(lambda u, x, t: u**2 / (u**2 + (1 - u) ** 2))
    u.interpolate(layered(mesh, 1.0, 0.0, False))
    Solver(law, u, Scheme.sharp((0, 1))).run(0.3)
    s = np.linspace(1, 0.5**0.5, 999)
    places = 0.5 + 0.3 * 2 * s * (1 - s) / (s**2 + (1 - s) ** 2) ** 2
    assert l1_error(u, lambda x: np.interp(x[0], places, s, right=0)) < 5e-3


def test_a_still_jump_between_equal_fluxes_opens():
    mesh = box("interval", 60)
    u = broken(mesh, 1, 0.0)
    u.interpolate(layered(mesh, 1.0, -1.0, False))
    Solver(ConservationLaw(lambda u, x, t: (u**2 - 1) ** 2), u, Scheme.sharp()).run(0.2)
    s = np.linspace(1 / 3, -1 / 3, 999)
    places = 0.5 + 0.2 * 4 * s * (s**2 - 1)
    assert l1_error(u, lambda x: np.interp(x[0], places, s, left=1, right=-1)) < 0.04


def species(mesh):
    velocity = function(
        mesh, 1, [lambda x, k=k: 1 + x[k - 1] for k in range(mesh.geometry.dim)], "DG"
    )
    capacity = 1 + ufl.SpatialCoordinate(mesh)[0]
    return transport(velocity, diffusivity=(0.01, 0), capacity=capacity, dirichlet=(1, 0))


# For each: the law on a mesh, the initial data, and the solver's options.
CASES = {
    "nonlinear": (lambda mesh: burgers(mesh.geometry.dim, inflow=0.3), rough, {}),
    "advective": (
        lambda mesh: transport(lambda x, t: 0.4 * x / (1 + t), advective=True),
        rough,
        {},
    ),
    "species": (species, [rough, 0.5], {"stepping": "explicit"}),
    "implicit": (
        lambda mesh: drift(mesh.geometry.dim, diffusivity=lambda u, x, t: 0.1 + 0.05 * u**2),
        rough,
        {"stepping": "implicit"},
    ),
    "gas": (lambda mesh: Euler(walls=True), None, {}),
}


def solved(name, mesh, degree, backend="auto"):
    make_law, values, options = CASES[name]
    if values is None:
        u = gas(mesh, degree, ball(1, 1e-2), pressure=ball(10, 1e-3), basis="DG")
    else:
        u = broken(mesh, degree, values)
    return stepped(Solver(make_law(mesh), u, Scheme.sharp(), backend=backend, **options), 2)


@pytest.mark.parametrize(
    ("name", "cell"),
    mostly_slow(
        [(name, cell) for name in CASES for cell in CELLS[:3]]
        + [(name, cell) for name in ("nonlinear", "species") for cell in CELLS[3:]],
        fast=[("nonlinear", "quadrilateral"), ("species", "triangle"), ("gas", "interval")],
    ),
)
def test_back_ends_agree(name, cell):
    mesh = box(cell, periodic=[axis > 0 for axis in range(DIMENSION[cell])])
    mesh = curved(mesh) if name == "species" else mesh
    kernels, forms = (solved(name, mesh, 2, backend) for backend in BACKENDS)
    assert kernels.t == pytest.approx(forms.t, rel=1e-9)
    assert distance(kernels.u, forms.u) < 1e-9


def without_ghosts(comm, cell):
    options = {"cell_type": dolfinx.mesh.CellType[cell], "ghost_mode": dolfinx.mesh.GhostMode.none}
    if DIMENSION[cell] == 2:
        return dolfinx.mesh.create_unit_square(comm, 5, 4, **options)
    return dolfinx.mesh.create_unit_cube(comm, 3, 2, 2, **options)


MESHES = {
    "no ghosts": lambda comm: without_ghosts(comm, "triangle"),
    "no ghosts, 3D": lambda comm: without_ghosts(comm, "hexahedron"),
    "periodic": lambda comm: box("quadrilateral", 5, (True, False), comm),
    "one cell": lambda comm: box("interval", 1, False, comm),
}


@pytest.mark.ranks
@pytest.mark.skipif(WORLD.size == 1, reason="compares several ranks with one")
@pytest.mark.parametrize(
    ("name", "kind", "backend"),
    mostly_slow(
        [(name, kind, "kernels") for name in CASES for kind in MESHES if "3D" not in kind]
        + [("nonlinear", kind, backend) for kind in MESHES for backend in BACKENDS[1:]]
        + [("species", "no ghosts, 3D", "kernels")],
        fast=[("nonlinear", "no ghosts", "kernels"), ("gas", "periodic", "kernels")],
    ),
)
def test_ranks_agree(name, kind, backend):
    many, one = (solved(name, MESHES[kind](comm), 2, backend) for comm in (WORLD, MPI.COMM_SELF))
    assert many.t == pytest.approx(one.t, rel=1e-9)
    assert distance(many.u, one.u) < 1e-7


@pytest.mark.serial
@pytest.mark.parametrize("cell", mostly_slow(CELLS[1:], fast=["hexahedron"]))
def test_cells_may_be_turned_any_way(cell):
    """A linear solution is exact only if each node finds its partner across each facet."""
    plain, dim = box(cell, 3), DIMENSION[cell]
    random, cells = np.random.default_rng(0), compat.geometry_dofmap(plain).copy()
    for corners in cells:
        if len(corners) == dim + 1:
            random.shuffle(corners)
        else:
            turned = corners.reshape([2] * dim).transpose(random.permutation(dim))
            corners[:] = np.flip(turned, np.flatnonzero(random.random(dim) < 0.5)).ravel()
    numbers, element = random.permutation(len(plain.geometry.x)), compat.coordinate_element(cell)
    points = plain.geometry.x[numbers.argsort(), :dim]
    mesh = compat.create_mesh(WORLD, element, numbers[cells].astype(np.int64), points)
    slope, rate = [1.0, 2.0, 4.0][:dim], np.dot([1.0, 2.0, 4.0][:dim], SPEEDS[:dim])
    law = drift(dim, inflow=lambda x, t: ufl.dot(ufl.as_vector(slope), x) - rate * t)
    u = broken(mesh, 3, lambda x: slope @ x[:dim])
    Solver(law, u, Scheme(method="cg")).run(0.02)
    assert l1_error(u, lambda x: slope @ x[:dim] - rate * 0.02) < 1e-12


def least(u):
    rho, *momentum, energy = columns(u)
    pressure = energy - sum(m**2 for m in momentum) / (2 * rho)
    return min(value_range(WORLD, values)[0] for values in (rho, pressure))


@pytest.mark.filterwarnings("ignore:.*plain average")
@elements(("triangle", 3), ("tetrahedron", 2), degrees=(1, 2, 3, 4, 5))
def test_a_violent_blast_is_positive_at_every_stage_and_conserves(cell, degree):
    dim, stages = DIMENSION[cell], []
    n = {1: 24, 2: 8, 3: 3}[dim]

    def alert(u):
        stages.append(least(u))
        return np.full(len(u.function_space.dofmap.list), 0.9)

    for changes in {}, {"sensor": alert}:
        data = ball(1, 1e-3), [ball(30.0, 0.0)] * dim, ball(1e4, 1e-9)
        u = gas(jittered(box(cell, n, True), n), degree, *data, basis="DG")
        solver = stepped(Solver(AIR, u, Scheme.sharp(**changes)), 1)
        before = masses(u)
        stepped(solver, 12)
        assert least(u) > 0 and masses(u) == pytest.approx(before, rel=1e-11)
        assert solver.t > 0.02 / (n * degree**2 * 200)
    assert len(stages) > 12 and min(stages) > 0


def test_data_without_an_admissible_mean_are_averaged_with_a_warning():
    def pressure(x):
        return 1e-6 + (np.linalg.norm(x - 1 / 3, axis=0) < 0.01)

    u = gas(box("tetrahedron", 3), 2, pressure=pressure, basis="DG")
    assert masses(u)[-1] < 0  # a vertex has a negative weight
    with pytest.warns(UserWarning, match="plain average"):
        Solver(AIR, u, Scheme.sharp()).run(0.05)
    assert least(u) > 0 and masses(u)[-1] > 0


def test_a_shock_tube():
    left, right = (AIR.state(density=r, velocity=0, pressure=p) for r, p in ((1, 1), (0.125, 0.1)))
    u = fem.Function(fem.functionspace(box("interval", 120), ("DG", 2, (3,))))
    u.interpolate(lambda x: np.where(x[0] < 0.5, left[:, None], right[:, None]))
    Solver(AIR, u, Scheme.sharp()).run(0.2)
    assert (
        l1_error(u, lambda x: AIR.riemann(left, right, (x[0] - 0.5) / 0.2)[0], component=0) < 3e-3
    )


@pytest.mark.slow
@pytest.mark.serial
def test_the_sensor_leaves_a_coarse_vortex_alone():
    sharp, plain = (
        solve("vortex", 4, 128, Scheme.sharp(method=m), dg=True) for m in ("weno", "cg")
    )
    assert sharp.error < 1.5 * plain.error


def test_other_bases_keep_their_bounds():
    element = basix.ufl.element(
        "DG", "triangle", 3, lagrange_variant=basix.LagrangeVariant.equispaced
    )
    u = fem.Function(fem.functionspace(box("triangle", 8, True), element))
    u.interpolate(rough)
    before = mass(u)
    stepped(Solver(drift(2), u, Scheme.sharp((0, 1))), 8)
    assert (
        extremes(u)[0] >= 0 and extremes(u)[1] <= 1 and mass(u) == pytest.approx(before, abs=1e-12)
    )


@pytest.mark.ranks
def test_output_shows_both_sides_of_a_jump_and_the_log_balances(folder):
    mesh = without_ghosts(WORLD, "quadrilateral")
    u = broken(mesh, 2, 0.0)
    step = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    step.interpolate(lambda x: 1.0 * (x[0] < 0.4))
    u.interpolate(step)
    law = transport((1, 0), diffusivity=0.01, dirichlet={"left": 1.0}, facet_tags=SIDES)
    log = Monitor(folder / "log.csv", probes={"jump": (0.4, 0.5)}, fluxes=["left", "right"])
    Solver(law, u, Scheme.sharp()).run(0.5, callbacks=[log, VTKOutput(folder / "u.pvd", 0.5)])
    first, (start, *_, end) = frames(folder / "u.pvd")[0], table(folder / "log.csv")
    assert set(first["u"][np.isclose(first.points[:, 0], 0.4)].round(9)) == {0, 1}
    assert float(start["jump"]) == pytest.approx(0.5)
    entered = float(end["left_entered"]) + float(end["right_entered"])
    assert integrals(u)[0] == pytest.approx(0.4 + entered, abs=1e-11)


@pytest.mark.ranks
def test_a_restart_on_other_ranks_carries_on(folder):
    def solver(comm, basis="DG"):
        u = function(without_ghosts(comm, "triangle"), 2, rough, basis)
        return Solver(burgers(2), u, Scheme.sharp())

    whole, restarted, checkpoint = (
        stepped(solver(WORLD)),
        solver(MPI.COMM_SELF),
        Checkpoint(folder / "a"),
    )
    checkpoint(whole)
    checkpoint.restore(restarted)
    assert distance(stepped(whole).u, stepped(restarted).u) < 1e-9
    with pytest.raises(ValueError, match="another space: it has space = DG"):
        checkpoint.restore(solver(WORLD, "gauss-lobatto"))


def test_degree_zero_is_refused():
    with pytest.raises(ValueError, match=r"DG0 space.*at least 1"):
        Solver(drift(1), fem.Function(fem.functionspace(box("interval"), ("DG", 0))))
