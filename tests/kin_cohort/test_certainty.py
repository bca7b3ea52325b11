"""Tied ages, onsets at birth and groups without onsets: the right answer, or a warning."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayespen as bp
from tests.support import table

CONSTANT = {"hazard_ratio": "constant"}
AGES = np.array([50, 62, 70])


def cohort(people, scale=63.6, shape=4, probabilities=(0, 0, 1)):
    """Weibull onsets. Non-carriers' scale is 110."""
    rng = np.random.default_rng(1)
    probability = rng.choice(np.array(probabilities, dtype=float), people)
    onset = np.where(rng.random(people) < probability, scale, 110) * rng.weibull(shape, people)
    seen = rng.uniform(30, 95, people)
    columns = {"age": np.minimum(onset, seen), "affected": 1 * (onset <= seen)}
    return pd.DataFrame(columns | {"carrier_prob": probability})


def carriers(fit, ages=AGES):
    return fit.risk(ages).query("group == 'carrier'")["estimate"].to_numpy()


@pytest.mark.parametrize("baseline", ["step", "spline", "weibull"])
@pytest.mark.parametrize("rounding", [np.ceil, np.floor])
def test_five_year_groups_warn_under_every_baseline(baseline, rounding):
    data = cohort(400).assign(age=lambda rows: 5 * rounding(rows["age"] / 5))
    with pytest.warns(bp.FitWarning, match="heavily tied.*lower and upper"):
        model = bp.KinCohort(data, baseline=baseline, **CONSTANT)
    assert "heavily tied" in model.fit_map().notes[0]


@pytest.mark.parametrize("width", [5, 10])
def test_the_remedies_for_groups_recover_the_risk_of_the_exact_ages(width):
    data = cohort(6000, probabilities=(0, 0.5, 1))
    want = carriers(bp.KinCohort(data, **CONSTANT).fit_reference(0))
    start, affected = width * np.floor(data["age"] / width), data["affected"] == 1
    with pytest.warns(bp.FitWarning, match="heavily tied"):
        grouped = bp.KinCohort(data.assign(age=start + width), **CONSTANT)
    assert np.abs(carriers(grouped.fit_reference(0)) - want).max() > 0.04
    intervals = data.drop(columns="age").assign(
        lower=start.where(affected, start + width / 2), upper=(start + width).where(affected)
    )
    spread = data.assign(age=start + width * np.random.default_rng(1).random(len(data)))
    for rows, baseline in ((intervals, "spline"), (spread, "step")):
        fit = bp.KinCohort(rows, baseline=baseline, **CONSTANT).fit_reference(0)
        assert_allclose(carriers(fit), want, atol=0.015)


def test_whole_years_warn_only_where_the_shortfall_matters():
    mild = cohort(6000).assign(age=lambda rows: np.ceil(rows["age"]))
    assert not bp.KinCohort(mild, **CONSTANT).fit_reference(0).notes
    exact = cohort(9000, scale=45, shape=6)
    steep = exact.assign(age=np.ceil(exact["age"]))
    model, ages = bp.KinCohort(steep, **CONSTANT), np.arange(40, 60)
    product_limit = carriers(model.fit_reference(0, estimator="em_pava"), ages)
    for method in (lambda: model.fit_reference(0), model.fit_map):
        with pytest.warns(bp.FitWarning, match="Tied ages leave the risk of 'carrier'") as caught:
            fit = method()
        said = float(str(caught[0].message).split("about ")[1].split()[0]) / 100
        assert said == pytest.approx((product_limit - carriers(fit, ages)).max(), abs=0.003)
    remedy = bp.KinCohort(steep, baseline="spline", age_rounding="up", **CONSTANT)
    assert_allclose(carriers(remedy.fit_reference(0), ages), product_limit, atol=0.012)


def test_the_ashkenazi_study_is_not_called_tied():
    data = table("ashkenazi.csv", public=True)
    data["carrier_prob"] = np.where(data["mutant"] == 1, 0.5, 0.012)
    model = bp.KinCohort(data, affected="brcancer", family="famID", **CONSTANT)
    assert not model.fit_reference(0).notes


@pytest.mark.filterwarnings("ignore:.*onsets at age 0")
@pytest.mark.parametrize("entry", [0, 20])
def test_onsets_at_birth_are_those_of_the_first_instant(entry):
    data = cohort(600, probabilities=(0, 0.5, 1))
    data["entry"] = np.where((data.index % 3 == 0) & (data["age"] > 20), entry, 0)
    born = data.index[(data["carrier_prob"] > 0) & (data["entry"] == 0)][:30]
    data.loc[born, ["age", "affected"]] = 0.0, 1
    model, soon = (bp.KinCohort(d, **CONSTANT) for d in (data, data.replace({"age": {0: 1e-6}})))
    want = carriers(soon.fit_reference(0), [1e-6, 60])
    for fit in (model.fit_reference(0), model.fit_map()):
        assert_allclose(carriers(fit, [0, 60]), want, atol=1e-5)
    checks = [one.predictive_check(one.fit_reference(0)) for one in (model, soon)]
    assert_allclose(*(check[["observed", "predicted", "upper"]] for check in checks), atol=0.01)


