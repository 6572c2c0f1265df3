"""A picture of a solution."""

import importlib.util
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from cgweno_dolfinx._equations.law import ConservationLaw, checked_fields
from cgweno_dolfinx._output.fields import NodalValues, by_axes, by_cells, name_of
from cgweno_dolfinx._output.files import check_writable, write_whole
from cgweno_dolfinx._output.render import draw_flat
from cgweno_dolfinx._output.vtu import Piece
from cgweno_dolfinx._runtime.parallel import collective
from cgweno_dolfinx._space.norms import check_component
from cgweno_dolfinx._space.spaces import WorkingBasis, degree_of


def can_draw() -> bool:
    """Whether the packages for pictures are installed."""
    return all(importlib.util.find_spec(name) for name in ("pyvista", "matplotlib"))


def save_picture(
    u: fem.Function,
    path: str | os.PathLike,
    *,
    title: str = "",
    component: int | str = 0,
    law: ConservationLaw | None = None,
) -> None:
    """Draw ``u``, one of its components, or a field of its law, into a PNG file.

    The picture is a curve in 1D and a map in 2D, by Matplotlib. pyvista draws a surface, and in 3D
    a slice with the mid-value surface; without OpenGL, Matplotlib draws those from above. Rank 0
    gathers the whole field. It needs no display.

    Args:
        u: The solution.
        path: The file.
        title: The text above the picture.
        component: The index of a component, or the name of one of the law's ``fields``. Of a
            vector the length is drawn, or with a name like ``velocity_x`` the part along an axis.
        law: The law, if ``component`` is a name.
    """
    comm, target = u.function_space.mesh.comm, Path(path).expanduser()
    if not can_draw():
        raise ImportError("pictures need pyvista and matplotlib; install the 'plot' extra")
    if target.suffix.lower() != ".png":
        raise ValueError(f"the picture is named {target}; use a name that ends in .png")
    degree_of(u)
    u.x.scatter_forward()
    if isinstance(component, str):
        name, space = component, WorkingBasis(u).space
        (values,) = NodalValues(space, [_scalar_field(law, component, u)])()
    else:
        check_component(u, component)
        name, space, values = name_of(u), u.function_space, by_cells(u)[component]
    piece = Piece(space)
    is_flat = piece.geometry.gdim == piece.geometry.dim < 3
    pieces = comm.gather(
        (piece.points, piece.sample(values)) if is_flat else piece.content({name: values})
    )
    with collective(comm):
        if comm.rank == 0:
            check_writable(target)
            write_whole(
                target, _draw(pieces, piece.nodes, title) if is_flat else _render(pieces, title)
            )


def _scalar_field(law: ConservationLaw | None, name: str, u: fem.Function) -> Any:
    if not isinstance(law, ConservationLaw):
        raise ValueError(f"component is the name {name!r}, so give law=, whose field that is")
    fields = {} if law.fields is None else checked_fields(law.fields(u))
    axes = dict(by_axes(fields, lambda field: field.ufl_shape))
    field = axes[name] if name in axes and name not in fields else law.field(name, u)
    return ufl.sqrt(ufl.dot(field, field)) if field.ufl_shape else field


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
