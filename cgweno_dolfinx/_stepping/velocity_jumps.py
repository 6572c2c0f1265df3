"""Notices a velocity that makes u jump at a facet, where continuous elements cannot follow."""

import warnings

import numpy as np
import ufl

from cgweno_dolfinx._equations.traits import Traits
from cgweno_dolfinx._meshes.geometry import place
from cgweno_dolfinx._meshes.neighbors import cell_entities, facet_midpoints
from cgweno_dolfinx._pointwise import graph
from cgweno_dolfinx._pointwise.sites import Sites, Tabulator
from cgweno_dolfinx._pointwise.translate import states
from cgweno_dolfinx._runtime.parallel import Ranges, maxima
from cgweno_dolfinx._space.vectors import Ghosted
from cgweno_dolfinx._stepping.tuning import VELOCITY_JUMPS

_RINGING_PECLET = 2.0  # between two nodes: from here, Galerkin's method oscillates


def check_velocity_jumps(traits: Traits, t: float, ranges: Ranges) -> None:
    """Warn of the greatest jump in the normal velocity, for u amid its ranges. It is collective."""
    terms, grid = traits.terms, traits.terms.grid
    if grid.is_dg or traits.is_coupled or traits.is_advective or traits.is_solenoidal:
        return
    if not terms.can_translate(traits.jacobian) or traits.is_continuous:
        return
    normal, nodes = ufl.FacetNormal(grid.mesh), []
    for k, v in enumerate(traits.velocities):
        d = terms.diffusivities[k] if terms.diffusivities else ufl.zero()
        across = ufl.dot(normal, d * normal) if d.ufl_shape else d
        for value in ufl.dot(v, normal), ufl.sqrt(ufl.dot(v, v)), across:
            nodes += terms.graphs("the law", terms.from_inside(value))
    middles = map(graph.number, np.mean(ranges, axis=1))
    nodes = graph.substitute(nodes, dict(zip(states(terms.width), middles, strict=True)))
    facets, points = np.argwhere(grid.neighbors.present), facet_midpoints(grid.geometry.cell)
    sites = Sites(grid.geometry, points[:, None], facets, grid.changes, grid.jit_options)
    terms.set_time(t)
    values = Tabulator(sites, nodes).values().reshape(-1, terms.width, 3)
    outward, speeds, diffusivities = np.moveaxis(values, 2, 0)

    numbers = cell_entities(grid.mesh, grid.dim - 1)[tuple(facets.T)]
    net = Ghosted(grid.mesh.topology.index_map(grid.dim - 1), terms.width)
    np.add.at(net.array, numbers, outward)
    net.add_to_owners()
    net.update_ghosts()
    jumps, spacings = abs(net.array[numbers]), grid.sizes[facets[:, :1]] / grid.degree
    fastest = np.array(maxima(grid.comm, *speeds.max(axis=0, initial=0)))
    is_felt = jumps > np.maximum(VELOCITY_JUMPS.local * speeds, VELOCITY_JUMPS.overall * fastest)
    jumps = (jumps * is_felt * (jumps * spacings > _RINGING_PECLET * diffusivities)).max(axis=1)
    own = [(jumps[k], grid.geometry.centers[facets[k, 0]].tolist()) for k in np.argsort(jumps)[-1:]]
    jump, center = max(
        (each for some in grid.comm.allgather(own) for each in some), default=(0, [])
    )
    if jump > 0:
        warnings.warn(
            f"the velocity across a facet near x = {place(center)} jumps by {jump:.3g}. Then u "
            "jumps there too, and continuous elements oscillate upstream of that. Use a DG space; "
            "or, for a flow without divergence, a Raviart-Thomas velocity or advective=True",
            RuntimeWarning,
            stacklevel=2,
        )
