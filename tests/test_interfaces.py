"""Coupled systems in media whose coefficients jump."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

from cgweno_dolfinx import ConservationLaw, Scheme, Solver, l1_error
from cgweno_dolfinx._runtime.parallel import value_range
from helpers import BASES, WORLD, box, columns, distance, function, masses, mostly_slow, stepped


def by_cell(mesh, values):
    result = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    result.interpolate(values)
    return result


def layers(mesh, first, second):
    return by_cell(mesh, lambda x: np.where(x[0] < 0.5, first, second))


def state(mesh, degree, parts):
    """A DG Function, from UFL that may jump between cells."""
    u = function(mesh, degree, [0.0] * len(parts), "DG")
    points = u.function_space.element.basix_element.points
    u.interpolate(fem.Expression(ufl.as_vector(parts), points + 1e-12 * (points.mean(0) - points)))
    return u


def greatest(values):
    return value_range(WORLD, abs(values))[1]


def solid(modulus, density, dim=1, **terms):
    """For the strain and the momentum."""

    def flux(u, x, t):
        velocity = [-u[1 + i] / density for i in range(dim)]
        return [velocity, *(-modulus * u[0] * ufl.Identity(dim)[i, :] for i in range(dim))]

    return ConservationLaw(flux, wave_speed=ufl.sqrt(modulus / density), **terms)


@pytest.mark.ranks
@pytest.mark.parametrize("is_formula", [False, True])
@pytest.mark.parametrize("cell", mostly_slow(["interval", "triangle"], fast=["interval"]))
def test_layers_under_one_stress_stay_at_rest(cell, is_formula):
    """The periodic seam is an interface too."""
    mesh = box(cell, 6, periodic=True)
    dim, modulus = mesh.geometry.dim, layers(mesh, 1.0, 40.0)
    u = state(mesh, 2, [1 / modulus, *[0] * dim])
    if is_formula:
        modulus = ufl.conditional(ufl.SpatialCoordinate(mesh)[0] < 0.5, 1.0, 40.0)
    stepped(Solver(solid(modulus, 2.0, dim), u, Scheme.sharp()), 20)
    assert greatest(columns(u)[1:]) < 1e-11


@pytest.mark.ranks
def test_nonlinear_layers_stay_at_rest_when_their_data_have_changed():
    mesh = box("interval", 8, periodic=True)
    modulus = layers(mesh, 2.0, 2.0)
    law = ConservationLaw(
        lambda u, x, t: [-u[1], modulus / u[0] ** 2],
        wave_speed=lambda u, x, t: ufl.sqrt(2 * modulus / u[0] ** 3),
        positive=lambda u: u[0],
    )
    u = state(mesh, 2, [ufl.sqrt(modulus), 0])
    solver = stepped(Solver(law, u, Scheme.sharp()))
    modulus.interpolate(layers(mesh, 1.0, 9.0))
    u.x.array[:] = state(mesh, 2, [ufl.sqrt(modulus), 0]).x.array
    assert greatest(columns(stepped(solver, 20).u)[1]) < 1e-11


def pulse(x):
    return np.exp(-(((x - 0.3) / 0.04) ** 2))


MEDIA = {  # the densities and the moduli
    "water to steel": ((1e3, 7.8e3), (2.2e9, 2.7e11)),
    "water to a light medium": ((1e3, 1.0), (2.2e9, 2e6)),
}
LIMITS = [("ho", 2e-4), ("weno", 8e-3)]  # the sensor takes the kink at the interface for a front


@pytest.mark.ranks
@pytest.mark.parametrize("name", mostly_slow(MEDIA, fast=["water to steel"]))
@pytest.mark.parametrize(("method", "limit"), mostly_slow(LIMITS, fast=LIMITS[:1]))
@pytest.mark.parametrize(("basis", "by_capacity"), [*((b, True) for b in BASES), ("DG", False)])
def test_a_pulse_is_reflected_as_the_impedances_say(name, method, limit, basis, by_capacity):
    mesh, (densities, moduli) = box("interval", 100), np.array(MEDIA[name])
    speeds, impedances = np.sqrt(moduli / densities), np.sqrt(moduli * densities)
    density, modulus = layers(mesh, *densities), layers(mesh, *moduli)
    law, units = solid(modulus, density), [-1 / moduli[0], densities[0]]
    if by_capacity:  # for the pressure and the velocity
        capacity, units = [1 / modulus, density], [1, 1]
        law = ConservationLaw(lambda u, x, t: [u[1], u[0]], wave_speed=1.0, capacity=capacity)
    u = function(mesh, 3, [lambda x: pulse(x[0]) * (x[0] < 0.49)] * 2, basis)
    columns(u)[:] *= np.array(units)[:, None] / [[1], [impedances[0]]]
    solver, share = (
        Solver(law, u, Scheme.sharp(method=method)),
        np.diff(impedances)[0] / impedances.sum(),
    )
    solver.run(0.4 / speeds[0])

    def velocity(x):
        passed = (1 - share) * pulse(0.1 + (x[0] - 0.5) * speeds[0] / speeds[1])
        values = np.where(x[0] < 0.5, -share * pulse(0.6 - x[0]), passed) / impedances[0]
        return values * (1 if by_capacity else np.where(x[0] < 0.5, *densities))

    assert l1_error(u, velocity, component=1) < limit * units[1] / impedances[0]
    assert solver.steps < 15 * 40 * speeds.max() / speeds[0]


@pytest.mark.ranks
@pytest.mark.slow
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_waves_in_random_media_lose_energy_and_keep_their_totals(cell):
    mesh = box(cell, 6, periodic=True)
    modulus = by_cell(mesh, lambda x: 1e2 ** np.sin(1e3 * x[0] + 70 * x[1]))
    density = by_cell(mesh, lambda x: 1e2 ** np.sin(300 * x[0] - 900 * x[1]))
    u = state(mesh, 2, [0, density * ufl.sin(2 * np.pi * ufl.SpatialCoordinate(mesh)[0]), 0])
    energy = fem.form((modulus * u[0] ** 2 + (u[1] ** 2 + u[2] ** 2) / density) * ufl.dx)
    solver, before = Solver(solid(modulus, density, 2), u, Scheme.sharp()), masses(u)
    energies = [
        WORLD.allreduce(fem.assemble_scalar(energy)) for _ in range(5) if stepped(solver, 20)
    ]
    assert (np.diff(energies) < 0).all() and masses(u) == pytest.approx(before, abs=1e-11)


@pytest.mark.ranks
@pytest.mark.slow
def test_back_ends_agree_at_interfaces():
    mesh, results = box("triangle", 4, periodic=(True, False)), []
    modulus = layers(mesh, 1.0, 9.0)
    for backend in "kernels", "forms":
        u = function(mesh, 1, [lambda x: np.cos(3 * x[0] + x[1]), 0.2, 0.0], "DG")
        law = solid(modulus, 1.0, 2, capacity=[1.0, 2.0, 2.0])
        results.append(stepped(Solver(law, u, Scheme.sharp(), backend=backend)).u)
    assert distance(*results) < 1e-10
