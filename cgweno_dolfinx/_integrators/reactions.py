"""The source alone, by the Rosenbrock method Rodas3, at each node in steps of that node's own."""

import numpy as np

from cgweno_dolfinx._kernels import rosenbrock
from cgweno_dolfinx._operators.setup import Setup
from cgweno_dolfinx._pointwise.graph import Depends
from cgweno_dolfinx._pointwise.table import SiteProgram
from cgweno_dolfinx._pointwise.translate import states
from cgweno_dolfinx._runtime.parallel import maxima
from cgweno_dolfinx._simd.jit import Pinned
from cgweno_dolfinx._simd.lanes import rows, to_lanes

_PIECES = 4  # in each of which the law's signals are taken as linear in time
_INSET = 1e-5  # of a piece: a switch at the end of a step is located more closely than this


class ReactionIntegrator:
    """Advances the state's values by c du/dt = s.

    If s / c varies in space, each cell follows its own copy of its nodes, and those are averaged by
    the cells' masses. So a rate may jump between cells.
    """

    def __init__(self, setup: Setup) -> None:
        state, terms = setup.state, setup.terms
        self._grid, self._terms, self._values = state.grid, terms, state.values
        roots = [*terms.supplies(), *(slope for row in setup.traits.reactions() for slope in row)]
        self._by_cells = any(root.depends & Depends.SPACE for root in roots)
        self._pieces = _PIECES if any(root.depends & Depends.STAGE for root in roots) else 1
        sites = state.grid.cell_sites(state.grid.inner_nodes)
        self._program = SiteProgram(roots, states(state.width), sites)
        self._result, self._react = state.grid.vector(state.width), Pinned(rosenbrock.react)
        self._work = rows(rosenbrock.SLOTS + state.width, state.width)
        state.grid.changes.subscribe(self._find_shares, to=terms.measures)

    def _find_shares(self) -> None:
        grid, width = self._grid, self._values.array.shape[1]
        if self._by_cells:
            self._dofs, shares = grid.batched_dofs, []
            for measure in self._terms.measures:
                masses = (measure.means * grid.volumes)[:, None]
                totals = grid.assemble(masses)
                totals.update_ghosts()
                shares.append(masses / totals.array[grid.dofs, 0])
        else:
            count = len(self._values.owned)
            self._dofs, shares = to_lanes(np.arange(count)[:, None]), [np.ones((count, 1))]
        self._shares = to_lanes(np.stack(shares * (width // len(shares)), axis=-1), fill=0.0)

    def step(self, t: float, dt: float, scales: np.ndarray) -> bool:
        """Return whether it succeeded on all ranks. ``scales`` holds the size of each component."""
        program, values, result = self._program, self._values, self._result
        length, has_failed = dt / self._pieces, False
        for start in t + length * np.arange(self._pieces):
            first, last = (self._signals(start + length * part) for part in (_INSET, 1 - _INSET))
            with np.errstate(invalid="ignore"):
                moving = np.flatnonzero(abs(last - first) > 0)
            registers = np.array(program.changing, dtype=np.uint32)[moving]
            signals = rosenbrock.Signals(registers, first[moving], (last - first)[moving])
            nodes = rosenbrock.Nodes(self._dofs, program.tables, self._shares)
            result.array.fill(0.0)
            arguments = length, scales, values.array, result.array, self._work
            has_failed |= not self._react(nodes, program.tape, signals, *arguments)
            result.add_to_owners()
            values.owned[:] = result.owned
            values.update_ghosts()
        return not maxima(self._grid.comm, has_failed)[0]

    def _signals(self, t: float) -> np.ndarray:
        self._terms.set_time(t)
        return self._program.current().registers[self._program.changing, 0]
