"""The checkpoint's file format, which docs/how-to/long-runs.md specifies.

Each rank reads and writes one run of rows, so no rank ever holds the whole field.
"""

import json
import os
import zlib
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from cgweno_dolfinx._output.files import naming, partial_name
from cgweno_dolfinx._runtime.parallel import collective, send_rows, share

_MAGIC = b"cgweno checkpoint\n"
_FORMAT = 2  # which has several components; a scalar is still written in format 1


def write(comm: MPI.Comm, path: Path, header: dict, indices: np.ndarray, rows: np.ndarray) -> None:
    """Write ``rows[i]`` as row ``indices[i]`` of a new file, which then replaces ``path``."""
    count = sum(comm.allgather(len(rows)))
    mine = share(comm, count)
    indices, rows = send_rows(comm, _holders(comm, count, indices), indices, rows)
    block = rows[np.argsort(indices)].astype("<f8")
    version = _FORMAT if header["components"] > 1 else 1
    header = {"format": version, **header, "cells": count, "width": block.shape[1]}
    line = json.dumps({**header, "checksum": _checksum(comm, block, mine.start)}).encode() + b"\n"
    start = _MAGIC + line + b"%08x\n" % zlib.crc32(line)
    part = partial_name(path)
    try:
        with collective(comm), naming(path):
            if comm.rank == 0:
                part.write_bytes(start)
        with collective(comm), naming(path), part.open("r+b") as file:
            file.seek(len(start) + mine.start * block.shape[1] * 8)
            file.write(block.tobytes())
            file.flush()
            os.fsync(file.fileno())
        with collective(comm), naming(path):
            if comm.rank == 0:
                os.replace(part, path)
    finally:
        if comm.rank == 0:
            part.unlink(missing_ok=True)


def read(comm: MPI.Comm, path: Path) -> tuple[dict[str, Any], np.ndarray]:
    """The header, and this rank's run of rows, checked."""
    with collective(comm):
        if not path.is_file():
            raise FileNotFoundError(f"the checkpoint {path} does not exist")
        with path.open("rb") as file:
            header = _read_header(file, path)
            mine, width = share(comm, header["cells"]), header["width"]
            size, expected = path.stat().st_size, file.tell() + header["cells"] * width * 8
            if size != expected:
                state = "truncated" if size < expected else "damaged"
                raise ValueError(f"the checkpoint {path} is {state}: {size} bytes, not {expected}")
            file.seek(mine.start * width * 8, os.SEEK_CUR)
            block = np.frombuffer(file.read(len(mine) * width * 8), "<f8").reshape(-1, width)
    if _checksum(comm, block, mine.start) != header["checksum"]:
        raise ValueError(f"the checkpoint {path} is damaged: its values fail their checksum")
    return header, block


def rows_of(comm: MPI.Comm, block: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """The rows with these indices, from whichever ranks have read them."""
    count = sum(comm.allgather(len(block)))
    holders = _holders(comm, count, indices)
    wanted, ranks = send_rows(comm, holders, indices, np.full_like(indices, comm.rank))
    (arrived,) = send_rows(comm, ranks, block[wanted - share(comm, count).start].astype(float))
    rows = np.empty_like(arrived)
    rows[np.argsort(holders, kind="stable")] = arrived
    return rows


def is_numbering(comm: MPI.Comm, indices: np.ndarray, count: int) -> bool:
    """Whether the ranks' indices are those from 0 to ``count``, each once."""
    holders = np.clip(_holders(comm, count, indices), 0, comm.size - 1)
    (arrived,) = send_rows(comm, holders, indices)
    return all(comm.allgather(np.array_equal(np.sort(arrived), share(comm, count))))


def _read_header(file: Any, path: Path) -> dict[str, Any]:
    magic, line, check = file.read(len(_MAGIC)), file.readline(2**16), file.readline(16)
    if not _MAGIC.startswith(magic):
        raise ValueError(f"{path} is not a cgweno checkpoint")
    if check != b"%08x\n" % zlib.crc32(line):
        raise ValueError(f"the checkpoint {path} is truncated or damaged in its header")
    header = json.loads(line)
    if header["format"] > _FORMAT:
        raise ValueError(
            f"the checkpoint {path} has format {header['format']}, and this version reads up to "
            f"{_FORMAT}; upgrade cgweno_dolfinx"
        )
    return header


def _holders(comm: MPI.Comm, count: int, indices: np.ndarray) -> np.ndarray:
    starts = count * np.arange(comm.size) // comm.size
    return np.searchsorted(starts, indices, side="right") - 1


def _checksum(comm: MPI.Comm, block: np.ndarray, first: int) -> int:
    """The sum of each row's CRC-32, started from its index: the same on any number of ranks."""
    own = sum(zlib.crc32(row, (first + k) % 2**32) for k, row in enumerate(block))
    return sum(comm.allgather(own))
