"""What stands in for a solve with the mass matrix gives its results."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.spatial import Delaunay

from cgweno_dolfinx import ConservationLaw, Scheme, Solver, create_box, l1_error
from cgweno_dolfinx._mass.base import Purpose
from cgweno_dolfinx._mass.sparse import SparseMass
from cgweno_dolfinx._mass.swept import SweptMass
from cgweno_dolfinx._space.discretization import Discretization
from cgweno_dolfinx._space.measure import Measure
from helpers import (
    BACKENDS,
    DIMENSION,
    SPEEDS,
    WORLD,
    box,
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
    wave,
)

SIMPLICES = ("triangle", "tetrahedron")


def slivers(cell):
    """Random points, crowded towards a corner."""
    dim = DIMENSION[cell]
    x = np.random.default_rng(3).random((120, dim)) ** 2
    domain = ufl.Mesh(basix.ufl.element("P", cell, 1, shape=(dim,)))
    return dolfinx.mesh.create_mesh(MPI.COMM_SELF, Delaunay(x).simplices.astype(int), e=domain, x=x)


@elements(("triangle", 1), ("tetrahedron", 2), cells=SIMPLICES)
def test_many_sweeps_are_exact_on_any_mesh(cell, degree):
    grid = Discretization(function(slivers(cell), degree, 0.0).function_space)
    swept, solved = grid.vector(2), grid.vector(2)
    noise = np.random.default_rng(0).normal(size=swept.array.shape)
    swept.array[:] = solved.array[:] = noise * grid.assemble(grid.volumes[:, None]).array
    SweptMass(Measure(grid), is_exact=True).solve(swept, Purpose.SET_UP)
    SparseMass(Measure(grid), {"ksp_type": "preonly", "pc_type": "lu"}).solve(
        solved, Purpose.SET_UP
    )
    assert abs(swept.array - solved.array).max() < 1e-11 * abs(solved.array).max()


@pytest.mark.pairwise
@pytest.mark.parametrize("diffusivity", [None, 0.02])
@elements(("triangle", 3), cells=SIMPLICES)
def test_a_few_sweeps_are_as_accurate_as_a_solve(cell, degree, diffusivity):
    dim, errors = DIMENSION[cell], []
    n = {2: 48, 3: 18}[dim] // degree
    decay = np.exp(-0.05 * dim * (diffusivity or 0) * (2 * np.pi) ** 2)
    for scheme in Scheme.sharp(), Scheme.sharp(mass="consistent"):
        u = function(jittered(box(cell, n, periodic=True), n), degree, wave(dim))
        Solver(drift(dim, diffusivity=diffusivity), u, scheme).run(0.05)
        errors.append(l1_error(u, lambda x: decay * wave(dim, 0.05)(x)))
    assert errors[0] != errors[1] and errors[0] < 1.2 * errors[1]


@pytest.mark.ranks
@elements(("triangle", 2), cells=SIMPLICES)
def test_a_few_sweeps_keep_mass_and_linear_solutions(cell, degree):
    dim, scheme = DIMENSION[cell], Scheme.sharp(local_bounds=False)
    u = function(jittered(box(cell, 4, periodic=True), 4), degree, rough)
    before = mass(u)
    assert mass(stepped(Solver(drift(dim), u, scheme)).u) == pytest.approx(before, rel=1e-13)

    def plane(x, t):
        return 1 + x[0] - 2 * x[1] - t * (SPEEDS[0] - 2 * SPEEDS[1])

    u = function(jittered(box(cell, 4), 4), degree, lambda x: plane(x, 0))
    Solver(drift(dim, inflow=plane), u, scheme).run(0.05)
    assert l1_error(u, lambda x: plane(x, 0.05)) < 1e-12


@pytest.mark.pairwise
@pytest.mark.ranks
@pytest.mark.parametrize("backend", mostly_slow(BACKENDS, fast=["kernels"]))
@pytest.mark.parametrize("diffusivity", [None, 0.002])
@elements(("triangle", 1), cells=SIMPLICES, degrees=(1, 2))
def test_a_velocity_of_higher_degree_does_not_feel_an_offset(cell, degree, diffusivity, backend):
    mesh, dim, results = jittered(box(cell, 4), 4), DIMENSION[cell], []
    velocity = fem.Function(fem.functionspace(mesh, ("P", degree + 1, (dim,))))
    velocity.interpolate(lambda x: np.array([x[1] ** degree * (1 - x[1]), x[0], x[0]])[:dim])
    law = ConservationLaw.transport(velocity, diffusivity=diffusivity)
    for offset in 0, 300:
        u = function(mesh, degree, lambda x, offset=offset: offset + wave(dim)(x))
        results.append(stepped(Solver(law, u, Scheme.sharp(), backend=backend)).u)
        u.x.array[:] -= offset
    assert distance(*results) < 1e-8 < 0.1 < distance(u, function(mesh, degree, wave(dim)))


@pytest.mark.parametrize("integrator", [None, "rk4"])
@elements(("triangle", 1), ("triangle", 2), cells=SIMPLICES)
def test_the_step_is_stable_in_a_corner(cell, degree, integrator):
    """There is no limiter or sensor to hide it."""
    dim = DIMENSION[cell]
    for velocity in (1.0, -1.0, 0.0), (1.0, 1.0, 1.0):
        u = function(box(cell), degree, lambda x: np.sin(1e4 * (x[0] + 2 * x[1] + 3 * x[2]) ** 2))
        law = ConservationLaw.transport(velocity[:dim], inflow=0.0)
        stepped(Solver(law, u, Scheme.sharp(method="ho"), integrator=integrator), 150)
        assert np.ptp(extremes(u)) < 0.1


@pytest.mark.ranks
@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("degree", mostly_slow([1, 4], fast=[4]))
def test_long_grid_lines_are_solved_in_stretches(degree, periodic):
    def solve(**options):
        mesh = create_box(WORLD, (0, 0), (1, 0.02), (600 // degree, 3), periodic=periodic)
        mesh.geometry.x[:, 0] += 0.1 * np.sin(2 * np.pi * mesh.geometry.x[:, 0])
        return stepped(Solver(drift(2), function(mesh, degree, wave(2)), **options), 1).u

    assert distance(solve(), solve(petsc_options={"ksp_type": "cg"})) < 1e-12
