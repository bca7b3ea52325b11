"""Sampling weights: every route uses them or refuses them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayespen as bp

# The tests set weights beside copies of the rows, which are rightly doubted.
pytestmark = pytest.mark.filterwarnings("ignore:.*(same rows as another|occurs twice)")

AGES = [50, 65, 80]
CONSTANT = {"hazard_ratio": "constant"}
LINE = {"interior_knots": [], "degree": 1}


@pytest.fixture(scope="module")
def study():
    """Whole weights that depend on outcome and sex."""
    data = bp.simulate(
        families=250, proband_age=75, kendall_tau=0.2, decimals=0, random_seed=2
    ).data
    rng = np.random.default_rng(1)
    chance = rng.integers(1, 3, len(data))
    return data.assign(
        w=chance + 2 * (data["affected"] == 0) * (data["sex"] == "M"),
        died=(rng.random(len(data)) < 0.4) & (data["affected"] == 0),
    )


def copies(data):
    return data.loc[data.index.repeat(data["w"])].reset_index(drop=True)


def late_entry(data):
    return data.assign(entry=np.where(data.index % 3, 0, 40.0)).query("entry < age")


@pytest.mark.parametrize(
    ("prepare", "options", "fitting"),
    [
        (pd.DataFrame.copy, LINE | {"formula": "carrier + sex"}, {}),
        (late_entry, CONSTANT, {}),
        (late_entry, LINE | {"baseline": "weibull", "formula": "carrier * sex"}, {}),
        (pd.DataFrame.copy, CONSTANT, {"estimator": "em_pava"}),
        (pd.DataFrame.copy, CONSTANT | {"formula": "carrier + sex", "genotype_linked": "sex"}, {}),
    ],
)
def test_a_weight_of_three_is_three_people(study, prepare, options, fitting):
    data = prepare(study)
    model = bp.KinCohort(data, weights="w", **options)
    ours = model.fit_reference(0, **fitting)
    theirs = bp.KinCohort(copies(data), **options).fit_reference(0, **fitting)
    for over in (None, "genotype"):
        want = theirs.risk(AGES, over=over)["estimate"]
        assert_allclose(ours.risk(AGES, over=over)["estimate"], want, atol=1e-5)
    assert_allclose(
        *(fit.absolute_risk(60, horizon=20, death="data")["estimate"] for fit in (ours, theirs)),
        atol=1e-5,
    )
    if not fitting:
        assert_allclose(ours.summary()["estimate"], theirs.summary()["estimate"], rtol=1e-4)
        assert_allclose(model.fit_map().risk(AGES, over=over)["estimate"], want, atol=1e-5)


@pytest.mark.parametrize("estimator", ["survival", "two_step"])
def test_cure_rates_are_weighted(estimator):
    data = bp.simulate(cure_rates=(0.4, 0.7), cure_age=85, random_seed=1).data
    data["w"] = 3 - 2 * data["affected"]
    ours, theirs = (
        bp.KinCohort(rows, weights=weights, cure_age=85, **CONSTANT)
        .fit_reference(0, cure_estimator=estimator)
        .cure()["estimate"]
        for rows, weights in ((data, "w"), (copies(data), None))
    )
    assert_allclose(ours, theirs, atol=1e-5)


def test_a_frailty_weights_whole_families(study):
    options = CONSTANT | {"frailty": "gamma", "baseline": "weibull"}
    with pytest.raises(bp.DataError, match="each family one weight"):
        bp.KinCohort(study, weights="w", **options)
    data = study.assign(w=1 + (study.groupby("family")["affected"].transform("sum") == 0))
    again = data.query("w == 2").assign(family=lambda rows: -rows["family"])
    want = bp.KinCohort(pd.concat([data, again]), **options).fit_reference(0).summary()["estimate"]
    model = bp.KinCohort(data, weights="w", **options)
    for fit in (model.fit_reference(0), model.fit_map()):
        assert_allclose(fit.summary()["estimate"], want, rtol=1e-4)


@pytest.mark.parametrize("baseline", ["step", "spline"])
def test_only_the_ratios_of_weights_matter(study, baseline):
    def table(data, weights):
        model = bp.KinCohort(data, weights=weights, baseline=baseline, **CONSTANT)
        return model.fit_reference(8, random_seed=1).risk(AGES)[["estimate", "lower", "upper"]]

    assert_allclose(table(study.assign(w=study["w"] / 70), "w"), table(study, "w"), atol=1e-6)
    assert_allclose(table(study.assign(w=5), "w"), table(study, None))


def test_what_cannot_use_weights_refuses_them(study):
    model = bp.KinCohort(study, weights="w")
    for method in ("select_knots", "permutation_test"):
        with pytest.raises(ValueError, match=f"{method} cannot use sampling weights"):
            getattr(model, method)()
    first = study.assign(id=study.index, entry=0.0)
    second = first.query("affected == 0").head(1).assign(entry=lambda d: d["age"], age=104, w=9)
    with pytest.raises(bp.DataError, match="periods one weight"):
        bp.KinCohort(pd.concat([first, second]), weights="w")


def test_weights_undo_the_oversampling_of_cases():
    simulated = bp.simulate(families=4000, decimals=0, random_seed=1)
    data = simulated.data.assign(w=lambda rows: 6 - 5 * rows["affected"])
    data = data[np.random.default_rng(1).random(len(data)) < 1 / data["w"]]
    truth = simulated.risk([70, 80])["truth"]
    unweighted = bp.KinCohort(data, baseline="weibull", **CONSTANT).fit_reference(0)
    assert (unweighted.risk([70, 80])["estimate"] > 1.5 * truth).all()

    model = bp.KinCohort(data, weights="w", family=None, interior_knots=1)
    resampled = model.fit_reference(300, random_seed=1)
    posterior = model.sample(random_seed=1, progressbar=False)
    for table in (resampled.risk([70, 80]), posterior.risk([70, 80])):
        assert (abs(table["estimate"] - truth) < 3 * table["se"]).all()
    assert_allclose(posterior.risk([70, 80])["se"], resampled.risk([70, 80])["se"], rtol=0.2)
    check = model.predictive_check(resampled)
    assert check["observed"].between(check["lower"], check["upper"]).mean() > 0.9
