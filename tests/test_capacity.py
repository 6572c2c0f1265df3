"""The coefficient of u_t: porosity, retardation, and the radius of an axisymmetric problem."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

from cgweno_dolfinx import ConservationLaw, Euler, Monitor, Scheme, Solver, l1_error
from helpers import (
    BACKENDS,
    DIMENSION,
    PRESETS,
    SIDES,
    box,
    burgers,
    curved,
    distance,
    drift,
    elements,
    extremes,
    function,
    integrals,
    jittered,
    mostly_slow,
    profile,
    rough,
    stepped,
    still,
    table,
)

SHARP = Scheme.sharp((0, 1))


def patchy(mesh, contrast=30.0):
    """A DG0 Function that jumps between cells."""
    c = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    c.interpolate(
        lambda x: 0.2 * contrast ** -(np.sin(9 * x[0] + 14 * x[1] + 5 * x[2]) > 0.3).astype(float)
    )
    return c


@pytest.mark.parametrize("scheme", [Scheme(), SHARP], ids=PRESETS)
def test_a_number_slows_everything_alike(scheme):
    mesh = box("triangle", periodic=True)
    slow, plain = function(mesh, 2, rough), function(mesh, 2, rough)
    terms = {"diffusivity": 1e-3, "source": lambda u, x, t: -u}
    Solver(drift(2, capacity=4.0, **terms), slow, scheme).run(0.4, dt=0.02)
    Solver(drift(2, **terms), plain, scheme).run(0.1, dt=0.005)
    assert distance(slow, plain) < 1e-9


@pytest.mark.pairwise
@pytest.mark.ranks
@elements(("triangle", 2), ("quadrilateral", 3), degrees=(1, 2, 3))
@pytest.mark.parametrize("kind", mostly_slow(["jumps", "smooth"], fast=["jumps"]))
def test_the_limiters_conserve_the_stored_mass(cell, degree, kind):
    mesh = box(cell, periodic=True)
    c = patchy(mesh) if kind == "jumps" else 1 + 5 * ufl.SpatialCoordinate(mesh)[0] ** 2
    u = function(mesh, degree, rough)
    before = integrals(u, c)
    stepped(Solver(drift(DIMENSION[cell], capacity=c), u, SHARP), 20)
    assert integrals(u, c) == pytest.approx(before, rel=1e-12)
    assert extremes(u)[0] >= 0 and extremes(u)[1] <= 1


@pytest.mark.pairwise
@pytest.mark.ranks
@pytest.mark.parametrize(
    ("cell", "shape", "preset", "diffusivity"),
    mostly_slow(
        [
            (cell, shape, preset, diffusivity)
            for cell in ("triangle", "quadrilateral")
            for shape in ("jittered", "curved")
            for preset in PRESETS
            for diffusivity in (None, 1.0)
        ],
        fast=[("quadrilateral", "jittered", "sharp", 1.0)],
    ),
)
def test_species_each_keep_their_own(cell, shape, preset, diffusivity):
    mesh = jittered(box(cell), 6) if shape == "jittered" else curved(box(cell))
    c, u = [patchy(mesh), 3.0], function(mesh, 2, [rough, lambda x: rough(x[[1, 0, 2]])])
    before = integrals(u, c)
    law = ConservationLaw.transport(
        lambda x, t: ufl.curl(x[0] * (1 - x[0]) * x[1] * (1 - x[1])),
        capacity=c,
        diffusivity=diffusivity,
        walls=True,
    )
    stepped(Solver(law, u, PRESETS[preset]), 10)
    assert integrals(u, c) == pytest.approx(before, rel=1e-12)


@pytest.mark.parametrize("degree", mostly_slow([1, 2, 3], fast=[2]))
@pytest.mark.parametrize("contrast", mostly_slow([0.2, 5.0, 1e3], fast=[5.0]))
def test_a_front_changes_its_speed_at_a_layer_and_does_not_ring(degree, contrast):
    u = function(box("interval", 120 // degree), degree, 0.0)
    law = drift(1, inflow=1.0, capacity=lambda x: ufl.conditional(x[0] < 0.5, contrast, 1.0))
    if contrast > 10:  # the front starts just short of the layer, which it takes long to leave
        u.interpolate(lambda x: x[0] < 0.47)
    Solver(law, u, Scheme.sharp()).run(10.0 if contrast > 10 else 0.5 * contrast + 0.25)
    assert contrast > 10 or l1_error(u, lambda x: x[0] < 0.75) < 0.015 * max(contrast, 1)
    values = profile(u)[1]
    assert values.min() > -1e-3 and values.max() < 1 + 1e-3 and np.diff(values).max() < 0.015


@pytest.mark.ranks
@pytest.mark.parametrize("kind", mostly_slow(["Function", "Constant"], fast=["Function"]))
@pytest.mark.parametrize("diffusivity", [None, 1.0])
def test_a_change_between_steps_is_as_a_new_solver(kind, diffusivity):
    mesh = box("triangle", periodic=True)
    c = patchy(mesh) if kind == "Function" else fem.Constant(mesh, 2.0)
    law, u = burgers(2, capacity=c, diffusivity=diffusivity), function(mesh, 2, rough)
    solver = stepped(Solver(law, u, SHARP))
    if kind == "Function":
        c.x.array[:] = 0.21 - c.x.array
    else:
        c.value = 0.1
    other, before = u.copy(), integrals(u, c)
    solver.step(1e-4)
    Solver(law, other, SHARP).step(1e-4)
    assert distance(u, other) < 1e-6
    assert integrals(stepped(solver).u, c) == pytest.approx(before, rel=1e-12)


@pytest.mark.pairwise
@pytest.mark.parametrize("preset", PRESETS)
@elements(("quadrilateral", 2), cells=("interval", "triangle", "quadrilateral"), degrees=(1, 2, 3))
def test_order_up_to_the_axis(cell, degree, preset):
    """A hill on the axis spreads, while a stagnation flow squeezes it."""
    dim, D, errors = DIMENSION[cell], 0.02, []

    def exact(x, t, lib=ufl):
        width = (
            0.3 * lib.exp(-2 * t) + 2 * D * (1 - lib.exp(-2 * t)) if dim > 1 else 0.3 + 4 * D * t
        )
        return lib.exp(-(x[0] ** 2) / width) / width * (lib.exp(-2 * t) if dim > 1 else 1)

    law = ConservationLaw.transport(
        lambda x, t: (-(x[0] ** 2), 2 * x[0] * x[1]) if dim > 1 else 0 * x[0],
        capacity=lambda x: x[0],
        diffusivity=lambda u, x, t: D * x[0],
        dirichlet={"right": exact},
        facet_tags=SIDES,
    )
    for n in 8, 16:
        u = function(box(cell, n), degree, lambda x: exact(x, 0, np))
        Solver(law, u, PRESETS[preset]).run(0.2)
        errors.append(l1_error(u, lambda x: exact(x, 0.2, np)))
    assert np.log2(errors[0] / errors[1]) > degree + 0.5 and errors[1] < 2 / 16 ** (degree + 1)


@pytest.mark.ranks
@elements(("quadrilateral", 2), ("triangle", 1), cells=("triangle", "quadrilateral"))
def test_a_ring_vortex_carries_a_jump_along_the_axis(cell, degree):
    mesh = box(cell, 24 // degree)
    r, z = ufl.SpatialCoordinate(mesh)
    u = function(mesh, degree, lambda x: np.hypot(x[0], x[1] - 0.4) < 0.25)
    law = ConservationLaw.transport(ufl.curl(r**2 * (1 - r) * z * (1 - z)), capacity=r, walls=True)
    before, height = integrals(u, r), integrals(u, r * z)
    solver = Solver(law, u, Scheme.sharp())
    solver.run(0.5)
    assert integrals(u, r) == pytest.approx(before, rel=1e-12) and solver.steps < 60
    assert abs(integrals(u, r * z) - height) / before > 0.1
    assert extremes(u) == pytest.approx((0, 1), abs=0.01)


@pytest.mark.pairwise
@pytest.mark.parametrize("preset", mostly_slow(PRESETS, fast=["sharp"]))
@pytest.mark.parametrize("cell", mostly_slow(["triangle", "quadrilateral"], fast=["triangle"]))
@pytest.mark.parametrize("stepping", mostly_slow(["explicit", "implicit", "split"], ["implicit"]))
def test_the_back_ends_agree_in_a_medium(preset, cell, stepping):
    mesh, results = jittered(box(cell), 6), []
    law = drift(
        2,
        capacity=lambda x: [1 + x[0], 2.0],
        diffusivity=[[[0.02, 0.01], [0.01, 0.03]], [[0.01, 0.0], [0.0, 0.0]]],
        source=lambda u, x, t: [-u[0] * u[1], u[0]],
        dirichlet={"left": lambda x, t: [x[1], t], "top": 0.5},
        boundary_flux={"right": lambda u, x, t: -2 * u},
        facet_tags=SIDES,
    )
    for backend in BACKENDS:
        u = function(mesh, 2, [rough, 0.5])
        solver = Solver(law, u, PRESETS[preset], backend=backend, stepping=stepping)
        solver.run(0.01, dt=1e-3)
        results.append(u)
    assert distance(*results) < 1e-8 and distance(u, function(mesh, 2, [rough, 0.5])) > 0.01


def test_linear_species_pile_up_at_a_wall_each_at_its_own_speed():
    u, c = function(box("interval", 40), 1, [1.0, 1.0]), [1.0, 4.0]
    Solver(drift(1, capacity=c, walls=True), u, Scheme.sharp()).run(0.4)
    assert integrals(u, c) == pytest.approx(c, rel=1e-12)
    for k, front in enumerate((0.4, 0.1)):  # behind which the species has left
        x, values = profile(u, k)
        assert x[values > 0.5].min() == pytest.approx(front, abs=0.03)


def test_a_gas_stays_positive_in_a_medium():
    mesh, gas = box("interval", 50), Euler(capacity=lambda x: 1 + x[0], walls=True)
    u = function(mesh, 2, [1.0, 0.0, lambda x: np.where(x[0] < 0.3, 1e3, 1e-3)])
    c = 1 + ufl.SpatialCoordinate(mesh)[0]
    before = integrals(u, c)
    stepped(Solver(gas, u, Scheme.sharp()), 40)
    assert integrals(u, c)[::2] == pytest.approx(before[::2], rel=1e-12)
    assert profile(u)[1].min() > 0 and profile(u)[1].max() > 2


@pytest.mark.ranks
def test_the_log_has_the_stored_mass(folder):
    mesh = box("triangle")
    c, u = patchy(mesh), function(mesh, 2, rough, "bernstein")
    Solver(still(2, capacity=c, source=1.0), u).run(0.1, callbacks=[Monitor(folder / "log.csv")])
    first, *_, last = (float(row["mass"]) for row in table(folder / "log.csv"))
    assert last == pytest.approx(integrals(u, c)[0]) and last - first == pytest.approx(0.1)


@pytest.mark.ranks
def test_a_bad_capacity_is_refused_and_can_be_mended():
    mesh = box("interval")
    u, c = function(mesh, 2, rough), patchy(mesh)
    with pytest.raises(ValueError, match="capacity is -1"):
        drift(1, capacity=-1)
    with pytest.raises(ValueError, match=r"capacity is negative.*x = \(0\.9"):
        Solver(drift(1, capacity=lambda x: 0.92 - x[0]), u)
    with pytest.raises(ValueError, match="capacity depends on u"):
        Solver(drift(1, capacity=1 + u), u)
    solver = stepped(Solver(drift(1, capacity=c), u))
    c.x.array[:] *= -1
    with pytest.raises(ValueError, match="capacity is negative"):
        solver.step()
    c.x.array[:] *= -1
    assert stepped(solver).steps == 6
