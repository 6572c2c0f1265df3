"""The kernel of ``_integrators.reactions``: a stiff ODE in each lane, with steps of its own.

The method is Rodas3 (Sandu et al., Atmos. Environ. 31, 1997): L-stable, of order 3, and with no
iteration. It keeps every linear invariant of the reactions. Time runs from 0 to 1, and values have
the shape (components, LANES).
"""

from typing import NamedTuple

import numpy as np

from cgweno_dolfinx._simd.jit import kernel, step
from cgweno_dolfinx._simd.lanes import (
    LANES,
    any_lane,
    fabs,
    load,
    maximum,
    minimum,
    splat,
    sqrt,
    store,
    where,
)
from cgweno_dolfinx._simd.tape import Tape, fill, run

SLOTS = 7  # the length of ``work``, before the rows of a matrix
_VALUES, _NEW, _DRIFT, _STAGES = range(4)
_TOLERANCE = 1e-5  # of a value, for the embedded method of order 2
_FAINT = 1e-3  # of a component's size: below this, the tolerance is absolute
_ROUND_OFF, _TINY = 1e-15, 1e-100
_MOST_STEPS, _SHORTEST = 50_000, 1e-15


class Nodes(NamedTuple):
    """Each array is (batches, points * entries, LANES).

    Attributes:
        dofs, tables: The nodes, and the tape's tables there.
        shares: The part that each has in its dof's result, for each component.
    """

    dofs: np.ndarray
    tables: np.ndarray
    shares: np.ndarray


class Signals(NamedTuple):
    """The tape's registers that change in time, with their first values and their changes."""

    registers: np.ndarray
    starts: np.ndarray
    changes: np.ndarray


@kernel
def react(
    nodes: Nodes,
    tape: Tape,
    signals: Signals,
    length: float,
    scales: np.ndarray,
    u: np.ndarray,
    result: np.ndarray,
    work: np.ndarray,
) -> bool:
    """Add the nodes' shares of their values after ``length`` to ``result``, unless one fails.

    The tape gives du/dt, and then its derivatives by rows.
    """
    width, points, values = len(scales), nodes.dofs.shape[1], work[_VALUES]
    count = nodes.tables.shape[1] // points
    for batch in range(len(nodes.dofs)):
        for point in range(points):
            dofs = nodes.dofs[batch, point]
            for k in range(width):
                for lane in range(LANES):
                    values[k, lane] = u[dofs[lane], k]
            if count:
                fill(tape, width, nodes.tables[batch], point * count, count)
            if not _integrate(tape, signals, length, scales, work):
                return False
            for k in range(width):
                for lane in range(LANES):
                    share = nodes.shares[batch, point * width + k, lane]
                    result[dofs[lane], k] += share * values[k, lane]
    return True


@step
def _integrate(
    tape: Tape, signals: Signals, length: float, scales: np.ndarray, work: np.ndarray
) -> bool:
    values, new = work[_VALUES], work[_NEW]
    left, wanted = splat(1.0), splat(1.0)
    for _ in range(_MOST_STEPS):
        is_active = left > 0.0
        h = where(is_active, minimum(wanted, left), _SHORTEST)
        error = _attempt(tape, signals, 1.0 - left, h, length, scales, work)
        error = maximum(_keep_signs(tape, signals, 1.0 - left + h, scales, work), error)
        is_taken = is_active * (error <= 1.0)
        for k in range(len(scales)):
            store(values, k, where(is_taken, load(new, k), load(values, k)))
        left = where(is_taken, left - h, left)
        if not any_lane(left):
            return True
        wanted = h * minimum(maximum(0.9 / sqrt(sqrt(error + _TINY)), 0.1), 6.0)
        if any_lane((left > 0.0) * (wanted < _SHORTEST)):
            return False
    return False


