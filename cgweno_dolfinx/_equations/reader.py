"""Calls the functions of a user's law, and checks what they return."""

import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_coefficients, extract_type
from ufl.algorithms.analysis import extract_constants
from ufl.corealg.traversal import unique_post_traversal

from cgweno_dolfinx._equations.frozen import ADVICE, Freezes
from cgweno_dolfinx._equations.law import (
    BOUNDARY_DATA,
    RaggedError,
    TransportFlux,
    as_ufl,
    checked_fields,
    evaluated,
    is_function,
)
from cgweno_dolfinx._pointwise.records import Reading
from cgweno_dolfinx._runtime import compat
from cgweno_dolfinx._schemes.scheme import is_number

_FOR_EVERY_COMPONENT = (*BOUNDARY_DATA, "source", "wall_flux")  # terms for which a number is so
_LONG_SUM, _MOST_LEVELS = 30, 500
_DEEPEST = 10_000  # frames; UFL takes one for each term while it builds a sum


class Reader:
    """Gives the terms of a law as UFL in ``state``, the coordinates and ``t``.

    Args:
        arguments: For each term, those of its function.
        given: The user's own Function, which stands for the unknown wherever it appears.
        u: The solver's Function for the unknown.
        t: The solver's Constant for the time.

    Attributes:
        state: ``u`` as a UFL variable.
        outside: The symbol for the second state of a numerical flux.
        expressions: The terms that were read and may depend on t.
        data: The user's Functions and Constants in all terms.
        holders: For each of those, the name of the first term that has it.
        readings: Their time series.
        has_time: Whether any term depends on t.
        frozen: The Constants that a term has read as Python numbers, each with that value.
    """

    def __init__(
        self, arguments: Mapping[str, str], given: fem.Function, u: fem.Function, t: fem.Constant
    ) -> None:
        self._given, self._u, self._t, self._mesh = given, u, t, u.function_space.mesh
        self._arguments, self.state = {**arguments, "velocity": "x, t"}, ufl.variable(u)
        self._dim, self.has_time = compat.geometric_dimension(self._mesh), False
        self.outside = ufl.Coefficient(u.ufl_function_space())
        self.expressions: list[Any] = []
        self.data: list[Any] = []
        self.holders: list[str] = []
        self.readings: list[Reading] = []
        self.frozen: list[tuple[Any, np.ndarray]] = []

    def __call__(self, name: str, term: Any) -> Any:
        """The term of this name in ``ConservationLaw``, with its derivatives worked out."""
        if isinstance(term, TransportFlux):
            name, term = "velocity", term.velocity
        if is_number(term) and name in _FOR_EVERY_COMPONENT:
            term = np.full(self._u.ufl_shape, term)
        if is_function(term) or isinstance(term, list | tuple):
            term, constants = self._call(name, term)
            self.frozen += [(constant, constant.value.copy()) for constant in constants]
        value = self._shaped(name, term)
        if name == "velocity":
            value = self._shaped("flux", TransportFlux.carried(self.state, value))
        value = self._prepared(name, value)
        own = self._u, self._t, self.outside
        for datum in (*extract_coefficients(value), *extract_constants(value)):
            self.has_time |= datum is self._t or isinstance(datum, Reading)
            if any(datum is known for known in (*own, *self.data, *self.readings)):
                continue
            if isinstance(datum, Reading):
                self.readings.append(datum)
            else:
                self.data.append(datum)
                self.holders.append(name)
        if self._arguments[name].endswith(", t"):
            self.expressions.append(value)
        return value

    def fields(self, function: Any) -> dict[str, Any]:
        """Likewise the entries of ``fields(u)``. No step depends on their data."""
        fields = {} if function is None else checked_fields(self._call("fields", function)[0])
        return {name: self._prepared("fields", value) for name, value in fields.items()}

    def _prepared(self, name: str, value: Any) -> Any:
        value = _balanced(value)
        if _depth(value, ufl.core.expr.Expr) > _MOST_LEVELS:  # UFL would recurse, or take hours
            raise RecursionError
        own = {f: self._unknown(f) for f in extract_coefficients(value) if self._is_given(f)}
        value = expand_derivatives(ufl.replace(value, own) if own else value)
        self._check(name, value)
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

    def _call(self, name: str, term: Any) -> tuple[Any, list[Any]]:
        """Its value, and the Constants that it has read as Python numbers."""

        def is_variable(terminal: Any) -> bool:
            is_own = any(terminal is own for own in (self._u, self._t, self.outside))
            kinds = ufl.SpatialCoordinate | ufl.FacetNormal | Reading
            return is_own or self._is_given(terminal) or isinstance(terminal, kinds)

        arguments = {"u": self.state, "x": ufl.SpatialCoordinate(self._mesh), "t": self._t}
        arguments |= {"inside": self._u, "outside": self.outside, "n": ufl.FacetNormal(self._mesh)}
        freezes = Freezes(is_variable)
        try:
            with freezes.watching():
                value = evaluated(term, *map(arguments.get, self._arguments[name].split(", ")))
        except (TypeError, ValueError, AttributeError, NotImplementedError, IndexError) as error:
            if "Index out of bounds" in str(error):
                raise ValueError(
                    f"{name} asks for a component that does not exist; u has shape "
                    f"{self._u.ufl_shape}, and x ({self._dim},)"
                ) from error
            if not (freezes.faults or _is_about_ufl(error)):
                raise
            kind = ValueError if isinstance(error, ValueError) else TypeError
            raise kind(f"{name} failed with '{error}'. {ADVICE}") from error
        if freezes.faults:
            raise ValueError(f"{name} {freezes.faults[0]}. {ADVICE}")
        return value, freezes.constants

    def _shaped(self, name: str, value: Any) -> Any:
        dim, own = self._dim, self._u.ufl_shape
        try:
            value = as_ufl(value, is_isotropic=name == "diffusivity")
        except RaggedError as error:
            raise ValueError(f"{name} is ragged: {error}; give all the same shape") from None
        except (ValueError, TypeError, AttributeError) as error:
            raise TypeError(f"{name} must give a UFL expression; got {value!r}") from error
        if isinstance(value, ufl.classes.Condition):
            raise TypeError(f"{name} gives a condition; write ufl.conditional(condition, 1, 0)")
        if not isinstance(value, ufl.core.expr.Expr):
            raise TypeError(f"{name} gives a form; leave out the test function and the measure")
        if name == "velocity" and value.ufl_shape == (self._mesh.geometry.dim,) != (dim,):
            value = ufl.as_vector([value[axis] for axis in range(dim)])  # see geometric_dimension
        if name == "flux" and dim == 1 and value.ufl_shape == own:
            value = as_ufl([[part] for part in value] if own else [value])
        if self._arguments[name] == "u" and value.ufl_shape == ():
            value = ufl.as_vector([value])
        shapes = {
            "flux": [(*own, dim)],
            "velocity": [(dim,), ()][: 1 + (dim == 1)],
            "diffusivity": list(dict.fromkeys([(), own, (dim, dim), (*own, dim, dim)])),
            "capacity": list(dict.fromkeys([(), own])),
            "wave_speed": [()],
        }.get(name, [{"u": (*value.ufl_shape, 1)[:1], "x": ()}.get(self._arguments[name], own)])
        if value.ufl_shape not in shapes or value.ufl_free_indices:
            raise ValueError(
                f"{name} has shape {value.ufl_shape}; on this {dim}D mesh, with u of shape {own}, "
                "it must have shape " + " or ".join(map(str, shapes))
            )
        return value

    def _check(self, name: str, value: Any) -> None:
        differentiated = [grad.ufl_operands[0] for grad in extract_type(value, ufl.classes.Grad)]
        if name != "fields" and any(f is self._u or f is self.outside for f in differentiated):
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
        if self._arguments[name] == "x" and any(f is self._u for f in extract_coefficients(value)):
            advice = (
                ". For nonlinear storage, solve for the stored amount, and write the flux and the "
                "diffusivity in terms of that"
            )
            advice *= name == "capacity"
            raise ValueError(f"{name} depends on u; it may depend on x only{advice}")
        if name not in (*BOUNDARY_DATA, "numerical_flux", "wall_flux"):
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
