"""Priors typed from a paper: the curves that they give, and conflicts with the data."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayespen as bp
from tests.pedigree.test_diseases import two_diseases
from tests.support import table

pytestmark = pytest.mark.filterwarnings("ignore:.*has a flat prior")

CONSTANT = {"hazard_ratio": "constant"}
RISK = bp.Published(risk=0.65, age=70, interval=(0.44, 0.78))
RATES = pd.DataFrame({"age": ["0-39", "40-59", "60+"], "rate": [1e-4, 2e-3, 6e-3]})


@pytest.fixture(scope="module")
def relatives():
    return bp.simulate(decimals=0, random_seed=1).data


def at_stated_quantiles(model, priors, curve, name="carrier"):
    """The curve in the prior's draws, read where its standard normal is at its own quantiles."""
    prior = model.sample_prior(200, priors=priors, random_seed=1)
    z = prior.idata["prior"][f"{name}_published_z"].to_numpy().ravel()
    values = curve(prior)
    order = np.argsort(z)
    assert np.diff(values[order]).min() > -1e-3
    return np.interp(stats.norm.ppf([0.025, 0.5, 0.975]), z[order], values[order])


def risk_draws(age, at=None, group="carrier"):
    def curve(prior):
        (people,) = prior.curves.covariates.strata(None, at)
        who = group, people.profiles, people.weights
        return prior.curves.mean_risk(prior.uncertainty.draws, np.array([age * 1.0]), *who)[:, 0]

    return curve


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"baseline": "spline", "formula": "carrier * sex + site"},
        CONSTANT | {"baseline": "weibull", "frailty": "gamma"},
    ],
)
def test_the_prior_risk_is_the_one_typed(relatives, options):
    model = bp.KinCohort(relatives, **options)
    got = at_stated_quantiles(model, {"carrier": RISK}, risk_draws(70))
    assert_allclose(got, [0.44, 0.65, 0.78], atol=0.003)


@pytest.mark.filterwarnings("ignore::bayespen.FitWarning")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"incidence": RATES},
        CONSTANT | {"population": RATES, "polygene_sd": 1.3, "formula": "carrier + sex"},
    ],
)
def test_the_prior_risk_is_the_one_typed_in_pedigrees(options):
    data = bp.simulate("pedigrees", families=15, random_seed=1).data
    model = bp.PedigreePenetrance(data, allele_frequency=0.01, **options)
    got = at_stated_quantiles(model, {"carrier": RISK}, risk_draws(70))
    assert_allclose(got, [0.44, 0.65, 0.78], atol=0.003)


def test_each_sex_takes_its_own_result(relatives):
    women = bp.Published(risk=0.4, age=80, interval=(0.3, 0.5), at={"sex": "F"})
    men = bp.Published(hazard_ratio=2, age=60, interval=(1.1, 3.9), at={"sex": "M"})
    model = bp.KinCohort(relatives, formula="carrier * sex", baseline="weibull")
    priors = {"carrier": women, "carrier:sex[T.M]": men}
    prior = model.sample_prior(1500, priors=priors, random_seed=1)
    limits = ["lower", "upper"]
    assert_allclose(prior.risk(80, at={"sex": "F"})[limits].iloc[0], [0.3, 0.5], atol=0.01)
    assert_allclose(prior.hazard_ratio(60, at={"sex": "M"})[limits].iloc[0], [1.1, 3.9], rtol=0.06)
    assert prior.description["prior for carrier"].startswith("published risk 0.4 (95%: 0.3 to 0.5)")


def test_a_quarter_of_the_weight_doubles_the_error(relatives):
    paper = bp.Published(hazard_ratio=2, interval=(1, 4), ci_prob=0.9, weight=0.25)
    model = bp.KinCohort(relatives, baseline="weibull")
    row = model.sample_prior(3000, priors={"carrier": paper}, random_seed=1).summary(0.9).iloc[0]
    assert_allclose([row["lower"], row["upper"]], np.log([0.5, 8]), atol=0.1)


def test_a_mode_is_pulled_to_the_paper_and_warns_of_conflict(relatives):
    model = bp.KinCohort(relatives, **CONSTANT)
    assert model.fit_map().risk(80)["estimate"][0] == pytest.approx(0.21, abs=0.02)
    near = bp.Published(risk=0.25, age=80, interval=(0.245, 0.255))
    assert model.fit_map({"carrier": near}).risk(80)["estimate"][0] == pytest.approx(0.25, abs=1e-3)
    with pytest.warns(bp.FitWarning, match="conflict with the published result for 'carrier'"):
        model.fit_map({"carrier": bp.Published(risk=0.6, age=80, interval=(0.55, 0.65))})


@pytest.mark.filterwarnings("ignore:(R-hat|The effective sample):bayespen.FitWarning")
def test_a_posterior_pools_the_studies_and_warns_of_conflict(relatives):
    model, quiet = bp.KinCohort(relatives, **CONSTANT), {"progressbar": False, "random_seed": 1}

    def log_cumulative(fit):
        row = fit.cumulative_hazard(80).iloc[0]
        return np.log(row["estimate"]), np.log(row["upper"] / row["lower"]) / 3.92

    own, error = log_cumulative(model.fit_reference(400, **quiet))
    paper = bp.Published(risk=0.26, age=80, interval=(0.19, 0.35))
    theirs, spread = np.log(-np.log(0.74)), np.log(np.log(0.65) / np.log(0.81)) / 3.92
    pooled = np.average([own, theirs], weights=[error**-2, spread**-2])
    got = log_cumulative(model.sample(chains=2, priors={"carrier": paper}, **quiet))
    assert_allclose(got, [pooled, (error**-2 + spread**-2) ** -0.5], atol=0.03)
    far = bp.Published(risk=0.6, age=80, interval=(0.5, 0.7))
    with pytest.warns(bp.FitWarning, match="conflict.*a lower value"):
        model.sample(300, chains=1, priors={"carrier": far}, **quiet)


