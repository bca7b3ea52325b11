"""The corrections for ascertainment in one table and one plot."""

import numpy as np
import pytest

import bayespen as bp

pytestmark = pytest.mark.filterwarnings("ignore:Under '(none|proband)'")


@pytest.fixture(scope="module")
def study():
    return bp.simulate("clinic", families=60, polygene_sd=0, random_seed=1)


def model(study, **options):
    shared = {"allele_frequency": 0.002, "hazard_ratio": "constant", "population": study.population}
    return bp.PedigreePenetrance(study.data.drop(columns="ascertained"), **shared | options)


def test_each_row_is_that_corrections_own_fit(study):
    side = model(study, ascertainment="min_cases", min_cases=3).compare_corrections([50, 70])
    assert list(side.fits) == ["none", "proband", "min_cases", "retrospective"]
    own = model(study, ascertainment="retrospective").fit_reference()
    estimate, lower, upper = 100 * own.risk(70).loc[0, ["estimate", "lower", "upper"]]
    row = side.table().loc["retrospective"]
    assert row["carrier, by 70"] == f"{estimate:.1f} ({lower:.1f} to {upper:.1f})"
    assert row["hazard ratio"].startswith(f"{own.summary().loc['carrier', 'ratio']:.2f} (")

    at_70 = side.risks.query("group == 'carrier' and age == 70").set_index("correction")
    holds = (at_70["lower"] < study.risk(70)["truth"][0]) & (
        study.risk(70)["truth"][0] < at_70["upper"]
    )
    assert holds.tolist() == [False, False, True, True]
    np.testing.assert_allclose(side.plot().lines[1].get_xdata(), 100 * at_70["estimate"])


def test_a_rule_that_cannot_be_applied_is_explained_unless_it_was_asked_for(study):
    without_rates = model(study, population=None, baseline="weibull")
    side = without_rates.compare_corrections()
    assert list(side.fits) == ["none", "proband"]
    assert "population=" in side.refused["retrospective"] and "Not applied" in str(side)
    with pytest.raises(ValueError, match="population="):
        without_rates.compare_corrections(70, ["retrospective"])


def test_rows_can_differ_in_any_option_and_their_names_stay_text(study):
    rows = {"<b>": {}, "rarer": {"allele_frequency": 0.0002}}
    side = model(study, ascertainment="retrospective").compare_corrections(70, rows)
    assert side.fits["rarer"].description["allele frequency"] == "0.0002"
    assert "&lt;b&gt;" in side._repr_html_()


def test_each_disease_has_its_own_columns():
    data = bp.simulate("pedigrees", families=30, random_seed=1).data
    data["late"] = data["affected"] * (data["age"] > 60)
    diseases = {"all ages": bp.Disease(), "late": bp.Disease(affected="late", age="current_age")}
    simple = {"allele_frequency": 0.01, "baseline": "weibull", "hazard_ratio": "constant"}
    side = bp.PedigreePenetrance(data, diseases=diseases, **simple).compare_corrections(
        70, ["none"]
    )
    for name in diseases:
        ratio = side.fits["none"].disease(name).summary().loc["carrier", "ratio"]
        assert side.table().loc["none", f"{name}, hazard ratio"].startswith(f"{ratio:.2f} (")
