"""Pooled terms, against R's coxme, a slow and obvious Laplace fit, and simulated truths."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import bayespen as bp
from tests.hazard.studies import risks

DATA = Path(__file__).parents[1] / "data"
POOLED, SD = "carrier + (0 + carrier | variant)", "sd(carrier | variant)"
SIMPLE = {"hazard_ratio": "constant", "baseline": "weibull"}


@cache
def variants():
    data = pd.read_csv(DATA / "many_variants.csv").rename(columns={"carrier": "carrier_prob"})
    return data.assign(gene="g" + data["variant"].str[-1], centre=data.index % 7)


@cache
def pooled_fit():
    return bp.KinCohort(variants(), formula=POOLED, **SIMPLE).fit_reference(0)


def test_coxmes_values_are_met():
    expected = json.loads((DATA / "many_variants_expected.json").read_text())
    model = bp.KinCohort(variants(), formula=POOLED, hazard_ratio="constant")
    fit = model.fit_reference(0)
    carrier = fit.summary().loc["carrier"]
    assert carrier["estimate"] == pytest.approx(expected["carrier"], abs=0.005)
    assert carrier["se"] == pytest.approx(expected["carrier_se"], abs=0.005)
    assert fit.summary().loc[SD, "estimate"] == pytest.approx(expected["sd"], abs=0.02)
    ratios = fit.hazard_ratio(60, by="variant").set_index("variant")["estimate"]
    effects = pd.Series(expected["effects"])
    assert_allclose(np.log(ratios[effects.index]) - carrier["estimate"], effects, atol=0.02)


def slow_laplace(data, designs):
    """Newton's method on the full Hessian of a Weibull regression, inside a search for the SDs."""
    log_age, onset = np.log(data["age"].to_numpy() / 60), data["affected"].to_numpy()
    fixed = np.column_stack([np.ones(len(data)), log_age, data["carrier_prob"]])
    sizes, columns = [d.shape[1] for d in designs], np.hstack([fixed, *designs])

    def fit(sds):
        scale = np.r_[1, 1, 1, np.repeat(sds, sizes)]
        x, prior = columns * scale, 1.0 * (np.arange(len(scale)) > 2)
        b = np.r_[-3, 4, np.zeros(len(scale) - 2)]
        for _ in range(30):
            expected = np.exp(x @ b)
            score = x.T @ (onset - expected) - prior * b
            information = x.T @ (x * expected[:, None]) + np.diag(prior)
            score[1] += onset.sum() / b[1]
            information[1, 1] += onset.sum() / b[1] ** 2
            step = np.linalg.solve(information, score)
            b += step / max(np.abs(step).max(), 1)
            if np.abs(step).max() < 1e-9:
                break
        value = onset @ (x @ b + np.log(b[1] / data["age"])) - expected.sum() - prior @ b**2 / 2
        return value - np.linalg.slogdet(information[3:, 3:])[1] / 2

    found = optimize.minimize(lambda sds: -fit(sds), [0.3] * len(sizes), method="Nelder-Mead")
    return np.abs(found.x), -found.fun


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        (POOLED + " + (1 | centre)", ["variant", "centre"]),
        ("carrier + (0 + carrier | gene / variant)", ["gene", "variant"]),
    ],
    ids=["crossed", "nested"],
)
def test_two_terms_agree_with_a_slow_solver(formula, terms):
    data = variants().iloc[::2]
    # Earlier onsets in some centres and genes give each term something to find.
    sooner = (
        1 - 0.04 * data["centre"] * ("centre" in terms) - 0.25 * data["gene"].isin(["g1", "g4"])
    )
    data = data.assign(age=data["age"] * sooner)
    fit = bp.KinCohort(data, formula=formula, **SIMPLE).fit_reference(0)
    sds, log_likelihood = slow_laplace(
        data, [pd.get_dummies(data[t]).to_numpy(float) for t in terms]
    )
    assert sds.min() > 0.1
    assert_allclose(fit.summary().filter(like="sd(", axis=0)["estimate"], sds, atol=0.002)
    assert fit.diagnostics["log_likelihood"] == pytest.approx(log_likelihood, abs=1e-3)


