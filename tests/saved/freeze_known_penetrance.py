"""Write the saved published penetrances, which every later version must open."""

from pathlib import Path

import bayespen as bp
from tests.counselling.support import PAPER, RATES
from tests.results.saved.freeze import freeze


def one_disease():
    return bp.KnownPenetrance(allele_frequency=0.001, population=RATES, risk=PAPER, polygene_sd=1.3)


def two_diseases():
    diseases = {
        "breast": bp.Disease("age_bc", "bc", sex="F", risk=PAPER, population=RATES),
        "pancreas": bp.Disease("age_pc", "pc", hazard_ratio=3, incidence=RATES),
    }
    return bp.KnownPenetrance(allele_frequency=0.001, diseases=diseases)


if __name__ == "__main__":
    recipes = {"known_penetrance": one_disease, "known_penetrances": two_diseases}
    freeze(recipes, Path(__file__).parent)
