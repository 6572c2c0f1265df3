"""Sines, exponentials and logarithms of whole vectors, as LLVM code.

The C library takes one number at a time. Here an argument is reduced to a short range, on which a
Taylor series is exact to round-off. A vector with an unusual argument is left to the library.
"""

import decimal
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils

WIDTH = 8
VECTOR, _BITS = ir.VectorType(ir.DoubleType(), WIDTH), ir.VectorType(ir.IntType(64), WIDTH)
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the lowest bits
_LARGEST_ANGLE = 1e6
_NORMAL = 2.0**-1022, 2.0**1023


def _pieces(value: float, rest: float) -> tuple[float, ...]:
    """A constant as a sum whose first terms can be multiplied by a large integer exactly."""
    first = math.floor(value * 2**32) / 2**32
    return first, value - first, rest


_QUARTER_TURN = _pieces(math.pi / 2, math.cos(math.pi / 2))
_LN2 = _pieces(math.log(2), float(decimal.Context(prec=40).ln(2) - decimal.Decimal(math.log(2))))


def native(name: str, builder: Any, *values: Any) -> Any:
    """Call one of LLVM's own functions."""
    kind, full = ir.FunctionType(VECTOR, [VECTOR] * len(values)), f"llvm.{name}.v{WIDTH}f64"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, full), values)


def call(operation: str, builder: Any, *values: Any) -> Any:
    """Any function of the C library. The sine and the cosine of one value share their work."""
    if operation not in ("sin", "cos"):
        return _shared(operation, _BODIES.get(operation), builder, values)
    (angle,) = values
    known = vars(builder).setdefault("turns", {})
    if id(angle) not in known:
        known[id(angle)] = _shared("turn", _turn, builder, values, ir.ArrayType(VECTOR, 2))
    return builder.extract_value(known[id(angle)], int(operation == "cos"))


def _shared(
    name: str, body: Callable | None, builder: Any, values: Sequence[Any], result: Any = VECTOR
) -> Any:
    """Call a function of the module, which is written on first use; by default lane by lane."""
    kind = ir.FunctionType(result, [VECTOR] * len(values))
    function = cgutils.get_or_insert_function(
        builder.module, kind, f"{'all' if body else 'each'}_{name}"
    )
    if function.is_declaration:
        function.linkage, inner = "internal", ir.IRBuilder(function.append_basic_block())
        inner.ret((body or functools.partial(_by_lane, name))(inner, *function.args))
    return builder.call(function, values)


def _by_lane(name: str, builder: Any, *values: Any) -> Any:
    kind, result = ir.FunctionType(VECTOR.element, [VECTOR.element] * len(values)), VECTOR(None)
    scalar = ir.Function(builder.module, kind, "log" if name == "ln" else name)
    for lane in map(ir.IntType(32), range(WIDTH)):
        value = builder.call(scalar, [builder.extract_element(a, lane) for a in values])
        result = builder.insert_element(result, value, lane)
    return result


def _all(value: float) -> Any:
    return (_BITS if isinstance(value, int) else VECTOR)([value] * WIDTH)


def _unless(builder: Any, usual: Any) -> Any:
    """A block for when some lane is not usual."""
    lanes = builder.bitcast(usual, ir.IntType(WIDTH))
    return builder.if_then(builder.icmp_unsigned("!=", lanes, lanes.type(-1)), likely=False)


def _within(builder: Any, x: Any, low: float, high: float) -> Any:
    above, below = (builder.fcmp_ordered(s, x, _all(end)) for s, end in ((">=", low), ("<=", high)))
    return builder.and_(above, below)