@step
def _attempt(
    tape: Tape,
    signals: Signals,
    time: np.ndarray,
    h: np.ndarray,
    length: float,
    scales: np.ndarray,
    work: np.ndarray,
) -> np.ndarray:
    """Set the new values, and return their error over what is allowed; for a NaN, a large one."""
    values, new, drift, matrix = work[_VALUES], work[_NEW], work[_DRIFT], work[SLOTS:]
    k1, k2, k3, k4 = work[_STAGES], work[_STAGES + 1], work[_STAGES + 2], work[_STAGES + 3]
    width, dt, is_moving = len(scales), h * length, splat(0.0)
    has_signals = len(signals.registers) > 0
    if has_signals:
        _evaluate(tape, signals, time + 1e-7, values)
    for k in range(width):
        store(drift, k, _rate(tape, k))
    _evaluate(tape, signals, time, values)
    for k in range(width):
        change = dt * _rate(tape, k)
        bend = 1e7 * h * (dt * load(drift, k) - change) if has_signals else splat(0.0)
        is_moving = maximum(is_moving, fabs(change) + fabs(bend) > 0.0)
        store(k1, k, change + 0.5 * bend)
        store(k2, k, change + 1.5 * bend)
    is_growing = _factor(tape, dt, matrix)

    _solve(matrix, k1)
    for k in range(width):
        store(k2, k, load(k2, k) + 4.0 * load(k1, k))
    _solve(matrix, k2)
    for k in range(width):
        store(new, k, load(values, k) + 2.0 * load(k1, k))
    _evaluate(tape, signals, time + h, new)
    for k in range(width):
        store(k3, k, dt * _rate(tape, k) + load(k1, k) - load(k2, k))
    _solve(matrix, k3)
    for k in range(width):
        store(new, k, load(new, k) + load(k3, k))
    _evaluate(tape, signals, time + h, new)
    for k in range(width):
        store(k4, k, dt * _rate(tape, k) + load(k1, k) - load(k2, k) - 8 / 3 * load(k3, k))
    _solve(matrix, k4)

    # An L-stable step would pass over the growth of a seed, and leave it unborn.
    error = 50.0 * is_growing * is_moving
    for k in range(width):
        store(new, k, load(new, k) + load(k4, k))
        size = maximum(fabs(load(values, k)), fabs(load(new, k))) + _FAINT * scales[k]
        own = fabs(load(k4, k)) / (_TOLERANCE * size)
        error = maximum(where(own <= 1e6, own, 1e6), error)
    return error


@step
def _keep_signs(
    tape: Tape, signals: Signals, time: np.ndarray, scales: np.ndarray, work: np.ndarray
) -> np.ndarray:
    """A value may pass zero only if its rate there is negative. Return an error where one has.

    A crossing by round-off is mended instead, and a positive value is kept from underflow.
    """
    values, new, clipped = work[_VALUES], work[_NEW], work[_DRIFT]
    crosses = error = splat(0.0)
    for k in range(len(scales)):
        old, value = load(values, k), load(new, k)
        is_low = (0.0 <= old) * (value < minimum(old, _TINY))  # noqa: SIM300 (lanes have no >=)
        store(clipped, k, where(is_low, 0.0, value))
        crosses = maximum(crosses, is_low)
    if not any_lane(crosses):
        return error
    _evaluate(tape, signals, time, clipped)
    for k in range(len(scales)):
        old, value = load(values, k), load(new, k)
        floor = minimum(old, _TINY)
        is_false = (1.0 - (old < 0.0)) * (value < floor) * (1.0 - (_rate(tape, k) < 0.0))
        store(new, k, where(is_false, floor, value))
        error = maximum(error, 10.0 * is_false * (value < -_ROUND_OFF * scales[k]))
    return error


@step
def _evaluate(tape: Tape, signals: Signals, time: np.ndarray, values: np.ndarray) -> None:
    for i in range(len(signals.registers)):
        store(tape.registers, signals.registers[i], signals.starts[i] + time * signals.changes[i])
    for k in range(len(values)):
        store(tape.registers, k, load(values, k))
    run(tape)


@step
def _rate(tape: Tape, k: int) -> np.ndarray:
    return load(tape.registers, tape.outputs[k])


@step
def _factor(tape: Tape, dt: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Set ``matrix`` to the LU factors of 2 - dt J, with its pivots inverted.

    Returns 1 where a pivot is small, which shows that something grows fast.
    """
    width, is_growing = len(matrix), splat(0.0)
    for i in range(width):
        for j in range(width):
            slope = _rate(tape, width + i * width + j)
            store(matrix[i], j, 2.0 * (i == j) - dt * where(fabs(slope) < 1e200, slope, 0.0))
    for i in range(width):
        pivot = load(matrix[i], i)
        is_growing = maximum(is_growing, pivot < 1.0)
        store(matrix[i], i, where(pivot < 1.0, 1.0, 1.0 / pivot))
        for row in range(i + 1, width):
            factor = load(matrix[row], i) * load(matrix[i], i)
            store(matrix[row], i, factor)
            for j in range(i + 1, width if any_lane(factor) else 0):
                store(matrix[row], j, load(matrix[row], j) - factor * load(matrix[i], j))
    return is_growing


@step
def _solve(matrix: np.ndarray, vector: np.ndarray) -> None:
    width = len(matrix)
    for i in range(width):
        for j in range(i):
            store(vector, i, load(vector, i) - load(matrix[i], j) * load(vector, j))
    for i in range(width - 1, -1, -1):
        total = load(vector, i)
        for j in range(i + 1, width):
            total -= load(matrix[i], j) * load(vector, j)
        store(vector, i, total * load(matrix[i], i))
