"""Scalar expressions as graphs that know what each of their parts depends on."""

from __future__ import annotations

import enum
import functools
import math
import operator
import weakref
from collections.abc import Callable, Iterable, Mapping, MutableMapping, Sequence
from typing import Any, ClassVar

import numpy as np


class Depends(enum.Flag):
    """What can change a value."""

    NOTHING = 0
    STATE = enum.auto()  # the solution
    SPACE = enum.auto()
    STAGE = enum.auto()  # a number that the solver sets, such as the time
    DATA = enum.auto()  # a Function or a Constant, which the user may change between steps


def _erf(x: Any) -> Any:
    from scipy.special import erf  # slow to import, and rarely needed

    return erf(x)


_NUMPY: dict[str, Callable] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "square": np.square,
    "times": lambda a, b: np.where((a == 0) | (b == 0), 0.0, a * b),  # even if one is infinite
    "min": np.fmin,
    "max": np.fmax,
    "lt": lambda a, b: np.less(a, b) * 1.0,
    "le": lambda a, b: np.less_equal(a, b) * 1.0,
    "select": np.where,
    "pow": np.power,
    "ln": np.log,
    "erf": _erf,
    **{name: getattr(np, name) for name in ("sqrt", "abs", "floor", "exp")},
    **{name: getattr(np, name) for name in ("sin", "cos", "sinh", "cosh", "tanh")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "tan2")},
}


class Node:
    """A number, an input, or an operation on other nodes. Equal nodes are the same object."""

    _existing: ClassVar[MutableMapping[tuple, Node]] = weakref.WeakValueDictionary()

    operation: str
    operands: tuple[Node, ...]
    value: Any  # a number's value, whatever names an input, or the function of a call
    depends: Depends

    @classmethod
    def make(cls, operation: str, operands: tuple[Node, ...], value: Any, depends: Depends) -> Node:
        key = (operation, tuple(map(id, operands)), value, depends)
        node = cls._existing.get(key)
        if node is None:
            node = cls._existing[key] = cls()
            node.operation, node.operands, node.value = operation, operands, value
            node.depends = depends
        return node

    def __add__(self, other: Node | float) -> Node:
        return apply("add", self, other)

    def __sub__(self, other: Node | float) -> Node:
        return apply("sub", self, other)

    def __mul__(self, other: Node | float) -> Node:
        return apply("mul", self, other)

    def __truediv__(self, other: Node | float) -> Node:
        return apply("div", self, other)

    def __neg__(self) -> Node:
        return self * -1.0


def number(value: float) -> Node:
    """A fixed number."""
    return Node.make("number", (), float(value), Depends.NOTHING)


def variable(name: Any, depends: Depends) -> Node:
    """An input, whose values come from outside."""
    return Node.make("input", (), name, depends)


def apply(operation: str, *arguments: Node | float) -> Node:
    """The node for an operation, with numbers folded."""
    operands = tuple(a if isinstance(a, Node) else number(a) for a in arguments)
    depends = Depends.NOTHING
    for operand in operands:
        depends |= operand.depends
    if not depends:
        with np.errstate(all="ignore"):
            return number(_NUMPY[operation](*(operand.value for operand in operands)))
    if operation == "mul" and operands[0] is operands[1]:
        return apply("square", operands[0])
    if operation == "sqrt" and operands[0].operation == "square":
        return apply("abs", *operands[0].operands)
    if operation == "div" and not operands[1].depends and math.frexp(operands[1].value)[0] == 0.5:
        return operands[0] * (1 / operands[1].value)  # exact for a power of two, and cheaper
    for first, second in (operands, operands[::-1]) if operation == "add" else ():
        if second.operation == "mul" and second.operands[0] is number(-1):  # UFL's difference
            return first - second.operands[1]
    if operation == "sub" and operands[0] is operands[1]:
        return number(0)
    if operation in ("mul", "times") and number(0) in operands:
        return number(0)
    neutral = {"add": 0.0, "mul": 1.0, "times": 1.0}.get(operation)
    for side, operand in enumerate(operands):
        if not operand.depends and operand.value == neutral:
            return operands[1 - side]
    return Node.make(operation, operands, None, depends)


def call(function: Callable, *operands: Node) -> Node:
    """The node for a Python function, of operands that have one value for the whole mesh."""
    depends = functools.reduce(operator.or_, (operand.depends for operand in operands))
    return Node.make("call", operands, function, depends)


def ordered(roots: Iterable[Node], stop: Callable[[Node], bool] = lambda _: False) -> list[Node]:
    """The nodes under ``roots``, each once and after its operands, not looking below ``stop``."""
    done: dict[Node, None] = {}
    pending = list(roots)[::-1]
    while pending:
        node = pending[-1]
        missing = [] if stop(node) else [o for o in node.operands if o not in done]
        if missing:
            pending.extend(missing)
        else:
            done[pending.pop()] = None
    return list(done)


def substitute(roots: Sequence[Node], changes: Mapping[Node, Node]) -> list[Node]:
    """The graphs with some nodes replaced. Those must be none of a call's operands."""
    changed = dict(changes)
    for node in ordered(roots):
        if node not in changes and any(operand in changed for operand in node.operands):
            changed[node] = apply(node.operation, *(changed.get(o, o) for o in node.operands))
    return [changed.get(root, root) for root in roots]


def inputs(roots: Iterable[Node]) -> list[Node]:
    """The inputs that ``roots`` depend on."""
    return [node for node in ordered(roots) if node.operation == "input"]


def evaluator(roots: Sequence[Node]) -> Callable[[Callable[[Node], Any]], list[Any]]:
    """A function that evaluates ``roots`` with NumPy, given a function for the inputs' values."""
    order = ordered(roots)

    def evaluate(value_of: Callable[[Node], Any]) -> list[Any]:
        values: dict[Node, Any] = {}
        with np.errstate(all="ignore"):  # a branch that is not taken may well divide by zero
            for node in order:
                if node.operands:
                    function = node.value if node.operation == "call" else _NUMPY[node.operation]
                    values[node] = function(*(values[o] for o in node.operands))
                else:
                    values[node] = value_of(node) if node.depends else node.value
        return [values[root] for root in roots]

    return evaluate


def polynomial_degree(root: Node, kind: Depends, input_degree: Callable[[Node], float]) -> float:
    """The degree of ``root`` in the inputs of one kind; infinite if it is no polynomial."""
    degree: dict[Node, float] = {}
    for node in ordered([root]):
        below = [degree[operand] for operand in node.operands]
        if not node.depends & kind:
            degree[node] = 0
        elif node.operation == "input":
            degree[node] = input_degree(node)
        elif node.operation in ("add", "sub") or not any(below):
            degree[node] = max(below)
        elif node.operation in ("mul", "square"):
            degree[node] = below[0] + below[-1]
        elif node.operation == "div" and below[1] == 0:
            degree[node] = below[0]
        elif node.operation == "select" and below[0] == 0:
            degree[node] = max(below)
        else:
            degree[node] = math.inf
    return degree[root]
