"""The warnings that the proband's correction is not enough."""

import numpy as np
import pandas as pd
import pytest

import bayespen as bp
from bayespen.designs.pedigree.cautions import (
    Residuals,
    _relationship_root,
    warn_about_ascertainment,
)

SIMPLE = {"allele_frequency": 0.002, "baseline": "weibull", "hazard_ratio": "constant"}


def clinic(**options):
    return bp.simulate("clinic", random_seed=1, **options).data


def fitted(data, **options):
    model = bp.PedigreePenetrance(data, **SIMPLE, **options)
    solver = model._solver
    return model._families, solver.likelihood.parameters(solver.maximize().point)


def test_families_chosen_for_their_cases_warn():
    with pytest.warns(bp.FitWarning, match="0% of the families have a single case.*min_cases"):
        warn_about_ascertainment(*fitted(clinic(min_cases=3, polygene_sd=0)))


def test_only_the_families_under_the_probands_rule_are_judged():
    study = bp.simulate("clinic", min_cases=(1, 4), polygene_sd=0, random_seed=1)
    rules = {family: "min_cases" if n > 1 else "proband" for family, n in study.min_cases.items()}
    warn_about_ascertainment(*fitted(study.data, ascertainment=rules, min_cases=4))


def test_a_polygene_warns_until_it_is_in_the_model():
    data = clinic(min_cases=1)
    with pytest.warns(bp.FitWarning, match="cluster in families.*polygene_sd"):
        warn_about_ascertainment(*fitted(data))
    warn_about_ascertainment(*fitted(data, polygene_sd=1.3))


@pytest.mark.parametrize("unknown_onsets", [False, True])
def test_clean_families_have_the_predicted_shares_and_no_clustering(unknown_onsets):
    data = clinic(families=1500, min_cases=1, polygene_sd=0)
    if unknown_onsets:
        data.loc[(data["affected"] == 1) & (data.index % 2 == 0), "age"] = np.nan
    families, parameters = fitted(data)
    residuals = Residuals(families, families.diseases[0], parameters)
    for observed, expected, _ in residuals.small_families():
        assert observed == pytest.approx(expected, abs=0.03)
    assert abs(residuals.clustering()) < 2.5


def test_the_relationships_are_those_of_the_textbook():
    people = ["father", "mother", "twin", "cotwin", "sister", "wife", "child"]
    data = pd.DataFrame({"family": 1, "id": people, "sex": list("MFMMFFF")}).assign(
        father=[None, None, "father", "father", "father", None, "cotwin"],
        mother=[None, None, "mother", "mother", "mother", None, "wife"],
        twin=[None, None, "a", "a", None, None, None],
        age=[70, 71, 45, 46, 47, 48, 20],
        affected=[1, 0, 1, 0, 1, 0, 0],
        carrier=[1, None, None, None, 0, None, None],
    )
    model = bp.PedigreePenetrance(data, ascertainment="none", **SIMPLE)
    pedigree = model._families.genotypes.pedigree
    root = pedigree.to_rows(_relationship_root(pedigree).toarray())
    np.testing.assert_allclose(root @ root[2], [0.5, 0.5, 1, 1, 0.5, 0, 0.5])
    np.testing.assert_allclose(root @ root[6], [0.25, 0.25, 0.5, 0.5, 0.25, 0.5, 1])


def test_each_of_several_diseases_is_judged_by_itself():
    data = bp.simulate("breast_and_ovary", min_cases=3, random_seed=1).data
    diseases = {
        "breast": bp.Disease("age_breast", "affected_breast", sex="F", polygene_sd=1.3),
        "ovary": bp.Disease("age_ovary", "affected_ovary", sex="F", censor="surgery_ovary"),
    }
    with pytest.warns(bp.FitWarning) as caught:
        warn_about_ascertainment(*fitted(data, diseases=diseases))
    chosen = [str(each.message) for each in caught if "chosen for" in str(each.message)]
    assert len(chosen) == 1 and "breast" in chosen[0]
