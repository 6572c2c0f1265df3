"""An interpreter for pointwise arithmetic, a batch at a time.

Decoding an instruction once for a whole batch costs little, so a law needs no compilation.
"""

import math
from typing import NamedTuple

import numpy as np

from cgweno_dolfinx._simd import lanes
from cgweno_dolfinx._simd.jit import step
from cgweno_dolfinx._simd.lanes import LANES, load, store

OPERATIONS = (
    *("mul", "square", "add", "sub", "div", "min", "max", "lt", "le", "select", "sqrt", "abs"),
    *(
        "times",
        "floor",
        "sin",
        "cos",
        "pow",
        "exp",
        "ln",
        "tanh",
        "sinh",
        "cosh",
        "asin",
        "acos",
        "atan",
    ),
    *("atan2", "erf"),
)
MUL, SQUARE, ADD, SUB, DIV, MIN, MAX, LT, LE, SELECT, SQRT, ABS, TIMES, FLOOR = range(14)
SIN, COS, POW, EXP, LN, TANH, SINH, COSH, ASIN, ACOS, ATAN, ATAN2, ERF = range(14, 27)


class Tape(NamedTuple):
    """A straight-line program, with the rows that it works on.

    Attributes:
        instructions: (count, 5): the operation, the result's register and three operands'.
            An operation with fewer operands repeats its last one.
        registers: (count, LANES). The inputs come first, then the tabulated values.
        outputs: The registers that hold the results.
    """

    instructions: np.ndarray
    registers: np.ndarray
    outputs: np.ndarray


@step
def fill(tape: Tape, start: int, table: np.ndarray, first: int, count: int) -> None:
    """Copy ``count`` rows of ``table``, from ``first``, to the registers from ``start``."""
    for k in range(count):
        store(tape.registers, start + k, load(table, first + k))


@step
def run(tape: Tape) -> None:
    """Carry out the instructions."""
    code, registers = tape.instructions, tape.registers
    for line in range(np.uint32(len(code))):
        operation, target, left, right = code[line, 0], code[line, 1], code[line, 2], code[line, 3]
        if operation > FLOOR:
            for lane in range(LANES):
                x, y = registers[left, lane], registers[right, lane]
                registers[target, lane] = _transcendental(operation, x, y)
            continue
        a, b = load(registers, left), load(registers, right)
        if operation <= SQUARE:
            result = a * b
        elif operation == ADD:
            result = a + b
        elif operation == SUB:
            result = a - b
        elif operation == DIV:
            result = a / b
        elif operation == MIN:
            result = lanes.where(b <= b, lanes.minimum(a, b), a)  # C's fmin passes over a NaN
        elif operation == MAX:
            result = lanes.where(b <= b, lanes.maximum(a, b), a)
        elif operation == LT:
            result = a < b
        elif operation == LE:
            result = a <= b
        elif operation == SELECT:
            result = lanes.where(a, b, load(registers, code[line, 4]))
        elif operation == SQRT:
            result = lanes.sqrt(a)
        elif operation == ABS:
            result = lanes.fabs(a)
        elif operation == TIMES:
            result = lanes.where(
                lanes.fabs(a) <= 0.0, a, lanes.where(lanes.fabs(b) <= 0.0, b, a * b)
            )
        else:
            result = lanes.floor(a)
        store(registers, target, result)


@step
def _transcendental(operation: int, x: float, y: float) -> float:
    if operation == SIN:
        return math.sin(x)
    if operation == COS:
        return math.cos(x)
    if operation == POW:
        return math.pow(x, y)
    if operation == EXP:
        return math.exp(x)
    if operation == LN:
        return math.log(x)
    if operation == TANH:
        return math.tanh(x)
    if operation == SINH:
        return math.sinh(x)
    if operation == COSH:
        return math.cosh(x)
    if operation == ASIN:
        return math.asin(x)
    if operation == ACOS:
        return math.acos(x)
    if operation == ATAN:
        return math.atan(x)
    if operation == ATAN2:
        return math.atan2(x, y)
    return math.erf(x)
