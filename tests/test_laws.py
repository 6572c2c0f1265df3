"""Velocities, boundaries, sources and diffusion."""

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem

from cgweno_dolfinx import ConservationLaw, Scheme, Solver, l1_error
from helpers import (
    BACKENDS,
    box,
    burgers,
    distance,
    drift,
    extremes,
    function,
    mass,
    mostly_slow,
    rough,
    stepped,
    wave,
)

transport = ConservationLaw.transport


@pytest.mark.ranks
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    "family", mostly_slow(["Constant", "Lagrange", "DG", "RT"], fast=["Constant", "RT"])
)
def test_velocity_can_change_between_steps(family, backend):
    mesh = box("triangle", periodic=True)
    if family == "Constant":
        velocity = fem.Constant(mesh, (0.0, 0.0))
    else:
        shape = None if family == "RT" else (2,)
        element = basix.ufl.element(family, "triangle", 1, shape=shape)
        velocity = fem.Function(fem.functionspace(mesh, element))
    u, expected = function(mesh, 2, rough), function(mesh, 2, rough)
    solver = Solver(transport(velocity), u, backend=backend)
    for values in (1.0, 0.5), (-0.3, 0.8):
        if family == "Constant":
            velocity.value = values
        else:
            velocity.interpolate(lambda x, v=values: np.outer(v, np.ones_like(x[0])))
        solver.step(2e-3)
        Solver(transport(values), expected).step(2e-3)
    assert distance(u, expected) < 1e-10 < 1e-2 < distance(u, function(mesh, 2, rough))


@pytest.mark.parametrize("backend", mostly_slow(BACKENDS, fast=["kernels"]))
@pytest.mark.parametrize("family", mostly_slow(["Lagrange", "DG"], fast=["DG"]))
@pytest.mark.filterwarnings("ignore:the velocity across")
def test_advective_form_keeps_a_constant(family, backend):
    mesh = box("triangle")
    velocity = fem.Function(fem.functionspace(mesh, (family, 1, (2,))))
    velocity.x.array[:] = 1 + 0.3 * np.random.default_rng(0).normal(size=velocity.x.array.size)
    velocity.x.scatter_forward()
    advective, conservative = (
        stepped(Solver(transport(velocity, advective=a), function(mesh, 2, 0.7), backend=backend)).u
        for a in (True, False)
    )
    assert extremes(advective) == pytest.approx((0.7, 0.7), abs=1e-13)
    assert np.ptp(extremes(conservative)) > 1e-3


@pytest.mark.parametrize("backend", mostly_slow(BACKENDS, fast=["kernels"]))
def test_advective_form_follows_characteristics(backend):
    u = function(box("interval", 16), 3, lambda x: np.sin(3 * x[0]))
    law = transport(
        lambda x, t: 1 + x[0], advective=True, inflow=lambda x, t: ufl.sin(3 * (ufl.exp(-t) - 1))
    )
    Solver(law, u, backend=backend).run(0.3)
    assert l1_error(u, lambda x: np.sin(3 * ((1 + x[0]) * np.exp(-0.3) - 1))) < 1e-5


@pytest.mark.parametrize("backend", mostly_slow(BACKENDS, fast=["kernels"]))
def test_time_is_right_in_flux_source_and_inflow(backend):
    """The solution is linear in x, so only the integrator's error is left."""

    def exact(x, t):
        return (1 + x[0]) * (1 + t**2)

    law = transport(
        lambda x, t: 1 + t,
        inflow=exact,
        source=lambda u, x, t: 2 * t * (1 + x[0]) + (1 + t) * (1 + t**2),
    )
    u = function(box("interval", 4), 2, lambda x: exact(x, 0.0))
    Solver(law, u, integrator="rk5", backend=backend).run(0.5, dt=0.005)
    assert l1_error(u, lambda x: exact(x, 0.5)) < 1e-8


