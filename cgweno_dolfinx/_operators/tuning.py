"""The tuned numbers with which the sensor of a coupled system tells shocks from swirls."""

from typing import NamedTuple


class Fronts(NamedTuple):
    """They tell shocks from swirls and from contacts."""

    # A cell has no front if an indicator varies by less than this part of what a front needs; from
    # twice this, it counts in full. Less damps vortices, and more lets contacts ring.
    # Held by test_a_slow_vortex_keeps_its_energy.
    least_jump: float = 0.3
    # Likewise, it has no wave if the velocity's divergence is less than this part of its range.
    # Less damps vortices, and more misses oblique shocks. Held by test_a_wedge_becomes_steady.
    least_dilatation: float = 0.1
    # A cell is in a shock if the velocity falls across it by this part of the wave speed. Less
    # damps smooth waves, and more lets shocks ring. Held by test_streams_collide_cleanly.
    shock_strength: float = 0.05
    # So many layers of neighbours are near it. More smears what a shock meets, and with fewer the
    # weights switch on and off beside it for ever. Held by test_a_wedge_becomes_steady.
    layers: int = 2
    # There, 1 - gamma is this power of the contrast: in linear simplices, and in other cells. Less
    # widens a shock, and more lets it ring. Held by test_streams_collide_cleanly.
    power: tuple[int, int] = (2, 6)
    # A simplex has at least this part of a neighbour's 1 - gamma: if it is linear, and if not. More
    # smears fronts, and with less they ring and never rest. Held by test_a_wedge_becomes_steady.
    shared: tuple[float, float] = (1.0, 0.5)
    # A positive indicator's unit is at most so many times what waves could change it by. More hides
    # them beside a contact, and less damps smooth tails. Held by test_weak_shocks_do_not_ring.
    contact_over_waves: float = 4.0
    # In collocated DG, 1 - gamma is at least this times p^2 times the velocity's highest modes over
    # the wave speed. More damps swirls, and less lets aliasing feed them.
    # Held by test_an_unresolved_swirl_gains_no_energy.
    eddy_viscosity: float = 0.08


FRONTS = Fronts()
