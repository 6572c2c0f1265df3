"""Calls the functions of a user's law, and checks what they return."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_coefficients, extract_type
from ufl.algorithms.analysis import extract_constants
from ufl.corealg.traversal import unique_post_traversal

from cgweno_dolfinx._equations.frozen import ADVICE, Freezes
from cgweno_dolfinx._equations.law import ARGUMENTS, BOUNDARY_DATA, as_ufl, is_function
from cgweno_dolfinx._pointwise.records import Reading
from cgweno_dolfinx._runtime import compat
from cgweno_dolfinx._schemes.scheme import is_number

_LONG_SUM, _MOST_LEVELS = 30, 500
_DEEPEST = 10_000  # frames; UFL takes one for each term while it builds a sum


class Reader:
    """Gives the terms of a law as UFL in ``state``, the coordinates and ``t``.

    Args:
        given: The user's own Function, which stands for the unknown wherever it appears.
        u: The solver's Function for the unknown.
        t: The solver's Constant for the time.

    Attributes:
        state: ``u`` as a UFL variable.
        expressions: Every term that was read.
        data: The user's Functions and Constants in them.
        readings: Their time series.
        frozen: The Constants that a term has read as Python numbers, each with that value.
    """

    def __init__(self, given: fem.Function, u: fem.Function, t: fem.Constant) -> None:
        self._given, self._u, self._t, self._mesh = given, u, t, u.function_space.mesh
        self.state = ufl.variable(u)
        self.expressions: list[Any] = []
        self.data: list[Any] = []
        self.readings: list[Reading] = []
        self.frozen: list[tuple[Any, np.ndarray]] = []

    def __call__(self, name: str, term: Any) -> Any:
        """The term of this name in ``ConservationLaw``, with its derivatives worked out."""
        if is_number(term) and name in (*BOUNDARY_DATA, "source"):  # for every component
            term = np.full(self._u.ufl_shape, term)
        value = self._shaped(name, self._call(name, term) if is_function(term) else term)
        value = _balanced(value)
        if _depth(value, ufl.core.expr.Expr) > _MOST_LEVELS:  # UFL would recurse, or take hours
            raise RecursionError
        own = {f: self._unknown(f) for f in extract_coefficients(value) if self._is_given(f)}
        value = expand_derivatives(ufl.replace(value, own) if own else value)
        self._check(name, value)
        for datum in (*extract_coefficients(value), *extract_constants(value)):
            if not any(datum is known for known in (self._u, self._t, *self.data, *self.readings)):
                (self.readings if isinstance(datum, Reading) else self.data).append(datum)
        self.expressions.append(value)
        return value

    def _is_given(self, function: Any) -> bool:
        """Whether this is the user's Function, or a view of it such as ``u.sub(0)``."""
        return function is self._given or (
            isinstance(function, fem.Function)
            and compat.share_values(function, self._given)
            and self._given.function_space.contains(function.function_space)
        )

    def _unknown(self, view: fem.Function) -> Any:
        is_whole = view.ufl_shape == self.state.ufl_shape
        return self.state if is_whole else self.state[int(view.function_space.component()[-1])]

    def _call(self, name: str, function: Any) -> Any:
        def is_variable(terminal: Any) -> bool:
            is_own = terminal is self._u or terminal is self._t or self._is_given(terminal)
            return is_own or isinstance(terminal, ufl.SpatialCoordinate | Reading)

        arguments = {"u": self.state, "x": ufl.SpatialCoordinate(self._mesh), "t": self._t}
        freezes = Freezes(is_variable)
        try:
            with freezes.watching():
                value = function(*(arguments[key] for key in ARGUMENTS[name].split(", ")))
        except (TypeError, ValueError, AttributeError, NotImplementedError, IndexError) as error:
            if "Index out of bounds" in str(error):
                raise ValueError(
                    f"{name} asks for a component that does not exist; u has shape "
                    f"{self._u.ufl_shape}, and x ({self._mesh.geometry.dim},)"
                ) from error
            if not (freezes.faults or _is_about_ufl(error)):
                raise
            kind = ValueError if isinstance(error, ValueError) else TypeError
            raise kind(f"{name} failed with '{error}'. {ADVICE}") from error
        if freezes.faults:
            raise ValueError(f"{name} {freezes.faults[0]}. {ADVICE}")
        self.frozen += [(constant, constant.value.copy()) for constant in freezes.constants]
        return value

    def _shaped(self, name: str, value: Any) -> Any:
        dim, own = self._mesh.geometry.dim, self._u.ufl_shape
        try:
            value = as_ufl(value)
        except (ValueError, TypeError) as error:
            raise TypeError(f"{name} must give a UFL expression; got {value!r}") from error
        if isinstance(value, ufl.classes.Condition):
            raise TypeError(f"{name} gives a condition; write ufl.conditional(condition, 1, 0)")
        if not isinstance(value, ufl.core.expr.Expr):
            raise TypeError(f"{name} gives a form; leave out the test function and the measure")
        if name == "flux" and dim == 1 and value.ufl_shape == own:
            value = as_ufl([[part] for part in value] if own else [value])
        if ARGUMENTS[name] == "u" and value.ufl_shape == ():
            value = ufl.as_vector([value])
        shapes = {
            "flux": [(*own, dim)],
            "diffusivity": list(dict.fromkeys([(), own, (dim, dim), (*own, dim, dim)])),
            "capacity": list(dict.fromkeys([(), own])),
            **{scalar: [()] for scalar in ("wave_speed", "bed", "manning")},
        }.get(name, [(*value.ufl_shape, 1)[:1] if ARGUMENTS[name] == "u" else own])
        if value.ufl_shape not in shapes or value.ufl_free_indices:
            raise ValueError(
                f"{name} has shape {value.ufl_shape}; on this {dim}D mesh, with u of shape {own}, "
                "it must have shape " + " or ".join(map(str, shapes))
            )
        return value

    def _check(self, name: str, value: Any) -> None:
        if any(grad.ufl_operands[0] is self._u for grad in extract_type(value, ufl.classes.Grad)):
            raise ValueError(
                f"{name} depends on a derivative of u; it may depend on u only. Give diffusion as "
                "the diffusivity, or use a copy of u that a callback updates"
            )
        if any(domain != self._mesh.ufl_domain() for domain in ufl.domain.extract_domains(value)):
            raise ValueError(
                f"{name} uses a Function, Constant or coordinate of another mesh than u's; "
                "interpolate it onto u's mesh"
            )
        if any(f.ufl_element().is_quadrature for f in extract_coefficients(value)):
            raise ValueError(
                f"{name} uses a Function in a quadrature element, which has no values at the "
                "solver's points or on the boundary; project it onto a DG or Lagrange space"
            )
        unusable = {
            ufl.classes.Argument: "a test or trial function",
            ufl.classes.ComplexValue: "a complex number",
            ufl.classes.Restricted: "a restriction to one side of a facet",
        }
        if ARGUMENTS[name] == "x" and any(f is self._u for f in extract_coefficients(value)):
            advice = (
                ". For nonlinear storage, solve for the stored amount, and write the flux and the "
                "diffusivity in terms of that"
            )
            advice *= name == "capacity"
            raise ValueError(f"{name} depends on u; it may depend on x only{advice}")
        if name not in BOUNDARY_DATA:
            unusable[ufl.classes.GeometricFacetQuantity] = "a quantity that exists on facets only"
        for kind, what in unusable.items():
            if extract_type(value, kind):
                raise ValueError(f"{name} holds {what}; it must be a real function of u, x and t")


