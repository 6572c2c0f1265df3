"""What the ready-made laws of fluids have in common."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl

from cgweno_dolfinx._equations.law import ConservationLaw, as_ufl, checked_fields


def adopt(law: ConservationLaw, *names: str) -> None:
    """Let a law's own methods be those of its terms that the user has not given."""
    for name in names:
        given, own = getattr(law, name, None), getattr(law, f"_{name}")
        # dataclasses.replace hands on those of the original, which may have other parameters.
        if given is None or getattr(given, "__func__", None) is own.__func__:
            object.__setattr__(law, name, own)


@dataclasses.dataclass(frozen=True)
class _ExtendedFields:
    own: Callable[[Any], Any]
    given: Callable[[Any], Any] | None

    def __call__(self, u: Any) -> dict[str, Any]:
        return self.own(u) | ({} if self.given is None else checked_fields(self.given(u)))


def extend_fields(law: ConservationLaw, own: Callable[[Any], Any]) -> None:
    """Let a law have its own fields, and then any that the user has given."""
    given = law.fields.given if isinstance(law.fields, _ExtendedFields) else law.fields
    object.__setattr__(law, "fields", _ExtendedFields(own, given))


def axes_of(velocity: Any, *scalars: Any) -> list[Any]:
    """The components of a velocity that is given beside some scalars. In 1D it may be one."""
    if isinstance(velocity, np.ndarray):
        # A flat array is a vector, unless it has a value for each of some points.
        is_field = velocity.ndim == 0 or velocity.shape in map(np.shape, scalars)
        is_field |= velocity.ndim == 1 and len(velocity) not in (1, 2, 3)
    else:
        is_field = not (isinstance(velocity, list | tuple) or getattr(velocity, "ufl_shape", None))
    return [velocity] if is_field else list(velocity)


def stacked(parts: list[Any]) -> Any:
    """UFL if any part is, and else an array, with the parts along its first axis."""
    if any(isinstance(part, ufl.core.expr.Expr) for part in parts):
        return as_ufl(parts)
    return np.array(np.broadcast_arrays(*parts), dtype=float)
