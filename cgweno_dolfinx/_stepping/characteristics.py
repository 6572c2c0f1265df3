"""How values change as they are carried: du/dt = s - div f, with the divergence taken at fixed u.

Each value is followed through a step in its place, by the step's own Runge-Kutta method. So a
plateau that decays or is compressed takes its bounds along, neither clipped nor free to ring.
"""

from typing import NamedTuple

import numpy as np

from cgweno_dolfinx._kernels.cells import fill_table
from cgweno_dolfinx._operators.setup import Setup
from cgweno_dolfinx._pointwise import graph
from cgweno_dolfinx._pointwise.graph import Depends
from cgweno_dolfinx._pointwise.program import Program, tables_of
from cgweno_dolfinx._pointwise.sites import Tabulator
from cgweno_dolfinx._pointwise.translate import STATE
from cgweno_dolfinx._simd.jit import Pinned, kernel, step
from cgweno_dolfinx._simd.lanes import (
    LANES,
    batches,
    load,
    maximum,
    minimum,
    rows,
    splat,
    store,
    to_lanes,
)
from cgweno_dolfinx._simd.linear import gather
from cgweno_dolfinx._simd.tape import Tape, fill, run
from cgweno_dolfinx._stepping.compression import Compression
from cgweno_dolfinx._stepping.tableaux import Tableau


class _Rates(NamedTuple):
    """du/dt at the points of the cells.

    Attributes:
        source: From u and the tables to the source. Its registers are (stages, count, LANES).
        tables: (batches, points * values, LANES).
        dofs: (batches, points, LANES): the row of ``compression`` for each point.
        compression: (dofs, terms): a polynomial in ``u - center``, the highest power first.
        center: See ``compression``.
    """

    source: Tape
    tables: np.ndarray
    dofs: np.ndarray
    compression: np.ndarray
    center: float


class Characteristics:
    """Follows the values of the user's ``u`` through a step."""

    def __init__(self, setup: Setup, tableau: Tableau) -> None:
        state, grid, terms, traits = setup.state, setup.state.grid, setup.terms, setup.traits
        self._terms, self._u = terms, state.solution
        self._compression = Compression(setup) if traits.may_compress else None
        (source,) = [graph.number(0)] if terms.source is None else terms.translate(terms.source)

        # A source may hide between the nodes. Where it is sampled, the nearest node gives u.
        points = nodes = grid.element.points
        if source.depends & Depends.SPACE and grid.rule is not grid.nodal:
            points = np.vstack([nodes, grid.rule.points])
        nearest = np.linalg.norm(points[:, None] - nodes, axis=-1).argmin(axis=1)
        self._own_dofs = to_lanes(state.basis.given.dofmap.list[: grid.count, nearest])
        self._dofs = self._own_dofs if state.basis.is_same else to_lanes(grid.dofs[:, nearest])

        tables = tables_of([source])
        self._program = Program([source], [STATE, *tables])
        self._tabulator = Tabulator(grid.cell_sites(points), tables)
        self._tables = rows(batches(grid.count), len(points) * len(tables))
        self._times = [] if terms.source is None and not traits.may_compress else tableau.times
        stages = len(self._times)
        self._butcher = tableau.matrix[:stages, :stages].copy()
        self._registers = rows(stages, len(self._program.tape.registers))
        self._work = rows(3, max(len(points), stages, Compression.MOST_TERMS))
        tapes = self._program.tape._replace(registers=self._registers)
        self._rates = _Rates(tapes, self._tables, self._dofs, np.empty((0, 0)), 0.0)
        example = self._own_dofs, self._u.array, np.empty((0, 2)), self._work
        self._follow = Pinned(_follow, self._rates, self._butcher, *example)

    def refresh(self) -> None:
        """Read the user's Functions and Constants, before the first use and when they change."""
        fill_table(self._tabulator, self._tables)
        if self._compression is not None:
            self._compression.refresh()

    def find_extremes(self, t: float, dt: float, result: np.ndarray) -> None:
        """Set two columns to each cell's greatest -u and u at ``t + dt``, if nothing moved."""
        for registers, fraction in zip(self._registers, self._times, strict=True):
            self._terms.set_time(t + fraction * dt)
            registers[:] = self._program.current().registers
        rates = self._rates
        if self._compression is not None:
            coefficients, center = self._compression.polynomials(t + dt / 2)
            rates = rates._replace(compression=coefficients, center=center)
        self._follow(rates, dt * self._butcher, self._own_dofs, self._u.array, result, self._work)


@kernel
def _follow(
    rates: _Rates,
    butcher: np.ndarray,
    dofs: np.ndarray,
    u: np.ndarray,
    extremes: np.ndarray,
    work: np.ndarray,
) -> None:
    """``butcher`` is the tableau's matrix times dt, and ``dofs`` is (batches, points, LANES)."""
    values, slopes, coefficients = work[0], work[1], work[2]
    for batch in range(len(dofs)):
        gather(u, 0, dofs[batch], values)
        low, high = splat(np.inf), splat(-np.inf)
        for point in range(dofs.shape[1]):
            for k in range(rates.compression.shape[1]):
                gather(rates.compression, k, rates.dofs[batch, point : point + 1], coefficients[k:])
            value = load(values, point)
            for stage in range(len(butcher)):
                store(slopes, stage, _rate(rates, stage, batch, point, value, coefficients))
                value = load(values, point)
                for k in range(stage + 1):
                    value += butcher[stage, k] * load(slopes, k)
            low, high = minimum(low, value), maximum(high, value)
        store(values, 0, low)
        store(values, 1, high)
        result = extremes[batch * LANES : (batch + 1) * LANES]
        for lane in range(len(result)):
            result[lane, 0], result[lane, 1] = -values[0, lane], values[1, lane]


@step
def _rate(
    rates: _Rates, stage: int, batch: int, point: int, value: np.ndarray, coefficients: np.ndarray
) -> np.ndarray:
    tape = Tape(rates.source.instructions, rates.source.registers[stage], rates.source.outputs)
    count = rates.tables.shape[1] // rates.dofs.shape[1]
    store(tape.registers, 0, value)
    fill(tape, 1, rates.tables[batch], point * count, count)
    run(tape)
    compression = splat(0.0)
    for k in range(rates.compression.shape[1]):
        compression = compression * (value - rates.center) + load(coefficients, k)
    return load(tape.registers, tape.outputs[0]) + compression
