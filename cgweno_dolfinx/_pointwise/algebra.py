"""Proves that a graph is zero, by multiplying it out.

A graph becomes a sum of monomials: products of powers of nodes that are not looked into, and of one
exponential. Sines and cosines become complex exponentials, so their identities need no rules.
"""

import cmath
from collections.abc import Iterable

from cgweno_dolfinx._pointwise import graph
from cgweno_dolfinx._pointwise.graph import Node

_MOST_TERMS = 20_000
_ROUND_OFF = 1e-13

_Monomial = tuple[frozenset, frozenset]  # (node, power), and (monomial, factor) in the exponent
_Sum = dict[_Monomial, complex]
_ONE: _Monomial = frozenset(), frozenset()


class _TooLongError(Exception):
    pass


def is_zero(root: Node) -> bool:
    """True only if the graph vanishes wherever it is defined. False means unproven."""
    sums: dict[Node, _Sum] = {}
    try:
        for node in graph.ordered([root]):
            sums[node] = _expand(node, [sums[operand] for operand in node.operands])
    except (_TooLongError, OverflowError):
        return False
    return not sums[root]


def _expand(node: Node, operands: list[_Sum]) -> _Sum:
    match node.operation, operands:
        case "number", _:
            return _total([(_ONE, node.value)])
        case "add", [left, right]:
            return _total([*left.items(), *right.items()])
        case "sub", [left, right]:
            return _total([*left.items(), *_scaled(right, -1).items()])
        case "mul" | "square", _:
            return _product(operands[0], operands[-1])
        case "div", [left, right] if len(right) == 1:
            (((powers, exponent), factor),) = right.items()
            inverse = (frozenset((key, -n) for key, n in part) for part in (powers, exponent))
            return _product(left, {(next(inverse), next(inverse)): 1 / factor})
        case "div", [left, _]:
            return _product(left, _atom(node.operands[1], -1))
        case "select", [_, yes, no]:
            change = _total([*yes.items(), *_scaled(no, -1).items()])
            return _total([*no.items(), *_product(_atom(node.operands[0], 1), change).items()])
        case "exp", [argument]:
            return _exponential(argument, 1)
        case "sin" | "cos", [argument]:
            forth, back = (-0.5j, 0.5j) if node.operation == "sin" else (0.5, 0.5)
            waves = _scaled(_exponential(argument, 1j), forth), _exponential(argument, -1j)
            return _total([*waves[0].items(), *_scaled(waves[1], back).items()])
    return _atom(node, 1)


def _atom(node: Node, power: int) -> _Sum:
    return {(frozenset([(node, power)]), frozenset()): 1}


def _exponential(argument: _Sum, factor: complex) -> _Sum:
    exponent = _scaled(argument, factor)
    constant = cmath.exp(exponent.pop(_ONE, 0))
    if constant == 0:  # underflow, which the rest of the exponent may well undo
        raise OverflowError
    return {(frozenset(), frozenset(exponent.items())): constant}


def _scaled(terms: _Sum, factor: complex) -> _Sum:
    return {monomial: factor * value for monomial, value in terms.items()}


def _product(left: _Sum, right: _Sum) -> _Sum:
    if len(left) * len(right) > _MOST_TERMS:
        raise _TooLongError
    terms = [
        ((_merged(a[0], b[0]), _merged(a[1], b[1])), first * second)
        for a, first in left.items()
        for b, second in right.items()
    ]
    if any(value == 0 for _, value in terms):
        raise OverflowError
    return _total(terms)


def _merged(first: frozenset, second: frozenset) -> frozenset:
    return frozenset(_total([*first, *second]).items()) if first and second else first or second


def _total(terms: Iterable[tuple]) -> dict:
    """Add up like terms, and drop those that cancel to round-off."""
    totals: dict = {}
    for key, value in terms:
        total, size = totals.get(key, (0, 0))
        totals[key] = total + value, size + abs(value)
    return {k: total for k, (total, size) in totals.items() if not abs(total) <= _ROUND_OFF * size}
