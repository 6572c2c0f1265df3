"""The terms that an implicit stage solves for; a sink that stops is taken by the penalty method.

Such a sink has a jump or an infinite slope at its level, and no slope below. A stage may then have
no solution, and Newton's iterates cycle. So within a small width above the level the source is
replaced by its chord, and that line is continued below. The equation is then convex, and the sink
gives back what it took too much. Every linear invariant of the reactions is kept.
"""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from cgweno_dolfinx._equations.metric import Metric
from cgweno_dolfinx._equations.weak_form import Part
from cgweno_dolfinx._estimates.cutoffs import Cutoff
from cgweno_dolfinx._operators.setup import Setup
from cgweno_dolfinx._pointwise.translate import Translator, components_in
from cgweno_dolfinx._schemes.scheme import UNSTABILIZED
from cgweno_dolfinx._space.vectors import Ghosted


class StiffTerms:
    """Some parts of the law, in which the sinks of the components ``stopped`` have a ``Cutoff``.

    Attributes:
        form: The weak form that has them.
    """

    def __init__(self, setup: Setup, parts: Part, stopped: dict[int, Cutoff]) -> None:
        self.parts, self.form, self._backend = parts, setup.model.form, setup.operator.backend
        self._model, terms, grid = setup.model, setup.terms, setup.state.grid
        self._terms, self._u = terms, terms.split(terms.u)
        self._cutoffs = {k: fem.Constant(grid.mesh, np.ones(2)) for k in stopped}
        self._abrupt = [k for k, cutoff in stopped.items() if cutoff.is_abrupt]
        self._deepest = fem.Constant(grid.mesh, np.inf)  # in widths: where the lines end
        if stopped:
            own = {part: term for part, term in self.form.terms.items() if part in parts}
            own[Part.SOURCE] = own[Part.SOURCE]._replace(source=self._penalized())
            constants = terms.t, terms.reference, self._deepest, *self._cutoffs.values()
            translate = Translator(terms.u, *constants, outside=terms.outside)
            self.form = self.form._replace(terms=own, translate=translate)
            self._backend = setup.create_backend(self.form, Metric(grid))

    def set(self, cutoffs: dict[int, Cutoff]) -> None:
        """Take their present levels and widths."""
        for k, constant in self._cutoffs.items():
            constant.value[:] = cutoffs[k].level, cutoffs[k].width

    def residual(self, t: float, result: Ghosted, is_explicit: bool) -> None:
        """Set the owned rows of ``result`` to their part of M du/dt.

        An explicit stage gives back no faster than the sink takes. It would else throw an
        undershoot far up, from where no later stage could bring it down.
        """
        self._deepest.value = 1.0 if is_explicit else np.inf
        result.array.fill(0.0)
        self._model.prepare(t, self.parts)
        self._backend.add_to(result, self.parts, UNSTABILIZED)
        result.add_to_owners()
        self._deepest.value = np.inf

    def _penalized(self) -> Any:
        """Each line is continued with the other components clipped, so no two feed each other."""
        terms, u, source = self._terms, self._u, []
        rows = terms.split(terms.at(terms.source, terms.u))
        clipped = {
            k: ufl.conditional((u[k] - level) / width < 0, level, u[k])
            for k, (level, width) in self._cutoffs.items()
        }
        for row, node in zip(rows, terms.translate(terms.source), strict=True):
            stopped = [k for k in components_in(node) if k in clipped]
            source.append(
                self._with_chords(row, [k for k in stopped if k in self._abrupt], clipped)
            )
            for k in stopped:
                (level, width), stops = self._cutoffs[k], self._slope(rows[k], k, clipped) < 0
                depth = ufl.max_value((u[k] - level) / width, -self._deepest)
                line = self._slope(row, k, clipped) * width * depth
                source[-1] += ufl.conditional(ufl.And(depth < 0, stops), line, 0.0)
        return terms.join(source)

    def _with_chords(self, row: Any, components: list[int], values: dict[int, Any]) -> Any:
        if not components:
            return self._at(row, values)
        k, *rest = components
        value, (level, width) = values[k], self._cutoffs[k]
        low, high, own = (
            self._with_chords(row, rest, values | {k: v}) for v in (level, level + width, value)
        )
        chord = low + (value - level) / width * (high - low)
        return ufl.conditional((value - level) / width < 1, chord, own)

    def _slope(self, row: Any, k: int, values: dict[int, Any]) -> Any:
        level, width = self._cutoffs[k]
        low, high = (self._at(row, values | {k: value}) for value in (level, level + width))
        return (high - low) / width

    def _at(self, row: Any, values: dict[int, Any]) -> Any:
        state = [values.get(k, own) for k, own in enumerate(self._u)]
        return self._terms.at(row, self._terms.join(state))
