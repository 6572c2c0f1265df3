"""Drawing. As a script, it draws the .vtu pieces in a folder: render.py FOLDER TOOL TITLE.

It imports nothing of the package, so that it starts no MPI inside a running job.
"""

import io
import sys
from pathlib import Path
from typing import Any

import numpy as np


def draw_flat(
    points: np.ndarray, triangles: np.ndarray | None, values: np.ndarray, title: str
) -> bytes:
    """A PNG of values at points, (count, 3): a map on these triangles, or else a curve."""
    from matplotlib.figure import Figure
    from matplotlib.tri import Triangulation

    figure = Figure(figsize=(8, 5 if triangles is None else 7))
    axes, (x, y, _) = figure.add_axes((0.1, 0.08, 0.85, 0.85)), points.T
    if triangles is None:
        axes.plot(np.sort(x), values[np.argsort(x)])
    else:
        ticks, ends = _scale(values)
        colors = axes.tripcolor(
            Triangulation(x, y, triangles), values, shading="gouraud", clim=ends
        )
        # A mesh that is far longer than wide would be a line if drawn to scale.
        spans = np.ptp(points[:, :2], axis=0)
        axes.set_aspect("equal" if spans.max() < 20 * spans.min() else "auto")
        axes.margins(0)
        axes.set_position((0.1, 0.08, 0.72, 0.85))
        figure.colorbar(
            colors,
            axes.inset_axes((1.04, 0, 0.04, 1)),
            ticks=ticks[(ends[0] <= ticks) & (ticks <= ends[1])],
        )
    axes.set_title(title, parse_math=False)
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=110)
    return file.getvalue()


def _scale(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Equally spaced round numbers that span the values, and the ends for a colour bar.

    An end within a hundredth of the range from a round number is that number.
    """
    from matplotlib.ticker import MaxNLocator

    finite = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    low, high = finite.min(), finite.max()
    if high - low <= 1e-9 * abs(high):  # a constant
        low, high = low + np.array([-1, 1]) * (0.1 * abs(high) or 1.0)
    spare = 0.01 * (high - low)
    locator = MaxNLocator(8, steps=[1, 2, 2.5, 5, 10])
    ticks = np.array(locator.tick_values(low + spare, high - spare))
    return ticks, np.clip(ticks[[0, -1]], low - spare, high + spare)


def _with_pyvista(solid: Any, surface: Any, dim: int, title: str, path: Path) -> None:
    import pyvista

    plotter = pyvista.Plotter(off_screen=True, window_size=[900, 800])
    ticks, _ = _scale(surface.active_scalars)
    bar = {"vertical": True, "position_x": 0.87, "position_y": 0.15, "height": 0.7, "fmt": "%.6g"}
    bar["n_labels"] = len(ticks)
    plotter.add_mesh(
        surface, cmap="viridis", clim=ticks[[0, -1]], lighting=False, scalar_bar_args=bar
    )
    plotter.add_text(title, position="upper_edge", font_size=12)
    if dim == 3:
        for level in solid.contour([np.mean(solid.get_data_range())]), solid.outline():
            if level.n_points:
                plotter.add_mesh(level, color="lightgray", opacity=0.6)
    plotter.screenshot(path)


def _main(folder: Path, tool: str, title: str) -> None:
    import pyvista

    pieces = [pyvista.read(path) for path in sorted(folder.glob("*.vtu"))]
    grid = pyvista.merge([piece for piece in pieces if piece.n_cells], merge_points=False)
    dim = grid.get_cell(0).dimension
    if dim == 3:
        center = np.array(grid.center) + 1e-6 * grid.length  # not in the faces of a box's cells
        surface = grid.slice("z", center)
    else:
        surface = grid if dim == 1 else grid.extract_surface()
    if tool == "pyvista" and dim > 1:
        _with_pyvista(grid, surface, dim, title, folder / "picture.png")
    else:
        surface = surface if dim == 1 else surface.triangulate()
        triangles = None if dim == 1 else surface.regular_faces
        picture = draw_flat(surface.points, triangles, surface.active_scalars, title)
        (folder / "picture.png").write_bytes(picture)


if __name__ == "__main__":
    _main(Path(sys.argv[1]), *sys.argv[2:4])
