"""Arrays that are spread over the ranks, with ghost rows."""

import functools
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import la


class Ghosted:
    """A distributed array of shape (owned and ghost rows, width).

    Attributes:
        array: All local rows.
        owned: A view of the rows that this rank owns.
    """

    def __init__(self, index_map: Any, width: int = 1, vector: la.Vector | None = None) -> None:
        self._vector = la.vector(index_map, width) if vector is None else vector
        self._is_shared = index_map.comm.size > 1
        self.array = self._vector.array.reshape(-1, width)
        self.owned = self.array[: index_map.size_local]

    def update_ghosts(self) -> None:
        """Copy the owners' values to the ghosts."""
        if self._is_shared:
            self._vector.scatter_forward()

    def add_to_owners(self) -> None:
        """Add the ghosts' values to their owners'."""
        if self._is_shared:
            self._vector.scatter_reverse(la.InsertMode.add)

    def share_maxima(self) -> None:
        """Give every copy of an entry the greatest value of them all."""
        if self._is_shared:
            self._petsc.ghostUpdate(PETSc.InsertMode.MAX, PETSc.ScatterMode.REVERSE)
            self._vector.scatter_forward()

    @functools.cached_property
    def _petsc(self) -> PETSc.Vec:
        """The same memory. DOLFINx can only add or insert into the owners."""
        index_map, width = self._vector.index_map, self.array.shape[1]
        return PETSc.Vec().createGhostWithArray(
            np.asarray(index_map.ghosts, dtype=PETSc.IntType),
            self._vector.array,
            size=(self.owned.size, index_map.size_global * width),
            bsize=width,
            comm=index_map.comm,
        )

    @classmethod
    def of(cls, function: Any) -> "Ghosted":
        """A view of a Function's values."""
        dofmap = function.function_space.dofmap
        return cls(dofmap.index_map, dofmap.index_map_bs, function.x)
