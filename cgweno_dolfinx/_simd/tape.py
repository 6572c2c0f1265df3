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

from cgweno_dolfinx._simd.elementary import VECTOR, WIDTH, call, native
from cgweno_dolfinx._simd.jit import step
from cgweno_dolfinx._simd.lanes import LANES, load, store

Instruction = tuple[str, tuple[int, ...]]  # an operation, and the numbers of its operands

BANKS = 5  # the arrays that a tape can reach; the first is its own registers
_GROUPS = LANES // WIDTH  # a group goes through the whole tape, so its values stay in the processor
_INDEX, _ZERO = ir.IntType(64), VECTOR(None)
_SIGNATURE = ir.FunctionType(ir.VoidType(), [VECTOR.element.as_pointer()] * BANKS)
_numbers = itertools.count()


class Place(NamedTuple):
    """A row of one of the banks, and the number of rows from one point to the next."""

    bank: int
    row: int
    stride: int = 0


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
    """Carry out the instructions of a tape that needs its registers alone."""
    run_on(tape, tape.registers, tape.registers, tape.registers, tape.registers)


@step
def run_on(tape: Tape, a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> None:
    """Carry out the instructions, with these contiguous arrays as the other banks."""
    if tape.address:
        _call(tape.address, tape.registers, a, b, c, d)


@intrinsic
def _call(typing: Any, address: Any, registers: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        banks = zip(signature.args[1:], arguments[1:], strict=True)
        data = [context.make_array(kind)(context, builder, bank).data for kind, bank in banks]
        builder.call(builder.inttoptr(arguments[0], _SIGNATURE.as_pointer()), data)
        return context.get_dummy_value()

    return types.none(address, registers, a, b, c, d), generate


@functools.cache
def assemble(
    given: tuple[Place, ...],
    instructions: tuple[Instruction, ...],
    kept: tuple[tuple[int, Place], ...],
    points: int,
) -> int:
    """The address of the code that runs some instructions at each point; zero if it keeps nothing.

    Values are numbered from the ``given`` ones on through the instructions' results. A point's
    values are all read before any is ``kept``, so a place may serve for both.
    """
    if not kept:
        return 0
    module, name = ir.Module(), f"tape{next(_numbers)}"
    function = ir.Function(module, _SIGNATURE, name)
    builder = ir.IRBuilder(function.append_basic_block())
    with cgutils.loop_nest(builder, [_INDEX(points), _INDEX(_GROUPS)], _INDEX) as (point, group):

        @functools.cache
        def start(bank: int, stride: int) -> Any:
            offset = builder.add(builder.mul(point, _INDEX(stride * _GROUPS)), group)
            return builder.gep(builder.bitcast(function.args[bank], VECTOR.as_pointer()), [offset])

        def pointer(place: Place) -> Any:
            return builder.gep(start(place.bank, place.stride), [_INDEX(place.row * _GROUPS)])

        results: dict[int, Any] = {}

        def value(k: int) -> Any:
            if k not in results:
                results[k] = builder.load(pointer(given[k]), align=8)
            return results[k]

        for k, (operation, operands) in enumerate(instructions, len(given)):
            emit = _OPERATIONS.get(operation, functools.partial(call, operation))
            results[k] = emit(builder, *map(value, operands))
        for result, place in [(value(k), place) for k, place in kept]:
            builder.store(result, pointer(place), align=8)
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


def _comparison(symbol: str) -> Callable:
    return lambda builder, a, b: builder.uitofp(builder.fcmp_ordered(symbol, a, b), VECTOR)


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
    "sqrt": functools.partial(native, "sqrt"),
    "abs": functools.partial(native, "fabs"),
    "floor": functools.partial(native, "floor"),
}
