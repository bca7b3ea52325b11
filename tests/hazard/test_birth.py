"""Onsets at age 0."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayespen as bp
from tests.hazard.studies import cohort, risks

# An adult disease with onsets at 0 draws a doubt, and age 0 is a tie.
pytestmark = pytest.mark.filterwarnings("ignore:.*(at age 0|tie):bayespen.FitWarning")
SIMPLE = {"baseline": "weibull", "hazard_ratio": "constant"}


def congenital(carriers=30, noncarriers=7):
    """120 carriers and 280 non-carriers who were born well, and these who were not."""
    born = pd.DataFrame({"carrier_prob": [1.0] * carriers + [0.0] * noncarriers})
    born = born.assign(age=0.0, affected=1, x=1 * (born.index % 3 > 0))
    return pd.concat([cohort(), born], ignore_index=True)


@pytest.mark.parametrize("options", [SIMPLE, {"baseline": "spline", "interior_knots": 0}])
@pytest.mark.parametrize("noncarriers", [0, 7])
def test_a_smooth_model_counts_the_share_and_leaves_later_ages_alone(options, noncarriers):
    fit = bp.KinCohort(congenital(30, noncarriers), **options).fit_reference(0)
    born_well = bp.KinCohort(cohort(), **options).fit_reference(0)
    for group, share in {"carrier": 0.2, "noncarrier": noncarriers / (280 + noncarriers)}.items():
        later = risks(born_well, [0, 0.5, 50, 70], group)
        assert_allclose(risks(fit, [0, 0.5, 50, 70], group), share + (1 - share) * later, atol=2e-5)


def test_a_step_baseline_jumps_at_birth_as_it_would_just_after():
    data = congenital()
    for hazard_ratio in ("constant", "spline"):
        at_birth, just_after = (
            bp.KinCohort(table, hazard_ratio=hazard_ratio).fit_reference(0)
            for table in (data, data.assign(age=data["age"].clip(1e-7)))
        )
        assert_allclose(risks(at_birth, [0, 70]), risks(just_after, [1e-7, 70]), atol=1e-5)
    assert risks(at_birth, 0) == pytest.approx(0.2, abs=0.025)


def test_the_unit_of_time_does_not_matter():
    data = congenital()
    years = bp.KinCohort(data, **SIMPLE).fit_reference(0)
    decades = bp.KinCohort(data.assign(age=data["age"] / 10), **SIMPLE).fit_reference(0)
    assert_allclose(risks(decades, [0, 7]), risks(years, [0, 70]), atol=1e-6)


def test_an_onset_at_some_time_before_an_age_may_have_been_at_birth():
    """Nobody else has an onset before 5, so these 10 count with the 20 known to be congenital."""
    data = congenital(20, 0)
    data = data.assign(lower=data["age"], upper=data["age"].where(data["affected"] == 1))
    early = pd.DataFrame({"lower": [0.0] * 10, "upper": 0.1, "affected": 1, "carrier_prob": 1.0})
    data = pd.concat([data, early], ignore_index=True).drop(columns=["age", "x"])
    assert risks(bp.KinCohort(data, **SIMPLE).fit_reference(0), 0) == pytest.approx(0.2, abs=1e-4)


@pytest.mark.parametrize("options", [SIMPLE, {"baseline": "spline"}, {"interior_knots": 0}])
def test_both_solvers_agree_with_unknown_genotypes_covariates_and_late_entry(options):
    data = congenital()
    data.loc[::4, "carrier_prob"] = 0.5
    data["entry"] = np.where(data.index % 5, 0, data["age"] / 2)
    model = bp.KinCohort(data, formula="carrier + x", **options)
    reference, mode = model.fit_reference(0), model.fit_map()
    assert_allclose(risks(mode, [0, 70], by="x"), risks(reference, [0, 70], by="x"), atol=1e-4)
    assert mode.diagnostics["log_likelihood"] == pytest.approx(
        reference.diagnostics["log_likelihood"], abs=1e-4
    )


def test_a_null_model_has_one_share():
    with pytest.warns(bp.FitWarning, match="null model"):
        fit = bp.KinCohort(congenital(), formula="1", **SIMPLE).fit_reference(0)
    assert_allclose(fit.risk(0)["estimate"], 37 / 437, atol=1e-6)


def test_the_share_is_saved(tmp_path):
    bp.KinCohort(congenital(), **SIMPLE).fit_reference(0).save(tmp_path / "fit.nc")
    assert risks(bp.load(tmp_path / "fit.nc"), 0) == pytest.approx(0.2, abs=1e-6)


def test_a_smooth_model_needs_an_onset_after_birth():
    data = congenital().query("age == 0 or affected == 0")
    with pytest.raises(bp.DataError, match="All 37 onsets are at age 0"):
        bp.KinCohort(data, **SIMPLE)


@pytest.mark.filterwarnings("ignore:.*(R-hat|effective sample):bayespen.FitWarning")
def test_the_posterior_of_the_share_is_near_the_binomial_one():
    model = bp.KinCohort(congenital(30, 0), **SIMPLE)
    table = model.sample(500, tune=300, chains=2, cores=1, random_seed=1, progressbar=False).risk(0)
    carriers, noncarriers = table[["lower", "upper"]].to_numpy()
    assert_allclose(carriers, stats.beta.interval(0.95, 30.5, 120.5), atol=0.02)
    # Clopper and Pearson's limit for none of 280 is 0.013.
    assert 0.003 < noncarriers[1] < 0.02
