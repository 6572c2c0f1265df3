"""Straight-line pointwise arithmetic, a batch at a time.

LLVM turns a tape into machine code in milliseconds, and the kernels call that through its address.
So they are compiled once for all laws.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic

from cgweno_dolfinx._simd.jit import step
from cgweno_dolfinx._simd.lanes import LANES, load, store

Instruction = tuple[str, tuple[int, ...]]  # an operation, and the numbers of its operands

_WIDTH = 8  # lanes that go through the whole tape together, so that their values stay in registers
_DOUBLE, _INDEX = ir.DoubleType(), ir.IntType(64)
_VECTOR = ir.VectorType(_DOUBLE, _WIDTH)
_SIGNATURE = ir.FunctionType(ir.VoidType(), [_DOUBLE.as_pointer()])
_ZERO = _VECTOR(None)
_numbers = itertools.count()


class Tape(NamedTuple):
    """A program, with the rows that it works on.

    Attributes:
        address: That of its machine code.
        registers: (count, LANES). The inputs come first, then the tabulated values.
        outputs: The registers that hold the results.
    """

    address: int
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
    if tape.address:
        _call(tape.address, tape.registers)


@intrinsic
def _call(typing: Any, address: Any, registers: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[1])(context, builder, arguments[1]).data
        builder.call(builder.inttoptr(arguments[0], _SIGNATURE.as_pointer()), [data])
        return context.get_dummy_value()

    return types.none(address, registers), generate


@functools.cache
def assemble(given: int, instructions: tuple[Instruction, ...], kept: tuple[int, ...]) -> int:
    """The address of the code for some instructions; zero if there are none.

    Values are numbered from the ``given`` registers on through the instructions' results. Those
    that are ``kept`` go to the registers that follow the given ones.
    """
    if not instructions:
        return 0
    module, name = ir.Module(), f"tape{next(_numbers)}"
    function = ir.Function(module, _SIGNATURE, name)
    builder = ir.IRBuilder(function.append_basic_block())
    with cgutils.for_range(builder, _INDEX(LANES // _WIDTH)) as loop:
        start = builder.gep(builder.bitcast(function.args[0], _VECTOR.as_pointer()), [loop.index])

        def row(register: int) -> Any:
            return builder.gep(start, [_INDEX(register * (LANES // _WIDTH))])

        results: list[Any] = []
        for operation, operands in instructions:
            values = [
                builder.load(row(k), align=8) if k < given else results[k - given] for k in operands
            ]
            emit = _OPERATIONS.get(operation, functools.partial(_by_lane, operation))
            results.append(emit(builder, *values))
        for register, k in enumerate(kept, given):
            builder.store(results[k - given], row(register), align=8)
    builder.ret_void()
    engine = _engine()
    engine.add_module(binding.parse_assembly(str(module)))
    engine.finalize_object()
    return engine.get_function_address(name)


@functools.cache
def _engine() -> Any:
    """It holds the code for as long as the process lives."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    machine = binding.Target.from_triple(binding.get_process_triple()).create_target_machine(
        cpu=binding.get_host_cpu_name(), features=get_host_cpu_features(), opt=1, jit=True
    )
    return binding.create_mcjit_compiler(binding.parse_assembly(""), machine)


def _by_lane(operation: str, builder: Any, *values: Any) -> Any:
    """Call the C library's function for each lane, in a function that all such calls share."""
    kind, module = ir.FunctionType(_VECTOR, [_VECTOR] * len(values)), builder.module
    function = cgutils.get_or_insert_function(module, kind, f"each_{operation}")
    if function.is_declaration:
        function.linkage, inner = "internal", ir.IRBuilder(function.append_basic_block())
        kind, result = ir.FunctionType(_DOUBLE, [_DOUBLE] * len(values)), _ZERO
        scalar = ir.Function(module, kind, "log" if operation == "ln" else operation)
        for lane in map(_INDEX, range(_WIDTH)):
            value = inner.call(scalar, [inner.extract_element(a, lane) for a in function.args])
            result = inner.insert_element(result, value, lane)
        inner.ret(result)
    return builder.call(function, values)


def _native(name: str) -> Callable:
    def emit(builder: Any, value: Any) -> Any:
        kind, full = ir.FunctionType(_VECTOR, [_VECTOR]), f"llvm.{name}.v{_WIDTH}f64"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, full), [value])

    return emit


def _comparison(symbol: str) -> Callable:
    return lambda builder, a, b: builder.uitofp(builder.fcmp_ordered(symbol, a, b), _VECTOR)


def _choice(symbol: str) -> Callable:
    """As C's fmin and fmax, it passes over a NaN."""

    def emit(builder: Any, a: Any, b: Any) -> Any:
        choice = builder.select(builder.fcmp_ordered(symbol, a, b), a, b)
        return builder.select(builder.fcmp_ordered("==", b, b), choice, a)

    return emit


def _times(builder: Any, a: Any, b: Any) -> Any:
    product = builder.select(builder.fcmp_ordered("==", b, _ZERO), b, builder.fmul(a, b))
    return builder.select(builder.fcmp_ordered("==", a, _ZERO), a, product)


_OPERATIONS: dict[str, Callable] = {
    **{name: getattr(ir.IRBuilder, f"f{name}") for name in ("add", "sub", "mul", "div")},
    "square": lambda builder, a: builder.fmul(a, a),
    "times": _times,
    "min": _choice("<"),
    "max": _choice(">"),
    "lt": _comparison("<"),
    "le": _comparison("<="),
    "select": lambda builder, c, a, b: builder.select(builder.fcmp_ordered("!=", c, _ZERO), a, b),
    "sqrt": _native("sqrt"),
    "abs": _native("fabs"),
    "floor": _native("floor"),
}