def _series(builder: Any, x: Any, coefficients: Sequence[float]) -> Any:
    """A polynomial, lowest power first. Taking terms in pairs shortens the chain of results."""
    terms = [_all(float(c)) for c in coefficients]
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        odd_one = terms[len(terms) // 2 * 2 :]
        terms = [native("fmuladd", builder, x, b, a) for a, b in pairs] + odd_one
        x = builder.fmul(x, x)
    return terms[0]


def _reduce(builder: Any, x: Any, period: Sequence[float]) -> tuple[Any, Any]:
    """The integer k and the small r for which x = k period + r."""
    shifted = native("fmuladd", builder, x, _all(1 / sum(period)), _all(_ROUNDER))
    count = builder.fsub(shifted, _all(_ROUNDER))
    for piece in period:
        x = native("fmuladd", builder, count, _all(-piece), x)
    bits = (builder.bitcast(value, _BITS) for value in (shifted, _all(_ROUNDER)))
    return builder.sub(*bits), x


def _turn(builder: Any, x: Any) -> Any:
    """The sine and the cosine."""
    with _unless(builder, _within(builder, x, -_LARGEST_ANGLE, _LARGEST_ANGLE)):
        each = [_shared(name, None, builder, [x]) for name in ("sin", "cos")]
        builder.ret(cgutils.pack_array(builder, each))
    quarters, r = _reduce(builder, x, _QUARTER_TURN)
    square, pair = builder.fmul(r, r), []
    for first, factor in (3, r), (2, _all(1.0)):
        terms = [(-1) ** (k + 1) / math.factorial(first + 2 * k) for k in range(8)]
        rest = _series(builder, square, terms)
        pair.append(native("fmuladd", builder, builder.fmul(factor, square), rest, factor))
    is_odd = builder.icmp_unsigned("!=", builder.and_(quarters, _all(1)), _all(0))
    results = []
    for k in 0, 1:
        value = builder.bitcast(builder.select(is_odd, pair[1 - k], pair[k]), _BITS)
        sign = builder.shl(builder.and_(builder.add(quarters, _all(k)), _all(2)), _all(62))
        results.append(builder.bitcast(builder.xor(value, sign), VECTOR))
    return cgutils.pack_array(builder, results)


def _exponential(builder: Any, x: Any, limit: float) -> tuple[Any, Any]:
    """k and e^r - 1, for x = k ln 2 + r cut to a size of ``limit``. A NaN stays one."""
    for symbol, end in ("<", -limit), (">", limit):
        x = builder.select(builder.fcmp_ordered(symbol, x, _all(end)), _all(end), x)
    count, r = _reduce(builder, x, _LN2)
    rest = _series(builder, r, [1 / math.factorial(k) for k in range(2, 14)])
    return count, native("fmuladd", builder, builder.fmul(r, r), rest, r)


def _two_to(builder: Any, count: Any) -> Any:
    return builder.bitcast(builder.shl(builder.add(count, _all(1023)), _all(52)), VECTOR)


def _exp(builder: Any, x: Any) -> Any:
    """Two factors make 2^k, so that it may underflow or overflow."""
    count, excess = _exponential(builder, x, 800.0)
    half = builder.ashr(count, _all(1))
    first, second = _two_to(builder, half), _two_to(builder, builder.sub(count, half))
    return builder.fmul(native("fmuladd", builder, excess, first, first), second)


def _tanh(builder: Any, x: Any) -> Any:
    count, excess = _exponential(builder, builder.fadd(x, x), 80.0)
    scale = _two_to(builder, count)
    excess = native("fmuladd", builder, excess, scale, builder.fsub(scale, _all(1.0)))
    return builder.fdiv(excess, builder.fadd(excess, _all(2.0)))


def _logarithm(builder: Any, x: Any) -> Any:
    """That of a normal number 2^k m, by ln m = 2 artanh((m - 1) / (m + 1))."""
    bits, least = builder.bitcast(x, _BITS), builder.bitcast(_all(0.5**0.5), _BITS)
    count = builder.ashr(builder.sub(bits, least), _all(52))
    m = builder.bitcast(builder.sub(bits, builder.shl(count, _all(52))), VECTOR)
    s = builder.fdiv(builder.fsub(m, _all(1.0)), builder.fadd(m, _all(1.0)))
    square = builder.fmul(s, s)
    rest = _series(builder, square, [2 / (2 * k + 3) for k in range(10)])
    result = native("fmuladd", builder, builder.fmul(s, square), rest, builder.fadd(s, s))
    for piece in reversed(_LN2):
        result = native("fmuladd", builder, builder.sitofp(count, VECTOR), _all(piece), result)
    return result


def _ln(builder: Any, x: Any) -> Any:
    with _unless(builder, _within(builder, x, *_NORMAL)):
        builder.ret(_shared("ln", None, builder, [x]))
    return _logarithm(builder, x)


def _pow(builder: Any, x: Any, y: Any) -> Any:
    """Its relative error is that of y ln x. A base of zero is common, as ahead of a front."""
    is_zero = builder.and_(_within(builder, x, 0.0, 0.0), _within(builder, y, *_NORMAL))
    is_plain = builder.and_(_within(builder, x, *_NORMAL), _within(builder, y, -1e3, 1e3))
    with _unless(builder, builder.or_(is_zero, is_plain)):
        builder.ret(_shared("pow", None, builder, [x, y]))
    return builder.select(
        is_zero, _all(0.0), _exp(builder, builder.fmul(y, _logarithm(builder, x)))
    )


_BODIES: dict[str, Callable] = {"exp": _exp, "tanh": _tanh, "ln": _ln, "pow": _pow}
