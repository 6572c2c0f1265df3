"""Conservation, constants and energy."""

import numpy as np
import pytest
import ufl
from hypothesis import given
from hypothesis import strategies as st

from cgweno_dolfinx import ConservationLaw, Scheme, Solver
from cgweno_dolfinx._equations.weak_form import Part
from helpers import (
    BACKENDS,
    CELLS,
    DIMENSION,
    WORLD,
    box,
    burgers,
    curved,
    distorted,
    drift,
    extremes,
    function,
    jittered,
    mass,
    mostly_slow,
    rough,
    spaces,
    stepped,
)


@pytest.mark.ranks
@pytest.mark.parametrize("cell", CELLS)
@spaces("DG")
def test_mass_is_conserved(cell, basis):
    u = function(box(cell, periodic=True), 2, rough, basis)
    before = mass(u)
    stepped(Solver(burgers(DIMENSION[cell]), u), 10)
    assert mass(u) == pytest.approx(before, abs=1e-11)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("method", ["cg", "vms", "ho", "lo", "weno"])
@spaces()
def test_mass_is_conserved_with_the_kpp_flux(method, backend, basis):
    law = ConservationLaw(lambda u, x, t: ufl.as_vector([ufl.sin(u), ufl.cos(u)]))
    u = function(box("quadrilateral", periodic=True), 2, lambda x: 10 * rough(x), basis)
    before = mass(u)
    stepped(Solver(law, u, Scheme(method=method), backend=backend), 10)
    assert mass(u) == pytest.approx(before, abs=1e-11)


@pytest.mark.parametrize("scheme", [Scheme(), Scheme.sharp((0, 1))], ids=["published", "sharp"])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@spaces()
def test_mass_is_conserved_on_curved_cells(cell, scheme, basis):
    u = function(curved(box(cell, periodic=True)), 4, rough, basis)
    before = mass(u)
    stepped(Solver(drift(2), u, scheme), 10)
    assert mass(u) == pytest.approx(before, abs=1e-11)


def rotating(x, t):
    return ufl.as_vector([0.5 - x[1], x[0] - 0.5, 0.3][: len(x)])


def swirling(x, t):
    stream = ufl.exp(ufl.sin(3 * x[0]) * x[1]) * ufl.cos(t)
    return ufl.as_vector([stream.dx(1), -stream.dx(0), 0.3][: len(x)])


@pytest.mark.pairwise
@pytest.mark.parametrize("scheme", [Scheme(), Scheme.sharp()], ids=["published", "sharp"])
@pytest.mark.parametrize("velocity", [rotating, swirling])
@pytest.mark.parametrize("cell", mostly_slow(CELLS[1:], fast=["quadrilateral"]))
@spaces()
def test_divergence_free_flux_keeps_a_constant(cell, velocity, scheme, basis):
    for mesh in box(cell), distorted(box(cell)):
        u = function(mesh, 1, 0.7, basis)
        stepped(Solver(ConservationLaw.transport(velocity), u, scheme), 5)
        assert extremes(u) == pytest.approx((0.7, 0.7), abs=1e-13)


@pytest.mark.parametrize("cell", mostly_slow(CELLS, fast=["interval"]))
@given(
    seed=st.integers(0, 2**16),
    method=st.sampled_from(["ho", "lo", "weno"]),
    recovery=st.sampled_from(["projection", "averaging"]),
)
def test_stabilization_adds_no_energy(cell, seed, method, recovery):
    u = function(jittered(box(cell, 3), 3), 2, 0.0)
    random = np.random.default_rng([seed, WORLD.rank])
    u.x.array[:] = random.normal(size=u.x.array.size) * (random.random(u.x.array.size) < 0.3)
    scheme = Scheme(method=method, recovery=recovery)
    setup = Solver(burgers(DIMENSION[cell]), u, scheme)._setup
    operator, result = setup.operator, setup.state.grid.vector()
    operator.update_viscosity(0.0)
    operator.residual(0.0, result, Part.NONE, operator.stabilization)
    assert WORLD.allreduce(np.vdot(result.owned, setup.state.values.owned)) <= 0
