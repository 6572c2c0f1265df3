"""A picture of a solution."""

import importlib.util
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from dolfinx import fem

from cgweno_dolfinx._output.fields import name_of
from cgweno_dolfinx._output.files import check_writable, write_whole
from cgweno_dolfinx._output.render import draw_flat
from cgweno_dolfinx._output.vtu import Piece
from cgweno_dolfinx._runtime.parallel import collective
from cgweno_dolfinx._space.norms import check_component
from cgweno_dolfinx._space.spaces import degree_of
from cgweno_dolfinx._space.vectors import Ghosted


def can_draw() -> bool:
    """Whether the packages for pictures are installed."""
    return all(importlib.util.find_spec(name) for name in ("pyvista", "matplotlib"))


def save_picture(
    u: fem.Function, path: str | os.PathLike, *, title: str = "", component: int = 0
) -> None:
    """Draw ``u``, or one of its components, into a PNG file.

    The picture is a curve in 1D and a map in 2D, by Matplotlib. pyvista draws a surface, and in 3D
    a slice with the mid-value surface; without OpenGL, Matplotlib draws those from above. Rank 0
    gathers the whole field. It needs no display.
    """
    comm, target = u.function_space.mesh.comm, Path(path).expanduser()
    if not can_draw():
        raise ImportError("pictures need pyvista and matplotlib; install the 'plot' extra")
    if target.suffix.lower() != ".png":
        raise ValueError(f"the picture is named {target}; use a name that ends in .png")
    degree_of(u)
    check_component(u, component)
    u.x.scatter_forward()
    piece, values = Piece(u.function_space), Ghosted.of(u).array[:, component]
    is_flat = piece.geometry.gdim == piece.geometry.dim < 3
    pieces = comm.gather(
        (piece.points, piece.sample(values)) if is_flat else piece.content({name_of(u): values})
    )
    with collective(comm):
        if comm.rank == 0:
            check_writable(target)
            write_whole(
                target, _draw(pieces, piece.nodes, title) if is_flat else _render(pieces, title)
            )


def _draw(pieces: list[tuple[np.ndarray, np.ndarray]], nodes: np.ndarray, title: str) -> bytes:
    from matplotlib.tri import Triangulation

    points, values = (np.concatenate(arrays) for arrays in zip(*pieces, strict=True))
    triangles = None
    if nodes.shape[1] == 2:
        # Whole numbers, or round-off would make slivers along a triangle's long edge.
        lattice = np.rint(nodes / nodes[nodes > 1e-9].min())
        starts = len(nodes) * np.arange(len(points))
        triangles = (starts[:, None, None] + Triangulation(*lattice.T).triangles).reshape(-1, 3)
    return draw_flat(points.reshape(-1, 3), triangles, values.ravel(), title)


def _render(pieces: list[bytes], title: str) -> bytes:
    """Draw in another process, because VTK crashes where it finds no OpenGL."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for rank, piece in enumerate(pieces):
            (folder / f"{rank}.vtu").write_bytes(piece)
        for tool in "pyvista", "matplotlib":
            command = [
                sys.executable,
                "-P",
                Path(__file__).with_name("render.py"),
                folder,
                tool,
                title,
            ]
            result = subprocess.run(list(map(str, command)), capture_output=True, text=True)
            if result.returncode == 0:
                return (folder / "picture.png").read_bytes()
    raise RuntimeError(f"the picture could not be drawn:\n{result.stderr}")
