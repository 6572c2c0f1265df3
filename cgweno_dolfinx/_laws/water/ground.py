"""The bed and Manning's coefficient at the nodes."""

import warnings
from typing import Any

import numpy as np
from dolfinx import fem

from cgweno_dolfinx._equations.terms import Terms
from cgweno_dolfinx._laws.water.riemann import NO_DEPTH
from cgweno_dolfinx._laws.water.tuning import BED_STEPS, SHORE
from cgweno_dolfinx._meshes.geometry import place
from cgweno_dolfinx._pointwise.sites import Tabulator
from cgweno_dolfinx._runtime.parallel import collective, value_range
from cgweno_dolfinx._space.discretization import Discretization
from cgweno_dolfinx._space.vectors import Ghosted

_HIGHEST = 1e9  # times the mesh's extent: the round-off of such a bed would swallow the depth


def check_ground(grid: Discretization, bed: np.ndarray, manning: np.ndarray) -> None:
    """Refuse values that no ground has. Both are (cells, dofs of a cell)."""
    highest = _HIGHEST * grid.extent
    with collective(grid.comm):
        for name, values, is_good, wanted in (
            ("bed", bed, np.isfinite(bed), "finite"),
            ("bed", bed, abs(bed) < highest, "a height, not a file's fill value"),
            ("manning", manning, np.isfinite(manning) & (manning >= 0), "finite and not negative"),
        ):
            if not is_good.all():
                center = place(grid.geometry.centers[is_good.all(axis=1).argmin()])
                found = f"it is {values[~is_good][0]:.6g} in the cell at {center}"
                raise ValueError(f"{name} must be {wanted}; {found}")


def falls(
    grid: Discretization, shared: fem.FunctionSpace, bed: np.ndarray, manning: np.ndarray
) -> np.ndarray:
    """The rows of ``Cells.falls``, from the plane that fits each cell's bed best.

    Its slope counts as greater where the bed is uneven, so that friction balances less of it. The
    continuous space ``shared`` tells which cells meet.
    """
    x, heights = grid.geometry.offsets(grid.element.points), bed - bed.mean(axis=1, keepdims=True)
    x, moments = x - x.mean(axis=1, keepdims=True), np.einsum("cid,ci->cd", x, heights)
    gradient = np.linalg.solve(np.einsum("cid,cie->cde", x, x), moments[..., None])[..., 0]
    slope = np.linalg.norm(gradient, axis=1) + NO_DEPTH
    fitted = (gradient * moments).sum(axis=1) / ((heights**2).sum(axis=1) + NO_DEPTH)
    drag = (manning**2).mean(axis=1) * fitted / slope
    top, height = bed.max(axis=1), np.ptp(bed, axis=1)
    around = greatest_at_nodes(shared, top[:, None])[shared.dofmap.list[: len(top)]].max(axis=1)
    crest = np.clip(2 - (around - top) / (SHORE.crest * height + NO_DEPTH), 0, 1)
    return np.column_stack([-gradient / slope[:, None], drag, height, crest])


def greatest_at_nodes(space: fem.FunctionSpace, values: np.ndarray) -> np.ndarray:
    """For each dof of a continuous space, the greatest value that an owned cell gives it."""
    result = Ghosted(space.dofmap.index_map)
    result.array.fill(-np.inf)
    np.maximum.at(result.array[:, 0], space.dofmap.list[: len(values)], values)
    result.share_maxima()
    return result.array[:, 0]


def warn_of_steps(terms: Terms, bed: Any, nodal: np.ndarray) -> None:
    """Warn if a continuous space has ``nodal`` values of a bed that jumps.

    The bed is sampled from the middle of each cell to each vertex, where the space's value ends the
    row. A difference that is far greater than all the others is a step, and not a slope or a kink.
    """
    grid = terms.grid
    if grid.is_dg or (isinstance(bed, fem.Function) and not _may_jump(bed)):
        return
    middle, vertices = grid.geometry.midpoint, grid.geometry.vertices
    parts = np.linspace(0, 1, BED_STEPS.samples, endpoint=False)[:, None]
    points = (middle + parts * (vertices[:, None] - middle)).reshape(-1, grid.dim)
    ends = nodal[grid.dofs[:, np.ravel(grid.element.entity_dofs[0])], None]
    worst: tuple[float, list[float]] = (0.0, [])
    for cells, values in Tabulator(grid.cell_sites(points), terms.translate(bed)):
        rows = values.reshape(len(values), len(vertices), -1)
        gaps = np.sort(abs(np.diff(rows, append=ends[cells])))
        steps = (gaps[..., -1] - 2 * gaps[..., -2]).max(axis=1)
        worst = max(worst, (steps.max(), grid.geometry.centers[cells][steps.argmax()].tolist()))
    (height, center), (low, high) = max(grid.comm.allgather(worst)), value_range(grid.comm, nodal)
    if height > BED_STEPS.least * (high - low) + 1e-12 * max(high, -low):
        warnings.warn(
            f"the bed has a step of about {height:.2g} in the cell at {place(center)}. Continuous "
            "elements make that a ramp, which moves the sides of walls and buildings by up to a "
            "cell; use a DG space with the steps on its facets, or give a continuous bed",
            stacklevel=2,
        )


def _may_jump(function: fem.Function) -> bool:
    return function.ufl_element().sobolev_space.name != "H1"
