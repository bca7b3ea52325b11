"""Freeze cohort fits: several genes with a hazard of death, and pooled variants on a table."""

from pathlib import Path

import pandas as pd

import bayespen as bp
from tests.results.saved.freeze import freeze


def biobank(variants):
    study = bp.simulate("biobank", people=3000, carriers=0.3, variants=variants, random_seed=1)
    return study.data.assign(second=1 * (study.data["prs"] > 1))


def genes():
    options = {"carrier": {"a": "carrier", "b": "second"}, "formula": "a * b + sex"}
    model = bp.Cohort(biobank(0), prevalent="include", hazard_ratio="constant", **options)
    return model.fit_reference()


def variants():
    rates = pd.DataFrame({"age": ["0-39", "40-59", "60+"], "rate": [0.0003, 0.003, 0.01]})
    options = {"formula": "carrier + (0 + carrier | variant)", "population": rates}
    return bp.Cohort(biobank(6), prevalent="exclude", **options).fit_reference()


if __name__ == "__main__":
    freeze({"cohort_genes": genes, "cohort_variants": variants}, Path(__file__).parent)
