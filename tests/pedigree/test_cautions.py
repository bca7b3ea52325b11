"""The warnings that families contradict the model."""

import numpy as np
import pandas as pd
import pytest

import bayespen as bp
from bayespen.designs.pedigree.cautions.counts import shortfalls
from bayespen.designs.pedigree.cautions.kinship import degree_of_kinship, relationship_root
from bayespen.designs.pedigree.cautions.residuals import FittedFamilies
from models.pedigree import contradictions as faults

SIMPLE = {"allele_frequency": 0.002, "baseline": "weibull", "hazard_ratio": "constant"}
RETROSPECTIVE = {"ascertainment": "retrospective"}


def clinic(**options):
    return bp.simulate("clinic", random_seed=1, **{"min_cases": 1, "polygene_sd": 0} | options)


def fit(data, **options):
    return bp.PedigreePenetrance(data, **SIMPLE | options).fit_reference()


def with_rates(study, edit=None, share=None, **options):
    rng = np.random.default_rng(1)
    data = edit(study.data.copy(), rng, study, share) if edit else study.data
    return fit(data, **{"baseline": None, "population": study.population} | options)


@pytest.mark.parametrize(
    ("cases", "options", "said"),
    [
        (2, {}, 'None of the families have a single case.*"proband" then.*min_cases=2 '),
        (5, {}, "None of the families have fewer than 5 cases.*min_cases=5 "),
        (5, faults.at_least(4), "fewer than 5 cases.*min_cases=4 then overstates.*min_cases=5 "),
        (1, {"ascertainment": "none"}, '"none" then overstates.*Use ascertainment="proband"'),
    ],
)
def test_families_chosen_for_more_cases_than_the_rule_asks(cases, options, said):
    study = clinic(families=60, min_cases=cases, hazard_ratio=8)
    with pytest.warns(bp.FitWarning, match=said):
        fit(study.data, **options)
    fit(study.data, **faults.at_least(cases))


def test_affected_probands_show_where_no_correction_is_made():
    anyone, affected = (
        bp.simulate("pedigrees", found_through=who, random_seed=1).data
        for who in ("anyone", "affected")
    )
    options = {"ascertainment": "none", "allele_frequency": 0.01}
    fit(anyone, **options)
    both = pd.concat([anyone, affected.eval("family = family + 200")], ignore_index=True)
    with pytest.warns(bp.FitWarning, match='probands seem to have been chosen.*Use "proband"'):
        fit(both, **options)


def test_each_rule_of_a_pooled_study_is_judged_by_itself():
    study = clinic(min_cases=(1, 4))
    rules = {family: "min_cases" if n > 1 else "proband" for family, n in study.min_cases.items()}
    fit(study.data, ascertainment=rules, min_cases=4)
    with pytest.warns(bp.FitWarning, match="fewer than 4 cases.*min_cases=3 then"):
        fit(study.data, ascertainment=rules, min_cases=3)


def test_unreported_distant_cases_lower_the_risk_until_they_are_left_blank():
    study = clinic(families=400)
    with pytest.warns(bp.FitWarning, match="Distant relatives have too few cases.*too low"):
        wrong = with_rates(study, faults.unreported, 0.6).risk(70).iloc[0]
    mended = with_rates(study, faults.distant_blank, 0.6).risk(70).iloc[0]
    assert wrong["upper"] < study.risk(70)["truth"][0] < mended["upper"]


def test_distant_relatives_who_are_recorded_mainly_if_affected():
    study = clinic(families=400)
    with pytest.warns(bp.FitWarning, match="Distant relatives have too many cases.*too high"):
        wrong = with_rates(study, faults.unaffected_blank, 0.7).risk(70).iloc[0]
    assert wrong["lower"] > study.risk(70)["truth"][0]


def test_rates_that_rise_warn_until_the_table_is_by_year():
    study = clinic(rise_per_decade=0.25)
    one_year = study.population.query("year == 2000").drop(columns="year")
    with pytest.warns(bp.FitWarning, match="rates rise with the year of birth.*calendar year"):
        with_rates(study, population=one_year)
    with_rates(study)
    fit(study.data, formula="carrier + birth_year")