def _depth(expression: Any, kind: Any) -> int:
    """The longest chain of operations of one kind."""
    depths: dict[Any, int] = {}
    for node in unique_post_traversal(expression):
        if isinstance(node, kind):
            depths[node] = 1 + max((depths.get(o, 0) for o in node.ufl_operands), default=0)
    return max(depths.values(), default=0)


def _balanced(expression: Any) -> Any:
    """The same with each long chain of sums, as a series gives, added up in pairs."""

    def total(terms: list[Any]) -> Any:
        half = len(terms) // 2
        return total(terms[:half]) + total(terms[half:]) if half else terms[0]

    if _depth(expression, ufl.classes.Sum) < _LONG_SUM:
        return expression
    chains: dict[Any, list[Any]] = {}
    for node in unique_post_traversal(expression):
        operands = sorted((chains[o] for o in node.ufl_operands), key=len)
        if isinstance(node, ufl.classes.Sum):
            chains[node] = [*operands[1], total(operands[0])]
        elif operands:
            chains[node] = [
                node._ufl_expr_reconstruct_(*(total(chains[o]) for o in node.ufl_operands))
            ]
        else:
            chains[node] = [node]
    return total(chains[expression])


def _is_about_ufl(error: Exception) -> bool:
    words = "ufunc", "UFL conditions", "__float__", "non-vector", "real number", "with a sequence"
    return any(word in str(error) for word in words)


@contextmanager
def deep_expressions() -> Iterator[None]:
    """Let UFL recurse further than usual, and name the cause if that is not far enough."""
    usual = sys.getrecursionlimit()
    sys.setrecursionlimit(max(usual, _DEEPEST))
    try:
        yield
    except RecursionError:
        raise ValueError(
            "an expression of the law is nested too deeply for UFL, as a loop of hundreds of "
            "conditionals makes it; use cgweno.time_series for a record in time, and a Function "
            "for data in space"
        ) from None
    finally:
        sys.setrecursionlimit(usual)
