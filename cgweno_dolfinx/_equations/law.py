"""What is solved."""

from __future__ import annotations

import dataclasses
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from cgweno_dolfinx._schemes.scheme import is_number

_ARGUMENTS = {
    **dict.fromkeys(("flux", "source", "diffusivity", "wave_speed", "boundary_flux"), "u, x, t"),
    **dict.fromkeys(("inflow", "dirichlet"), "x, t"),
    **dict.fromkeys(("positive", "indicator", "fields"), "u"),
    "capacity": "x",
    "numerical_flux": "inside, outside, n",
    "wall_flux": "u, n",
}
BOUNDARY_DATA = ("inflow", "dirichlet", "boundary_flux")


@dataclasses.dataclass(frozen=True, eq=False)
class ConservationLaw:
    """The equation c u_t + div f(u, x, t) = div(D grad u) + s(u, x, t), with its boundary data.

    The functions return UFL, and may close over Functions and Constants, which you may change
    between steps. Wherever a function is asked for, except for ``flux``, ``numerical_flux`` and
    ``fields``, a number or a UFL expression will do. The Function that is solved for stands for the
    unknown wherever it appears.

    If that Function has shape (m,), the law is a system. The flux then has shape (m, d), in 1D also
    (m,), and the source and the boundary data (m,). Sequences will do for vectors and matrices,
    and their entries may be functions.

    Attributes:
        flux: ``flux(u, x, t)``, a vector; in 1D it may be a scalar.
        inflow: The state outside the boundary, ``g(x, t)``, or a dictionary of them by facet tag
            or group name. It enters only where the flow does. Where none is given, the outside
            state is the initial boundary trace.
        dirichlet: Given like ``inflow``: the value of u itself, which diffusion imposes too.
        boundary_flux: Given like ``inflow``: the total inward flux ``q(u, x, t)``, carried and
            diffusive together. Diffusion crosses the boundary only under this and ``dirichlet``.
        source: ``source(u, x, t)``.
        diffusivity: ``D(u, x, t)``: a scalar or a (d, d) matrix, or either for each component.
        capacity: ``c(x)``, or one for each component: a porosity, a retardation, a heat capacity or
            a radius. It may vanish on an axis, but not within a cell. The default is 1.
        wave_speed: ``speed(u, x, t)``, in place of the bound on the length of df/du that is
            derived from the flux. A system needs it unless df/du is diagonal: it is the greatest
            size of an eigenvalue of df/du . n, over all directions n.
        numerical_flux: ``numerical_flux(inside, outside, n)``: the outward flux between two states,
            on the boundary and between DG cells. For equal states it must be ``f . n``. The default
            is upwinding, Godunov's or Rusanov's flux, or for a coupled system HLL.
        wall_flux: ``wall_flux(u, n)``: the outward flux at ``walls``. By default nothing crosses.
        walls: The tags or names of the facets that are walls; ``True`` for all that have no other
            condition.
        outflow: Likewise, the facets where waves leave and no outside state is imposed.
        positive: ``positive(u)``, a list of concave expressions of u that stay above zero at every
            node. Each may assume that those before it do.
        indicator: ``indicator(u)``, the expression, or the list of them, that the sensor reads; by
            default every component. A cell takes the least gamma.
        fields: ``fields(u)``, a dictionary of scalars and vectors by name, for ParaView, the log
            and pictures. An entry that is a component of u, or a vector of them, gives their name.
        facet_tags: What the tags and names refer to: the result of ``read_mesh``, DOLFINx's
            ``MeshData``, or ``MeshTags``. Or a dictionary of markers by name, each as for
            DOLFINx's ``locate_entities_boundary``.
    """

    flux: Callable[[Any, Any, Any], Any]
    _: dataclasses.KW_ONLY
    inflow: Any = None
    dirichlet: Any = None
    boundary_flux: Any = None
    source: Any = None
    diffusivity: Any = None
    capacity: Any = None
    wave_speed: Any = None
    walls: bool | Sequence[int | str] = ()
    outflow: bool | Sequence[int | str] = ()
    positive: Any = None
    indicator: Any = None
    facet_tags: Any = None
    numerical_flux: Any = None
    wall_flux: Any = None
    fields: Any = None

    # A subclass may add terms, each with the arguments of its function; and name a ``Model``.
    _arguments: ClassVar[Mapping[str, str]] = _ARGUMENTS
    _model: ClassVar[Any] = None

    def __post_init__(self) -> None:
        terms: dict[str, Any] = {name: getattr(self, name) for name in self._arguments}
        for name in "flux", "numerical_flux", "fields":
            if not (is_function(terms[name]) or (terms[name] is None and name != "flux")):
                raise TypeError(
                    f"{name} must be a function {name}({self._arguments[name]}) that returns UFL; "
                    f"got {terms[name]!r}"
                )
        by_tag = [name for name in BOUNDARY_DATA if isinstance(terms[name], Mapping)]
        for name in by_tag:
            terms |= {f"{name}[{tag!r}]": value for tag, value in terms.pop(name).items()}
        for name, value in terms.items():
            if value is not None or "[" in name:
                _check_term(name, value, self._arguments[name.partition("[")[0]])
        for name in "walls", "outflow":
            tags = getattr(self, name)
            if not isinstance(tags, bool):
                is_one = np.ndim(tags) == 0 and not isinstance(tags, set)
                object.__setattr__(self, name, (tags,) if is_one else tuple(tags))
                by_tag.append(name)
        if self.facet_tags is None and (tagged := [n for n in by_tag if getattr(self, n)]):
            raise ValueError(
                f"{tagged[0]} is given by tag, but facet_tags is missing; "
                "pass facet_tags=read_mesh(...), a MeshTags, or a dictionary of markers"
            )
        others = [name for name in BOUNDARY_DATA if terms.get(name) is not None]
        if self.walls is True and others:
            raise ValueError(
                f"walls=True closes the whole boundary; give {others[0]} by tag, or none"
            )
        others += [f"{name}=True" for name in ("walls", "outflow") if getattr(self, name) is True]
        if len(others) > 1:
            raise ValueError(
                f"{others[-1]} takes all facets with no other condition, and so does {others[0]}, "
                "which makes two boundary conditions; give one of them by tag"
            )

    @classmethod
    def transport(cls, velocity: Any, *, advective: bool = False, **terms: Any) -> ConservationLaw:
        """Linear transport, of every component, by a velocity v.

        Args:
            velocity: Numbers, a Constant, a Function, a UFL expression, or ``v(x, t)``.
            advective: Solve u_t + v . grad u = 0 in place of u_t + div(v u) = 0. That keeps a
                constant constant when v is not divergence-free, but conserves mass only if it is.
            terms: The other arguments of ``ConservationLaw``.
        """
        _check_term("velocity", velocity, "x, t")
        return (AdvectiveLaw if advective else cls)(TransportFlux(velocity), **terms)

    def field(self, name: str, u: Any) -> Any:
        """One of the law's ``fields`` as UFL, for a form, an ``Expression`` or another term.

        Args:
            name: Its key.
            u: A Function, or any state in UFL.
        """
        fields = {} if self.fields is None else checked_fields(self.fields(as_ufl(u)))
        if name not in fields:
            raise ValueError(f"the law has no field {name!r}; it has {list(fields) or 'none'}")
        return fields[name]


