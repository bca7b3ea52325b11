"""BIC, permutation tests, EM-PAVA, contrasts, calibration and the predictive checks."""

import numpy as np
import pandas as pd
import pytest
from lifelines import KaplanMeierFitter
from numpy.testing import assert_allclose

import bayespen as bp
from bayespen.designs.kin_cohort.permutation import swap_families

CONSTANT = {"hazard_ratio": "constant"}
CROSSING = {"carrier_weibull": (2, 150), "noncarrier_weibull": (7, 95)}
NULL = {"carrier_weibull": (5, 100), "noncarrier_weibull": (5, 100)}


def test_bic_finds_the_shape_of_the_hazard_ratio(whole_years):
    table = bp.KinCohort(whole_years).select_knots()
    assert len(table) == 13
    row = table.query("degree == 2 and interior_knots == 2").iloc[0]
    assert row["bic"] == pytest.approx(2 * 1177.4213 + 5 * np.log(2268), abs=1e-3)
    assert table["hazard_ratio"][0] == "constant"
    crossing = bp.simulate(families=1500, decimals=0, random_seed=1, **CROSSING).data
    assert bp.KinCohort(crossing).select_knots()["hazard_ratio"][0] == "spline"


def test_permutation_statistics_are_gaps_between_the_fitted_curves(whole_years):
    model = bp.KinCohort(whole_years, **CONSTANT)
    test = model.permutation_test(49, weight=lambda age: age < 80, random_seed=1)
    gaps = -np.diff(
        model.fit_reference(0).risk(np.arange(102))["estimate"].to_numpy().reshape(2, -1), axis=0
    )[0]
    assert_allclose(test["statistic"], [gaps.max(), gaps[:80].sum()], rtol=1e-3)
    assert (test["p_value"] == 1 / 50).all()
    assert (test["permuted"] == "families").all()


def test_swapping_families_keeps_relatives_together():
    rng = np.random.default_rng(1)
    family = rng.permutation(np.repeat(np.arange(60), rng.integers(1, 5, 60)))
    donors = swap_families(rng, family)
    assert sorted(donors) == list(range(len(family)))
    assert (pd.Series(family[donors]).groupby(family).nunique() == 1).all()
    assert (family[donors] != family).mean() > 0.5


def test_only_the_family_test_keeps_its_level_among_copies():
    rejected = {"people": [], "families": []}
    for seed in range(60):
        data = bp.simulate("wang2015_second", people=120, random_seed=seed, **NULL).data
        copies = pd.concat([data.assign(family=data.index)] * 8)
        model = bp.KinCohort(copies, **CONSTANT)
        for unit, results in rejected.items():
            test = model.permutation_test(9, permute=unit, random_seed=seed)
            results.append(test["p_value"]["integral"] <= 0.1)
    assert np.mean(rejected["families"]) < 0.22 < 0.35 < np.mean(rejected["people"])


def test_em_pava_is_kaplan_meier_when_genotypes_are_known(whole_years):
    data = whole_years.assign(carrier_prob=1.0 * (whole_years["carrier_prob"] > 0.5))
    table = bp.KinCohort(data).fit_reference(0, estimator="em_pava").risk([50, 70, 85])
    for carrier, group in ((1, "carrier"), (0, "noncarrier")):
        rows = data[data["carrier_prob"] == carrier]
        curve = KaplanMeierFitter().fit(rows["age"], rows["affected"])
        assert_allclose(
            table["estimate"][table["group"] == group], 1 - curve.predict([50, 70, 85]), atol=1e-4
        )


def test_em_pava_unmixes_known_curves():
    study = bp.simulate("wang2015_first", people=6000, random_seed=1)
    table = (
        bp.KinCohort(study.data)
        .fit_reference(5, estimator="em_pava", random_seed=1)
        .risk([0.5, 1, 2])
    )
    assert_allclose(table["estimate"], study.risk([0.5, 1, 2])["truth"], atol=0.035)
    assert table["se"].between(0.002, 0.03).all()


def test_a_contrast_equals_the_coefficient_of_the_relevelled_model(whole_years):
    def fit(data):
        return bp.KinCohort(data, formula="carrier * sex", **CONSTANT).fit_reference(
            50, random_seed=1
        )

    contrast = fit(whole_years).contrast({"men": "carrier + carrier:sex[T.M]"})
    direct = fit(whole_years.assign(sex=whole_years["sex"].replace("F", "W"))).summary()
    columns = ["estimate", "se", "ratio_lower", "ratio_upper"]
    assert_allclose(
        contrast.loc["men", columns].astype(float),
        direct.loc["carrier", columns].astype(float),
        rtol=2e-3,
    )
    assert contrast["tail_prob"]["men"] == 2 / 51
    with pytest.raises(ValueError, match="Did you mean 'carrier'"):
        fit(whole_years).contrast("carier - sex[T.M]")


def test_the_summary_averages_a_spline_over_the_onset_ages(whole_years):
    fit = bp.KinCohort(whole_years, interior_knots=1, degree=2).fit_reference(0)
    onsets = whole_years["age"][whole_years["affected"] == 1]
    mean = np.log(fit.hazard_ratio(onsets)["estimate"]).mean()
    assert fit.summary()["estimate"]["carrier"] == pytest.approx(mean)


