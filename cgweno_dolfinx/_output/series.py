"""A time series for ParaView.

DOLFINx's VTKFile cannot extend a series, and a killed run can leave its index unreadable.
"""

import os
from pathlib import Path
from xml.etree import ElementTree

from cgweno_dolfinx._output.fields import Fields
from cgweno_dolfinx._output.files import check_writable, write_whole
from cgweno_dolfinx._output.vtu import Piece, document, quoted
from cgweno_dolfinx._runtime.parallel import collective
from cgweno_dolfinx._solvers.callback import Recorder
from cgweno_dolfinx._solvers.solver import Solver


class VTKOutput(Recorder):
    """Writes u and gamma as a series that ParaView and pyvista read.

    A system is written by its components, with the fields that its law derives from them.

    The series is readable at every moment. A solver that has taken steps, or was restored from a
    checkpoint, extends it from its own time on; a new one starts it afresh.

    Args:
        path: The ``.pvd`` file to open. The frames go into a folder beside it.
        interval: The time between frames; by default every step. The first and the last state of
            a run are always written.
    """

    def __init__(self, path: str | os.PathLike, interval: float | None = None) -> None:
        super().__init__(interval)
        self._path = Path(path).expanduser()
        if self._path.suffix != ".pvd":
            raise ValueError(f"the series is named {self._path}; use a name that ends in .pvd")
        self._folder = self._path.with_name(f"{self._path.stem}_frames")

    def _open(self, solver: Solver) -> float | None:
        comm = solver.u.function_space.mesh.comm
        self._fields = Fields(solver)
        self._piece = Piece(self._fields.space)
        self._frames: list[tuple[float, str]] = []
        with collective(comm):
            check_writable(self._path)
            check_writable(self._folder / "probe")
            if comm.rank == 0 and solver.steps > 0 and self._path.exists():
                self._frames = [frame for frame in self._read_index() if frame[0] <= solver.t]
                self._write_index()
        self._frames = comm.bcast(self._frames)
        return self._frames[-1][0] if self._frames else None

    def _record(self, solver: Solver) -> None:
        comm = solver.u.function_space.mesh.comm
        name, fields = f"{len(self._frames):06d}", self._fields()
        pieces = [f"{name}-{rank}.vtu" for rank in range(comm.size)]
        with collective(comm):
            write_whole(self._folder / pieces[comm.rank], self._piece.content(fields, solver.gamma))
        self._frames.append((float(solver.t), f"{self._folder.name}/{name}.pvtu"))
        with collective(comm):
            if comm.rank == 0:
                write_whole(self._folder / f"{name}.pvtu", self._piece.index(fields, pieces))
                self._write_index()

    def _read_index(self) -> list[tuple[float, str]]:
        try:
            entries = ElementTree.parse(self._path).iter("DataSet")
            return [(float(entry.attrib["timestep"]), entry.attrib["file"]) for entry in entries]
        except (ElementTree.ParseError, KeyError, ValueError) as error:
            raise ValueError(
                f"cannot extend the series {self._path} ({error}); move it, or use another name"
            ) from None

    def _write_index(self) -> None:
        lines = "".join(f'<DataSet timestep="{t!r}" file={quoted(f)}/>\n' for t, f in self._frames)
        write_whole(self._path, document("Collection", f"<Collection>\n{lines}</Collection>\n"))
