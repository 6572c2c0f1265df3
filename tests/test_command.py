"""The ``cgweno`` command."""

import json

import pytest

from cgweno_dolfinx._command.cli import main
from cgweno_dolfinx._command.gases import GASES
from gmsh_models import periodic_square, square, write
from helpers import WORLD, frames, launch, mostly_slow, table

pytestmark = pytest.mark.serial


def run(capsys, *arguments):
    assert main([*map(str, arguments), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_run_prints_one_object_on_two_ranks(folder, capsys):
    arguments = "run", "rotation", "--dofs", "32", "--degree", "4", "--sharp"
    result = json.loads(
        launch("-m", "cgweno_dolfinx", *arguments, "--json", "--output", folder, ranks=2).stdout
    )
    assert list(result) == [
        "l1_error",
        "min",
        "max",
        "mass_change",
        "steps",
        "stages",
        "seconds",
        "backend",
    ]
    assert result["l1_error"] == pytest.approx(run(capsys, *arguments)["l1_error"], rel=0.05)
    assert result["min"] == 0 and result["stages"] == 7 * result["steps"]
    assert len(frames(folder / "rotation.pvd")) == 21 and (folder / "rotation.png").exists()


def test_error_is_null_where_unknown(capsys):
    assert run(capsys, "run", "kpp", "--dofs", 16)["l1_error"] is None
    assert main(["converge", "kpp"]) == 1 and "no exact solution" in capsys.readouterr().err


@pytest.mark.parametrize("preset", mostly_slow(["--sharp", ""], fast=["--sharp"]))
@pytest.mark.parametrize("name", mostly_slow(list(GASES), fast=["sod"]))
def test_gases(name, preset, folder, capsys):
    dofs = {1: 128, 2: 24, 3: 12}[len(GASES[name].lower)]
    result = run(capsys, "run", name, "--dofs", dofs, "--output", folder, *preset.split())
    assert 0 < result["min"] < result["max"] and (folder / f"{name}.png").exists()
    assert all(float(row["pressure_min"]) > 0 for row in table(folder / f"{name}.csv"))
    assert name != "sod" or result["l1_error"] < 0.01


def test_converge(capsys):
    assert run(capsys, "converge", "burgers", "--degree", 1)[-1]["order"] > 1.9
    assert main(["converge", "advection", "--dofs", "64", "128"]) == 0
    assert capsys.readouterr().out.split()[-1].startswith("3.0")


def test_mesh_option(folder, capsys):
    torus, plain = (
        write(folder / "a.msh", periodic_square, size=0.15),
        write(folder / "b.msh", square),
    )
    assert run(capsys, "run", "advection-2d", "--mesh", torus)["l1_error"] < 0.02
    assert run(capsys, "run", "advection-2d", "--mesh", plain)["l1_error"] is None
    assert abs(run(capsys, "run", "burgers", "--mesh", torus)["mass_change"]) < 1e-11


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--dofs", "2000000"], "memory"),
        (["--degree", "100"], "degree 100"),
        (["--degree", "300", "--method", "ho"], "memory"),
        (["--mesh", "missing.msh"], "missing.msh does not exist"),
        (["--t-end", "-1"], "t_end"),
    ],
)
def test_errors_are_one_line(capsys, arguments, message):
    assert main(["run", "rotation", *arguments]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_info(capsys):
    assert main(["info"]) == 0
    printed = capsys.readouterr().out
    assert "PETSc scalar    float64" in printed and f"ranks           {WORLD.size}" in printed


def test_launcher_of_another_mpi(capsys, monkeypatch):
    monkeypatch.setenv("OMPI_COMM_WORLD_SIZE", "2")
    assert main(["run", "advection"]) == 1
    assert "does not belong to the MPI in use" in capsys.readouterr().err