class AdvectiveLaw(ConservationLaw):
    """A linear law whose flux term is df/du . grad u."""


@dataclasses.dataclass(frozen=True, eq=False)
class TransportFlux:
    """The flux v u, which keeps the velocity as the user gave it, for messages to speak of."""

    velocity: Any

    def __call__(self, u: Any, x: Any, t: Any) -> Any:
        """The flux, as UFL."""
        return self.carried(u, as_ufl(evaluated(self.velocity, x, t)))

    @staticmethod
    def carried(u: Any, v: Any) -> Any:
        """The flux for a velocity in UFL."""
        return ufl.outer(u, v) if getattr(u, "ufl_shape", ()) and v.ufl_shape else v * u


def checked_fields(fields: Any) -> dict[str, Any]:
    """What ``fields(u)`` has returned, with each entry as UFL."""
    if not (isinstance(fields, Mapping) and all(isinstance(key, str) and key for key in fields)):
        raise TypeError(f"fields must give a dictionary with names as its keys; got {fields!r}")
    result = {}
    for name, value in fields.items():
        try:
            result[name] = value = as_ufl(value)
            shape = value.ufl_shape
        except (ValueError, TypeError, AttributeError) as error:
            raise TypeError(
                f"the field {name!r} must be a UFL expression; got {value!r}"
            ) from error
        if shape not in ((), (1,), (2,), (3,)) or value.ufl_free_indices:
            raise ValueError(
                f"the field {name!r} has shape {shape}; give a scalar, or a vector of up to three "
                "components"
            )
    return result


