"""The WENO sensor of ``_sensor.weno``, compiled: the tables for its kernels."""

import numpy as np

from cgweno_dolfinx._kernels.reconstruction import (
    Packed,
    Projection,
    Stencil,
    project,
    sense_all,
    sense_troubled,
)
from cgweno_dolfinx._meshes.neighbors import Neighbors
from cgweno_dolfinx._schemes.scheme import Parameters
from cgweno_dolfinx._sensor.polynomials import Polynomials
from cgweno_dolfinx._sensor.settings import Settings
from cgweno_dolfinx._simd.jit import Pinned
from cgweno_dolfinx._simd.lanes import (
    LANES,
    batches,
    rows,
    to_lanes,
)
from cgweno_dolfinx._simd.linear import compress
from cgweno_dolfinx._space.discretization import Discretization
from cgweno_dolfinx._space.vectors import Ghosted


class CompiledSensor:
    """Computes gamma for the owned cells from ``values``, (dofs, columns), and their ``dofs``."""

    def __init__(
        self,
        grid: Discretization,
        parameters: Parameters,
        neighbors: Neighbors,
        values: np.ndarray,
        dofs: np.ndarray,
    ) -> None:
        scheme = parameters.scheme
        polynomials = Polynomials(grid, scheme)
        size, nodes = len(polynomials.exponents) - 1, grid.element.dim
        own = 0 if grid.geometry.congruent else batches(grid.count)
        projections, norms = rows(own, size * nodes), rows(own, size * (size + 1) // 2)
        common = []
        for part, projection, norm in polynomials.matrices():
            if grid.geometry.congruent:
                # Symmetry makes most of the semi-norm's entries zero, up to round-off.
                lengths = np.linalg.norm(norm[0], axis=0)
                common = [projection[0, 1:], np.where(abs(norm[0]) > 1e-14 * lengths, norm[0], 0)]
            else:
                some = slice(part.start // LANES, batches(part.stop))
                projections[some] = to_lanes(projection[:, 1:])
                norms[some] = to_lanes(norm[:, *np.triu_indices(size)])
        self._cells = Projection(
            to_lanes(dofs), compress(common), projections, norms, rows(batches(grid.count), 2)
        )
        self._stencil = Stencil(
            to_lanes(neighbors.cells),
            to_lanes(neighbors.present * 1.0),
            to_lanes(neighbors.offsets),
            np.ascontiguousarray(polynomials.shifts[:, :2] - 1, dtype=np.uint32),
            np.searchsorted(polynomials.shifts[:, 2], np.arange(grid.dim + 1)).astype(np.uint32),
        )
        self._values, self.discord = values, np.zeros(grid.count)
        # Each cell's coefficients, then its epsilon + beta if smooth cells are to be skipped.
        self._shared = Ghosted(neighbors.index_map, size + scheme.skip_smooth)
        self._extra: tuple[Packed, ...] = ()
        if scheme.skip_smooth:
            one = {k: getattr(self._stencil, k)[:1].copy() for k in ("cells", "present", "offsets")}
            cells = self._cells._replace(norms=norms[:1].copy(), floors=rows(1, 2))
            tables = cells, self._stencil._replace(**one)
            self._extra = (Packed(*tables, np.zeros(LANES, dtype=np.uint32)),)
        self._work = work = rows(4, max(nodes, size + 1))
        settings, shared = Settings.of(parameters, 0.0, 1.0), self._shared.array
        self._project = Pinned(project, self._cells, settings, values, shared, work)
        example = self._cells, self._stencil, settings, shared, self.discord, self.discord, work
        self._sense = Pinned(sense_troubled if self._extra else sense_all, *example, *self._extra)

    def __call__(self, settings: Settings, gamma: np.ndarray) -> None:
        """Fill ``gamma``, which has an entry for each owned cell."""
        shared, work = self._shared, self._work
        self._project(self._cells, settings, self._values, shared.owned, work)
        shared.update_ghosts()
        results = gamma, self.discord
        self._sense(
            self._cells, self._stencil, settings, shared.array, *results, work, *self._extra
        )
