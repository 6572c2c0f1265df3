"""The series, the log, the progress bar and pictures, read back."""

import matplotlib.image
import numpy as np
import pytest
import pyvista

import cgweno_dolfinx as cgweno
from cgweno_dolfinx import Monitor, Solver, VTKOutput
from cgweno_dolfinx._output.render import _scale
from helpers import (
    CELLS,
    DIMENSION,
    box,
    drift,
    frames,
    function,
    mass,
    mostly_slow,
    rough,
    table,
    wave,
)


@pytest.mark.ranks
@pytest.mark.parametrize("cell", mostly_slow(CELLS, fast=["triangle", "hexahedron"]))
def test_vtk_interpolates_the_right_polynomial_inside_its_cells(folder, cell):
    def quartic(x):
        return (x[0] + 0.5 * x[1] - 0.3 * x[2]) ** 4

    dim = DIMENSION[cell]
    VTKOutput(folder / "a.pvd")(Solver(drift(dim), function(box(cell, 3), 4, quartic)))
    (grid,) = frames(folder / "a.pvd").values()
    assert grid.n_cells == 3**dim * {"triangle": 2, "tetrahedron": 6}.get(cell, 1)
    weights, x = np.empty(grid.GetCell(0).GetNumberOfPoints()), np.empty(3)
    for index in range(grid.n_cells):
        one = grid.GetCell(index)
        one.EvaluateLocation(pyvista._vtk.reference(0), [0.13, 0.29, 0.37], x, weights)
        values = grid["u"][index * len(weights) : (index + 1) * len(weights)]
        assert weights @ values == pytest.approx(quartic(x), abs=1e-12)
    assert np.allclose(grid.cell_data["gamma"], 1)


@pytest.mark.ranks
def test_series_lands_on_its_times_and_carries_on(folder):
    u = function(box("quadrilateral", periodic=True), 4, wave(2))
    u.name = 'salt <"é"> & water'
    path = folder / "new folder" / "a&b.pvd"
    solver, series = Solver(drift(2), u), VTKOutput(path, interval=0.02)
    solver.run(0.05, callbacks=[series])
    solver.run(0.08, callbacks=[series])
    result = frames(path)
    assert list(result) == pytest.approx([0, 0.02, 0.04, 0.05, 0.06, 0.08], abs=1e-15)
    for t, grid in result.items():
        assert np.allclose(grid[u.name], wave(2, t)(grid.points.T), atol=1e-3)
        assert grid.area == pytest.approx(1)
    Solver(drift(2), u).run(0.02, callbacks=[series])
    assert list(frames(path)) == [0, 0.02]


@pytest.mark.ranks
def test_monitor(folder):
    u = function(box("quadrilateral", periodic=True), 3, lambda x: 2 + wave(2)(x))
    probes = {'=HYPERLINK("x")': (0.5, 0.5), "été, 1\n2": (0.123, 0.9)}
    solver = Solver(drift(2), u)
    solver.run(0.04, callbacks=[Monitor(folder / "log.csv", 0.02, probes=probes)])
    rows = table(folder / "log.csv")
    assert [float(row["t"]) for row in rows] == [0, 0.02, 0.04]
    last = {key: float(value) for key, value in rows[-1].items()}
    assert last["step"] == solver.steps and last["mass"] == pytest.approx(mass(u))
    assert [last[k] for k in ("min", "max", "energy")] == pytest.approx([1, 3, 2.125], abs=0.03)
    assert last["troubled"] == 0
    for name, point in zip(['\'=HYPERLINK("x")', "été, 1\n2"], probes.values(), strict=True):
        assert last[name] == pytest.approx(2 + wave(2, 0.04)(point), abs=2e-3)

    with pytest.raises(ValueError, match="cannot extend the log"):
        solver.run(0.05, callbacks=[Monitor(folder / "log.csv")])
    assert table(folder / "log.csv") == rows
    with pytest.raises(ValueError, match="outside the mesh"):
        solver.run(0.05, callbacks=[Monitor(folder / "b.csv", probes={"far": (2, 2)})])


def test_monitor_counts_troubled_cells(folder):
    u = function(box("interval", 10), 2, lambda x: 1.0 * (x[0] > 0.42))
    Monitor(folder / "log.csv")(Solver(drift(1), u))
    assert float(table(folder / "log.csv")[0]["troubled"]) == 0.1


@pytest.mark.ranks
@pytest.mark.parametrize("kind", [VTKOutput, Monitor, cgweno.Checkpoint])
def test_unwritable_path_is_reported_before_the_first_step(folder, kind):
    (folder / "file").touch()
    solver = Solver(drift(1), function(box("interval"), 1, rough))
    with pytest.raises(OSError, match=r"cannot write .*file/a\.pvd"):
        solver.run(1.0, callbacks=[kind(folder / "file" / "a.pvd", 0.5)])
    assert solver.steps == 0


@pytest.mark.serial
def test_progress(capsys):
    Solver(drift(1), function(box("interval"), 1, rough)).run(0.1, callbacks=[cgweno.Progress()])
    printed = capsys.readouterr()
    assert "100%" in printed.err and printed.out == ""


@pytest.mark.parametrize(
    "cell", mostly_slow(["interval", "triangle", "hexahedron"], fast=["interval", "triangle"])
)
def test_picture(folder, cell):
    cgweno.save_picture(function(box(cell), 2, rough), folder / "a.png", title="$5 & more")
    pixels = matplotlib.image.imread(folder / "a.png")[..., :3]
    assert (np.ptp(pixels, axis=2) > 0.2).sum() > 1000


@pytest.mark.slow
def test_picture_without_opengl(folder, monkeypatch):
    monkeypatch.setenv("VTK_DEFAULT_OPENGL_WINDOW", "vtkXOpenGLRenderWindow")
    monkeypatch.delenv("DISPLAY", raising=False)
    cgweno.save_picture(function(box("tetrahedron"), 2, rough), folder / "a.png")
    assert (np.ptp(matplotlib.image.imread(folder / "a.png")[..., :3], axis=2) > 0.2).mean() > 0.3


@pytest.mark.parametrize(
    ("least", "most", "ticks"),
    [(-0.000126, 0.9966, [0, 0.2, 0.4, 0.6, 0.8, 1]), (0.785, 10.996, [0, 2, 4, 6, 8, 10, 12])],
)
def test_colour_bars_have_round_ticks(least, most, ticks):
    found, ends = _scale(np.array([least, np.nan, most]))
    assert found == pytest.approx(ticks) and ends == pytest.approx((least, most), abs=0.011 * most)
