"""The tuned numbers of the step control."""

from typing import NamedTuple


class StepControl(NamedTuple):
    """The limits for what the estimates cannot foresee. Each trades steps against missing that."""

    # The growth from one step to the next, if the user's data or the waves may change suddenly.
    growth: float = 1.1
    # The least steps in a run, if a source or a pulse depends on t, or all is at rest for now.
    least_steps: int = 100
    # The same for the first step of a run that is at rest, until a callback changes its data.
    least_steps_at_first: int = 1000
    # A step is taken again if a stage met speeds this much too high for it.
    overrun: float = 1.2
    # Likewise if a diffusivity depends on u, and u left its estimate by this part of its range.
    excursion: float = 0.05
    # An explicit step is taken again at most so often for those two reasons.
    overrun_retries: int = 4
    # In explicit steps: how long sources and given fluxes count as acting freely in a stiff step.
    horizon: float = 3.0
    # A limiter would hide a mild instability, so a given step of up to so many stable ones is taken
    # in parts. A longer one is reported. More would override the user in silence.
    most_parts: int = 3


class ErrorControl(NamedTuple):
    """The length of implicit steps, from their embedded error estimate."""

    # The part that a step takes of the one that would just meet the tolerance. More fails often.
    safety: float = 0.85
    # The most that one estimate changes the step: the factor up, and the halvings down.
    most_change: tuple[float, int] = (8.0, 6)
    # Between these multiples of the step it is kept, since each new length needs a new matrix.
    dead_band: tuple[float, float] = (0.9, 2.0)
    # For the same reason, the stable step is rounded down to one of so many in a factor of 2.
    lengths_an_octave: int = 4
    # A step with D dt / (h / p)^2 up to this is accurate for all that the mesh holds well. Shorter
    # ones would follow the ripples of a sudden start, and limiting those costs the order.
    unchecked_fourier: float = 2.0
    # So many of those must fit before a stop, to damp the sixth of a jump that the first leaves.
    damping_steps: int = 4
    # How the accurate step grows with each explicit one, until it is tried again. More fails more.
    recovery: float = 1.02


class ModeCosts(NamedTuple):
    """When implicit steps pay. A wrong value costs time, and no accuracy."""

    # The solves of an implicit step, in explicit stages with a lumped mass, in 1D, 2D and 3D.
    solves: tuple[float, float, float] = (12.0, 30.0, 80.0)
    # The cost of a stage with a consistent mass matrix, in the same unit.
    consistent_stage: float = 4.0
    # The least that an implicit step is taken to cost, in explicit steps.
    least: float = 1.5
    # A given step that is stable in no mode is implicit if that is stable for so much longer ones.
    least_gain: float = 3.0


STEP_CONTROL, ERROR_CONTROL, MODE_COSTS = StepControl(), ErrorControl(), ModeCosts()
