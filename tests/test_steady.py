"""The steady problem of the paper's section 6."""

import numpy as np
import pytest
import ufl

from cgweno_dolfinx import ConservationLaw, Scheme, l1_error, solve_steady
from cgweno_dolfinx._runtime.parallel import value_range
from helpers import (
    BACKENDS,
    SIDES,
    WORLD,
    box,
    burgers,
    drift,
    extremes,
    function,
    jittered,
    mass,
    masses,
    mostly_slow,
    still,
)
from studies import steady


@pytest.mark.parametrize("degree", mostly_slow([1, 2, 3], fast=[1]))
def test_order_on_irregular_triangles(degree):
    meshes = [jittered(box("triangle", n), n) for n in (8, 32)]
    errors = [steady.smooth_error(mesh, degree)[0] for mesh in meshes]
    consistency = [steady.consistency_error(mesh, degree) for mesh in meshes]
    assert np.log2(errors[0] / errors[1]) / 2 > degree + 0.5 and errors[1] < 0.5 / 32 ** (
        degree + 1
    )
    assert np.log2(consistency[0] / consistency[1]) / 2 > degree + 0.4


def layer_law():
    return drift(2, inflow=lambda x, t: ufl.conditional(x[1] > 0.25, 1, 0))


@pytest.mark.ranks
@pytest.mark.parametrize("backend", mostly_slow(BACKENDS, fast=["kernels"]))
def test_interior_layer_has_no_ripples(backend):
    ranges = {}
    for method in "ho", "weno":
        u = function(box("quadrilateral", 16), 2, 0.0)
        assert solve_steady(layer_law(), u, Scheme(method=method), backend=backend).residual <= 1e-8
        downstream = u.function_space.tabulate_dof_coordinates()[:, 0] > 0.1
        ranges[method] = value_range(WORLD, u.x.array[downstream])
    assert ranges["weno"] == pytest.approx((0, 1), abs=2e-3) and ranges["ho"][1] > 1.03


def test_nonlinear_flux():
    u = function(box("interval", 16), 2, 1.0)
    solve_steady(burgers(1, inflow=1.0, source=1.0), u)
    assert l1_error(u, lambda x: np.sqrt(1 + 2 * x[0])) < 1e-5


def test_zero_solution():
    u = function(box("interval", 16), 2, 0.0)
    assert solve_steady(drift(1, inflow=0.0), u).residual == 0


@pytest.mark.ranks
@pytest.mark.slow
def test_failure_gives_the_residual():
    u = function(box("quadrilateral", 16), 2, 0.0)
    with pytest.raises(RuntimeError, match=r"after 5 iterations at a relative residual of \d"):
        solve_steady(layer_law(), u, max_iterations=5)
    with pytest.raises(RuntimeError, match="stalled"):
        solve_steady(layer_law(), u, rtol=1e-30)
    assert l1_error(u, lambda x: x[1] > 0.25 + 0.6 * x[0]) < 0.06  # the layer is a cell wide


@pytest.mark.parametrize("level", mostly_slow([1.0, 1e-12, 1e9], fast=[1.0]))
def test_zero_is_found_from_any_guess(level):
    u = function(box("triangle"), 2, level)
    solve_steady(drift(2, inflow=0.0), u)
    assert extremes(u) == pytest.approx((0, 0), abs=1e-7 * level)


@pytest.mark.ranks
@pytest.mark.parametrize("rtol", mostly_slow([1e-3, 1e-8], fast=[1e-3]))
@pytest.mark.parametrize("closed_by", mostly_slow(["seams", "walls", "a flow along it"], ["seams"]))
def test_a_gain_in_a_closed_domain_has_no_steady_state(closed_by, rtol):
    def eddy(x, t):
        return ufl.curl(x[0] * (1 - x[0]) * x[1] * (1 - x[1]))

    velocity = eddy if closed_by == "a flow along it" else (1.0, 0.0)
    law = ConservationLaw.transport(
        velocity, diffusivity=0.05, source=1.0, walls=closed_by == "walls"
    )
    u = function(box("triangle", periodic=closed_by == "seams"), 2, 0.0)
    with pytest.raises(RuntimeError, match=r"no steady state.*rate of 1$"):
        solve_steady(law, u, rtol=rtol)
    assert extremes(u) == (0, 0)


@pytest.mark.ranks
@pytest.mark.parametrize("level", [0.0, 3.0])
def test_a_periodic_solution_keeps_the_mass_of_the_first_guess(level):
    def source(u, x, t):
        return 2 * np.pi * (ufl.cos(2 * np.pi * x[0]) + 0.1 * np.pi * ufl.sin(2 * np.pi * x[0]))

    u = function(jittered(box("interval", 32, True), 32), 2, level)
    for _ in range(2):  # the second starts from the solution
        solve_steady(drift(1, diffusivity=0.05, source=source), u)
        assert mass(u) == pytest.approx(level, abs=1e-10)
        assert l1_error(u, lambda x: level + np.sin(2 * np.pi * x[0])) < 1e-3


