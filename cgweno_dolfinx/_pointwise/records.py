"""Measured records, as functions of time that UFL and the graphs can both hold."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_type


class Record:
    """A function that is linear between its points, and constant beyond its ends.

    Attributes:
        times, values: The points.
        slope: Its derivative.
    """

    def __init__(self, times: np.ndarray, values: np.ndarray) -> None:
        self.times, self.values = times, values
        self.slope = Slope(times, values)

    def __call__(self, t: Any) -> Any:
        return np.interp(t, self.times, self.values)

    def least(self, start: float, end: float) -> float:
        """The least value between two times."""
        return self._between(start, end).min()

    def most(self, start: float, end: float) -> float:
        """The greatest value between two times."""
        return self._between(start, end).max()

    def points_between(self, start: float, end: float) -> slice:
        """Those of the points whose times lie in a closed interval."""
        return slice(np.searchsorted(self.times, start), np.searchsorted(self.times, end, "right"))

    def _between(self, start: float, end: float) -> np.ndarray:
        return np.append(self.values[self.points_between(start, end)], self([start, end]))


class Slope:
    """The derivative of a record, with the methods of ``Record``."""

    def __init__(self, times: np.ndarray, values: np.ndarray) -> None:
        widths = np.diff(times)
        self._times = times
        self._slopes = np.pad(np.diff(values) / np.where(widths > 0, widths, np.inf), 1)

    def __call__(self, t: Any) -> Any:
        return self._slopes[np.searchsorted(self._times, t, "right")]

    def least(self, start: float, end: float) -> float:
        return self._between(start, end).min()

    def most(self, start: float, end: float) -> float:
        return self._between(start, end).max()

    def _between(self, start: float, end: float) -> np.ndarray:
        first, last = np.searchsorted(self._times, [start, end], "right")
        return self._slopes[first : last + 1]


class Reading(fem.Constant):
    """A record's value, its slope and the time at which they were read; the solver sets them.

    Attributes:
        argument: That time, in UFL.
    """

    def __init__(self, record: Record, argument: Any, domain: Any) -> None:
        super().__init__(domain, np.full(3, np.nan))
        self.record, self.argument = record, argument


def time_series(t: Any, times: Any, values: Any) -> Any:
    """A measured record as UFL, for use in a law wherever an expression of ``t`` could stand.

    It is linear between its points, and constant before the first and after the last. The automatic
    step lands on its peaks and kinks, and passes over what is smooth or mere noise.

    Args:
        t: The time that the law's function was given, or an expression of it such as ``t - 60``.
            With numbers in its place, the result is numbers.
        times: The times of the points, in order. One that is given twice makes a jump.
        values: A number for each time; or a row of numbers, which gives a vector.
    """
    times, values = _numbers("times", times), _numbers("values", values)
    if times.ndim != 1 or len(times) == 0 or values.shape[:1] != times.shape or values.ndim > 2:
        raise ValueError(
            f"times has shape {times.shape}, and values {values.shape}; give at least one time, "
            "and a number or a row of numbers for each"
        )
    if len(falls := np.flatnonzero(np.diff(times) < 0)):
        k = falls[0]
        raise ValueError(
            f"times must increase, but entry {k + 1} is {times[k + 1]:.17g} after "
            f"{times[k]:.17g}; sort the record"
        )
    records = [Record(times, column.copy()) for column in values.reshape(len(times), -1).T]
    if not isinstance(t, ufl.core.expr.Expr):
        columns = np.array([record(t) for record in records])
        return columns if values.ndim == 2 else columns[0]
    constants = extract_type(t, ufl.Constant)
    varying = extract_type(t, ufl.Coefficient) | extract_type(t, ufl.classes.GeometricQuantity)
    if t.ufl_shape or varying or not constants:
        raise ValueError(
            f"the time of a time_series is {t}; it may depend on t and Constants, not on x or u"
        )
    readings = [Reading(record, t, next(iter(constants)).ufl_domain()) for record in records]
    # The second term is always zero, and gives UFL the derivative.
    parts = [reading[0] + reading[1] * (t - reading[2]) for reading in readings]
    return ufl.as_vector(parts) if values.ndim == 2 else parts[0]


def _numbers(name: str, given: Any) -> np.ndarray:
    if np.asarray(given).dtype.kind not in "iufb":
        raise TypeError(
            f"{name} holds {np.asarray(given).dtype} entries; use real numbers, and give dates in "
            "the law's unit of time"
        )
    array = np.array(np.ma.filled(np.ma.asarray(given, dtype=float), np.nan))
    if len(gaps := np.argwhere(~np.isfinite(np.atleast_1d(array)))):
        raise ValueError(
            f"entry {gaps[0, 0]} of {name} is missing, NaN or infinite; leave out or fill such gaps"
        )
    return array
