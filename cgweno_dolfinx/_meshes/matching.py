"""Finds equal points among those that the ranks hold."""

from mpi4py import MPI

import numpy as np

from cgweno_dolfinx._runtime.parallel import maxima, send_rows

_DIRECTION = np.array([0.7548776662466927, 0.5698402909980532, 0.3247179572447461])  # along no grid


def match(
    comm: MPI.Comm, points: np.ndarray, wanted: np.ndarray, tolerances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each wanted point: how many of ``points`` lie within its tolerance, and one's number.

    The points, (count, dim), are numbered through the ranks in order. They are sorted along one
    direction, of which each rank takes a stretch.
    """
    direction = _DIRECTION[: points.shape[1]]
    keys, places = points @ direction, wanted @ direction
    numbers = np.arange(len(points)) + sum(comm.allgather(len(points))[: comm.rank])
    samples = np.sort(np.concatenate(comm.allgather(np.sort(keys)[:: len(keys) // 64 + 1])))
    cuts = samples[len(samples) * np.arange(1, comm.size) // comm.size] if len(samples) else samples
    reach = 2 * maxima(comm, tolerances.max(initial=0))[0]
    first, last = (np.searchsorted(cuts, keys + side * reach) for side in (-1, 1))
    copies = np.repeat(np.arange(len(keys)), last - first + 1)
    ranks = first[copies] + np.arange(len(copies)) - np.searchsorted(copies, copies)
    held = send_rows(comm, ranks, keys[copies], points[copies], numbers[copies])
    keys, points, numbers = (array[np.argsort(held[0])] for array in held)

    holders = np.searchsorted(cuts, places)
    places, asked, tolerances, askers = send_rows(
        comm, holders, places, wanted, tolerances, np.full_like(holders, comm.rank)
    )
    first, last = (np.searchsorted(keys, places + side * 2 * tolerances) for side in (-1, 1))
    found = np.zeros((len(asked), 2), dtype=np.int64)
    for gap in range((last - first).max(initial=0)):
        some = np.flatnonzero(first + gap < last)
        some = some[abs(points[first[some] + gap] - asked[some]).max(axis=1) <= tolerances[some]]
        found[some, 0] += 1
        found[some, 1] = numbers[first[some] + gap]
    answers = np.empty((len(wanted), 2), dtype=np.int64)
    (answers[np.argsort(holders, kind="stable")],) = send_rows(comm, askers, found)
    return answers[:, 0], answers[:, 1]