def test_a_closed_domain_evens_out():
    u = function(box("interval"), 2, lambda x: x[0] ** 2)
    solve_steady(ConservationLaw.transport(0.0, diffusivity=1.0, walls=True), u)
    assert extremes(u) == pytest.approx((1 / 3, 1 / 3), abs=1e-7)


def test_a_source_that_nothing_carries_away_is_no_success():
    law = ConservationLaw.transport(lambda x, t: ufl.max_value(x[0] - 0.5, 0), source=1.0)
    with pytest.raises(RuntimeError, match="steady"):
        solve_steady(law, function(box("interval"), 1, 0.0), rtol=1e-3)


@pytest.mark.pairwise
@pytest.mark.parametrize(
    ("cell", "degree"),
    mostly_slow(
        [(c, p) for c in ("quadrilateral", "triangle") for p in (3, 4)], [("quadrilateral", 3)]
    ),
)
@pytest.mark.parametrize(
    ("scheme", "ripple"),
    [pytest.param(Scheme(), 0.06, marks=pytest.mark.slow), (Scheme.sharp(), 2e-3)],
)
def test_layers_of_high_degree_converge(cell, degree, scheme, ripple):
    """On triangles, the mean gamma of ``Scheme()`` can leave a hump, as round-off decides."""
    ripple = ripple if cell == "triangle" else min(ripple, 5e-3)
    u = function(box(cell, 36 // degree), degree, 0.0)
    assert solve_steady(layer_law(), u, scheme).residual <= 1e-8
    downstream = u.function_space.tabulate_dof_coordinates()[:, 0] > 0.15
    assert value_range(WORLD, u.x.array[downstream]) == pytest.approx((0, 1), abs=ripple)
    assert l1_error(u, lambda x: x[1] > 0.25 + 0.6 * x[0]) < degree / 36  # the width of a cell


@pytest.mark.parametrize("backend", mostly_slow(BACKENDS, fast=["kernels"]))
def test_a_boundary_layer_and_a_given_flux(backend):
    """The capacity does not matter."""
    u = function(box("interval", 32), 3, 0.0)
    law = drift(
        1,
        diffusivity=0.1,
        capacity=lambda x: 1 + x[0],
        boundary_flux={"left": 1.0},
        dirichlet={"right": 0.0},
        facet_tags=SIDES,
    )
    solve_steady(law, u, backend=backend)
    assert l1_error(u, lambda x: 1 - np.exp(10 * (x[0] - 1))) < 2e-6


@pytest.mark.ranks
@pytest.mark.parametrize("steepness", mostly_slow([1.0, 3.0], fast=[3.0]))
def test_a_diffusivity_that_depends_on_u(steepness):
    u, values = function(box("interval", 32), 3, 0.0), {"left": 2.0, "right": 0.0}
    law = still(
        1, diffusivity=lambda u, x, t: ufl.exp(steepness * u), dirichlet=values, facet_tags=SIDES
    )
    solve_steady(law, u)
    rise = np.expm1(2 * steepness)  # Kirchhoff's transform of u is linear
    assert l1_error(u, lambda x: np.log1p(rise * (1 - x[0])) / steepness) < 2e-3


def test_radiation_from_a_cold_guess():
    u = function(box("interval"), 2, 0.0)
    solve_steady(still(1, diffusivity=1.0, source=32.0, boundary_flux=lambda u, x, t: -(u**4)), u)
    assert l1_error(u, lambda x: 2 + 16 * x[0] * (1 - x[0])) < 1e-7


@pytest.mark.ranks
def test_species_react_at_a_high_rate():
    def reaction(u, x, t):
        return 1e6 * u[0] * u[1] * ufl.as_vector([-1, -1])

    u, values = function(box("interval", 32), 2, [0.0, 0.0]), {"left": (1, 0), "right": (0, 1)}
    solve_steady(still(1, diffusivity=1.0, source=reaction, dirichlet=values, facet_tags=SIDES), u)
    assert l1_error(u, lambda x: np.maximum(1 - 2 * x[0], 0), component=0) < 1e-3


@pytest.mark.ranks
def test_a_closed_exchange_keeps_the_sum_of_the_stored_masses():
    def exchange(u, x, t):
        return 1e3 * (u[0] - 3 * u[1]) * ufl.as_vector([-1, 1])

    u = function(box("interval"), 2, [lambda x: x[0], 0.0])
    solve_steady(still(1, diffusivity=(1, 0.1), capacity=(1, 2), source=exchange, walls=True), u)
    assert masses(u) == pytest.approx([0.3, 0.1])