def side_tags(mesh):
    """1 on the left, 2 on the right, 3 at the bottom."""
    sides = [lambda x: x[0] < 1e-9, lambda x: x[0] > 1 - 1e-9, lambda x: x[1] < 1e-9]
    facets = [dolfinx.mesh.locate_entities_boundary(mesh, 1, side) for side in sides]
    values = np.concatenate([np.full(len(f), k + 1, np.int32) for k, f in enumerate(facets)])
    order = np.argsort(np.concatenate(facets))
    return dolfinx.mesh.meshtags(mesh, 1, np.concatenate(facets)[order], values[order])


@pytest.mark.ranks
@pytest.mark.parametrize("backend", mostly_slow(BACKENDS, fast=["kernels"]))
def test_inflow_by_tag_and_walls(backend):
    mesh = box("quadrilateral")
    u = function(mesh, 2, 0.0)
    law = drift(2, inflow={1: lambda x, t: 1 + t, 3: 0.5}, walls=True, facet_tags=side_tags(mesh))
    Solver(law, u, backend=backend).run(0.02)
    assert mass(u) == pytest.approx(0.02 + 0.02**2 / 2 + 0.6 * 0.5 * 0.02, abs=1e-12)


@pytest.mark.parametrize("backend", mostly_slow(BACKENDS, fast=["kernels"]))
def test_a_wall_holds_back_what_would_leave(backend):
    mesh, masses = box("quadrilateral"), []
    for walls in [], [2]:
        u = function(mesh, 2, 1.0)
        law = transport((1, 0), walls=walls, facet_tags=side_tags(mesh))
        Solver(law, u, backend=backend).run(0.01)
        masses.append(mass(u))
    assert masses == pytest.approx([1.0, 1.01], abs=1e-12)


@pytest.mark.ranks
def test_unknown_tags_are_refused():
    mesh = box("quadrilateral")
    for terms, message in [
        ({"inflow": {7: 1.0}}, "no boundary facet has the tag 7"),
        ({"inflow": {"inlet": 1.0}}, "no group of facets is named 'inlet'"),
        ({"inflow": {1: 1.0}, "walls": [1]}, "two boundary conditions"),
    ]:
        with pytest.raises(ValueError, match=message):
            Solver(drift(2, facet_tags=side_tags(mesh), **terms), function(mesh, 1, 0.0))


@pytest.mark.parametrize("make_law", [drift, burgers])
def test_outflow_ignores_the_outside_state(make_law):
    mesh, results = box("interval"), []
    for beyond in 0.5, 1.5:
        results.append(function(mesh, 2, lambda x: 1 + rough(x) / 4))
        law = make_law(1, inflow=lambda x, t, b=beyond: ufl.conditional(x[0] < 0.5, 1.0, b))
        Solver(law, results[-1], Scheme(method="ho")).run(0.5, dt=2e-3)
    assert distance(*results) < 1e-12


def test_boundary_flux_is_godunovs_at_a_sonic_point():
    """A fan from -1 to 0.7 lets nothing through x = 0, where its state is 0."""
    u = function(box("interval"), 1, 0.7)
    Solver(burgers(1, inflow=lambda x, t: 1.7 * x[0] - 1), u).run(0.01)
    assert mass(u) == pytest.approx(0.7 - 0.01 * 0.7**2 / 2, abs=1e-7)


def test_default_inflow_is_the_initial_trace():
    u = function(box("interval"), 2, 0.0)
    solver = Solver(drift(1), u)
    u.interpolate(lambda x: 2 + x[0] ** 2)
    solver.run(3.0)
    assert extremes(u) == pytest.approx((2, 2), abs=1e-6)


@pytest.mark.parametrize("scheme", [Scheme(), Scheme.sharp()], ids=["published", "sharp"])
@pytest.mark.parametrize("backend", mostly_slow(BACKENDS, fast=["kernels"]))
def test_diffusion_and_reaction_set_the_step(backend, scheme):
    u = function(box("interval", 8, True), 3, wave(1))
    law = drift(1, diffusivity=0.3, source=lambda u, x, t: -2 * u)
    Solver(law, u, scheme, backend=backend).run(0.1)
    decay = np.exp(-0.1 * (2 + 0.3 * 4 * np.pi**2))
    assert l1_error(u, lambda x: decay * wave(1, 0.1)(x)) < 1e-4