def test_the_mode_is_the_reference_fit_or_that_at_a_given_sd():
    model, fit = bp.KinCohort(variants(), formula=POOLED, **SIMPLE), pooled_fit()
    mode = model.fit_map()
    assert_allclose(risks(mode, 70, by="variant"), risks(fit, 70, by="variant"), atol=1e-5)
    assert mode.diagnostics["log_likelihood"] == pytest.approx(fit.diagnostics["log_likelihood"])
    common, without = bp.KinCohort(variants(), **SIMPLE).fit_reference(0), model.fit_map({SD: 0})
    assert_allclose(risks(without, 70, by="variant"), risks(common, 70)[0], rtol=1e-5)
    assert without.diagnostics["log_likelihood"] == pytest.approx(
        common.diagnostics["log_likelihood"]
    )


def test_levels_that_do_not_differ_keep_an_interval():
    one = variants().query("variant == 'v00'")
    copies = [one.assign(variant=name) for name in "abcde"]
    data = pd.concat([variants().query("carrier_prob == 0"), *copies], ignore_index=True)
    fit = bp.KinCohort(data, formula=POOLED, **SIMPLE).fit_reference(0)
    row = fit.summary().loc[SD]
    assert row["estimate"] == pytest.approx(0, abs=1e-3) and row["upper"] > 0.05
    assert fit.risk(70, by="variant")["se"][0] > 1.1 * fit.risk(70)["se"][0]


def test_a_variance_at_its_bound_is_not_shown_as_certain():
    data = bp.simulate("lrrk2", families=300, variants=6, decimals=0, random_seed=3).data
    fit = bp.KinCohort(data, formula=POOLED, frailty="gamma", **SIMPLE).fit_reference(0)
    tau = fit.summary().loc["kendall_tau"]
    assert tau["estimate"] < 1e-4 and tau["upper"] > 0.05


def test_carriers_risk_is_the_mean_over_their_variants():
    shares = variants()["variant"].value_counts(normalize=True).sort_index()
    assert_allclose(risks(pooled_fit(), 70), shares @ risks(pooled_fit(), 70, by="variant"))


def test_a_variant_brings_its_own_gene():
    data = variants().assign(severe=variants()["variant"].isin(["v04", "v11", "v33"]))
    fit = bp.KinCohort(data, formula=POOLED + " + carrier:severe", **SIMPLE).fit_reference(0)
    own = risks(fit, 70, at={"variant": "v04", "severe": 1})
    assert_allclose(risks(fit, 70, by="variant")[4], own)
    with pytest.raises(ValueError, match="do not occur together"):
        fit.risk(70, at={"variant": "v04", "severe": 0})


def test_the_order_of_rows_the_levels_names_and_a_label_for_non_carriers_do_not_matter():
    data = variants().sample(frac=1, random_state=1)
    numbered = data.assign(variant=(100 - data["variant"].str[1:].astype(float)).fillna(0))
    fit = bp.KinCohort(numbered, formula=POOLED, **SIMPLE).fit_reference(0)
    assert_allclose(risks(fit, 70, by="variant")[::-1], risks(pooled_fit(), 70, by="variant"), 1e-4)


@pytest.mark.parametrize("label", [None, "wild type"])
def test_separate_effects_need_no_variant_of_non_carriers(label):
    common = ["v00", "v03", "v04"]
    data = variants().query(
        "carrier_prob == 0 or variant in @common", local_dict={"common": common}
    )
    data = data.assign(variant=data["variant"].where(data["carrier_prob"] == 1, label))
    fit = bp.KinCohort(data, formula="carrier:variant", **SIMPLE).fit_reference(0)
    filled = data.assign(variant=data["variant"].where(data["carrier_prob"] == 1, "v00"))
    same = bp.KinCohort(filled, formula="carrier:variant", **SIMPLE).fit_reference(0)
    pd.testing.assert_frame_equal(fit.summary(), same.summary(), rtol=1e-5)
    shares = data["variant"].value_counts()[common]
    assert_allclose(risks(fit, 70), np.average(risks(fit, 70, by="variant"), weights=shares))
    with pytest.raises(bp.DataError, match="'variant' is missing"):
        bp.KinCohort(data.assign(variant=None), formula="carrier:variant", **SIMPLE)


