"""Cells that are not cubes: thin, twisted and curved ones."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

from cgweno_dolfinx import ConservationLaw, Scheme, Solver, solve_steady
from helpers import (
    BACKENDS,
    CELLS,
    DIMENSION,
    SPEEDS,
    box,
    curved,
    distance,
    drift,
    elements,
    extremes,
    function,
    jittered,
    mass,
    mostly_slow,
    rough,
    stepped,
)

transport = ConservationLaw.transport


def squeezing(dim, angle):
    """Squeezes y by 100, and then turns the x-y plane."""
    matrix = np.diag([1, 0.01, 1][:dim])
    matrix[:2, :2] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]] @ matrix[
        :2, :2
    ]
    return matrix


def mapped(u, matrix):
    """A Function whose mesh has been moved under it."""
    x = u.function_space.mesh.geometry.x[:, : len(matrix)]
    x[:] = x @ matrix.T
    return u


def swirl(matrix):
    def velocity(x, t):
        y = ufl.as_matrix(np.linalg.inv(matrix).tolist()) * x
        own = ufl.as_vector([1 + y[1] - y[0] / 2, y[0] - 0.5, 0.3][: len(x)])
        return ufl.as_matrix(matrix.tolist()) * own

    return velocity


LAWS = {
    "linear": lambda a: transport(swirl(a), inflow=0.0),
    "in time": lambda a: transport(lambda x, t: ufl.cos(t) * swirl(a)(x, t), inflow=0.0),
    "nonlinear": lambda a: ConservationLaw(lambda u, x, t: swirl(a)(x, t) * u**2, inflow=0.0),
    "diffusive": lambda a: transport(
        swirl(a), diffusivity=ufl.as_matrix((0.01 * a @ a.T).tolist())
    ),
}


def assert_squeezing_changes_nothing(make_mesh, degree, make_law, angle=0.0):
    dim = make_mesh().topology.dim
    usual, thin, by_itself = (
        Solver(make_law(a), mapped(function(make_mesh(), degree, rough), a), Scheme.sharp())
        for a in (np.eye(dim), squeezing(dim, angle), squeezing(dim, angle))
    )
    for _ in range(3):
        thin.step(usual.step(0.9 * by_itself.step()))
    start = function(make_mesh(), degree, rough)
    # The estimate of the stiffness starts from noise, which a turn of the mesh draws anew. Its ten
    # iterations leave it uncertain by a percent, and it sets the step, the viscosity's cap, and
    # how much ripples are smoothed.
    assert distance(thin.u, usual.u) < (1e-3 if angle else 1e-5) < 0.1 < distance(thin.u, start)
    assert thin.step() == pytest.approx(usual.step(), rel=2e-2 if angle else 1e-6)


@pytest.mark.pairwise
@elements(("quadrilateral", 2), ("triangle", 1), ("hexahedron", 2), cells=CELLS[1:])
@pytest.mark.parametrize("regular", [True, False])
def test_a_squeezed_problem_is_the_same_problem(cell, degree, regular):
    def make_mesh():
        return box(cell, 4) if regular else jittered(box(cell, 4), 4)

    assert_squeezing_changes_nothing(make_mesh, degree, LAWS["linear"])


@pytest.mark.ranks
@pytest.mark.parametrize("name", mostly_slow(["in time", "nonlinear"], fast=["nonlinear"]))
def test_thin_cells_may_lie_at_any_angle(name):
    assert_squeezing_changes_nothing(lambda: jittered(box("triangle"), 6), 2, LAWS[name], 0.6)


def test_a_diffusivity_can_be_squeezed_too():
    assert_squeezing_changes_nothing(lambda: box("quadrilateral"), 2, LAWS["diffusive"])


@pytest.mark.slow
def test_thin_cells_may_be_curved():
    assert_squeezing_changes_nothing(lambda: curved(box("quadrilateral")), 2, LAWS["linear"])


def test_a_given_wave_speed_keeps_the_direction_of_the_flow():
    def make_law(matrix):
        return transport((1.0, 0.0), wave_speed=2.0)

    assert_squeezing_changes_nothing(lambda: box("quadrilateral"), 2, make_law)


@pytest.mark.slow
def test_a_steady_problem_can_be_squeezed():
    results = []
    for matrix in np.eye(2), squeezing(2, 0.0):
        results.append(mapped(function(box("triangle"), 1, rough), matrix))
        solve_steady(transport(matrix @ SPEEDS[:2]), results[-1], Scheme.sharp(), rtol=1e-7)
    assert distance(*results) < 1e-4 < 0.5 < extremes(results[1])[1]


def test_thin_layers_along_the_flow_do_not_cut_the_step():
    steps = []
    for power in 1, 4:
        mesh = box("triangle", 12)
        mesh.geometry.x[:, 1] **= power
        steps.append(Solver(transport((1.0, 0.0)), function(mesh, 2, rough), Scheme.sharp()).step())
    assert steps[1] > 0.7 * steps[0]


@pytest.mark.pairwise
@pytest.mark.parametrize(
    ("cell", "degree", "diffusivity"),
    mostly_slow(
        [(c, p, d) for c in CELLS[1:] for p in (1, 2, 3) for d in (None, "number", "matrix")],
        fast=[("triangle", 2, "matrix"), ("quadrilateral", 2, "number"), ("tetrahedron", 1, None)],
    ),
)
def test_step_is_stable_on_thin_irregular_cells(cell, degree, diffusivity):
    """Without the local bounds, which would hide it if it were not."""
    dim = DIMENSION[cell]
    matrix = squeezing(dim, 0.0)
    choices = {
        "number": 1e-4,
        "matrix": ufl.as_matrix((matrix @ np.diag([1, 0, 0][:dim])).tolist()),
    }
    u = function(jittered(box(cell, 4, True), 4), degree, lambda x: np.sin(1e4 * x.sum(0) ** 2))
    law = transport(matrix @ SPEEDS[:dim], diffusivity=choices.get(diffusivity))
    stepped(Solver(law, mapped(u, matrix), Scheme.sharp(local_bounds=False)), 150)
    assert np.ptp(extremes(u)) < 2


def twisted(mesh):
    """Every vertex is moved at random, those on the boundary too."""
    x, dim = mesh.geometry.x, mesh.geometry.dim
    x[:, :dim] += 0.05 * np.sin(1e3 * (x @ [1, 2**0.5, 3**0.5]) ** 2)[:, None] * [1, -1, 0.7][:dim]
    x[:, :dim] += 0.03 * np.sin(1e3 * x[:, :dim][:, ::-1])
    return mesh


def uniform_field(mesh, degree):
    dim = mesh.geometry.dim
    velocity = fem.Function(fem.functionspace(mesh, ("Lagrange", degree, (dim,))))
    velocity.interpolate(lambda x: np.outer(SPEEDS[:dim], np.ones_like(x[0])))
    return velocity


def assert_linear_solution_is_exact(mesh, degree, velocity, scheme, backend="auto"):
    u = function(mesh, degree, lambda x: 1 + x[0] - x[1])
    law = transport(velocity, inflow=lambda x, t: 1 + x[0] - x[1] - 0.4 * t)
    t = stepped(Solver(law, u, scheme, backend=backend)).t
    assert distance(u, function(mesh, degree, lambda x: 1 + x[0] - x[1] - 0.4 * t)) < 1e-11


@elements(("hexahedron", 1), ("hexahedron", 2), cells=("quadrilateral", "hexahedron"))
@pytest.mark.parametrize("as_function", [False, True])
def test_linear_solutions_are_exact_on_twisted_cells(cell, degree, as_function):
    mesh = twisted(box(cell, 3))
    velocity = uniform_field(mesh, 1) if as_function else SPEEDS[: DIMENSION[cell]]
    assert_linear_solution_is_exact(mesh, degree, velocity, Scheme.sharp())


@pytest.mark.pairwise
@elements(("quadrilateral", 2), ("triangle", 3), cells=CELLS[1:], degrees=(2, 3, 4))
@pytest.mark.parametrize("as_function", mostly_slow([False, True], fast=[False]))
def test_linear_solutions_are_exact_on_curved_cells(cell, degree, as_function):
    mesh = curved(twisted(box(cell, 3)))
    velocity = uniform_field(mesh, 2) if as_function else SPEEDS[: DIMENSION[cell]]
    assert_linear_solution_is_exact(mesh, degree, velocity, Scheme.sharp())


@pytest.mark.parametrize("backend", mostly_slow(BACKENDS, fast=["kernels"]))
def test_so_they_are_with_lumped_mass_in_any_scheme(backend):
    scheme = Scheme(mass="lumped")
    assert_linear_solution_is_exact(twisted(box("hexahedron")), 1, SPEEDS, scheme, backend)


@elements(("hexahedron", 1), cells=CELLS[1:], degrees=(1, 2, 3))
@pytest.mark.parametrize("bend", mostly_slow([twisted, curved], fast=[twisted]))
def test_a_solenoidal_function_keeps_a_constant(cell, degree, bend):
    mesh, dim = bend(box(cell, 3)), DIMENSION[cell]
    power = 2 if bend is twisted else 1  # the highest that its space holds exactly
    velocity = uniform_field(mesh, 2)
    velocity.interpolate(lambda x: np.array([x[1] ** power, 1 - x[0] ** power, x[0]])[:dim])
    u = function(mesh, degree, 1.0)
    stepped(Solver(transport(velocity), u, Scheme.sharp(local_bounds=False)))
    assert extremes(u) == pytest.approx((1, 1), abs=1e-12)


@pytest.mark.pairwise
@pytest.mark.ranks
@elements(("hexahedron", 2), cells=CELLS[1:], degrees=(1, 2, 3))
@pytest.mark.parametrize(
    "bend", [curved, lambda mesh: jittered(mesh, 4)], ids=["curved", "twisted"]
)
def test_mass_is_conserved(cell, degree, bend):
    u = function(bend(box(cell, 4, True)), degree, rough)
    integral = fem.form(u * ufl.dx(degree=degree + 6)) if bend is curved else None

    def measured():
        return (
            mass(u)
            if integral is None
            else u.function_space.mesh.comm.allreduce(fem.assemble_scalar(integral))
        )

    before = measured()
    stepped(Solver(drift(DIMENSION[cell]), u, Scheme.sharp()))
    assert measured() == pytest.approx(before, abs=1e-11)


def test_a_cell_that_lumping_cannot_weigh_gets_consistent_mass():
    mesh = box("hexahedron", 1)
    mesh.geometry.x[:, :2] *= 0.1 + mesh.geometry.x[:, 2:]
    assert_linear_solution_is_exact(mesh, 2, SPEEDS, Scheme.sharp())
    with pytest.raises(ValueError, match="weight is not positive"):
        Solver(drift(3), function(mesh, 2, 0.0), Scheme(mass="lumped"))
