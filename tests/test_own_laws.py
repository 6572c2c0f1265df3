"""numerical_flux, wall_flux and fields: a user's law can do all that the ready-made ones do."""

import dataclasses
import re

import pytest
import ufl
from dolfinx import fem

import cgweno_dolfinx as cgweno
from cgweno_dolfinx import ConservationLaw, Euler, Scheme, ShallowWater, Solver
from cgweno_dolfinx._output import picture
from gas_states import AIR, ball, gas
from helpers import (
    BACKENDS,
    BASES,
    ROOT,
    SIDES,
    WORLD,
    box,
    burgers,
    columns,
    distance,
    drift,
    extremes,
    frames,
    function,
    mass,
    masses,
    mostly_slow,
    rough,
    stepped,
    table,
)

pytestmark = pytest.mark.ranks
SHARP = Scheme.sharp()


@pytest.fixture(scope="module")
def own_gas():
    """That of the how-to page."""
    names = {}
    exec(
        re.search(r"```python\n(.*?)```", (ROOT / "docs/how-to/own-law.md").read_text(), re.S)[1],
        names,
    )
    return names["gas"]


def resting_contact(cell):
    u = gas(box(cell, 8), 2, basis="DG")
    space = u.function_space
    middles = space.tabulate_dof_coordinates()[space.dofmap.list, 0].mean(axis=1)
    columns(u)[0, space.dofmap.list[middles > 0.5]] = 0.125
    return u


@pytest.mark.parametrize(
    "cell", mostly_slow(["interval", "quadrilateral", "triangle"], ["interval"])
)
def test_a_users_gas_keeps_a_resting_contact(own_gas, cell):
    u, start = resting_contact(cell), resting_contact(cell)
    Solver(own_gas, u, SHARP).run(0.5)
    assert distance(u, start) < 1e-12
    Solver(dataclasses.replace(own_gas, numerical_flux=None), u, SHARP).run(0.1)
    assert distance(u, start) > 0.1


@pytest.mark.parametrize("basis", BASES)
def test_a_users_gas_reflects_at_a_wall(own_gas, basis):
    u = gas(box("interval", 50), 2, velocity=[1.0], basis=basis)
    before = masses(u)
    Solver(own_gas, u, SHARP).run(0.2)
    assert masses(u)[[0, 2]] == pytest.approx(before[[0, 2]], rel=1e-12)
    right, mirror = (AIR.state(density=1, velocity=v, pressure=1) for v in (1, -1))
    exact = AIR.field("pressure", AIR.riemann(right, mirror, 0.0))
    x = ufl.SpatialCoordinate(u.function_space.mesh)
    near_wall = own_gas.field("pressure", u) * ufl.conditional(x[0] > 0.9, 10, 0) * ufl.dx(degree=4)
    assert WORLD.allreduce(fem.assemble_scalar(fem.form(near_wall))) == pytest.approx(
        float(exact), rel=0.02
    )


