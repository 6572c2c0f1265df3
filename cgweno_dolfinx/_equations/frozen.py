"""Catches Python taking a present value from UFL, which would then never change again.

``math.sin(t)`` and ``x[0] == 0`` raise no error of their own: the first reads the Constant once,
and the second compares two formulas. Their special methods are written in Python, so a profile
function sees each call and who made it.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

import ufl
from ufl.corealg.traversal import traverse_unique_terminals

from cgweno_dolfinx._schemes.scheme import is_number

_CONVERSIONS = ("__float__", "__complex__", "__round__", "value")
_COMPARISONS = ("__eq__", "__ne__", "expr_equals", "_ne")
_LIBRARIES = ("ufl", "dolfinx", "basix", "ffcx", "cgweno_dolfinx")
ADVICE = (
    "u, x and t are UFL, not numbers: use ufl.sin for math.sin or np.sin, "
    "ufl.conditional(ufl.eq(a, b), ...) or ufl.conditional(a < b, ...) for 'if', ufl.max_value for "
    "max, and cgweno.time_series for np.interp"
)


class Freezes:
    """What a user's function has done to UFL.

    Attributes:
        faults: How it has frozen something that changes within a step.
        constants: The user's own Constants whose values it has read.
    """

    def __init__(self, is_variable: Callable[[Any], bool]) -> None:
        self.faults: list[str] = []
        self.constants: list[Any] = []
        self._is_variable = is_variable

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Note the calls that this thread makes within the block."""
        usual: Any = sys.getprofile()
        sys.setprofile(self._note)
        try:
            yield
        finally:
            sys.setprofile(usual if callable(usual) else None)
            if hasattr(usual, "enable"):  # cProfile, before Python 3.12
                usual.enable()

    def _note(self, frame: FrameType, event: str, _: Any) -> None:
        code, caller = frame.f_code, frame.f_back
        if event != "call" or code.co_name not in (*_CONVERSIONS, *_COMPARISONS, "__bool__"):
            return
        if caller is None or caller.f_globals.get("__name__", "").split(".")[0] in _LIBRARIES:
            return
        arguments = [frame.f_locals.get(name) for name in code.co_varnames[: code.co_argcount]]
        if not (arguments and isinstance(arguments[0], ufl.core.expr.Expr)):
            return
        expression: Any = arguments[0]
        terminals = list(traverse_unique_terminals(expression))
        varies = any(map(self._is_variable, terminals))
        if code.co_name in _COMPARISONS:
            other: Any = arguments[1]
            # A dictionary compares equal formulas, and that is no fault.
            is_formula = isinstance(other, ufl.core.expr.Expr) and hash(other) != hash(expression)
            if varies and (is_number(other) or is_formula):
                self.faults.append("compares u, x or t with == or !=, which Python decides once")
        elif code.co_name == "__bool__":
            # 'if term:' on a longer expression asks whether there is one.
            is_bare = expression._ufl_is_terminal_ or isinstance(
                expression, ufl.classes.Indexed | ufl.classes.Variable
            )
            if varies and is_bare and not expression.ufl_shape:
                self.faults.append("uses u, x or t as a truth value, which Python decides once")
        elif any(isinstance(terminal, ufl.Coefficient) for terminal in terminals):
            # UFL can recurse for hours before it finds that out.
            raise TypeError("u or a Function is not a real number")
        elif varies:
            self.faults.append("turns u, x or t into a Python number, which would never change")
        else:
            self.constants += [t for t in terminals if isinstance(t, ufl.Constant)]
