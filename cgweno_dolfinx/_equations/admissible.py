"""Terms that are defined only for states whose ``positive`` quantities are above zero."""

import functools
from collections.abc import Callable, Collection
from typing import Any

import ufl

from cgweno_dolfinx._equations.terms import Terms
from cgweno_dolfinx._pointwise import graph
from cgweno_dolfinx._pointwise.graph import Depends, Node

ROOTS = ("sqrt", "pow", "ln", "asin", "acos")  # and all else that some numbers have none of


def applies_to_state(operations: Collection[str], roots: list[Node]) -> bool:
    """Whether some graphs apply one of the operations to the state; for "div", divide by it."""
    return any(
        (node.operands[1] if node.operation == "div" else node).depends & Depends.STATE
        for node in graph.ordered(roots)
        if node.operation in operations
    )


def where_admissible(terms: Terms, term: Any, operations: Collection[str]) -> Callable[[Any], Any]:
    """What makes UFL zero at inadmissible states, in the components where a term has operations."""
    rows = [] if term is None else (terms.each if term is terms.diffusivity else terms.split)(term)
    needs_guard = [
        not terms.can_translate(row) or applies_to_state(operations, terms.translate(row))
        for row in rows
    ]
    tests = (ufl.gt(quantity, 0) for quantity in terms.at(terms.positive, terms.u))
    is_admissible = functools.reduce(ufl.And, tests)

    def guard(expression: Any) -> Any:
        if expression is None or isinstance(expression, ufl.classes.Zero) or not any(needs_guard):
            return expression
        pairs = zip(terms.split(expression), needs_guard, strict=True)
        return terms.join([ufl.conditional(is_admissible, r, 0 * r) if n else r for r, n in pairs])

    return guard
