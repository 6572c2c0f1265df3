"""Runge-Kutta methods, as data."""

import functools
from typing import NamedTuple

import numpy as np


class Tableau(NamedTuple):
    """A Butcher tableau: the rows of A below the first, without their zeros, and then b.

    If ``euler_steps`` is given, the method preserves strong stability: each stage is a convex
    combination of forward Euler steps that are so many times shorter than its own.
    """

    order: int
    rows: tuple[tuple[float, ...], ...]
    euler_steps: int = 1

    @property
    def times(self) -> list[float]:
        """The time of each stage, as a fraction of the step."""
        return [0.0, *(sum(row) for row in self.rows[:-1])]

    @property
    def matrix(self) -> np.ndarray:
        """The rows with their zeros, (stages, stages)."""
        return np.array([row + (0.0,) * (len(self.rows) - len(row)) for row in self.rows])

    def boosts(self, stride: int) -> list[float]:
        """Factors by stage, with which a small term can be taken in every ``stride``-th alone.

        The Euler steps must be short enough for that; else all the factors are 1.
        """
        if not 1 < stride <= self.euler_steps:
            return [1.0] * len(self.rows)
        is_taken = np.arange(len(self.rows)) % stride == stride // 2
        return (is_taken / (is_taken @ self.rows[-1])).tolist()


def _ketcheson() -> tuple[tuple[float, ...], ...]:
    early = [(1 / 6,) * k for k in range(1, 5)]
    late = [(1 / 15,) * 5 + (1 / 6,) * k for k in range(5)]
    return (*early, *late, (1 / 10,) * 10)


# No SSP method of order 5 exists, and the classical ones with six stages are stable for short steps
# only. This one solves the 17 order conditions, with the least sum of squares found, for the
# stability polynomial exp(z) to order 5 + 0.8 z^6 / 6! + 0.76 z^7 / 7!. That polynomial about
# maximizes the half disc on which it is at most 1.001.
_FIFTH_ORDER = (
    (0.14797576809991642,),
    (0.04417673947442544, 0.20304513360207904),
    (0.17078170957597086, -0.14047091292489192, 0.2740480926293445),
    (0.11564002369522514, -0.08917071826230921, 0.0814490775243545, 0.3990285506530136),
    (0.12796710893954258, -0.0026064554466743895, 0.044970519474203045, 0.13556694214149456,
     0.4273576916999451),
    (0.06366995098174301, 0.041318654666774375, 0.16743984693062997, 0.23483443546552546,
     0.03367715765010717, 0.3206349692069392),
    (0.09459359437790509, -0.0009336302747267724, 0.1688672730034299, 0.1545502344191156,
     0.26096546365460427, -0.012982693433887168, 0.3349397582535591),
)  # fmt: skip

# Found likewise, for order 4 and then (0.975, 0.87004, 0.73391, 0.46275, 0.27902) z^k / k!. That is
# stable on the half ellipse that reaches 6.6 up the imaginary axis and 4.6 along the real one; and
# on waves its longest steps are as accurate as those of "rk4".
_NINE_STAGES = (
    (0.17976434276428047,),
    (-0.012124021424279081, 0.14776885070607418),
    (0.07601603815372243, 0.037819176103223655, 0.17900050262860834),
    (0.028018839869757402, 0.057931418485888765, 0.030837137985054098, 0.18132245815656617),
    (0.053102079369185574, 0.0452994120919208, 0.07462948987440916, 0.04939179561041999,
     0.19527511736569836),
    (0.03927768687550459, 0.051413436055659865, 0.04811599862242162, 0.08152707422467738,
     0.0603693435598128, 0.21136965510501832),
    (0.06701039398866782, 0.06006408226330826, 0.07756006941332805, 0.07276812301594984,
     0.10873699816276204, 0.09796179727270703, 0.24732273419249245),
    (0.08517010291010434, 0.06223069740650816, 0.0695603605488568, 0.06825592501338774,
     0.07064338418174086, 0.1007647939451239, 0.10509022212769203, 0.28736365608348374),
    (0.04424957906619408, 0.12779727250380302, 0.05921517084685204, 0.11617977788824049,
     0.07168080962970161, 0.08716821498588091, 0.08224581489281099, 0.10744866241020933,
     0.30401469777630746),
)  # fmt: skip

