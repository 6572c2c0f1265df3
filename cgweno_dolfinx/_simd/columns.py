"""Gathers and scatters of all the columns of a vector.

A row's entries lie side by side, so four of them are moved at once and transposed in registers.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from cgweno_dolfinx._simd.jit import step
from cgweno_dolfinx._simd.lanes import LANES
from cgweno_dolfinx._simd.linear import gather, scatter_add

_GROUP = 8  # lanes that are transposed together
_FOUR, _EIGHT = (ir.VectorType(ir.DoubleType(), count) for count in (4, _GROUP))


@step
def gather_columns(vector: np.ndarray, indices: np.ndarray, target: np.ndarray) -> None:
    """target[column, row, lane] = vector[indices[row, lane], column]."""
    fours = vector.shape[1] // 4 * 4
    for row in range(len(indices) if fours else 0):
        for column in range(0, fours, 4):
            _gather_four(vector, column, indices[row], target[column, row], target.strides[0] // 8)
    for column in range(fours, vector.shape[1]):
        gather(vector, column, indices, target[column])


@step
def scatter_add_columns(source: np.ndarray, indices: np.ndarray, vector: np.ndarray) -> None:
    """vector[indices[row, lane], column] += source[column, row, lane]."""
    fours = vector.shape[1] // 4 * 4
    for row in range(len(indices) if fours else 0):
        for column in range(0, fours, 4):
            _add_four(vector, column, indices[row], source[column, row], source.strides[0] // 8)
    for column in range(fours, vector.shape[1]):
        scatter_add(source[column], indices, vector, column)


@step
def scatter_add_cells(
    loads: np.ndarray, dofs: np.ndarray, count: int, batch: int, vector: np.ndarray
) -> None:
    """Add one batch of the array of a ``CellVector`` of ``count`` cells to their nodes."""
    for lane in range(count - batch * LANES, LANES):  # those that pad the last batch
        for k in range(len(loads)):
            for i in range(dofs.shape[1]):
                loads[k, batch, i, lane] = 0.0
    scatter_add_columns(loads[:, batch], dofs[batch], vector)


@step
def scatter_columns(source: np.ndarray, indices: np.ndarray, vector: np.ndarray) -> None:
    """vector[indices[row, lane], column] = source[column, row, lane]."""
    for column in range(np.uint32(vector.shape[1])):
        for row in range(np.uint32(len(indices))):
            for lane in range(LANES):
                vector[indices[row, lane], column] = source[column, row, lane]


def _pointers(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """For each group of lanes: to their four entries of the vector, and to their four columns."""
    vector, indices, lanes = (
        context.make_array(signature.args[k])(context, builder, arguments[k]) for k in (0, 2, 3)
    )
    column, stride = (
        context.cast(builder, arguments[k], signature.args[k], types.intp) for k in (1, 4)
    )
    width, number = builder.extract_value(vector.shape, 1), column.type
    start = builder.gep(vector.data, [column])
    for first in range(0, LANES, _GROUP):
        entries, columns = [], []
        for lane in range(first, first + _GROUP):
            row = builder.zext(builder.load(builder.gep(indices.data, [number(lane)])), number)
            entries.append(builder.gep(start, [builder.mul(row, width)]))
        for k in range(4):
            place = builder.add(builder.mul(stride, number(k)), number(first))
            columns.append(builder.gep(lanes.data, [place]))
        yield (
            [builder.bitcast(pointer, _FOUR.as_pointer()) for pointer in entries],
            [builder.bitcast(pointer, _EIGHT.as_pointer()) for pointer in columns],
        )


def _shuffle(builder: Any, first: Any, second: Any, picks: Any) -> Any:
    picks = list(picks)
    return builder.shuffle_vector(first, second, ir.VectorType(ir.IntType(32), len(picks))(picks))


def _transpose(builder: Any, rows: list[Any]) -> list[Any]:
    """Each half of four vectors is a 4 x 4 matrix."""
    evens, odds = (0, 8, 2, 10, 4, 12, 6, 14), (1, 9, 3, 11, 5, 13, 7, 15)
    lows, highs = (0, 1, 8, 9, 4, 5, 12, 13), (2, 3, 10, 11, 6, 7, 14, 15)
    pairs = [
        [_shuffle(builder, rows[k], rows[k + 1], picks) for k in (0, 2)] for picks in (evens, odds)
    ]
    return [_shuffle(builder, a, b, picks) for picks in (lows, highs) for a, b in pairs]


@intrinsic
def _gather_four(typing: Any, vector: Any, column: Any, indices: Any, row: Any, stride: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        for entries, columns in _pointers(context, builder, signature, arguments):
            values = [builder.load(pointer, align=8) for pointer in entries]
            rows = [_shuffle(builder, values[k], values[k + 4], range(_GROUP)) for k in range(4)]
            for value, pointer in zip(_transpose(builder, rows), columns, strict=True):
                builder.store(value, pointer, align=8)
        return context.get_dummy_value()

    signature = types.none(vector, column, indices, row, stride)
    return (signature, generate) if vector.layout == indices.layout == "C" else None


@intrinsic
def _add_four(typing: Any, vector: Any, column: Any, indices: Any, row: Any, stride: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        for entries, columns in _pointers(context, builder, signature, arguments):
            rows = _transpose(builder, [builder.load(pointer, align=8) for pointer in columns])
            for lane, pointer in enumerate(entries):
                half, both = lane // 4 * 4, rows[lane % 4]
                value = _shuffle(builder, both, both, range(half, half + 4))
                builder.store(builder.fadd(builder.load(pointer, align=8), value), pointer, align=8)
        return context.get_dummy_value()

    signature = types.none(vector, column, indices, row, stride)
    return (signature, generate) if vector.layout == indices.layout == "C" else None
