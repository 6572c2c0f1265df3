"""Lets a run end after a whole step when it is interrupted."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def deferred_signals() -> Iterator[list[int]]:
    """Note Ctrl-C and SIGTERM in a list instead of acting on them.

    A signal that the program handles in its own way, or ignores, is left alone.
    """
    received: list[int] = []
    usual: dict[int, Any] = {
        signal.SIGINT: signal.default_int_handler,
        signal.SIGTERM: signal.SIG_DFL,
    }
    in_main_thread = threading.current_thread() is threading.main_thread()
    taken = [
        number for number in usual if in_main_thread and signal.getsignal(number) == usual[number]
    ]

    def note(number: int, frame: Any) -> None:
        received.append(number)

    for number in taken:
        signal.signal(number, note)
    try:
        yield received
    finally:
        for number in taken:
            signal.signal(number, usual[number])
