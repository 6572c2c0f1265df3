"""Reruns every table and figure of the paper's section 7 and some more, and writes verification.md.

python demos/reproduce.py --quick          every case, small, into out/verification
python demos/reproduce.py kpp step-bump    some cases at full size
python demos/reproduce.py --output docs    everything, into the manual
"""

from studies import fronts, gases, media, one_dimension, steady, two_dimensions, water
from studies.report import run_studies

CASES = {
    "convergence": one_dimension.convergence,
    "step-bump": one_dimension.step_and_bump,
    "shock": one_dimension.shock,
    "rotation": two_dimensions.rotation,
    "kpp": two_dimensions.kpp,
    "steady": steady.study,
    "variants": two_dimensions.variants,
    "fronts": fronts.study,
    "triangles": two_dimensions.triangles,
    "3d": two_dimensions.three_dimensions,
    "shock-tubes": gases.shock_tubes,
    "vortex": gases.vortex,
    "ogata-banks": media.ogata_banks,
    "smith-hutton": media.smith_hutton,
    "blankenbach": media.blankenbach,
    "five-spot": media.five_spot,
    "water": water.exact_solutions,
    "ritter": water.ritter,
    "run-up": water.run_up,
    "monai": water.monai,
}

if __name__ == "__main__":
    run_studies("verification.md", CASES, __doc__)
