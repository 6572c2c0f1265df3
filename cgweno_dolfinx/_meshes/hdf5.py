"""Reads an array from an HDF5 file, through the C library that DOLFINx has loaded.

DOLFINx has no Python interface to it, and h5py would bring a second copy.
"""

import ctypes
import itertools
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from cgweno_dolfinx._runtime import compat

_Id = ctypes.c_int64  # hid_t
_DEFAULT = _Id(0)  # H5P_DEFAULT and H5S_ALL
_DEFLATE, _SHUFFLE = 1, 2  # the filters of h5py's compression="gzip" and shuffle=True
_INTEGER, _BIG_ENDIAN, _UNSIGNED = 0, 1, 0


def read_dataset(path: Path, name: str) -> np.ndarray:
    """A dataset of numbers, as 64-bit integers or doubles."""
    with _quiet(compat.linked_libraries()) as hdf5, ExitStack() as opened:

        def handle(function: str, close: str, *arguments: Any) -> _Id:
            getattr(hdf5, function).restype = _Id
            if (result := _Id(getattr(hdf5, function)(*arguments))).value < 0:
                raise ValueError(
                    f"{path} cannot be opened: it is cut short, is no HDF5 file, or is still open "
                    "for writing"
                    if function == "H5Fopen"
                    else f"{path} has no data named {name}; it may be from another mesh"
                )
            opened.callback(getattr(hdf5, close), result)
            return result

        file = handle("H5Fopen", "H5Fclose", bytes(path), 0, _DEFAULT)
        data = handle("H5Dopen2", "H5Dclose", file, name.encode(), _DEFAULT)
        space = handle("H5Dget_space", "H5Sclose", data)
        kind = handle("H5Dget_type", "H5Tclose", data)
        layout = handle("H5Dget_create_plist", "H5Pclose", data)
        shape = (ctypes.c_uint64 * hdf5.H5Sget_simple_extent_ndims(space))()
        hdf5.H5Sget_simple_extent_dims(space, shape, None)
        is_whole = hdf5.H5Tget_class(kind) == _INTEGER
        values = np.zeros(list(shape), np.int64 if is_whole else np.float64)
        filters = [
            hdf5.H5Pget_filter2(layout, k, None, None, None, ctypes.c_size_t(0), None, None)
            for k in range(hdf5.H5Pget_nfilters(layout))
        ]
        if all(hdf5.H5Zfilter_avail(number) > 0 for number in filters):
            native = _Id.in_dll(hdf5, f"H5T_NATIVE_{'INT64' if is_whole else 'DOUBLE'}_g")
            if hdf5.H5Dread(data, native, _DEFAULT, _DEFAULT, _DEFAULT, values.ctypes) < 0:
                raise ValueError(f"{name} in {path} is damaged, or holds no numbers")
        elif set(filters) <= {_DEFLATE, _SHUFFLE}:  # some builds of the library lack zlib
            letter = ("u" if hdf5.H5Tget_sign(kind) == _UNSIGNED else "i") if is_whole else "f"
            order = ">" if hdf5.H5Tget_order(kind) == _BIG_ENDIAN else "<"
            stored = np.dtype(f"{order}{letter}{hdf5.H5Tget_size(kind)}")
            try:
                _inflate(hdf5, path, data, layout, filters, stored, values)
            except (zlib.error, ValueError):
                raise ValueError(f"the compressed data {name} in {path} are damaged") from None
        else:
            raise ValueError(
                f"{path} is compressed in a way that DOLFINx's HDF5 cannot undo (filters "
                f"{filters}); save it with compression='gzip' or None"
            )
    return values


def _inflate(
    hdf5: Any,
    path: Path,
    data: _Id,
    layout: _Id,
    filters: list[int],
    stored: np.dtype,
    values: np.ndarray,
) -> None:
    """Fill ``values`` from the dataset's chunks, with each filter undone."""
    indices = ctypes.c_uint64 * values.ndim
    chunk, skipped = indices(), ctypes.c_uint()
    address, size = ctypes.c_uint64(), ctypes.c_uint64()
    hdf5.H5Pget_chunk(layout, values.ndim, chunk)
    with path.open("rb") as file:
        for corner in itertools.product(*map(range, [0] * values.ndim, values.shape, chunk)):
            answers = map(ctypes.byref, (skipped, address, size))
            if hdf5.H5Dget_chunk_info_by_coord(data, indices(*corner), *answers) < 0:
                raise ValueError
            if not size.value:  # never written
                continue
            file.seek(address.value)
            content = file.read(size.value)
            for k in reversed(range(len(filters))):
                if skipped.value >> k & 1:
                    continue
                if filters[k] == _DEFLATE:
                    content = zlib.decompress(content)
                else:
                    content = np.frombuffer(content, "u1").reshape(stored.itemsize, -1).T.tobytes()
            target = values[tuple(map(slice, corner, np.add(corner, list(chunk))))]
            block = np.frombuffer(content, stored).reshape(list(chunk))
            target[...] = block[tuple(map(slice, target.shape))]


@contextmanager
def _quiet(hdf5: Any) -> Iterator[Any]:
    """Keep the library from printing its stack of errors."""
    report, argument = ctypes.c_void_p(), ctypes.c_void_p()
    hdf5.H5open()
    hdf5.H5Eget_auto2(_DEFAULT, ctypes.byref(report), ctypes.byref(argument))
    hdf5.H5Eset_auto2(_DEFAULT, None, None)
    try:
        yield hdf5
    finally:
        hdf5.H5Eset_auto2(_DEFAULT, report, argument)