@pytest.mark.parametrize(
    ("typed", "message"),
    [
        ({"risk": 56, "age": 70, "interval": (40, 73)}, "percentages"),
        ({"risk": 0.56, "interval": (0.4, 0.73)}, "needs its age"),
        ({"risk": 0.5, "hazard_ratio": 2, "age": 70, "interval": (0.4, 0.7)}, "either"),
        ({"hazard_ratio": 2, "interval": (4, 1)}, "lower < estimate"),
        ({"hazard_ratio": 2, "interval": "1-4"}, "interval="),
        ({"hazard_ratio": 2, "interval": (1.99, 9)}, "one end"),
        ({"hazard_ratio": 2, "interval": (1, 4), "weight": 2}, "weight"),
    ],
)
def test_what_is_typed_is_checked(typed, message):
    with pytest.raises(ValueError, match=message):
        bp.Published(**typed)


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("carrier_scale", {}, "log hazard ratio"),
        ("sex[T.M]", {"at": {"sex": "M"}}, "holds the gene"),
        ("carrier:sex[T.M]", {}, "only some of the people"),
        ("carrier", {"age": 130}, "outside the ages"),
        ("carrier", {"group": "noncarrier"}, "group must be"),
        ("carrier", {"at": {"sex": "X"}}, "not a level"),
    ],
)
def test_a_result_that_the_term_cannot_take_is_refused(relatives, name, changes, message):
    paper = bp.Published(**{"risk": 0.3, "age": 70, "interval": (0.2, 0.4)} | changes)
    with pytest.raises(ValueError, match=message):
        bp.KinCohort(relatives, formula="carrier * sex").to_pymc({name: paper})


def test_other_designs_take_a_ratio_but_no_risk(relatives):
    model = bp.PenalizedHazard(relatives, formula="sex", kappa=1e6)
    paper = bp.Published(hazard_ratio=1.3, interval=(1.29, 1.31))
    assert model.fit_map({"sex[T.M]": paper}).summary()["ratio"].iloc[0] == pytest.approx(1.3, 1e-3)
    with pytest.raises(ValueError, match="only as a hazard ratio"):
        model.to_pymc({"sex[T.M]": RISK})


@pytest.mark.filterwarnings("ignore::bayespen.FitWarning")
def test_each_disease_takes_its_own_result():
    model = two_diseases(table("clinic_families.csv").query("family <= 20"))
    results = {"first::carrier": (0.49, 0.5, 0.51), "second::carrier": (0.19, 0.2, 0.21)}
    priors = {
        name: bp.Published(risk=risk, age=70, interval=(lower, upper))
        for name, (lower, risk, upper) in results.items()
    }
    risks = (
        model.sample_prior(40, priors=priors, random_seed=1).risk(70).query("group == 'carrier'")
    )
    assert_allclose(
        risks.set_index("disease")["estimate"][["first", "second"]], [0.5, 0.2], atol=0.003
    )


@pytest.mark.filterwarnings("ignore::bayespen.FitWarning")
def test_a_risk_in_a_stratum_that_nobody_is_in_is_refused():
    data = bp.simulate("pedigrees", families=15, random_seed=1).data
    data["country"] = np.where((data["sex"] == "M") & (data.index % 2 == 0), "b", "a")
    rates = pd.concat(RATES.assign(sex=sex, country=name) for sex in "FM" for name in "ab")
    model = bp.PedigreePenetrance(data, allele_frequency=0.01, population=rates, **CONSTANT)
    nowhere = replace(RISK, at={"sex": "F", "country": "b"})
    with pytest.raises(ValueError, match="nobody is in"):
        model.to_pymc({"carrier": nowhere})
    with pytest.warns(bp.FitWarning, match="over the other levels"):
        model.to_pymc({"carrier": replace(RISK, at={"sex": "F"})})


@pytest.mark.parametrize("formula", ["carrier * slope(60)", "carrier * bands(70) + sex:bands(70)"])
def test_the_prior_risk_is_the_one_typed_beside_terms_in_age(relatives, formula):
    model, paper = (
        bp.KinCohort(relatives, formula=formula, baseline="weibull"),
        replace(RISK, age=80),
    )
    got = at_stated_quantiles(model, {"carrier": paper}, risk_draws(80))
    assert_allclose(got, [0.44, 0.65, 0.78], atol=0.003)


def test_a_risk_cannot_be_given_to_one_band_among_those_before_its_age(relatives):
    model = bp.KinCohort(relatives, formula="carrier:bands(60)", baseline="weibull")
    with pytest.raises(ValueError, match="holds at all ages"):
        model.to_pymc({"carrier:bands(60)[60+]": RISK})


def test_under_additive_inheritance_a_risk_is_the_heterozygotes():
    data = bp.simulate("pedigrees", families=40, random_seed=1).data
    options = {"allele_frequency": 0.01, "inheritance": "additive", "incidence": RATES, **CONSTANT}
    model = bp.PedigreePenetrance(data, **options)
    got = at_stated_quantiles(model, {"carrier": RISK}, risk_draws(70, group="heterozygote"))
    assert_allclose(got, [0.44, 0.65, 0.78], atol=0.003)
