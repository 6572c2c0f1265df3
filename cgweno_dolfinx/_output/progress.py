"""A progress bar."""

from typing import Any

from tqdm import tqdm

from cgweno_dolfinx._solvers.callback import Callback
from cgweno_dolfinx._solvers.solver import Solver


class Progress(Callback):
    """Shows on rank 0's standard error how far a run has come, and how long it will take."""

    def __init__(self) -> None:
        super().__init__()
        self._bar: Any = None
        self._first = 0.0

    def __call__(self, solver: Solver) -> None:
        """Bring the bar up to date."""
        if self._bar is not None:
            self._bar.set_description_str(
                f"t = {solver.t:<9.4g} step {solver.steps}", refresh=False
            )
            done = min(solver.t - self._first, self._bar.total)
            self._bar.update(done - self._bar.n)

    def _start(self, solver: Solver, t_end: float) -> None:
        if solver.u.function_space.mesh.comm.rank == 0 and t_end > solver.t:
            self._first = solver.t
            layout = "{percentage:3.0f}%|{bar:30}| {desc} [{elapsed}<{remaining}]"
            self._bar = tqdm(total=t_end - solver.t, bar_format=layout, mininterval=0.5, miniters=0)

    def _finish(self, solver: Solver, failed: bool) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
