"""A source that the quadrature does not resolve gets a warning, and no other does."""

import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem

from cgweno_dolfinx import Scheme, Solver, solve_steady, time_series
from helpers import (
    CELLS,
    DIMENSION,
    SIDES,
    box,
    drift,
    elements,
    function,
    integrals,
    jittered,
    mass,
    mostly_slow,
    still,
)

NARROW = "too narrow or steep"


def square_of_distance(x, center):
    return sum((x[axis] - place) ** 2 for axis, place in enumerate(center))


def spot(x, center, width):
    """A Gaussian of unit integral."""
    bell = ufl.exp(-square_of_distance(x, center) / width**2)
    return bell / (np.sqrt(np.pi) * width) ** len(center)


def ball(x, center, radius):
    volume = [2, np.pi, 4 * np.pi / 3][len(center) - 1] * radius ** len(center)
    return ufl.conditional(square_of_distance(x, center) < radius**2, 1 / volume, 0)


def warnings_of(law, u, t_end=1e-3):
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        Solver(law, u, Scheme.sharp(local_bounds=False)).run(t_end, dt=t_end)
    return [str(each.message) for each in told if NARROW in str(each.message)]


@elements(("interval", 1), ("quadrilateral", 2), degrees=(1, 2))
def test_a_source_is_right_or_warned_of(cell, degree):
    dim, random, outcomes = DIMENSION[cell], np.random.default_rng(degree), set()
    mesh, h = box(cell, 8 if dim == 3 else 12), 1 / (8 if dim == 3 else 12)
    for shape, size in (
        (spot, 0.002),
        (ball, 0.02),
        (spot, 0.3),
        (ball, 0.7),
        (spot, 0.6),
        (spot, 1),
    ):
        u, center = function(mesh, degree, 0.0), random.uniform(0.45, 0.55, dim)
        source = shape(ufl.SpatialCoordinate(mesh), center, size * h)
        told = warnings_of(still(dim, source=source), u)
        error = abs(mass(u) / 1e-3 - 1)
        assert error > 0.015 if told else error < 0.025
        if told:
            assert float(told[0].split("about ")[1].split()[0]) == pytest.approx(100 * error, abs=2)
        outcomes.add(len(told))
    assert outcomes == {0, 1}


_HERE = (0.43, 0.52)
_HIDDEN = {
    "pump": lambda u, x, t: -u * spot(x, _HERE, 0.01),
    "branch on u": lambda u, x, t: ufl.conditional(square_of_distance(x, _HERE) < 1e-5, 1 - u, 0),
    "on a background": lambda u, x, t: 5 + ufl.sin(3 * x[0]) + spot(x, _HERE, 1e-3),
    "later": lambda u, x, t: ufl.conditional(t > 1, spot(x, _HERE, 0.01), 0),
    "record": lambda u, x, t: time_series(t, [1, 2], [0, 1]) * spot(x, _HERE, 0.01),
    "moving": lambda u, x, t: spot(x, (2e3 * t - 0.5, 0.52), 0.01),
    "skin": lambda u, x, t: ufl.exp(-300 * x[1]),
    "line": lambda u, x, t: 1 / (1e-6 + (x[0] - 0.43) ** 2),
}


@pytest.mark.parametrize("kind", mostly_slow(_HIDDEN, fast=["pump", "moving"]))
def test_wherever_it_stands_in_the_law(kind):
    u = function(jittered(box("triangle"), 6), 1, 0.0)
    assert len(warnings_of(still(2, source=_HIDDEN[kind]), u)) == 1


@pytest.mark.ranks
def test_errors_that_cancel_are_warned_of():
    law = still(1, source=lambda u, x, t: spot(x, [0.25], 0.01) - spot(x, [0.75], 0.01))
    assert warnings_of(law, function(box("interval"), 1, 0.0))


@pytest.mark.ranks
@pytest.mark.parametrize("cell", mostly_slow(CELLS[1:], fast=["triangle"]))
def test_a_given_flux_likewise(cell):
    dim = DIMENSION[cell]
    for width, count in (0.01, 1), (0.4, 0):
        heater = {"right": lambda u, x, t, w=width: ufl.exp(-(((x[1] - 0.43) / w) ** 2))}
        law = still(dim, diffusivity=0.1, boundary_flux=heater, facet_tags=SIDES)
        told = warnings_of(law, function(box(cell), 1, 0.0))
        assert [text.startswith("boundary_flux['right']") for text in told] == [True] * count


@pytest.mark.ranks
def test_single_steps_and_steady_solves_warn_too():
    u = function(box("interval"), 1, 0.0)
    solver = Solver(drift(1, source=lambda u, x, t: ball(x, [t - 0.1], 1e-3)), u)
    with pytest.warns(RuntimeWarning, match=NARROW) as told:
        while solver.t < 1:
            solver.step(0.02)
    assert len(told) == 1 and told[0].filename == __file__
    with pytest.warns(RuntimeWarning, match=r"the source .* near x = \(0\.458"):
        solve_steady(drift(1, source=lambda u, x, t: ball(x, [0.43], 1e-3)), u)


_ORDINARY = {
    "curved": lambda u, x, t: ufl.exp(2 * x[0]) + x[1] ** 4,
    "wave": lambda u, x, t: ufl.sin(2 * np.pi * (x[0] - t)) * ufl.cos(2 * np.pi * x[1]),
    "hill": lambda u, x, t: (1 - u) * spot(x, _HERE, 0.2),
    "zone": lambda u, x, t: ufl.conditional(x[0] < 0.5, -u, 1),
    "disc": lambda u, x, t: ball(x, _HERE, 0.4),
    "kink": lambda u, x, t: abs(x[0] - 0.43) * u,
    "ripple": lambda u, x, t: 1 + 1e-3 * ufl.sin(1e3 * x[0]),
    "tail": lambda u, x, t: 1 + spot(x, (1.05, 0.5), 0.01),
    "series": lambda u, x, t: sum(ufl.sin(k * x[0]) * ufl.exp(-k - t) for k in range(1, 40)),
}


@pytest.mark.parametrize("kind", mostly_slow(_ORDINARY, fast=["curved", "zone"]))
def test_ordinary_sources_get_no_warning(kind):
    for cell in "quadrilateral", "triangle":
        u = function(box(cell, 4 if kind == "curved" else 8), 1, 0.0)
        assert not warnings_of(still(2, source=_ORDINARY[kind]), u)


@pytest.mark.ranks
def test_the_means_over_the_cells_bring_the_right_mass():
    """As the warning advises."""
    u = function(box("quadrilateral"), 2, 0.0)
    mesh = u.function_space.mesh
    means = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    w, x = ufl.TestFunction(means.function_space), ufl.SpatialCoordinate(mesh)
    load, volumes = (
        fem.assemble_vector(fem.form(f * w * ufl.dx(degree=40))) for f in (spot(x, _HERE, 0.03), 1)
    )
    owned = means.function_space.dofmap.index_map.size_local
    means.x.array[:owned] = load.array[:owned] / volumes.array[:owned]
    assert not warnings_of(still(2, source=means), u)
    assert integrals(u) == pytest.approx([1e-3], rel=1e-4)
