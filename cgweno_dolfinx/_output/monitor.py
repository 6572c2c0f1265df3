"""A CSV log of a run."""

import csv
import io
import numbers
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem

from cgweno_dolfinx._meshes.geometry import Geometry
from cgweno_dolfinx._meshes.locate import locate
from cgweno_dolfinx._output.fields import Fields
from cgweno_dolfinx._output.files import check_writable, naming, write_whole
from cgweno_dolfinx._runtime.parallel import collective, sums, value_range
from cgweno_dolfinx._solvers.callback import Recorder
from cgweno_dolfinx._solvers.solver import Solver
from cgweno_dolfinx._space.norms import Sampler

_COLUMNS = ("t", "step", "mass", "min", "max", "energy", "troubled")


class Monitor(Recorder):
    """Logs t, step, mass, min, max, energy, troubled and the probes to a CSV file.

    ``mass`` is the integral of c u and ``energy`` that of u^2 / 2; ``min`` and ``max`` are of the
    dof values; ``troubled`` is the share of cells with gamma below 1/2. The log is extended or
    started afresh as a ``VTKOutput`` series is.

    Each of the law's ``fields`` has the columns ``NAME_min`` and ``NAME_max``, and one column
    ``PROBE_NAME`` for each probe. So has each component of a system, with ``NAME_total``, in place
    of the columns of a scalar.

    Args:
        path: The file, in UTF-8.
        interval: The time between rows; by default every step.
        probes: Points at which to log u, by the name of their column. A name that a spreadsheet
            would run as a formula is written with an apostrophe before it. Between DG cells, a
            probe reads their mean.
        fluxes: Tags or names of the law's ``facet_tags``. Each has the columns ``TAG_flux``, the
            inward flux there in the last step, and ``TAG_entered``, its integral over time; for a
            system, ``TAG_NAME_flux`` and so on.
    """

    def __init__(
        self,
        path: str | os.PathLike,
        interval: float | None = None,
        *,
        probes: Mapping[str, Sequence[float]] | None = None,
        fluxes: Sequence[int | str] = (),
    ) -> None:
        super().__init__(interval)
        if not isinstance(probes, Mapping | None):
            raise TypeError(f"probes must be a dictionary from names to points; got {probes!r}")
        self._path, self._points = Path(path).expanduser(), dict(probes or {})
        self._tags = [fluxes] if isinstance(fluxes, str | numbers.Integral) else list(fluxes)
        _checked([*_COLUMNS, *map(str, self._points)])

    def _open(self, solver: Solver) -> float | None:
        comm = solver.u.function_space.mesh.comm
        self._sampler, self._fields = Sampler(solver.u), Fields(solver)
        self._probes = {
            str(name): _probe(self._fields.space, self._sampler.geometry, name, point)
            for name, point in self._points.items()
        }
        solver._stepper.balance.watch(self._tags)
        self._header = _checked([name for name, _ in self._row(solver)])
        rows = []
        with collective(comm):
            if comm.rank == 0:
                check_writable(self._path)
                if solver.steps > 0 and self._path.exists():
                    rows = self._rows_until(solver.t)
                write_whole(self._path, _lines([self._header, *rows]))
        return comm.bcast(float(rows[-1][0]) if rows else None)

    def _row(self, solver: Solver) -> list[tuple[str, float]]:
        comm, count = solver.u.function_space.mesh.comm, self._sampler.geometry.count
        *totals, energy = self._sampler.mass_and_energy()
        if self._tags or solver._law.capacity is not None:
            solver._stepper.prepare()
            totals, fluxes = (
                solver._stepper.balance.masses().tolist(),
                solver._stepper.balance.fluxes(),
            )
        fields, columns = self._fields, self._fields.columns()
        troubled, cells = sums(comm, np.count_nonzero(solver.gamma.x.array[:count] < 0.5), count)
        row = [("t", float(solver.t)), ("step", solver.steps)]
        suffixes = {name: f"_{name}" for name, _ in columns}
        if not fields.is_system:
            suffixes[fields.components[0]] = ""
        for name, values in columns:
            low, high = value_range(comm, values)
            if not suffixes[name]:
                row += [("mass", totals[0]), ("min", low), ("max", high), ("energy", energy)]
                continue
            if name in fields.components:
                row.append((f"{name}_total", totals[fields.components.index(name)]))
            row += [(f"{name}_min", low), (f"{name}_max", high)]
        readings = [
            (probe + suffixes[name], values[cells].ravel() @ basis)
            for probe, (cells, basis) in self._probes.items()
            for name, values in columns
        ]
        found = sums(comm, *(value for _, value in readings))
        row.append(("troubled", troubled / cells))
        row += [(name, value) for (name, _), value in zip(readings, found, strict=True)]
        for tag in map(str, self._tags):
            amounts = fluxes[tag].tolist(), solver._state.clock.crossed[tag]
            for name, flux, entered in zip(fields.components, *amounts, strict=True):
                stem = tag + suffixes[name]
                row += [(f"{stem}_flux", flux), (f"{stem}_entered", entered)]
        return row

    def _record(self, solver: Solver) -> None:
        comm, row = solver.u.function_space.mesh.comm, [value for _, value in self._row(solver)]
        with collective(comm):
            if comm.rank == 0:
                with naming(self._path), self._path.open("ab") as file:
                    file.write(_lines([row]))

    def _rows_until(self, t: float) -> list[list[str]]:
        try:
            text = self._path.read_bytes().decode("utf-8-sig")
            whole_lines = text[: text.rfind("\n") + 1]  # a killed run may have cut the last one
            header, *rows = filter(None, csv.reader(io.StringIO(whole_lines, newline="")))
            if header != self._header:
                raise ValueError(f"its columns are {header}, not {self._header}")
            return [row for row in rows if float(row[0]) <= t]
        except ValueError as error:
            raise ValueError(
                f"cannot extend the log {self._path}: {error}; move it, or use another name"
            ) from None


def _checked(names: list[str]) -> list[str]:
    header = [_as_text(name) for name in names]
    if len(set(header)) < len(header):
        raise ValueError(
            f"the columns {header} repeat a name; rename the probe or the field, or give each tag "
            "once"
        )
    return header


def _as_text(name: str) -> str:
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name


def _lines(rows: list[Any]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    return text.getvalue().encode()


def _probe(
    space: fem.FunctionSpace, geometry: Geometry, name: str, point: Sequence[float]
) -> tuple[np.ndarray, np.ndarray]:
    """This rank's cells that hold the point, and the weights of their dofs in the mean there."""
    given, gdim = np.atleast_1d(np.asarray(point, dtype=float)), geometry.gdim
    if given.shape not in ((gdim,), (3,)) or not np.isfinite(given).all():
        raise ValueError(f"probe {name!r} is at {point!r}; give {gdim} coordinates")
    is_off = abs(given[gdim:]).max(initial=0) > 1e-10 * abs(given).max()
    found = [] if is_off else list(locate(geometry, given[:gdim]))
    if not (count := sums(geometry.mesh.comm, len(found))[0]):
        raise ValueError(f"probe {name!r} is at {point!r}, outside the mesh")
    element = space.ufl_element().basix_element
    bases = [element.tabulate(0, place).ravel() / count for _, place in found]
    return np.array([cell for cell, _ in found], dtype=int), np.ravel(bases)
