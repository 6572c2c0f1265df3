"""Why a try at a step has failed."""

from typing import NamedTuple


class Failure(NamedTuple):
    """What went wrong, in words, and how often the step is halved before the next try.

    Attributes:
        advice: For the error, should no step be short enough.
        is_violation: Whether a limiter has found it.
    """

    what: str
    place: str = ""
    advice: str = "The solution or the law may be singular there"
    halvings: float = 1
    is_violation: bool = False

    def explain(self, t: float, dt: float) -> str:
        """The message of that error."""
        return (
            f"{self.what} in the step from t = {t:.6g}, even for dt = {dt:.3g}{self.place}. "
            f"u is left as it was at that time. {self.advice}"
        )


OVERRUN = Failure("the waves grew too fast")
INACCURATE = Failure("the implicit step was not accurate")
UNSOLVED = Failure(
    "the implicit solve failed",
    advice="Check that the diffusivity, the source and the boundary flux are defined for values a "
    "little outside the range of u, and that the diffusivity is not negative there",
    halvings=2,
)
RUNAWAY = Failure(
    "the reactions could not be integrated",
    advice="The solution may be singular, or the source undefined for a value that u takes, if "
    "only by a small overshoot; give the scheme bounds, or clip u in the source",
)