def _check_term(name: str, value: Any, arguments: str) -> None:
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, list | tuple) and value:
        for entry in value:
            is_matrix = isinstance(entry, list | tuple | np.ndarray)
            _check_term(f"an entry of {name}" if is_matrix else name, entry, arguments)
    elif is_number(value):
        least = 0 if name in ("diffusivity", "wave_speed") else -math.inf
        if name == "capacity" and value <= 0:
            raise ValueError(f"capacity is {value}; it must be positive, not negative or zero")
        if not (math.isfinite(value) and value >= least):
            raise ValueError(
                f"{name} is {value}; use a finite number" + ", at least 0" * (least == 0)
            )
    elif is_function(value):
        _check_signature(name, value, arguments)
    elif not callable(value):
        raise TypeError(f"{name} must be a number, UFL or a function; got {value!r}")


def _check_signature(name: str, term: Any, arguments: str) -> None:
    try:
        signature = inspect.signature(term)
    except (TypeError, ValueError):  # a built-in need not have one
        return
    try:
        signature.bind(*arguments.split())
    except TypeError:
        raise TypeError(
            f"{name} takes the arguments {signature}; it must take ({arguments}), even if it uses "
            "only some of them"
        ) from None


def is_function(value: Any) -> bool:
    """Whether a value is a Python function, as opposed to UFL, which can be called too."""
    return callable(value) and not isinstance(value, ufl.core.expr.Expr)


def evaluated(term: Any, *arguments: Any) -> Any:
    """A term with each function in it called, also those that are entries of a sequence."""
    if isinstance(term, list | tuple):
        return [evaluated(entry, *arguments) for entry in term]
    return term(*arguments) if is_function(term) else term


def absolute(value: Any) -> Any:
    """abs. UFL's own, if given an absolute value, makes that its own operand, and then hangs."""
    value = expand_derivatives(value)
    return value if isinstance(value, ufl.classes.Abs) else abs(value)


def as_ufl(value: Any, is_isotropic: bool = False) -> Any:
    """A number, UFL, or nested sequences of them, as UFL.

    In a sequence, a zero takes the shape of the other entries, and in 1D any scalar does. If the
    term ``is_isotropic``, a scalar beside matrices is that multiple of the identity.
    """
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if not isinstance(value, list | tuple):
        return ufl.as_ufl(value)
    entries = [as_ufl(entry) for entry in value]
    shape = max((entry.ufl_shape for entry in entries), key=len)
    has_identity = math.prod(shape) == 1 or (is_isotropic and shape == shape[:1] * 2)
    for k, entry in enumerate(entries):
        if entry.ufl_shape == shape:
            continue
        is_zero = isinstance(entry, ufl.classes.Zero) and not is_isotropic
        if entry.ufl_shape or not (has_identity or is_zero):
            raise RaggedError(f"its entries have the shapes {[e.ufl_shape for e in entries]}")
        unit = np.eye(shape[0]).reshape(shape) if has_identity else np.zeros(shape)
        entries[k] = entry * as_ufl(unit)
    return ufl.as_tensor(entries)


class RaggedError(ValueError):
    """The entries of a sequence make no tensor."""