def test_calibration_keeps_the_ratios_and_takes_the_tables_rates(whole_years):
    fit = bp.KinCohort(whole_years, formula="carrier * sex", **CONSTANT).fit_reference(
        20, random_seed=1
    )
    rates = {"age": ["0-49", "50+"] * 2, "sex": list("FFMM"), "rate": [1e-4, 2e-3, 2e-4, 5e-3]}
    table = fit.calibrate(pd.DataFrame(rates)).cumulative_hazard(80, by="sex")
    population = np.array([50 * 1e-4 + 30 * 2e-3, 50 * 2e-4 + 30 * 5e-3])
    ratios = fit.hazard_ratio(80, by="sex")["estimate"]
    assert_allclose(table["estimate"], [*(population * ratios), *population])
    assert (table["se"] > 1e-3).tolist() == [True, True, False, False]


def test_calibration_integrates_a_varying_ratio(whole_years):
    fit = bp.KinCohort(
        whole_years, interior_knots=0, degree=1, baseline_group="carrier"
    ).fit_reference(0)
    calibrated = fit.calibrate(pd.DataFrame({"age": ["40+"], "rate": [0.002]}))
    area = fit.hazard_ratio(np.arange(40.05, 80, 0.1))["estimate"].sum() / 10
    assert_allclose(calibrated.cumulative_hazard(80)["estimate"], [0.002 * area, 0.08], rtol=1e-5)
    assert set(calibrated.risk(80)["conditional_on"]) == {"unaffected at 40"}


def test_recorded_deaths_lower_the_absolute_risk(whole_years):
    died = np.random.default_rng(1).random(len(whole_years)) < 0.5
    fit = bp.KinCohort(whole_years.assign(died=died), **CONSTANT).fit_reference(0)
    net, crude = (fit.absolute_risk(60, horizon=20, death=d)["estimate"] for d in (None, "data"))
    assert ((0.6 * net < crude) & (crude < 0.97 * net)).all()


def test_the_predictive_check_passes_the_right_model_and_fails_the_wrong_one():
    data = bp.simulate(families=4000, decimals=0, random_seed=1, **CROSSING).data
    outside = []
    for options in ({"interior_knots": 1, "degree": 2}, CONSTANT):
        model = bp.KinCohort(data, **options)
        fit = model.fit_reference(40, random_seed=1)
        table = model.predictive_check(fit)
        outside.append(1 - table["observed"].between(table["lower"], table["upper"]).mean())
    assert outside[0] < 0.08 < 0.2 < outside[1]
    assert len(model.plot_predictive_check(fit).get_legend().get_texts()) == 4
    with pytest.raises(ValueError, match="this very model"):
        bp.KinCohort(data).predictive_check(fit)


def test_prior_draws_follow_the_printed_priors(whole_years):
    model = bp.KinCohort(whole_years, formula="carrier + sex", baseline="spline")
    assert "Normal(0, 2.5)" in repr(model)
    prior = model.sample_prior(2000, random_seed=1)
    assert_allclose(prior.summary()["se"], [2.5, 1.5], rtol=0.07)
    risk = prior.risk(80)
    assert (risk["lower"] < 0.01).all()
    assert (risk["upper"] > 0.9).all()
    with pytest.warns(bp.FitWarning, match="flat prior"):
        bp.KinCohort(whole_years).sample_prior(10, random_seed=1)


def test_no_onset_yet_does_not_mean_a_risk_known_to_be_zero(whole_years):
    first = whole_years["age"][whole_years["affected"] == 1].min()
    fit = bp.KinCohort(whole_years, **CONSTANT).fit_reference(100, random_seed=1)
    birth, before, at = fit.risk([0, first - 1, first]).head(3).itertuples()
    assert (birth.upper, before.estimate, before.lower) == (0, 0, 0)
    assert before.upper == at.upper > at.estimate > 0


@pytest.mark.parametrize(
    ("options", "fitting", "words"),
    [
        ({"hazard_ratio": "spline", "interior_knots": 1, "degree": 1}, {}, "degree 1 with 1 int"),
        ({"baseline": "spline", "age_rounding": "up"}, {}, "penalised likelihood"),
        ({"baseline": "weibull", "frailty": "gamma"}, {}, "gamma frailty"),
        ({"weights": "family"}, {}, "sampling weight"),
        ({"cure_age": 100}, {"cure_estimator": "two_step"}, "two-step"),
        ({}, {"estimator": "em_pava"}, "isotonic"),
    ],
)
def test_the_methods_name_the_options_in_use_and_no_others(options, fitting, words, whole_years):
    assert (
        words in bp.KinCohort(whole_years, **CONSTANT | options).fit_reference(0, **fitting).methods
    )
    assert words not in bp.KinCohort(whole_years, **CONSTANT).fit_reference(0).methods


def test_the_studys_own_deaths_follow_by():
    """Men die early here, so their absolute risk is lower though the formula has no sex."""
    data = bp.simulate(families=1500, decimals=0, random_seed=1).data
    data["died"] = (data["affected"] == 0) & (data["sex"] == "M")
    fit = bp.KinCohort(data, hazard_ratio="constant").fit_reference(0)
    with pytest.warns(bp.FitWarning, match="no deaths before onset with sex = F"):
        risk = fit.absolute_risk(50, until=85, by="sex", death="data").set_index(["group", "sex"])
    net = fit.absolute_risk(50, until=85)["estimate"][0]
    assert risk.loc[("carrier", "F"), "estimate"] == pytest.approx(net)
    assert risk.loc[("carrier", "M"), "estimate"] < 0.7 * net
