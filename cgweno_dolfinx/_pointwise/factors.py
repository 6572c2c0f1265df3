"""Takes what changes within a step out of a vector of graphs, as common factors.

Interval arithmetic does not see that the parts of 100 a(x) u - 100 b(x) u cancel. Written as
(100 a - 100 b) u, they are tabulated together first. For the same reason (u - 300) g(u) is not
multiplied out: its bounds would grow with the distance from the origin of u.
"""

from collections.abc import Sequence

from cgweno_dolfinx._pointwise import graph
from cgweno_dolfinx._pointwise.graph import Depends, Node

_Sum = dict[Node, Node]  # for each factor, its coefficient
_ZERO, _ONE = graph.number(0), graph.number(1)
_CHANGING = Depends.STATE | Depends.STAGE


def separate(vector: Sequence[Node]) -> dict[Node, list[Node]]:
    """Factors, each with a vector that is fixed in a step, whose products add up to this one."""
    sums: dict[Node, _Sum] = {}
    for node in graph.ordered(vector, stop=_is_fixed):
        sums[node] = {_ONE: node} if _is_fixed(node) else _expand(node, sums)
    factors = dict.fromkeys(f for node in vector if node is not _ZERO for f in sums[node])
    return {f: [sums[node].get(f, _ZERO) for node in vector] for f in factors or [_ONE]}


def regroup(node: Node) -> Node:
    """The same value, as a sum over its factors."""
    return sum((factor * table for factor, (table,) in separate([node]).items()), _ZERO)


def _is_fixed(node: Node) -> bool:
    return not node.depends & _CHANGING


def _expand(node: Node, sums: dict[Node, _Sum]) -> _Sum:
    if node.operation not in ("add", "sub", "mul", "div"):
        return {node: _ONE}
    left, right = (sums[operand] for operand in node.operands)
    if node.operation in ("add", "sub"):
        total = left | {
            factor: graph.apply(node.operation, left.get(factor, _ZERO), coefficient)
            for factor, coefficient in right.items()
        }
        has_tables = any(coefficient.depends & Depends.SPACE for coefficient in total.values())
        return total if has_tables or len(total) == 1 else {node: _ONE}
    first, second = node.operands
    if node.operation == "mul" and len(left) == 1:
        first, second, left, right = second, first, right, left
    if len(right) > 1:
        right = {second: _ONE}
    if len(left) > 1 and first.depends & second.depends & _CHANGING:
        left = {first: _ONE}
    ((factor, coefficient),) = right.items()
    return {
        graph.apply(node.operation, f, factor): graph.apply(node.operation, c, coefficient)
        for f, c in left.items()
    }
