"""The one way in which the parts of a solver learn that the user's data have changed."""

import weakref
from collections.abc import Callable, Iterable
from typing import Any


class DataChanges:
    """Updates whatever was computed from the user's Functions and Constants (an observer list).

    Subscribers are updated in the order in which they were made, so each finds its inputs up to
    date. They are held weakly. One whose update is collective must live as long as the solver,
    since the ranks need not collect their garbage at the same time.
    """

    def __init__(self) -> None:
        self._subscribers: list[tuple[weakref.WeakMethod, set[int] | None]] = []
        self._changed: set[int] = set()

    def subscribe(self, update: Callable[[], bool | None], to: Iterable[Any] | None = None) -> None:
        """Call a method now, and after each change of the objects ``to``, or else of any data.

        If it returns true, its own object has changed, for those that subscribe to that.
        """
        update()
        self._subscribers.append((weakref.WeakMethod(update), None if to is None else _ids(to)))

    def notify(self, changed: Iterable[Any] = ()) -> None:
        """Update the subscribers. If one raises, the next call still has these changes."""
        self._changed |= _ids(changed)
        self._subscribers = [entry for entry in self._subscribers if entry[0]() is not None]
        for reference, inputs in self._subscribers.copy():
            update = reference()
            is_affected = inputs is None or not inputs.isdisjoint(self._changed)
            if update is not None and is_affected and update():
                self._changed.add(id(update.__self__))
        self._changed.clear()


def _ids(objects: Iterable[Any]) -> set[int]:
    return set(map(id, objects))