def test_a_users_gas_logs_and_draws_its_pressure(own_gas, folder, monkeypatch):
    def pressure(x):
        return 2 + x[0] - x[1] ** 2

    u = gas(box("quadrilateral", 4), 2, 0.5, [0.3, -0.4], pressure)
    log = cgweno.Monitor(folder / "log.csv", probes={"p": (0.25, 0.5)})
    Solver(own_gas, u, SHARP).run(0, callbacks=[log, cgweno.VTKOutput(folder / "u.pvd")])
    (row,), (frame,) = table(folder / "log.csv"), frames(folder / "u.pvd").values()
    expected = {"pressure_min": 1, "pressure_max": 3, "p_pressure": 2, "p_velocity_y": -0.4}
    expected |= {"density_total": 0.5, "u_1_total": 0.15}
    assert {name: float(row[name]) for name in expected} == pytest.approx(expected)
    assert frame["pressure"] == pytest.approx(pressure(frame.points.T))

    drawn, draw = [], picture.draw_flat
    monkeypatch.setattr(picture, "draw_flat", lambda *given: drawn.append(given) or draw(*given))
    for name, exact in (
        ("pressure", pressure),
        ("velocity", lambda x: 0.5),
        ("velocity_y", lambda x: -0.4),
    ):
        cgweno.save_picture(u, folder / f"{name}.png", component=name, law=own_gas)
        if WORLD.rank == 0:
            points, _, values, _ = drawn.pop()
            assert values == pytest.approx(exact(points.T))
            assert (folder / f"{name}.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("basis", BASES)
def test_euler_is_its_public_arguments(basis):
    law = Euler(walls=["left"], facet_tags=SIDES)
    arguments = {
        field.name: getattr(law, field.name) for field in dataclasses.fields(ConservationLaw)
    }
    first, second = (
        stepped(
            Solver(each, gas(box("interval"), 2, ball(1, 0.1), None, ball(9, 0.1), basis), SHARP)
        )
        for each in (law, ConservationLaw(**arguments))
    )
    assert first.t == second.t and distance(first.u, second.u) == 0


def rusanov(inside, outside, n):
    return ((inside**2 + outside**2) / 2 * n[0] - 1.1 * (outside - inside)) / 2


@pytest.mark.parametrize("backend", mostly_slow(BACKENDS, ["kernels"]))
def test_a_scalars_numerical_flux_acts_on_the_boundary_and_between_cells(backend):
    def rates(law):
        u = function(box("interval", 2), 1, 0.0, "DG")
        x = u.function_space.tabulate_dof_coordinates()[u.function_space.dofmap.list, 0]
        u.x.array[u.function_space.dofmap.list[x.mean(axis=1) < 0.5]] = 1.0
        Solver(law, u, Scheme(method="cg"), backend=backend).step(1e-9)
        left = u * ufl.conditional(ufl.SpatialCoordinate(u.function_space.mesh)[0] < 0.5, 1, 0)
        left = WORLD.allreduce(fem.assemble_scalar(fem.form(left * ufl.dx)))
        return (mass(u) - 0.5) / 1e-9, (mass(u) - left) / 1e-9

    # At the left end -rusanov(1, 0.5, -1) enters, and rusanov(1, 0, 1) goes to the second cell.
    entering, passed = rates(
        burgers(1, inflow={"left": 0.5}, facet_tags=SIDES, numerical_flux=rusanov)
    )
    assert (entering, passed) == pytest.approx((0.0375, 0.8), abs=1e-5)


def test_a_numerical_flux_may_read_data_that_change():
    mesh = box("interval", periodic=True)
    speed = fem.Constant(mesh, 1.0)

    def upwind(inside, outside, n):
        return ufl.conditional(speed * n[0] > 0, inside, outside) * speed * n[0]

    results = []
    for flux in upwind, None:
        u, speed.value = function(mesh, 2, rough, "DG"), 1.0
        solver = stepped(Solver(ConservationLaw.transport(speed, numerical_flux=flux), u))
        speed.value = -2.0
        results.append(stepped(solver).u)
    assert distance(*results) < 1e-12


@pytest.mark.parametrize("basis", BASES)
def test_a_wall_flux_is_logged_and_keeps_the_local_bounds_true(basis, folder):
    """A filter that passes half of what arrives: the rest piles up before it."""
    law = drift(1, inflow=1.0, walls="right", facet_tags=SIDES, wall_flux=lambda u, n: 0.5 * n[0])
    u = function(box("interval", 20), 2, 1.0, basis)
    Solver(law, u, SHARP).run(0.2, callbacks=[cgweno.Monitor(folder / "log.csv", fluxes=["right"])])
    assert float(table(folder / "log.csv")[-1]["right_entered"]) == pytest.approx(-0.1)
    assert mass(u) == pytest.approx(1.1, abs=1e-3) and extremes(u)[1] > 2


@pytest.mark.parametrize("basis", ["gauss-lobatto", "bernstein", "DG"])
def test_a_scalar_may_have_fields_and_they_may_hold_gradients(basis, folder):
    law = drift(2, fields=lambda u: {"=slope": ufl.grad(u), "square": u**2})
    u = function(box("triangle", 4), 2, lambda x: 1 + x[0] * x[1], basis)
    log = cgweno.Monitor(folder / "log.csv", probes={"p": (0.5, 0.25)})
    Solver(law, u).run(0, callbacks=[log, cgweno.VTKOutput(folder / "u.pvd")])
    (row,), (frame,) = table(folder / "log.csv"), frames(folder / "u.pvd").values()
    expected = {
        "mass": 1.25,
        "max": 2,
        "square_max": 4,
        "'=slope_x_max": 1,
        "p": 1.125,
        "p_=slope_y": 0.5,
    }
    assert {name: float(row[name]) for name in expected} == pytest.approx(expected)
    assert frame["=slope"][:, :2] == pytest.approx(frame.points[:, 1::-1])


def test_fields_may_name_components_in_any_order(folder):
    law = drift(1, fields=lambda c: {"pair": [c[2], c[0]], "again": c[0]}, facet_tags=SIDES)
    u = function(box("interval"), 1, [1.0, 2.0, 3.0])
    Solver(law, u).run(0, callbacks=[cgweno.Monitor(folder / "log.csv", fluxes=["left"])])
    (row,) = table(folder / "log.csv")
    expected = {"pair_x_total": 3, "pair_y_total": 1, "u_1_total": 2, "again_max": 1}
    expected |= {"left_pair_x_flux": 3, "left_pair_y_flux": 1, "left_u_1_flux": 2}
    assert {name: float(row[name]) for name in expected} == pytest.approx(expected)
    assert "again_total" not in row


def test_given_fields_are_added_to_those_of_a_ready_made_law():
    law = dataclasses.replace(Euler(fields=lambda u: {"volume": 1 / u[0]}), gamma=2.0)
    state = law.state(density=4.0, velocity=3.0, pressure=2.0)
    assert float(law.field("volume", state)) == 0.25
    assert float(law.field("pressure", state)) == 2 and float(law.field("mach", state)) == 3
    u = function(box("interval"), 1, [2.0, 1.0])
    surface = ShallowWater(bed=lambda x: x[0]).field("surface", u)
    assert WORLD.allreduce(fem.assemble_scalar(fem.form(surface * ufl.dx))) == pytest.approx(2.5)


def test_bad_fluxes_and_fields_are_refused(folder):
    u = function(box("interval"), 1, rough)
    for kind, message, terms in [
        (TypeError, r"numerical_flux must be a function", {"numerical_flux": 1.0}),
        (TypeError, r"must take \(inside, outside, n\)", {"numerical_flux": lambda u, n: u}),
        (TypeError, r"must take \(u, n\)", {"wall_flux": lambda u, x, t: u}),
        (ValueError, r"wall_flux has shape \(1,\)", {"wall_flux": lambda u, n: u * n}),
        (ValueError, "outward flux f", {"numerical_flux": lambda a, b, n: -(a + b) / 2 * n[0]}),
        (
            ValueError,
            "is NaN",
            {"numerical_flux": lambda a, b, n: (b**2 - a**2) / (b - a) * n[0] / 2},
        ),
        (ValueError, "derivative of u", {"numerical_flux": lambda a, b, n: b.dx(0)}),
        (ValueError, "truth value", {"numerical_flux": lambda a, b, n: a if n[0] else b}),
        (ValueError, "a wall has no flux", {"wall_flux": 0.0, "advective": True}),
        (TypeError, "fields must be a function", {"fields": {"square": u**2}}),
        (TypeError, "must give a dictionary", {"fields": lambda u: [u]}),
        (TypeError, "'word' must be a UFL", {"fields": lambda u: {"word": "text"}}),
        (ValueError, r"'long' has shape \(4,\)", {"fields": lambda u: {"long": [u] * 4}}),
        (ValueError, "'u' has the name of a component", {"fields": lambda u: {"u": 2 * u}}),
        (ValueError, "repeat a name", {"fields": lambda u: {"v": [u], "v_x": u}}),
    ]:
        with pytest.raises(kind, match=message):
            Solver(drift(1, **terms), u).run(0.01, callbacks=[cgweno.Monitor(folder / "log.csv")])
    with pytest.raises(ValueError, match=r"no field 'heat'; it has \['density'"):
        AIR.field("heat", [1, 0, 1])
    with pytest.raises(ValueError, match="give law="):
        cgweno.save_picture(u, folder / "u.png", component="pressure")
    with pytest.raises(ValueError, match="takes no wall_flux"):
        ShallowWater(wall_flux=0.0)
