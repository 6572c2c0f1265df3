"""What is solved."""

from __future__ import annotations

import dataclasses
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import ufl

from cgweno_dolfinx._schemes.scheme import is_number


@dataclasses.dataclass(frozen=True, eq=False)
class ConservationLaw:
    """The equation u_t + div f(u, x, t) = div(D grad u) + s(u, x, t), with its boundary data.

    The functions return UFL, and may close over Functions and Constants, which you may change
    between steps. Wherever a function is asked for, except for the flux, a number or a UFL
    expression will do. The Function that is solved for stands for the unknown wherever it appears.

    Attributes:
        flux: ``flux(u, x, t)``, a vector; in 1D it may be a scalar.
        inflow: The state outside the boundary, ``g(x, t)``, or a dictionary of them by facet tag
            or group name. It enters only where the flow does. Where none is given, the outside
            state is the initial boundary trace.
        source: ``source(u, x, t)``.
        diffusivity: ``D(u, x, t)``, a scalar or a matrix. No diffusive flux crosses the boundary.
        wave_speed: ``speed(u, x, t)``, in place of the bound on the length of df/du that is
            derived from the flux.
        walls: The tags or names of the facets that nothing crosses; ``True`` for all that have
            no inflow of their own.
        facet_tags: What the tags and names refer to: the result of ``read_mesh``, DOLFINx's
            ``MeshData``, or ``MeshTags``.
    """

    flux: Callable[[Any, Any, Any], Any]
    _: dataclasses.KW_ONLY
    inflow: Any = None
    source: Any = None
    diffusivity: Any = None
    wave_speed: Any = None
    walls: bool | Sequence[int | str] = ()
    facet_tags: Any = None

    def __post_init__(self) -> None:
        if not is_function(self.flux):
            raise TypeError(
                f"flux must be a function flux(u, x, t) that returns UFL; got {self.flux!r}"
            )
        _check_signature("flux", self.flux, "u, x, t")
        by_tag = self.inflow if isinstance(self.inflow, Mapping) else {}
        terms = {name: getattr(self, name) for name in ("source", "diffusivity", "wave_speed")}
        terms |= {f"inflow[{tag!r}]": value for tag, value in by_tag.items()}
        if not isinstance(self.inflow, Mapping):
            terms["inflow"] = self.inflow
        for name, value in terms.items():
            _check_signature(name, value, "x, t" if name.startswith("inflow") else "u, x, t")
            if is_number(value):
                least = 0 if name in ("diffusivity", "wave_speed") else -math.inf
                if not (math.isfinite(value) and value >= least):
                    raise ValueError(f"{name} is {value}; use a finite number, at least {least}")
            elif not (callable(value) or (value is None and "[" not in name)):
                raise TypeError(f"{name} must be a number, UFL or a function; got {value!r}")
        if not isinstance(self.walls, bool):
            walls = (
                (self.walls,)
                if np.ndim(self.walls) == 0 and not isinstance(self.walls, set)
                else self.walls
            )
            object.__setattr__(self, "walls", tuple(walls))
        if self.facet_tags is None and (by_tag or (self.walls and self.walls is not True)):
            raise ValueError(
                "inflow or walls are given by tag, but facet_tags is missing; "
                "pass facet_tags=read_mesh(...) or a MeshTags"
            )
        if self.walls is True and self.inflow is not None and not by_tag:
            raise ValueError("walls=True closes the whole boundary; give inflow by tag, or none")

    @classmethod
    def transport(cls, velocity: Any, *, advective: bool = False, **terms: Any) -> ConservationLaw:
        """Linear transport by a velocity v.

        Args:
            velocity: Numbers, a Constant, a Function, a UFL expression, or ``v(x, t)``.
            advective: Solve u_t + v . grad u = 0 in place of u_t + div(v u) = 0. That keeps a
                constant constant when v is not divergence-free, but conserves mass only if it is.
            terms: The other arguments of ``ConservationLaw``.
        """
        _check_signature("velocity", velocity, "x, t")

        def flux(u: Any, x: Any, t: Any) -> Any:
            return as_ufl(velocity(x, t) if is_function(velocity) else velocity) * u

        return (AdvectiveLaw if advective else cls)(flux, **terms)


class AdvectiveLaw(ConservationLaw):
    """A linear law whose flux term is df/du . grad u."""


def _check_signature(name: str, term: Any, arguments: str) -> None:
    try:
        signature = inspect.signature(term) if is_function(term) else None
    except (TypeError, ValueError):  # a built-in need not have one
        return
    try:
        if signature is not None:
            signature.bind(*arguments.split())
    except TypeError:
        raise TypeError(
            f"{name} takes the arguments {signature}; it must take ({arguments}), even if it uses "
            "only some of them"
        ) from None


def is_function(value: Any) -> bool:
    """Whether a value is a Python function, as opposed to UFL, which can be called too."""
    return callable(value) and not isinstance(value, ufl.core.expr.Expr)


def as_ufl(value: Any) -> Any:
    """A number, UFL, or nested sequences of them, as UFL."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    return ufl.as_tensor(value) if isinstance(value, list | tuple) else ufl.as_ufl(value)