# ARK4(3)6L[2]SA, of Kennedy and Carpenter (Appl. Numer. Math. 44, 2003), as PETSc and SUNDIALS list
# it: the explicit tableau; the rows of the implicit one, without their diagonal; and the weights of
# an embedded method of order 3. The implicit one is L-stable, and its last row is b.
IMPLICIT_DIAGONAL = 1 / 4
IMPLICIT_ROWS = (
    (1 / 4,),
    (8611 / 62500, -1743 / 31250),
    (5012029 / 34652500, -654441 / 2922500, 174375 / 388108),
    (15267082809 / 155376265600, -71443401 / 120774400, 730878875 / 902184768, 2285395 / 8070912),
    (82889 / 524892, 0.0, 15625 / 83664, 69875 / 102672, -2260 / 8211),
)
ADDITIVE = Tableau(4, (
    (1 / 2,),
    (13861 / 62500, 6889 / 62500),
    (-116923316275 / 2393684061468, -2731218467317 / 15368042101831,
     9408046702089 / 11113171139209),
    (-451086348788 / 2902428689909, -2682348792572 / 7519795681897,
     12662868775082 / 11960479115383, 3355817975965 / 11060851509271),
    (647845179188 / 3216320057751, 73281519250 / 8382639484533, 552539513391 / 3454668386233,
     3354512671639 / 8306763924573, 4040 / 17871),
    (*IMPLICIT_ROWS[-1], IMPLICIT_DIAGONAL),
))  # fmt: skip
EMBEDDED = (
    4586570599 / 29645900160, 0.0, 178811875 / 945068544, 814220225 / 1159782912,
    -3700637 / 11593932, 61727 / 225920,
)  # fmt: skip

TABLEAUX = {
    "ssprk2": Tableau(2, ((1.0,), (1 / 2, 1 / 2))),  # Heun
    "ssprk3": Tableau(3, ((1.0,), (1 / 4, 1 / 4), (1 / 6, 1 / 6, 2 / 3))),  # Shu and Osher
    "ssprk4": Tableau(4, _ketcheson(), 6),  # SSPRK(10,4), SIAM J. Sci. Comput. 30, 2008
    "rk4": Tableau(4, ((1 / 2,), (0.0, 1 / 2), (0.0, 0.0, 1.0), (1 / 6, 1 / 3, 1 / 3, 1 / 6))),
    "rk94": Tableau(4, _NINE_STAGES),
    "rk5": Tableau(5, _FIFTH_ORDER),
}


@functools.cache
def stability_boundary(tableau: Tableau, growth: float) -> tuple[np.ndarray, np.ndarray]:
    """How far the method is stable on the curves z = s (-a cos(phi) + i (1 - a) sin(phi)).

    Returns the shares a from 0 to 1, and for each the largest s up to which no point of the
    quarter ellipse is amplified by more than 1 + ``growth``.
    """
    angles, sizes = np.linspace(0, np.pi / 2, 31), np.arange(1, 1001) * 0.02
    shares = np.linspace(0, 1, 21)
    stages = [np.polynomial.Polynomial([1.0])]
    for row in tableau.rows:
        combination = sum(a * stage for a, stage in zip(row, stages, strict=True))
        stages.append(1 + np.polynomial.Polynomial([0, 1]) * combination)
    limits = []
    for share in shares:
        z = sizes[:, None] * (-share * np.cos(angles) + 1j * (1 - share) * np.sin(angles))
        stable = np.logical_and.accumulate(abs(stages[-1](z)).max(axis=1) <= 1 + growth)
        limits.append(sizes[stable.sum() - 1])
    return shares, np.array(limits)