@pytest.mark.filterwarnings("ignore:.*onsets at age 0")
def test_em_pava_gives_the_share_affected_at_birth():
    data = with_carriers([0.0] * 5 + [50.0] * 15, [1] * 10 + [0] * 10)
    fit = bp.KinCohort(data, **CONSTANT).fit_reference(0, estimator="em_pava")
    assert_allclose(carriers(fit, [0, 50]), [0.25, 0.5], atol=1e-5)


def with_carriers(ages, affected):
    known = pd.DataFrame({"age": ages, "affected": affected, "carrier_prob": 1.0})
    return pd.concat([cohort(600, probabilities=[0]), known], ignore_index=True)


@pytest.mark.parametrize("baseline", ["step", "weibull"])
@pytest.mark.parametrize("options", [CONSTANT, {"interior_knots": 1}])
def test_a_ratio_without_onsets_has_no_limits(baseline, options):
    model = bp.KinCohort(with_carriers([75.0] * 20, 0), baseline=baseline, **options)
    with pytest.warns(bp.FitWarning):
        fit = model.fit_reference(20, random_seed=1)
    for ask in (fit.summary, lambda: fit.hazard_ratio(60), lambda: fit.contrast("carrier")):
        with pytest.warns(bp.FitWarning, match="left blank|no limits"):
            row = ask().iloc[0]
        assert row.filter(regex="estimate|se|lower|upper|tail").isna().all()


def test_a_ratio_with_every_carrier_affected_first_has_no_limits():
    with pytest.warns(bp.FitWarning):
        model = bp.KinCohort(with_carriers(np.linspace(1, 5, 20), 1), **CONSTANT)
        fit = model.fit_reference(20, random_seed=1)
    with pytest.warns(bp.FitWarning, match="left blank"):
        assert fit.summary()[["lower", "upper"]].isna().all(axis=None)


def test_what_the_data_do_settle_keeps_its_limits():
    data = cohort(900).assign(sex=lambda rows: np.where(rows.index % 2, "F", "M"))
    data.loc[(data["sex"] == "F") & (data["carrier_prob"] == 1), "affected"] = 0
    with pytest.warns(bp.FitWarning):
        model = bp.KinCohort(data, formula="carrier * sex", **CONSTANT)
        fit = model.fit_reference(40, random_seed=1)
    with pytest.warns(bp.FitWarning, match="left blank"):
        assert fit.summary()["se"].isna().tolist() == [True, False, True]
    men = fit.contrast("carrier + carrier:sex[T.M]").iloc[0]
    assert men["ratio_lower"] < (110 / 63.6) ** 4 < men["ratio_upper"]


def test_a_mean_ratio_over_ages_without_carriers_has_no_limits():
    data = cohort(2000)
    data.loc[(data["carrier_prob"] == 1) & (data["age"] > 50), ["age", "affected"]] = 50.0, 0
    fit = bp.KinCohort(data, interior_knots=[45, 55], degree=1).fit_reference(30, random_seed=1)
    with pytest.warns(bp.FitWarning, match="left blank"):
        assert np.isnan(fit.summary()["upper"]["carrier"])
    early = fit.hazard_ratio(42).iloc[0]
    assert early["lower"] < (110 / 63.6) ** 4 < early["upper"]


def test_cure_rates_claim_no_more_than_the_counts():
    model = bp.KinCohort(with_carriers([95.0] * 20, 0), cure_age=94, **CONSTANT)
    with pytest.warns(bp.FitWarning):
        fit = model.fit_reference(20, random_seed=1)
        cure, uncured = fit.cure().set_index("group"), fit.risk_if_uncured(70)
    assert cure["lower"]["carrier"] == pytest.approx(0.025 ** (1 / 20))
    assert cure["upper"].isna().tolist() == [False, False, True]
    assert uncured["upper"].isna().tolist() == [True, False]

    model = bp.KinCohort(
        with_carriers(np.linspace(40, 60, 20), [1, 0] * 10), cure_age=94, **CONSTANT
    )
    with pytest.warns(bp.FitWarning, match="NaN at 94"):
        assert model.fit_reference(0).cure()["estimate"].isna().tolist() == [True, False, True]


def test_onsets_after_the_cure_age_are_reported_with_their_effect():
    data = cohort(400)
    late = ((data["age"] > 80) & (data["affected"] == 1)).sum()
    with pytest.warns(bp.FitWarning, match=f"{late} rows are counted as cured.*lower the risk"):
        bp.KinCohort(data, cure_age=80)


@pytest.mark.filterwarnings("ignore:.*onsets at age 0")
def test_many_onsets_at_birth_are_a_tie_with_its_own_remedy():
    data = cohort(900)
    data.loc[data.index[data["carrier_prob"] == 1][::2], ["age", "affected"]] = 0.0, 1
    with pytest.warns(bp.FitWarning, match="too low.*affected at birth exactly"):
        bp.KinCohort(data, **CONSTANT).fit_reference(0)
    smooth = bp.KinCohort(data, baseline="spline", **CONSTANT).fit_reference(0)
    assert carriers(smooth, 0) == pytest.approx(0.5, abs=0.005)
