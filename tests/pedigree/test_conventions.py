"""A fit reads another pedigree as it read its study, before and after saving."""

import numpy as np
import pandas as pd
import pytest

import bayespen as bp

# The variant is far more common in these parents than the model is told.
pytestmark = pytest.mark.filterwarnings("ignore:.*Too many tests are positive:bayespen.FitWarning")

STARTS = np.arange(0, 90, 5)
RATES = pd.DataFrame({"age": [*STARTS[:-1], "85+"], "rate": 2 * (STARTS + 5) ** 2 / 1e6})


def study(recessive=False, families=40):
    """Two parents and four children, found through child 3. The last two may be identical twins."""
    rng, tables = np.random.default_rng(1), []
    while len(tables) < families:
        copies = [rng.choice(3, p=[0.15, 0.7, 0.15]), rng.choice(3, p=[0.4, 0.5, 0.1])]
        copies = np.array(copies + [(rng.random(2) < np.divide(copies, 2)).sum() for _ in range(4)])
        twins = int(rng.random() < 0.4)
        copies[5] = copies[4] if twins else copies[5]
        if not (at_risk := copies > recessive)[2]:
            continue
        reached = np.r_[rng.uniform(60, 85, 2), rng.uniform(35, 70, 4)].round(1)
        onset = np.cbrt(rng.exponential(size=6) / 4.0**at_risk * 1.5e6).round(1)
        tested = (rng.random(6) < 0.5) | (np.arange(6) == 2)
        columns = {"id": range(1, 7), "father": [0, 0, 1, 1, 1, 1], "mother": [0, 0, 2, 2, 2, 2]}
        columns |= {
            "sex": list("MFFMFF"),
            "twin": [0, 0, 0, 0, twins, twins],
            "current_age": reached,
        }
        columns |= {"age": np.minimum(onset, reached), "affected": 1 * (onset < reached)}
        columns |= {"carrier": np.where(tested, copies if recessive else at_risk, np.nan)}
        tables.append(pd.DataFrame(columns).assign(family=len(tables), proband=[0, 0, 1, 0, 0, 0]))
    return pd.concat(tables, ignore_index=True)


def model(data, **options):
    usual = {"allele_frequency": 0.05, "hazard_ratio": "constant", "population": RATES}
    return bp.PedigreePenetrance(data, ascertainment="retrospective", **usual | options)


def trio(**columns):
    people = {"family": 1, "id": [1, 2, 3], "father": [0, 0, 1], "mother": [0, 0, 2]}
    return pd.DataFrame(people | {"age": [50, 50, 20], "affected": 0} | columns)


@pytest.fixture
def saved(tmp_path):
    def fit_and_reload(data, **options):
        model(data, **options).fit_reference().save(tmp_path / "fit.nc")
        return bp.load(tmp_path / "fit.nc")

    return fit_and_reload


@pytest.mark.parametrize("result", [1, "WT/MUT"])
def test_a_study_that_counted_copies_reads_a_one_as_one_copy(saved, result):
    fit = saved(study(recessive=True), inheritance="recessive")
    risk = fit.personal_risk(trio(carrier=[result, result, None]), 70, people=[3])
    assert risk["carrier_prob"][0] == pytest.approx(0.25, abs=0.02)


def test_a_role_that_was_turned_off_stays_off(saved):
    data = study()
    fit = saved(data, twin=None)
    without = fit.personal_risk(data.drop(columns="twin"), 70)
    pd.testing.assert_frame_equal(fit.personal_risk(data, 70), without)
    asked = fit.personal_risk(data, 70, columns={"twin": "twin"})
    assert np.abs(asked["estimate"] - without["estimate"]).max() > 0.01


def test_naming_the_only_disease_changes_nothing(saved):
    data = study()
    named, plain = saved(data, diseases={"ovary": bp.Disease()}), saved(data)
    few = data.query("family < 12")
    pd.testing.assert_frame_equal(named.personal_risk(few, 70), plain.personal_risk(few, 70))


def test_codes_follow_a_role_to_its_new_header(saved):
    data = study()
    coded = data.assign(status=data["affected"] + 1).drop(columns="affected")
    fit = saved(coded, affected="status", codes={"status": {1: 0, 2: 1}})
    renamed = coded.rename(columns={"status": "ill"})
    risks = fit.personal_risk(renamed, 70, columns={"affected": "ill"})
    pd.testing.assert_frame_equal(risks, saved(data).personal_risk(data, 70))


def test_a_study_of_women_gives_men_no_risk_and_ignores_their_health(saved):
    data = study()
    data.loc[data["sex"] == "M", ["age", "affected"]] = np.nan
    fit, family = saved(data), trio(sex=list("MFM"), carrier=[None, None, 1])
    with pytest.warns(bp.FitWarning, match="of women only.*'1', '3'"):
        risks = fit.personal_risk(family, 70)
    assert risks["id"].tolist() == [2]
    blank = family.assign(affected=[None, 0, None])
    pd.testing.assert_frame_equal(risks, fit.personal_risk(blank, 70))


def test_ages_in_another_unit_than_the_study_are_caught():
    data, options = study(), {"allele_frequency": 0.05, "hazard_ratio": "constant"}
    months = data.assign(age=12 * data["age"], current_age=12 * data["current_age"])
    by_year, by_month = (
        bp.PedigreePenetrance(each, baseline="weibull", **options).fit_reference()
        for each in (data, months)
    )
    with pytest.raises(bp.DataError, match="study's ages were in years"):
        by_year.personal_risk(months, 70)
    with pytest.warns(bp.FitWarning, match="as months or days do"):
        by_month.personal_risk(data, 840)


def test_later_edits_of_the_users_tables_do_not_reach_the_model():
    data, rates = study(), RATES.copy()
    built = model(data, population=None, diseases={"a": bp.Disease(population=rates)})
    data[["age", "current_age"]] += 10
    rates["rate"] *= 2
    side = built.compare_corrections(70, ["retrospective"]).risks
    assert side["estimate"][0] == pytest.approx(built.fit_reference().risk(70)["estimate"][0])


def test_a_column_of_probands_that_is_not_needed_may_hold_anything():
    data = study()
    labelled = data.assign(proband=data["proband"].map({1: "P1"}))
    options = {"allele_frequency": 0.05, "hazard_ratio": "constant", "ascertainment": "none"}
    fit = bp.PedigreePenetrance(labelled, **options).fit_reference()
    pd.testing.assert_frame_equal(fit.personal_risk(labelled, 70), fit.personal_risk(data, 70))


def test_a_covariate_that_fills_a_role_follows_it_to_the_usual_header(saved):
    data = study()
    renamed = data.rename(columns={"sex": "gender"})
    fit = saved(renamed, sex="gender", formula="carrier + carrier:gender")
    pd.testing.assert_frame_equal(fit.personal_risk(data, 70), fit.personal_risk(renamed, 70))


def test_a_family_is_asked_for_the_column_of_sensitivities(saved):
    fit = saved(study().assign(found=0.9), sensitivity="found")
    with pytest.raises(bp.DataError, match="sensitivity is read from column 'found'"):
        fit.personal_risk(study(), 70)
