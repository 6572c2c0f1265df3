"""An open boundary of a coupled system never feeds the interior."""

import numpy as np
import pytest
import ufl

from cgweno_dolfinx import ConservationLaw, Euler, Scheme, Solver
from cgweno_dolfinx._space.norms import Sampler
from gas_states import gas
from helpers import (
    BACKENDS,
    SIDES,
    box,
    columns,
    extremes,
    function,
    jittered,
    mass,
    mostly_slow,
    profile,
    spaces,
)


def sound(u, x, t):
    return [[u[1], u[2]], [u[0], 0], [0, u[0]]]


def pulse(x):
    return np.exp(-60 * (x[0] - 0.5) ** 2)


def energy(u):
    return Sampler(u).mass_and_energy()[-1]


@spaces()
@pytest.mark.parametrize("backend", mostly_slow(BACKENDS, ["kernels"]))
def test_an_atmosphere_with_an_open_top_stays_at_rest(basis, backend):
    u = gas(box("interval", 10), 2, lambda x: np.exp(-x[0]), None, lambda x: np.exp(-x[0]), basis)
    before, ends = mass(u), {"walls": ["left"], "outflow": True, "facet_tags": SIDES}
    air = Euler(source=lambda u, x, t: [0, -u[0], -u[1]], **ends)
    Solver(air, u, Scheme.sharp(), backend=backend).run(5.0)
    assert mass(u) == pytest.approx(before, rel=2e-3)


@spaces()
def test_a_pulse_leaves_a_medium_that_varies_up_to_the_outflow(basis):
    def flux(u, x, t):
        return [(1 + 0.6 * ufl.sin(7 * x[0])) * u[1], u[0]]

    u = function(box("interval", 20), 2, [pulse, 0.0], basis)
    Solver(ConservationLaw(flux, wave_speed=1.3, outflow=True), u, Scheme.sharp()).run(15.0)
    assert extremes(u) == pytest.approx((0, 0), abs=5e-3)


def test_the_units_of_the_components_do_not_matter_at_an_outflow():
    def left_after(density, modulus):
        capacity = [lambda x: (1 + 0.6 * ufl.sin(7 * x[0])) / modulus, density]
        terms = {"capacity": capacity, "wave_speed": 1e3, "outflow": True}
        u = function(box("interval", 20), 2, [pulse, 0.0])
        solver = Solver(ConservationLaw(lambda u, x, t: [u[1], u[0]], **terms), u, Scheme.sharp())
        solver.run(10 * np.sqrt(density / modulus))
        return abs(profile(u)[1]).max()

    assert left_after(1.0, 1.0) < 5e-3 and left_after(1e3, 2.2e9) < 5e-3


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("cell", "degree", "basis"),
    mostly_slow(
        [("triangle", 1, "DG"), ("triangle", 2, "DG"), ("quadrilateral", 2, "gauss-lobatto")],
        fast=[("triangle", 1, "DG")],
    ),
)
def test_a_disturbance_leaves_a_wind_through_four_outflows(cell, degree, basis):
    def pressure(x):
        return 1 + 1e-3 * pulse(x) * pulse(x[1:])

    u = gas(jittered(box(cell, 8), 8), degree, 1.0, [0.3, 0.1], pressure, basis)
    Solver(Euler(outflow=True), u, Scheme.sharp()).run(6.0)
    columns(u)[:] -= np.array([[1], [0.3], [0.1], [2.55]])
    assert extremes(u) == pytest.approx((0, 0), abs=1e-4)


@spaces("DG")
@pytest.mark.parametrize(
    "given", [lambda u: [0, u[1], u[2]], lambda u: [u[0], 0, 0]], ids=["open", "rigid"]
)
def test_a_standing_wave_gains_nothing_where_half_the_state_is_given(given, basis):
    u = function(jittered(box("triangle", 5), 5), 1, [pulse, 0.0, 0.0], basis)
    solver = Solver(ConservationLaw(sound, wave_speed=1.0, inflow=given(u)), u, Scheme(method="ho"))
    energies = [energy(u)]
    for t in range(2, 12, 2):
        solver.run(t)
        energies.append(energy(u))
    assert np.diff(energies).max() < 0


@pytest.mark.parametrize(
    ("given", "reflected"),
    [
        (lambda u: [0, u[1]], -1.0),
        (lambda u: [u[0], 0], 1.0),
        (lambda u: [0.5 * u[0], -0.5 * u[1]], 0.5),
        (lambda u: [0.6 * u[0], 0.2 * u[1]], 1 / 3),
    ],
    ids=["open", "rigid", "half a mirror", "any other"],
)
def test_an_outside_state_in_u_reflects_as_its_incoming_wave_says(given, reflected):
    u = function(box("interval", 30), 3, [pulse, pulse])
    law = ConservationLaw(lambda u, x, t: [u[1], u[0]], wave_speed=1.0, inflow=given(u))
    Solver(law, u, Scheme.sharp()).run(1.0)
    x, pressure = profile(u)
    assert pressure == pytest.approx(reflected * pulse([x]), abs=2e-3)
