"""Every kind of inheritance in pedigrees, against another program and with each option."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayespen as bp
from tests.support import table

EXPECTED = json.loads((Path(__file__).parents[1] / "data/inheritance_expected.json").read_text())
GENES = {"carrier": {"a": "test_a", "b": "test_b"}, "allele_frequency": {"a": 0.002, "b": 0.15}}
SCENARIOS = {
    "dominant": {},
    "x_linked": {"inheritance": "x_dominant", "formula": "carrier + carrier:sex"},
    "new_mutations": {"allele_frequency": 0.001, "mutation_rate": 3e-4},
    "missed_tests": {"sensitivity": 0.8},
    "parent_of_origin": {"inheritance": "parent_of_origin"},
    "two_genes": GENES | {"formula": "a + b"},
    "followed_on": {},
    "surgery": {"formula": "carrier + after(age_surgery)"},
}
KINDS = list(SCENARIOS)[1:6]


@cache
def scenario(name):
    data = table("inheritance.csv").query("scenario == @name").drop(columns="scenario")
    return data.dropna(axis=1, how="all").reset_index(drop=True)


def model(name, data=None, **options):
    usual = {"allele_frequency": 0.002, "hazard_ratio": "constant"}
    if "population" not in options:
        usual["incidence"] = table("clinic_population.csv")
    data = scenario(name) if data is None else data
    return bp.PedigreePenetrance(data, **usual | SCENARIOS[name] | options)


def log_likelihood(built):
    return built.fit_reference().diagnostics["log_likelihood"]


@pytest.mark.parametrize("name", SCENARIOS)
def test_both_solvers_meet_another_programs_values(name):
    built, expected = model(name), EXPECTED["fits"][name]
    with pytest.warns(bp.FitWarning, match="null model"):
        null = model(name, formula="1")
    for route in ("fit_reference", "fit_map"):
        fit, nothing = getattr(built, route)(), getattr(null, route)()
        ratios = fit.summary()["estimate"].to_numpy()
        ratios = np.cumsum(ratios) if name == "x_linked" else ratios
        assert ratios == pytest.approx(list(expected["log_hazard_ratios"].values()), abs=0.001)
        gain = fit.diagnostics["log_likelihood"] - nothing.diagnostics["log_likelihood"]
        assert gain == pytest.approx(expected["log_likelihood_over_null"], abs=0.001)


def two_diseases(data):
    """The onsets at odd and at even whole ages, each of which ends the other's follow-up."""
    odd = data["age"].astype(int) % 2
    data = data.assign(odd=data["affected"] * odd, even=data["affected"] * (1 - odd))
    rates = table("clinic_population.csv")
    diseases = {x: bp.Disease("age", x, population=rates.copy()) for x in ("odd", "even")}
    return data, {"diseases": diseases, "population": None}


@pytest.mark.filterwarnings("ignore::bayespen.FitWarning")
@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize("other", ["retrospective", "min_cases", "polygene", "diseases", "weibull"])
def test_the_two_solvers_agree_under_each_other_option(name, other):
    data, rates = scenario(name).query("family <= 25"), table("clinic_population.csv")
    data = data.assign(current_age=data["age"] + 5 * data["affected"])
    options = {
        "retrospective": {"ascertainment": "retrospective", "population": rates},
        "min_cases": {"ascertainment": "min_cases", "min_cases": 2, "population": rates},
        "polygene": {"polygene_sd": 1.0, "population": rates},
        "weibull": {"baseline": "weibull", "incidence": None},
    }.get(other)
    if other == "diseases":
        data, options = two_diseases(data)
    if other == "min_cases":
        data = data[data.groupby("family")["affected"].transform("sum") >= 2]
    built = model(name, data, **options)
    reference, mode = built.fit_reference(), built.fit_map()
    expected = reference.diagnostics["log_likelihood"]
    assert mode.diagnostics["log_likelihood"] == pytest.approx(expected, abs=1e-3)
    assert mode.risk(60)["estimate"].tolist() == pytest.approx(
        reference.risk(60)["estimate"].tolist(), abs=2e-3, nan_ok=True
    )