def test_a_variants_score_may_be_blank_for_non_carriers():
    score = variants()["variant"].str[1:].astype(float) / 40
    fits = [
        bp.KinCohort(
            variants().assign(score=each), formula="carrier + carrier:score", **SIMPLE
        ).fit_reference(0)
        for each in (score, score.fillna(0))
    ]
    assert_allclose(*(risks(fit, 70, at={"score": 0.5}) for fit in fits), rtol=1e-5)
    assert_allclose(
        risks(fits[0], 70), risks(fits[0], 70, over=score.dropna().to_frame("score")), 1e-3
    )


def test_the_bootstrap_agrees_with_laplaces_intervals():
    model = bp.KinCohort(variants(), formula=POOLED, **SIMPLE)
    drawn = model.fit_reference(200, random_seed=1, progressbar=False)
    errors = [
        fit.hazard_ratio(60, by="variant").eval("log(upper / lower)")
        for fit in (drawn, pooled_fit())
    ]
    assert np.mean(errors[0] / errors[1]) == pytest.approx(1, abs=0.15)


def test_pedigrees_take_the_familys_variant_from_one_member():
    study = bp.simulate("pedigrees", families=120, variants=6, variant_sd=0.7, random_seed=1)
    options = {"allele_frequency": 0.01, "formula": POOLED, **SIMPLE}
    model = bp.PedigreePenetrance(study.data, **options)
    fit = model.fit_reference()
    table = fit.risk(70, by="variant").query("group == 'carrier'")
    truth = [study.risk(70, at={"variant": name})["truth"][0] for name in table["variant"]]
    assert (np.abs(table["estimate"] - truth) < 3 * table["se"]).all()
    assert_allclose(risks(model.fit_map(), 70, by="variant"), table["estimate"], atol=1e-4)
    once = study.data.assign(variant=study.data["variant"].where(study.data["proband"] == 1))
    again = bp.PedigreePenetrance(once, **options).fit_reference()
    assert_allclose(risks(again, 70, by="variant"), table["estimate"])


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        (POOLED, lambda d: d["variant"].mask(d.index == 4), r"'variant' is blank.* 1 in all \(row"),
        (
            POOLED,
            lambda d: d["variant"].str[1].isin(["0"]).map({True: "a", False: "b"}),
            "2 levels",
        ),
        (POOLED, lambda d: "a", "1 level\\."),
        ("carrier + (1 | variant)", None, "'variant' is missing"),
        ("(0 + carrier | variant)", None, "Add 'carrier \\+'"),
        ("carrier * (1 | centre)", None, "its own parentheses"),
        ("carrier + (1 | centre + gene)", None, "only columns' names"),
        ("carrier + (0 + bands(50) | centre)", None, "only a gene or a number"),
    ],
)
def test_bad_pooled_terms_are_refused(formula, change, message):
    data = variants() if change is None else variants().assign(variant=change)
    with pytest.raises(ValueError, match=message):
        bp.KinCohort(data, formula=formula, **SIMPLE)


def test_a_mode_refuses_a_distribution_for_the_sd():
    import pymc as pm

    with pytest.raises(ValueError, match="needs a value"):
        bp.KinCohort(variants(), formula=POOLED, **SIMPLE).fit_map({SD: pm.HalfNormal.dist(1.0)})


def test_the_posterior_is_near_the_reference_fit():
    fit = bp.KinCohort(variants(), formula=POOLED, **SIMPLE).sample(
        random_seed=1, progressbar=False
    )
    assert fit.diagnostics["divergences"] == 0
    assert fit.summary().loc[SD, "estimate"] == pytest.approx(0.51, abs=0.08)
    assert_allclose(risks(fit, 70, by="variant"), risks(pooled_fit(), 70, by="variant"), atol=0.03)
