"""The reference fit against other programs, and MAP against the reference fit."""

import numpy as np
import pytest
from lifelines import CoxPHFitter
from numpy.testing import assert_allclose

import bayespen as bp
from tests.support import expected, table

COVARIATES = {"formula": "carrier * sex + proband_sex", "hazard_ratio": "constant"}


def check_risks(fit, case):
    risks = fit.risk(case["ages"])["estimate"]
    assert_allclose(risks, case["carrier"] + case["noncarrier"], atol=case["tolerance"], rtol=0)
    if "log_likelihood" in case:
        assert fit.diagnostics["log_likelihood"] == pytest.approx(case["log_likelihood"], abs=1e-4)


@pytest.mark.parametrize("case", ["spline", "spline_whole_years"])
def test_spline_hazard_ratio(case, relatives, whole_years):
    model = bp.KinCohort(relatives if case == "spline" else whole_years, interior_knots=2, degree=2)
    reference, mode = model.fit_reference(bootstrap=0), model.fit_map()
    check_risks(reference, expected("kin_cohort.csv", case))
    ages = np.arange(20, 100)
    assert_allclose(mode.risk(ages)["estimate"], reference.risk(ages)["estimate"], atol=1e-5)


def test_runaway_coefficients_warn_and_leave_finite_curves():
    model = bp.KinCohort(table("kin_cohort_sparse.csv"), interior_knots=5)
    for fit_it in (lambda: model.fit_reference(bootstrap=40, random_seed=1), model.fit_map):
        with pytest.warns(bp.FitWarning, match=r"cannot be estimated at ages .* to 8\.17"):
            fit = fit_it()
        check_risks(fit, expected("kin_cohort_sparse.csv", "runaway"))
        assert any("cannot be estimated" in note for note in fit.notes)
        if fit.method == "reference":
            assert "40 resamples" in fit.uncertainty.label
            assert np.isfinite(fit.risk([0.3, 2, 5])[["se", "lower", "upper"]]).all(axis=None)


@pytest.mark.parametrize("method", ["fit_reference", "fit_map"])
def test_covariates(method, whole_years):
    case = expected("kin_cohort.csv", "covariates_whole_years")
    fit = getattr(bp.KinCohort(whole_years, **COVARIATES), method)()
    assert fit.summary()["estimate"].to_dict() == pytest.approx(case["coefficients"], abs=1e-4)
    assert fit.diagnostics["log_likelihood"] == pytest.approx(case["log_likelihood"], abs=1e-4)
    for row in fit.risk(80, by="sex").itertuples():
        assert row.estimate == pytest.approx(
            case["risk_at_80_by_sex"][row.sex][row.group], abs=1e-4
        )


@pytest.mark.parametrize("resampling", ["resample", "exponential"])
def test_known_genotypes_give_the_cox_model(resampling, whole_years):
    case = expected("kin_cohort.csv", "known_genotypes_whole_years")
    known = whole_years.assign(carrier_prob=1.0 * (whole_years["carrier_prob"] > 0.5))
    fit = bp.KinCohort(known, **COVARIATES).fit_reference(500, resampling=resampling, random_seed=1)
    assert fit.summary()["estimate"].to_dict() == pytest.approx(case["coefficients"], abs=1e-4)
    assert fit.summary()["se"].to_dict() == pytest.approx(case["standard_errors"], rel=0.2)


def test_delayed_entry_with_known_genotypes_matches_lifelines(relatives):
    rng = np.random.default_rng(1)
    data = relatives.assign(
        carrier_prob=1.0 * (relatives["carrier_prob"] > 0.5),
        entry=rng.uniform(0, 60, len(relatives)) * (rng.random(len(relatives)) < 0.7),
        dose=rng.normal(5000, 1000, len(relatives)),
    ).query("entry < age")
    model = bp.KinCohort(data, formula="carrier + dose", hazard_ratio="constant")
    columns = data[["age", "affected", "entry", "carrier_prob", "dose"]]
    cox = CoxPHFitter().fit(
        columns, "age", "affected", entry_col="entry", fit_options={"precision": 1e-10}
    )
    for fit in (model.fit_reference(bootstrap=0), model.fit_map()):
        assert_allclose(fit.summary()["estimate"], cox.params_, rtol=1e-3)
        assert_allclose(fit.summary()["estimate"]["carrier"], cox.params_.iloc[0], atol=1e-4)


def test_real_lynch_families():
    model = bp.KinCohort(table("lynch_relatives.csv", public=True), hazard_ratio="constant")
    for fit in (model.fit_reference(bootstrap=0), model.fit_map()):
        check_risks(fit, expected("lynch_relatives.csv", "constant", public=True))


KIN_DATA = {
    "affected": "cancer",
    "relation": "rel",
    "codes": {"rel": {1: "parent", 2: "sibling"}},
    "hazard_ratio": "constant",
    "missing": "drop",
}


def test_one_gene_of_the_kin_cohort_package():
    with pytest.warns(bp.FitWarning, match="697"):
        model = bp.KinCohort(
            table("kin_data.csv", public=True),
            proband_genotype="gen1",
            allele_frequency=0.02,
            **KIN_DATA,
        )
    for fit in (model.fit_reference(bootstrap=0), model.fit_map()):
        check_risks(fit, expected("kin_data.csv", "gen1", public=True))


def test_two_genes_of_the_kin_cohort_package():
    genes = {
        "proband_genotype": {"a": "gen1", "b": "gen2"},
        "allele_frequency": {"a": 0.02, "b": 0.01},
    }
    with pytest.warns(bp.FitWarning, match="left out|drop"):
        model = bp.KinCohort(table("kin_data.csv", public=True), **genes, **KIN_DATA)
    risks = model.fit_reference(bootstrap=100, random_seed=1).risk(70).set_index("group")
    assert_allclose(model.fit_map().risk(70)["estimate"], risks["estimate"], atol=1e-5)
    theirs = expected("kin_data.csv", "two_genes", public=True)
    for ours, name in [("neither", "neither"), ("a only", "gen1_only"), ("b only", "gen2_only")]:
        assert risks["lower"][ours] < theirs[name][2] < risks["upper"][ours]