@pytest.mark.parametrize("name", KINDS)
def test_a_saved_fit_counsels_by_the_inheritance_that_it_was_fitted_with(name, tmp_path):
    built = model(name)
    fit = built.fit_reference()
    fit.save(tmp_path / "fit.nc")
    loaded, few = bp.load(tmp_path / "fit.nc"), scenario(name).query("family <= 3")
    risks = loaded.personal_risk(few, 70)
    pd.testing.assert_frame_equal(risks, fit.personal_risk(few, 70))
    both = risks.merge(loaded.carrier_probabilities(), on=["family", "id"])
    assert len(both) == len(risks) > 5
    assert both["carrier_prob"].tolist() == pytest.approx(
        both["given_everything"].tolist(), abs=1e-3
    )
    words = {"x_linked": "X-linked", "new_mutations": "0.0003", "missed_tests": "0.8"}
    words |= {"parent_of_origin": "parent of origin", "two_genes": "0.15"}
    assert words[name] in loaded.methods


def test_a_column_of_sensitivities_or_frequencies_equals_the_number_that_it_repeats():
    data = scenario("missed_tests").assign(found=0.8, q=0.002)
    by_column = model("missed_tests", data, sensitivity="found", allele_frequency="q")
    assert log_likelihood(by_column) == pytest.approx(log_likelihood(model("missed_tests")))


def test_a_consortium_is_the_sum_of_its_genes_studies():
    data = scenario("dominant").assign(gene=lambda d: np.where(d["family"] % 2, "x", "y"))
    data["q"] = data["gene"].map({"x": 0.0005, "y": 0.02})
    apart = [model("dominant", rows, allele_frequency=q) for q, rows in data.groupby("q")]
    joint = model("dominant", data, allele_frequency="q", formula="carrier + carrier:gene")
    assert log_likelihood(joint) == pytest.approx(sum(map(log_likelihood, apart)), abs=1e-5)


@pytest.mark.filterwarnings("ignore::bayespen.FitWarning")
def test_a_proband_whose_negative_test_may_be_wrong_keeps_their_history():
    data = scenario("missed_tests").copy()
    data.loc[(data["proband"] == 1) & (data["family"] <= 40), "carrier"] = 0
    older = data.assign(age=data["age"] + 10 * (data["proband"] == 1) * (data["carrier"] == 0))
    same = data.assign(age=data["age"] + 10 * (data["proband"] == 1) * (data["carrier"] == 1))
    spline = {"hazard_ratio": "spline", "interior_knots": 0, "degree": 1}
    assert f"{len(data) - 40:,} histories" in repr(model("missed_tests", data))
    before, after, unmoved = (
        log_likelihood(model("missed_tests", each, **spline)) for each in (data, older, same)
    )
    assert unmoved == pytest.approx(before, abs=1e-6) and abs(after - before) > 0.1


@pytest.mark.parametrize("inheritance", ["x_dominant", "x_recessive"])
@pytest.mark.filterwarnings("ignore:.*(Distant relatives):bayespen.FitWarning")
def test_the_population_has_its_rates_in_each_sex_under_x_linked_inheritance(inheritance):
    study = bp.simulate(
        "pedigrees", families=60, inheritance=inheritance, allele_frequency=0.1, random_seed=1
    )
    rates = pd.DataFrame({"age": "0+", "sex": ["F", "M"], "rate": [0.002, 0.003]})
    fit = bp.PedigreePenetrance(
        study.data,
        allele_frequency=0.1,
        inheritance=inheritance,
        hazard_ratio="constant",
        population=rates,
    ).fit_reference()
    risks = fit.risk(60, by="sex").set_index(["sex", "group"])["estimate"]
    women = 0.19 if inheritance == "x_dominant" else 0.01
    for sex, share, rate in (("F", women, 0.002), ("M", 0.1, 0.003)):
        mean = share * risks[sex, "carrier"] + (1 - share) * risks[sex, "noncarrier"]
        assert mean == pytest.approx(-np.expm1(-60 * rate), abs=1e-6)


def test_a_penetrance_that_is_already_known_is_refused():
    with pytest.raises(ValueError, match="KnownPenetrance"):
        model("dominant", diseases={"a": bp.Disease(hazard_ratio=4.0)})


@pytest.mark.filterwarnings("ignore::bayespen.FitWarning")
def test_kinds_of_inheritance_can_be_ranked_on_the_same_families():
    data = scenario("parent_of_origin")
    fits = {x: model(x, data).fit_reference() for x in ("dominant", "parent_of_origin")}
    assert bp.compare(fits)["aic"].idxmin() == "parent_of_origin"


@pytest.mark.parametrize(
    ("name", "formula", "meant"),
    [
        ("parent_of_origin", "carrier * sex", "'paternal', 'maternal'"),
        ("two_genes", "test_a + b", "'a', 'b'"),
    ],
)
def test_a_formula_cannot_take_test_results_for_the_genotype(name, formula, meant):
    with pytest.raises(ValueError, match=f"column of test results.*write {meant}"):
        model(name, formula=formula, missing="drop")
