"""Whether a flux leaves every constant solution alone."""

from typing import Any

import numpy as np
import ufl

from cgweno_dolfinx._meshes.neighbors import cell_entities
from cgweno_dolfinx._pointwise import graph
from cgweno_dolfinx._pointwise.algebra import is_zero
from cgweno_dolfinx._pointwise.graph import Depends, Node
from cgweno_dolfinx._pointwise.program import tables_of
from cgweno_dolfinx._pointwise.sites import Tabulator
from cgweno_dolfinx._pointwise.translate import Translator
from cgweno_dolfinx._runtime.parallel import maxima
from cgweno_dolfinx._space.discretization import Discretization
from cgweno_dolfinx._space.vectors import Ghosted

_BRANCHES = ("lt", "le", "min", "max", "abs", "atan2")


def is_solenoidal(flux: Any, translate: Translator, grid: Discretization) -> bool:
    """True only if div f is proved to vanish, for any time and any Constants.

    ``flux`` has a Constant in the place of u. One that may jump in space, through a Function, a
    branch or a periodic seam, has a divergence that its formula does not show.
    """
    if grid.gdim > grid.dim:  # only the tangential part of the flux counts
        return False
    components = translate(flux)
    in_space = [node for node in graph.ordered(components) if node.depends & Depends.SPACE]
    if not in_space:
        return True
    for node in in_space:
        if node.operation in _BRANCHES or (not node.operands and node.value.kind == "field"):
            return False
    return all(map(is_zero, translate(ufl.div(flux)))) and _is_continuous(
        tables_of(components), grid
    )


def _is_continuous(tables: list[Node], grid: Discretization) -> bool:
    """Whether the cells at each vertex agree on these values, as across a seam they need not."""
    values = Tabulator(grid.cell_sites(grid.geometry.vertices), tables).values()
    corners = cell_entities(grid.mesh, 0)[: grid.count]
    greatest = Ghosted(grid.mesh.topology.index_map(0), len(tables))
    greatest.array.fill(-np.inf)
    np.fmax.at(greatest.array, corners, values)
    greatest.share_maxima()
    with np.errstate(invalid="ignore"):
        jumps = np.fmax.reduce(greatest.array[corners] - values, axis=(0, 1), initial=0)
    sizes = np.fmax.reduce(abs(values), axis=(0, 1), initial=0)
    jumps, sizes = np.reshape(maxima(grid.comm, *jumps, *sizes), (2, -1))
    return bool((jumps <= 1e-9 * sizes).all())
