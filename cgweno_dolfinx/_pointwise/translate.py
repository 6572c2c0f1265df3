"""From UFL expressions to scalar graphs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.corealg.traversal import traverse_unique_terminals

from cgweno_dolfinx._pointwise.graph import (
    Depends,
    Node,
    apply,
    call,
    inputs,
    number,
    polynomial_degree,
    variable,
)
from cgweno_dolfinx._pointwise.records import Reading

_SAME_MEANING = {
    classes.Sum: "add",
    classes.Product: "mul",
    classes.Division: "div",
    classes.Abs: "abs",
    classes.MinValue: "min",
    classes.MaxValue: "max",
    classes.LT: "lt",
    classes.LE: "le",
    classes.AndCondition: "min",
    classes.OrCondition: "max",
    classes.Conditional: "select",
    classes.Atan2: "atan2",
    **{
        getattr(classes, name.capitalize()): name
        for name in "sqrt exp ln sin cos sinh cosh tanh asin acos atan erf".split()  # noqa: SIM905
    },
}
_REWRITTEN: dict[type, Callable[..., Node]] = {
    classes.GT: lambda a, b: apply("lt", b, a),
    classes.GE: lambda a, b: apply("le", b, a),
    classes.EQ: lambda a, b: apply("min", apply("le", a, b), apply("le", b, a)),
    classes.NE: lambda a, b: apply("max", apply("lt", a, b), apply("lt", b, a)),
    classes.NotCondition: lambda a: apply("sub", 1.0, a),
    classes.Tan: lambda a: apply("sin", a) / apply("cos", a),
    classes.Power: lambda a, b: _power(a, b),
}
_Part = tuple[int, ...]


class UntranslatableError(ValueError):
    """An expression holds an operation on u or t that the graphs lack."""


class Source(NamedTuple):
    """Names an input: where its values come from, and which component.

    ``kind`` is "u", "outside", "gradient", "x", "normal", "inverse frame", "constant" (``origin``
    is a DOLFINx Constant) or "field" (``origin`` is a scalar UFL expression, which DOLFINx
    evaluates). A ``Table`` turns some fields into "samples" of a Function.
    """

    kind: str
    component: tuple[int, ...] = ()
    origin: Any = None


def states(count: int, kind: str = "u") -> list[Node]:
    """The inputs for the components of the solution, or of its state "outside" a facet."""
    return [variable(Source(kind, (k,)), Depends.STATE) for k in range(count)]


def gradients(count: int, dim: int) -> list[Node]:
    """The inputs for the partial derivatives of the components, those of the first one first."""
    return [variable(Source("gradient", part), Depends.STATE) for part in np.ndindex(count, dim)]


def components_in(*roots: Node) -> list[int]:
    """The components of the solution that some graphs depend on, in order."""
    return sorted(node.value.component[0] for node in inputs(roots) if node.value.kind == "u")


def inverse_frame(entry: int) -> Node:
    """The input for an entry, counted by rows, of the inverse of ``Geometry.frames``."""
    return variable(Source("inverse frame", (entry,)), Depends.SPACE)


def degree_in_space(root: Node) -> float:
    """A graph's degree within an affine cell; infinite if it is no polynomial."""

    def of_input(node: Node) -> float:
        return 1 if node.value.kind == "x" else estimate_total_polynomial_degree(node.value.origin)

    return polynomial_degree(root, Depends.SPACE, of_input)


def constant_value(node: Node) -> float:
    """The present value of an input that stands for a Constant."""
    return node.value.origin.value[node.value.component]


