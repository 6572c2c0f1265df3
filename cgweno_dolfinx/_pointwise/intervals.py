"""Interval arithmetic: from a graph to graphs for its lower and upper bound.

The bounds hold wherever the graph is not NaN, and may be infinite. "min" and "max" pass over NaN.
"""

import functools
import math
from collections.abc import Iterable, Mapping

from cgweno_dolfinx._pointwise.graph import Node, apply, call, number, ordered

Interval = tuple[Node, Node]

_INCREASING = ("add", "min", "max", "exp", "sinh", "tanh", "atan", "erf")


def enclose(root: Node, known: Mapping[Node, Interval]) -> Interval:
    """Bounds on ``root`` when the ``known`` nodes lie in their intervals and the rest are exact."""
    bounds, gaps = dict(known), dict.fromkeys(known, number(0))
    for node in ordered([root], stop=known.__contains__):
        if node not in bounds:
            operands = [bounds[operand] for operand in node.operands]
            exact = all(bounds[operand] == (operand, operand) for operand in node.operands)
            gaps[node] = _gap(node, operands, [gaps[operand] for operand in node.operands])
            if exact:
                bounds[node] = node, node
            elif node.operation == "call":
                low, high = operands[0]
                bounds[node] = call(node.value.least, low, high), call(node.value.most, low, high)
            else:
                bounds[node] = _rule(node.operation, *operands)
                for side, operand in enumerate(node.operands):
                    bounds[node] = _over_gap(node, bounds[node], gaps[operand], operands[side - 1])
    return bounds[root]


def _gap(node: Node, operands: list[Interval], gaps: list[Node]) -> Node:
    """1 if the node may be NaN within its operands' intervals, and else 0."""
    if node.operation in ("lt", "le") or not gaps:
        return number(0)
    if node.operation in ("sqrt", "ln", "pow"):
        gaps = [*gaps, apply("lt", operands[0][0], 0.0)]
    elif node.operation in ("asin", "acos"):
        gaps = [*gaps, apply("lt", operands[0][0], -1.0), apply("lt", 1.0, operands[0][1])]
    elif node.operation == "div":
        gaps = [*gaps, apply("le", operands[1][0], 0.0) * apply("le", 0.0, operands[1][1])]
    return _hull([gap for gap in gaps if gap is not number(0)] or [number(0)])[1]


def _over_gap(node: Node, bounds: Interval, gap: Node, other: Interval) -> Interval:
    """Where an operand is NaN, a comparison is false, and an extreme is the other operand."""
    if gap is number(0) or node.operation not in ("lt", "le", "min", "max"):
        return bounds
    least, most = _hull([*bounds, *(other if node.operation in ("min", "max") else [number(0)])])
    return apply("select", gap, least, bounds[0]), apply("select", gap, most, bounds[1])


def _hull(values: Iterable[Node]) -> Interval:
    distinct = list(dict.fromkeys(values))
    low, high = (functools.reduce(functools.partial(apply, op), distinct) for op in ("min", "max"))
    return low, high


def _clamp(value: Node | float, low: Node | float, high: Node | float) -> Node:
    return apply("min", apply("max", value, low), high)


def _sine(low: Node, high: Node, operation: str) -> Interval:
    def reaches(phase: float) -> Node:
        turns = [apply("floor", (end - phase) * (0.5 / math.pi)) for end in (low, high)]
        return apply("lt", *turns)

    crest = math.pi / 2 if operation == "sin" else 0.0
    least, most = _hull(apply(operation, end) for end in (low, high))
    return (
        apply("select", reaches(crest + math.pi), -1.0, least),
        apply("select", reaches(crest), 1.0, most),
    )


def _product(left: Interval, right: Interval) -> Interval:
    return _hull(apply("times", a, b) for a in left for b in right)


def _reciprocal(low: Node, high: Node) -> Interval:
    """An interval that ends at zero has its pole on that side only."""
    if low is high:
        return (number(1) / low,) * 2
    falls = apply("lt", low, 0.0) * apply("le", 0.0, high)
    rises = apply("le", low, 0.0) * apply("lt", 0.0, high)
    least, most = (
        apply("select", apply("lt", 0.0, apply("abs", end)), number(1) / end, pole)
        for end, pole in ((high, -math.inf), (low, math.inf))
    )
    return apply("select", falls, -math.inf, least), apply("select", rises, math.inf, most)


def _power(base: Interval, exponent: Interval) -> Interval:
    """It is monotone in each argument on either side of zero."""
    bases = [*base, _clamp(0.0, *base), _clamp(-5e-324, *base)]
    least, most = _hull(apply("pow", a, b) for a in bases for b in exponent)
    if exponent[0] is exponent[1]:
        return least, most
    # A negative base has a power, of either sign, at any whole exponent within the range.
    _, size = _hull(apply("pow", apply("abs", a), b) for a in bases for b in exponent)
    mixed = apply("lt", base[0], 0.0) * apply("lt", *exponent)
    return apply("select", mixed, -size, least), apply("select", mixed, size, most)


def _rule(operation: str, *operands: Interval) -> Interval:
    (low, high), last = operands[0], operands[-1]
    if operation in _INCREASING:
        lows, highs = zip(*operands, strict=True)
        return apply(operation, *lows), apply(operation, *highs)
    if operation in ("sqrt", "ln"):
        return apply(operation, apply("max", low, 0.0)), apply(operation, apply("max", high, 0.0))
    if operation in ("asin", "acos"):
        return _hull(apply(operation, _clamp(end, -1.0, 1.0)) for end in (low, high))
    if operation == "sub":
        return low - last[1], high - last[0]
    if operation in ("lt", "le"):
        return apply(operation, high, last[0]), apply(operation, low, last[1])
    if operation == "mul":
        return _product((low, high), last)
    if operation == "div":
        return _product((low, high), _reciprocal(*last))
    if operation in ("square", "abs", "cosh"):
        return apply(operation, _clamp(0.0, low, high)), apply(operation, apply("max", -low, high))
    if operation == "pow":
        return _power((low, high), last)
    if operation in ("sin", "cos"):
        return _sine(low, high, operation)
    if operation == "select":
        yes, no = operands[1:]
        either = (apply("min", yes[0], no[0]), apply("max", yes[1], no[1]))
        least, most = (
            apply("select", low, yes[end], apply("select", high, either[end], no[end]))
            for end in (0, 1)
        )
        return least, most
    assert operation == "atan2", operation
    return number(-math.pi), number(math.pi)
