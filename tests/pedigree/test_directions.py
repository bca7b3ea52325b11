"""Every message that says which way a fault moves the risk, against a simulated study."""

import warnings
from functools import cache

import numpy as np
import pytest

import bayespen as bp


@cache
def clinic(**options):
    return bp.simulate("clinic", families=200, polygene_sd=0, random_seed=5, **options)


def risk(study, data=None, **options):
    """Carriers' risk by 70, and what the model said of the data."""
    usual = {"allele_frequency": 0.002, "hazard_ratio": "constant", "population": study.population}
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = bp.PedigreePenetrance(study.data if data is None else data, **usual | options)
        said = " ".join(str(warning.message) for warning in caught)
        return model.fit_reference().risk(70)["estimate"][0], said


def relatives_affected(data):
    return (data["affected"] == 1) & (data["proband"] == 0)


def test_current_ages_that_repeat_the_onset():
    study, rule = clinic(), {"ascertainment": "min_cases", "min_cases": 3}
    faulty, said = risk(study, study.data.assign(current_age=study.data["age"]), **rule)
    assert faulty < risk(study, **rule)[0] - 0.01 and "lowers the risks" in said


def test_marks_on_cases_only():
    study = clinic(counted="first_degree", min_cases=2)
    data = study.data.assign(ascertained=study.data["ascertained"] * study.data["affected"])
    faulty, said = risk(study, data, ascertainment="marked")
    assert faulty < risk(study, ascertainment="marked")[0] - 0.01 and "lowers the risks" in said


def test_onsets_wrongly_dated_after_surgery():
    study = clinic(min_cases=1)
    data, disease = study.data, {"a": bp.Disease(censor="surgery")}
    wrong = relatives_affected(data) & (data.index % 4 == 0) & (data["age"] > 5)
    faulty, said = risk(
        study, data.assign(surgery=(data["age"] - 1).where(wrong)), diseases=disease
    )
    assert faulty < risk(study)[0] - 0.01 and "tends to lower the risk" in said


def test_undated_onsets_that_came_after_the_end_of_follow_up():
    study = clinic(min_cases=1)
    late = relatives_affected(study.data) & (study.data["age"] > 70)
    faulty, said = risk(study, study.data.assign(age=study.data["age"].mask(late)), follow_until=70)
    assert faulty > risk(study, follow_until=70)[0] + 0.01 and "raises the risk" in said


def test_undated_onsets_that_came_after_entry():
    study = clinic(followed=15)
    data = study.data
    late = relatives_affected(data) & (data["age"] > data["entry"]) & (data.index % 2 == 0)
    faulty, said = risk(study, data.assign(age=data["age"].mask(late)))
    assert faulty < risk(study)[0] - 0.01 and "lowers the risks" in said


def test_cases_without_any_age():
    study = clinic(min_cases=1)
    data = study.data.copy()
    data.loc[relatives_affected(data) & (data.index % 3 == 0), ["age", "current_age"]] = np.nan
    faulty, said = risk(study, data)
    assert faulty < risk(study)[0] - 0.01 and "tends to lower" in said


def test_a_disease_of_women_that_is_fitted_to_everyone():
    study = clinic(min_cases=1)
    data = study.data.assign(affected=study.data["affected"] * (study.data["sex"] == "F"))
    weibull = {"population": None, "baseline": "weibull"}
    faulty, said = risk(study, data, **weibull)
    women = risk(study, data, diseases={"a": bp.Disease(sex="F")}, **weibull)[0]
    assert faulty < 0.7 * women and "too low for one" in said


def test_whole_years_taken_as_exact():
    study = clinic(min_cases=1)
    whole = study.data.assign(**{x: study.data[x] // 1 for x in ("age", "current_age")})
    exact, rounded = risk(study)[0], risk(study, whole, age_rounding="down")[0]
    assert rounded == pytest.approx(exact, abs=0.002)
    assert 0.003 < risk(study, whole)[0] - exact < 0.02
    for rounding in (None, "down"):
        model = bp.PedigreePenetrance(whole, allele_frequency=0.002, age_rounding=rounding)
        for shown in (model, model.check()):
            assert ("age_rounding" in repr(shown)) == (rounding is None)


@pytest.mark.filterwarnings("ignore::bayespen.FitWarning")
def test_a_shared_polygene_lowers_the_risk_of_any_disease():
    study = bp.simulate("clinic", families=40, diseases={"a": {}, "b": {}}, random_seed=5)
    diseases = {
        x: bp.Disease(f"age_{x}", f"affected_{x}", population=study.population[x]) for x in "ab"
    }
    options = {"allele_frequency": 0.002, "hazard_ratio": "constant", "polygene_sd": 1.3}
    fit = bp.PedigreePenetrance(study.data, diseases=diseases, **options).fit_reference()
    a, b, either = fit.risk(70).query("group == 'carrier'")["estimate"]
    assert either < 1 - (1 - a) * (1 - b) - 0.01
