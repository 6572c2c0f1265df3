"""Notices what the user has changed between two steps."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from dolfinx import fem

from cgweno_dolfinx._equations.terms import Terms
from cgweno_dolfinx._runtime.parallel import maxima


class DataWatch:
    """Notices when the user has changed a Function or a Constant of the law, on any rank."""

    def __init__(self, terms: Terms) -> None:
        grid = terms.grid
        self._comm, self._data, self._holders = grid.comm, terms.data, terms.read.holders
        self._frozen, self._x = terms.frozen, grid.mesh.geometry.x
        self._x_seen = self._x.copy()
        self._seen = [np.full_like(values, np.nan) for values in self._values()]

    def _values(self) -> list[np.ndarray]:
        return [d.x.array if isinstance(d, fem.Function) else d.value for d in self._data]

    @contextmanager
    def changes(self) -> Iterator[list[Any]]:
        """Give those that have changed. They count as taken up only if the block succeeds."""
        for datum in self._data:  # a solve or an assignment by the user leaves the ghosts behind
            if isinstance(datum, fem.Function):
                datum.x.scatter_forward()
        states: list[Any] = []  # 1 for changed, 2 for changed and not finite
        for values, seen in zip(self._values(), self._seen, strict=True):
            states.append(0 if np.array_equal(values, seen) else 2 - np.isfinite(values).all())
        stale = any(not np.array_equal(constant.value, read) for constant, read in self._frozen)
        moved = not np.array_equal(self._x, self._x_seen)
        is_stale, has_moved, *states = maxima(self._comm, stale, moved, *states)
        if is_stale:
            raise ValueError(
                "a Constant has changed that the law reads as a Python number, by float(), .value "
                "or a function of math; use the Constant itself, with the functions of ufl"
            )
        if has_moved:
            raise ValueError("the mesh has moved since the solver was made; make a new Solver")
        if 2 in states:
            name = getattr(self._data[states.index(2)], "name", "a Constant")
            raise ValueError(
                f"the law's data ({name}) holds NaN or infinite values; it is used in "
                f"{self._holders[states.index(2)]}"
            )
        yield list(itertools.compress(self._data, states))
        for values, seen in itertools.compress(
            zip(self._values(), self._seen, strict=True), states
        ):
            seen[...] = values
