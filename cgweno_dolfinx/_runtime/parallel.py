"""Communication helpers, and errors that reach every rank."""

import pickle
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn, SupportsFloat

from mpi4py import MPI

import numpy as np

Ranges = list[tuple[float, float]]  # the least and the greatest value of each component

_BLOCK = 256
_PATIENCE = 15.0  # seconds that a failed rank waits for the others before it aborts the job
_SIDE_CHANNEL = MPI.Comm.Create_keyval(delete_fn=lambda comm, key, channel: channel.Free())


@contextmanager
def collective(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank an exception that the block raises on any.

    If the other ranks never leave the block, because they wait for the failed one in a collective
    call, the failed rank prints its error and aborts the job.
    """
    if comm.size == 1:
        yield
        return
    # A communicator of its own keeps the vote from matching a call left open inside the block.
    channel = comm.Get_attr(_SIDE_CHANNEL)
    if channel is None:
        channel = comm.Dup()
        comm.Set_attr(_SIDE_CHANNEL, channel)
    assert isinstance(channel, MPI.Comm)
    error = None
    try:
        yield
    except (Exception, SystemExit, KeyboardInterrupt) as caught:
        error = caught
    first = np.array([comm.size if error is None else comm.rank])
    vote = channel.Iallreduce(MPI.IN_PLACE, first, op=MPI.MIN)
    deadline = time.monotonic() + _PATIENCE
    while error is not None and not vote.Test():
        if time.monotonic() > deadline:
            traceback.print_exception(error)
            _abort()
        time.sleep(1e-3)
    vote.Wait()
    if first[0] < comm.size:
        shared = channel.bcast(_portable(error), root=int(first[0]))
        raise shared if error is None else error


def _portable(error: BaseException | None) -> BaseException:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def _abort() -> NoReturn:
    sys.stdout.flush()
    sys.stderr.flush()
    time.sleep(1.0)  # the launcher drops output that it has not forwarded yet
    MPI.COMM_WORLD.Abort(1)


def abort_on_uncaught_exception() -> None:
    """Make a script that dies on one rank end the job, instead of waiting in MPI_Finalize."""
    if MPI.COMM_WORLD.size > 1 and sys.excepthook is sys.__excepthook__:

        def report_and_abort(*details: Any) -> None:
            sys.__excepthook__(*details)
            _abort()

        sys.excepthook = report_and_abort


def maxima(comm: MPI.Comm, *values: SupportsFloat) -> list[float]:
    """The maximum of each value over the ranks, in one reduction. NaN counts as infinite."""
    local = [float(value) if value == value else np.inf for value in values]
    if comm.size == 1:
        return local
    result = np.array(local)
    comm.Allreduce(MPI.IN_PLACE, result, op=MPI.MAX)
    return result.tolist()


def sums(comm: MPI.Comm, *values: SupportsFloat) -> list[float]:
    """The sum of each value over the ranks, in one reduction."""
    result = np.array(values, dtype=float)
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result)
    return result.tolist()


def value_range(comm: MPI.Comm, values: np.ndarray) -> tuple[float, float]:
    """The least and greatest value on any rank; (-inf, inf) if there is a NaN."""
    low, high = maxima(comm, -values.min(initial=np.inf), values.max(initial=-np.inf))
    return -low, high


def column_ranges(comm: MPI.Comm, values: np.ndarray) -> Ranges:
    """As ``value_range``, for each column."""
    width = values.shape[1]
    if width > 1 and len(values) > _BLOCK:  # NumPy is slow along a short axis, or across one
        whole = len(values) // _BLOCK * _BLOCK
        blocks = values[:whole].reshape(-1, _BLOCK * width)
        parts = blocks.min(axis=0), blocks.max(axis=0), values[whole:]
        values = np.vstack([part.reshape(-1, width) for part in parts])
    ends = [end for c in values.T for end in (-c.min(initial=np.inf), c.max(initial=-np.inf))]
    ends = maxima(comm, *ends)
    return [(-low, high) for low, high in zip(ends[::2], ends[1::2], strict=True)]


def send_rows(comm: MPI.Comm, ranks: np.ndarray, *arrays: np.ndarray) -> list[np.ndarray]:
    """Send row i of each array to ``ranks[i]``; return what arrives, ordered by sender."""
    if comm.size == 1:
        return list(arrays)
    order = np.argsort(ranks, kind="stable")
    sent = np.bincount(ranks, minlength=comm.size)
    received = np.empty_like(sent)
    comm.Alltoall(sent, received)
    results = []
    for array in arrays:
        width = int(np.prod(array.shape[1:]))
        result = np.empty((received.sum(), *array.shape[1:]), dtype=array.dtype)
        rows = np.ascontiguousarray(array[order])
        comm.Alltoallv([rows, sent * width], [result, received * width])
        results.append(result)
    return results


def share(comm: MPI.Comm, count: int) -> range:
    """This rank's part of ``range(count)``, split evenly."""
    return range(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)
