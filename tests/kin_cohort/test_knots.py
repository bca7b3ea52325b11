"""The default knots of the hazard ratio, in both designs that have them."""

import numpy as np
import pandas as pd
import pytest

import bayespen as bp

QUIETLY = {"random_seed": 1, "progressbar": False}
AGES = [50, 60, 70]


@pytest.fixture(scope="module")
def washington():
    return bp.example("ashkenazi")


def pedigrees(seed, **options):
    data = bp.simulate("pedigrees", families=60, decimals=0, random_seed=seed).data
    return bp.PedigreePenetrance(data, allele_frequency=0.01, **options)


def kept_knots(fit):
    """The options that name the spline which a default fit says that it has."""
    shape = fit.description["knots kept"]
    assert "no interior knots" in shape
    return {"interior_knots": 0, "degree": int(shape.split()[1])}


def test_the_washington_study_has_a_usable_hazard_ratio(washington):
    model = bp.KinCohort(washington)
    fit = model.fit_reference(**QUIETLY)
    ratio = fit.summary().loc["carrier"]
    assert 2 < ratio["ratio_lower"] < 5 < ratio["ratio"] < 7 < ratio["ratio_upper"] < 25
    assert fit.risk(70)["estimate"][0] == pytest.approx(0.66, abs=0.01)
    assert "knots were combined" in fit.methods
    assert len(model.predictive_check(fit))


def test_a_default_fit_is_that_of_the_spline_that_it_names(washington):
    fit = bp.KinCohort(washington).fit_reference(0)
    named = bp.KinCohort(washington, **kept_knots(fit)).fit_reference(0)
    assert fit.diagnostics["log_likelihood"] == pytest.approx(named.diagnostics["log_likelihood"])
    for table in ("risk", "hazard_ratio"):
        ours, theirs = (getattr(each, table)(AGES)["estimate"] for each in (fit, named))
        np.testing.assert_allclose(ours, theirs, rtol=1e-4)


def test_a_default_pedigree_fit_is_that_of_the_spline_that_it_names():
    fits = [pedigrees(seed).fit_reference() for seed in range(6)]
    seed = next(
        i for i, fit in enumerate(fits) if "no interior" in fit.description.get("knots kept", "")
    )
    named = pedigrees(seed, **kept_knots(fits[seed])).fit_reference()
    ours, theirs = (fit.risk(AGES)[["estimate", "se"]] for fit in (fits[seed], named))
    np.testing.assert_allclose(ours, theirs, rtol=2e-3)


def test_named_knots_stay_and_warn(washington):
    with pytest.warns(bp.FitWarning, match="cannot be estimated"):
        fit = bp.KinCohort(washington, interior_knots=6).fit_reference(0)
    assert "knots kept" not in fit.description
    assert fit.diagnostics["log_likelihood"] == pytest.approx(-2930.53, abs=0.01)


def test_replicates_choose_their_own_knots(washington):
    model = bp.KinCohort(washington)
    fit = model.fit_reference(**QUIETLY)
    # Only the first fit's knots would leave every replicate a quadratic.
    ratios = fit.uncertainty.draws["log_ratio"][:, 0]
    assert np.linalg.matrix_rank(ratios, tol=1e-6) > 3
    assert np.abs(ratios).max() < 15


@pytest.mark.parametrize("design", ["step", "weibull", "pedigrees"])
def test_the_mode_has_the_knots_of_the_reference_fit(design, washington):
    model = pedigrees(0) if design == "pedigrees" else bp.KinCohort(washington, baseline=design)
    reference, mode = model.fit_reference(0), model.fit_map()
    assert "knots kept" in mode.description
    assert mode.description["knots kept"] == reference.description["knots kept"]
    np.testing.assert_allclose(*(f.risk(AGES)["estimate"] for f in (mode, reference)), atol=1e-4)


def test_a_prior_that_smooths_keeps_every_knot(washington):
    import pymc as pm

    model = bp.KinCohort(washington)
    assert "knots kept" not in model.fit_map("default").description
    on_the_level_only = model.fit_map({"carrier": pm.Normal.dist(0.0, 10.0)})
    assert on_the_level_only.risk(70)["estimate"][0] == pytest.approx(0.656, abs=0.005)


def test_ordinary_studies_do_not_warn():
    for seed in range(20):
        fit = bp.KinCohort(bp.simulate(random_seed=seed).data).fit_reference(0)
        assert 1 < fit.summary().loc["carrier", "ratio"] < 6


def test_onsets_known_only_to_precede_the_last_age():
    rng, n = np.random.default_rng(3), 200_000
    probability = 0.5 * (rng.random(n) < 0.01)
    onset = 140 * (rng.exponential(size=n) / 4 ** (rng.random(n) < probability)) ** (1 / 6)
    last = np.floor(rng.normal(77, 11, n).clip(35, 104))
    ends = {
        "lower": np.where(onset > last, last, np.nan),
        "upper": np.where(onset > last, np.nan, last),
    }
    fit = bp.KinCohort(pd.DataFrame(ends | {"carrier_prob": probability}), baseline="spline")
    fit = fit.fit_reference(0)
    assert fit.risk(70)["estimate"][0] == pytest.approx(0.061, abs=0.03)
    assert 2 < fit.summary().loc["carrier", "ratio"] < 8


@pytest.mark.filterwarnings("ignore:The hazard ratio of")
def test_a_steep_ratio_that_the_data_insist_on_is_not_flattened():
    """The true ratio falls a thousandfold over the onset ages."""
    shapes = {"carrier_weibull": (1.2, 70), "noncarrier_weibull": (7, 85)}
    study = bp.simulate(families=1500, tested=1, decimals=0, random_seed=1, **shapes)
    model = bp.KinCohort(study.data, baseline="weibull")
    ages = [20, 40, 60, 80]
    risk = model.fit_reference(0).risk(ages)["estimate"]
    np.testing.assert_allclose(risk, study.risk(ages)["truth"], atol=0.04)


def test_the_choice_does_not_depend_on_row_order_or_units(washington):
    changed = washington.sample(frac=1, random_state=1).assign(age=lambda data: data["age"] / 10)
    first = bp.KinCohort(washington).fit_reference(0).risk(70.5)
    second = bp.KinCohort(changed).fit_reference(0).risk(7.05)
    np.testing.assert_allclose(first["estimate"], second["estimate"], atol=1e-5)