@pytest.mark.parametrize(
    ("edit", "said"),
    [(faults.negatives_lost, "Too many tests"), (faults.untested_as_negative, "Too few tests")],
)
def test_the_retrospective_likelihood_checks_the_tests(edit, said):
    study = clinic(min_cases=3)
    with pytest.warns(bp.FitWarning, match=said):
        with_rates(study, edit, 0.5, **RETROSPECTIVE)


def test_cases_who_die_early_are_no_fault():
    with_rates(clinic(families=600, hazard_ratio=12), faults.cases_die)


def test_cascade_testing_is_no_fault():
    with_rates(clinic(families=400, min_cases=3), faults.cascade, 0.7, **RETROSPECTIVE)


@pytest.mark.parametrize("cases", [1, 3])
def test_a_polygene_warns_until_it_is_in_the_model(cases):
    study = clinic(families=300, min_cases=cases, polygene_sd=1.3)
    with pytest.warns(bp.FitWarning) as caught:
        fit(study.data, **faults.at_least(cases))
    assert any("Add a polygene" in str(each.message) for each in caught)
    fit(study.data, polygene_sd=1.3, **faults.at_least(cases))


@pytest.mark.parametrize("unknown_onsets", [False, True])
def test_clean_families_have_the_predicted_shares_and_no_clustering(unknown_onsets):
    data = clinic(families=1500, hazard_ratio=20).data
    if unknown_onsets:
        data.loc[(data["affected"] == 1) & (data.index % 2 == 0), "age"] = np.nan
    model = bp.PedigreePenetrance(data, **SIMPLE)
    fitted = FittedFamilies(model._families, model.fit_reference().parameters)
    found = list(shortfalls(fitted))
    assert [each.cases for each in found] == [2, 3]
    for each in found:
        assert each.observed == pytest.approx(each.expected, abs=0.02)
    assert abs(fitted.clustering(fitted.diseases[0]).deviate(1.0)) < 2.5


@pytest.mark.parametrize("options", [faults.at_least(2), {"polygene_sd": 1.0}, {"entry": "since"}])
@pytest.mark.filterwarnings("ignore::bayespen.FitWarning")
def test_residuals_are_the_likelihoods_derivatives(options):
    """Weibull parameters move the level and the slope with age of everyone's log hazard."""
    data = clinic(families=40, min_cases=2, followed=20).data.rename(columns={"entry": "since"})
    data.loc[(data["affected"] == 1) & (data["id"] % 3 == 0), "age"] = np.nan
    model = bp.PedigreePenetrance(data, **SIMPLE | options)
    parameters, solver = model.fit_reference().parameters, model._solver
    fitted = FittedFamilies(model._families, parameters)
    directions, point = fitted.scores(fitted.diseases[0]), solver.likelihood.point(parameters)
    for step in 1e-5 * np.eye(len(point)):
        derivative = (solver.by_family(point + step) - solver.by_family(point - step)) / 2e-5
        left = derivative - directions @ np.linalg.lstsq(directions, derivative)[0]
        assert np.abs(left).max() < 1e-4 * np.abs(derivative).max()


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
    root = pedigree.to_rows(relationship_root(pedigree).toarray())
    np.testing.assert_allclose(root @ root[2], [0.5, 0.5, 1, 1, 0.5, 0, 0.5])
    np.testing.assert_allclose(root @ root[6], [0.25, 0.25, 0.5, 0.5, 0.25, 0.5, 1])
    probands = np.isin(pedigree.id, ["sister", "father"])
    degree = degree_of_kinship(pedigree, relationship_root(pedigree), probands)
    assert pedigree.to_rows(degree).tolist() == [0, 1, 1, 1, 0, np.inf, 2]


def test_each_of_several_diseases_is_judged_by_itself():
    data = bp.simulate("breast_and_ovary", min_cases=3, random_seed=1).data
    diseases = {
        "breast": bp.Disease("age_breast", "affected_breast", sex="F", polygene_sd=1.3),
        "ovary": bp.Disease("age_ovary", "affected_ovary", sex="F", censor="surgery_ovary"),
    }
    with pytest.warns(bp.FitWarning) as caught:
        fit(data, diseases=diseases)
    chosen = [str(each.message) for each in caught if "chosen for" in str(each.message)]
    assert len(chosen) == 1 and "breast" in chosen[0]