class Translator:
    """Translates expressions in the Functions ``u`` and ``outside``, and the solver's Constants.

    It resolves indices itself, since UFL's ``expand_indices`` takes every component of a vector
    variable for the first, and copies each shared part of an expression.
    """

    def __init__(self, u: Any, *own_constants: Any, outside: Any = None) -> None:
        self._u, self._outside, self._own = u, outside, own_constants
        # Each entry keeps alive what its id stands for. Holding the root would not do: when UFL
        # finds two expressions equal, it gives one the operands of the other.
        self._lowered: dict[int, tuple[Any, Any]] = {}
        self._done: dict[tuple, tuple[Any, Node]] = {}

    def __call__(self, expression: Any) -> list[Node]:
        """One node for each component."""
        if id(expression) not in self._lowered:
            self._lowered[id(expression)] = expression, expand_derivatives(ufl.as_ufl(expression))
        _, lowered = self._lowered[id(expression)]
        return [self._node(lowered, part, {}) for part in np.ndindex(*lowered.ufl_shape)]

    def _node(self, expression: Any, part: _Part, indices: dict[int, int]) -> Node:
        """A component of an expression, for these values of its free indices."""
        free = () if isinstance(expression, classes.Condition) else expression.ufl_free_indices
        key = id(expression), part, *(indices[index] for index in free)
        if key not in self._done:
            self._done[key] = expression, self._resolve(expression, part, indices)
        return self._done[key][1]

    def _resolve(self, expression: Any, part: _Part, indices: dict[int, int]) -> Node:
        operands = expression.ufl_operands
        if isinstance(expression, classes.Indexed):
            part = tuple(
                int(i) if isinstance(i, classes.FixedIndex) else indices[i.count()]
                for i in operands[1]
            )
        elif isinstance(expression, classes.ComponentTensor):
            indices, part = indices | {i.count(): part[k] for k, i in enumerate(operands[1])}, ()
        elif isinstance(expression, classes.ListTensor):
            operands, part = operands[part[0] :], part[1:]
        elif isinstance(expression, classes.IndexSum):
            index, count = expression.index().count(), expression.dimension()
            terms = [self._node(operands[0], part, indices | {index: k}) for k in range(count)]
            return sum(terms, number(0))
        elif not isinstance(expression, classes.Variable | classes.Real | classes.Conj):
            return self._translate(expression, part, indices)
        return self._node(operands[0], part, indices)

    def _translate(self, expression: Any, part: _Part, indices: dict[int, int]) -> Node:
        kind = type(expression)
        if isinstance(expression, classes.Zero | classes.RealValue):
            return number(0.0 if kind is classes.Zero else float(expression))
        if isinstance(expression, classes.Identity | classes.PermutationSymbol):
            return number(float(expression[part]))
        if kind not in _SAME_MEANING and kind not in _REWRITTEN:
            return self._input(expression, part)
        operands = [
            self._node(operand, part if operand.ufl_shape else (), indices)
            for operand in expression.ufl_operands
        ]
        if kind in _SAME_MEANING:
            return apply(_SAME_MEANING[kind], *operands)
        return _REWRITTEN[kind](*operands)

    def _input(self, base: Any, component: _Part) -> Node:
        if base is self._u or base is self._outside:
            kind = "u" if base is self._u else "outside"
            return variable(Source(kind, component or (0,)), Depends.STATE)
        if isinstance(base, classes.Grad) and base.ufl_operands[0] is self._u:
            return variable(Source("gradient", (0, *component)[-2:]), Depends.STATE)
        if isinstance(base, classes.SpatialCoordinate):
            return variable(Source("x", component), Depends.SPACE)
        if isinstance(base, classes.FacetNormal):
            return variable(Source("normal", component), Depends.SPACE)
        if isinstance(base, Reading):
            (time,) = self(base.argument)
            return (call(base.record, time), call(base.record.slope, time), time)[component[0]]
        if isinstance(base, classes.Constant):
            own = any(base is constant for constant in self._own)
            return variable(
                Source("constant", component, base), Depends.STAGE if own else Depends.DATA
            )
        terminals = list(traverse_unique_terminals(base))
        if any(terminal is own for terminal in terminals for own in (self._u, *self._own)):
            raise UntranslatableError(f"{type(base).__name__} of u or t has no compiled form")
        expression = base[component] if component else base
        return variable(Source("field", (), expression), Depends.SPACE | Depends.DATA)


def _power(base: Node, exponent: Node) -> Node:
    """Small whole powers become products, which are faster and have tighter bounds."""
    if exponent.depends or not exponent.value.is_integer() or abs(exponent.value) > 16:
        return apply("pow", base, exponent)
    count = int(exponent.value)
    if count <= 0:
        return number(1) / _power(base, number(-count)) if count else number(1)
    if count % 2:
        return base * _power(base, number(count - 1))
    return apply("square", _power(base, number(count // 2)))
