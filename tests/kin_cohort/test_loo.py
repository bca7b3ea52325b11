"""The scores with the jumps integrated out, against the formula written person by person."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import gammaln

import bayespen as bp
from tests.kin_cohort.test_likelihood import with_entry, with_periods

LINE = {"interior_knots": 0, "degree": 1}


def direct_scores(data, fit, frailty):
    """The formula, with a table of rows by jumps for each genotype."""
    data = pd.DataFrame({"id": np.arange(len(data)), "entry": 0.0, "w": 1.0}).assign(
        **{name: column.to_numpy() for name, column in data.items()}
    )
    steps, jumps = fit.curves.steps, fit.parameters["baseline_jumps"]
    person, ids = pd.factorize(data["id"])
    people = data.groupby("id").first().loc[ids]
    w = people["w"].to_numpy() / data["w"][data["affected"] == 1].mean()
    prior = np.array([1 - people["carrier_prob"], people["carrier_prob"]])
    first = data.groupby("id")["entry"].transform("min").to_numpy()[:, None]
    entry, age = data[["entry"]].to_numpy(), data[["age"]].to_numpy()
    terms, draw = fit.curves.hazard_ratio, {k: v[None] for k, v in fit.parameters.items()}
    ratio = np.exp([terms.log_ratio(draw, steps, g, data.fillna(np.inf))[0] for g in (0, 1)])

    def by_person(marks):
        return np.einsum("pr,grj,rj->gpj", np.eye(len(ids))[person].T, ratio, marks, optimize=True)

    before = (entry == first) & (steps <= entry)
    lived, waited = by_person(before | ((entry < steps) & (steps <= age))), by_person(before)
    marks = (steps == age) * data[["affected"]].to_numpy()
    onsets, at_onset = np.eye(len(ids))[person].T @ marks, by_person(marks).sum(axis=2)
    ill = onsets.any(axis=1)
    z, mass = np.ones(1), np.ones(1)
    if frailty:
        z, variance = np.geomspace(1e-9, 40, 300), fit.parameters["frailty_variance"]
        mass = z * stats.gamma.pdf(z, 1 / variance, scale=variance)

    def family_terms(members, jumps):
        """The log-likelihood without the onsets' jumps, and the family's part of R."""
        value, part = 0, 0
        for sign, table, factor in ((1, lived, np.where(ill, at_onset, 1)), (-1, waited, 1)):
            joint = (prior * factor)[:, members, None] * np.exp(
                -(table[:, members] @ jumps)[..., None] * z
            )
            each = joint.sum(axis=0) + 1e-300
            node = mass / mass.sum()
            if frailty and sign > 0:
                node = node * each.prod(axis=0) * z ** ill[members].sum()
                value += w[members][0] * np.log(node.sum())
            elif not frailty:
                value += sign * w[members] @ np.log(each[:, 0])
            expected = joint / each @ (z * node / node.sum())
            part += sign * np.einsum("p,gp,gpj->j", w[members], expected, table[:, members])
        return value, part

    families = [(people["family"] == label).to_numpy() for label in np.unique(data["family"])]
    parts = [family_terms(members, jumps)[1] for members in families]
    d, whole = w @ onsets, sum(parts)
    at_risk = (lived[0] > 0) & (waited[0] == 0)
    scores = []
    for members, r in zip(families, parts, strict=True):
        m = w[members] @ onsets[members]
        out = (m > 0) | (w[members] @ at_risk[members] >= 0.1 * (w @ at_risk))
        shared = out & (d - m > 1e-9)
        score = family_terms(members, jumps * ~out)[0] + (gammaln(d) - d * np.log(whole))[out].sum()
        rest = (d - m)[shared]
        scores.append(score + (rest * np.log((whole - r)[shared]) - gammaln(rest)).sum())
    return scores


def weighted(data, rng):
    return data.assign(w=rng.uniform(1, 3, data["family"].max() + 1)[data["family"]])


def with_surgery(data, rng):
    return data.assign(surgery=rng.choice([np.nan, 45, 60], len(data)))


@pytest.mark.filterwarnings("ignore::bayespen.FitWarning")
@pytest.mark.parametrize(
    ("prepare", "options"),
    [
        (lambda data, _: data, {}),
        (with_entry, {"formula": "carrier * sex"}),
        (with_periods, {"formula": "carrier + smoker"}),
        (with_surgery, {"formula": "carrier + carrier:sex:slope(60) + after(surgery)"}),
        (weighted, {"weights": "w"}),
        (weighted, {"weights": "w", "frailty": "gamma", "formula": "carrier + sex"}),
    ],
)
def test_scores_follow_the_formula(prepare, options):
    study = bp.simulate(families=80, proband_age=78, kendall_tau=0.3, decimals=0, random_seed=3)
    data = prepare(study.data, np.random.default_rng(1))
    model = bp.KinCohort(data, **LINE, **options)
    fit = model.fit_reference(0)
    if "frailty" in options:
        fit.parameters["frailty_variance"] = np.array(0.8)
    draws = {name: np.stack([0.9 * value, value]) for name, value in fit.parameters.items()}
    assert_allclose(
        model._loo_scores(draws)[1], direct_scores(data, fit, "frailty" in options), atol=1e-4
    )


def test_with_known_genotypes_a_lone_onset_scores_its_partial_likelihood():
    data = pd.DataFrame({"age": [1.0] + [2.0] * 40, "affected": [1] + [0] * 40})
    model = bp.KinCohort(data.assign(carrier_prob=[1.0] * 11 + [0.0] * 30), hazard_ratio="constant")
    draws = {"baseline_jumps": np.array([[0.01], [0.2]]), "coefficient": np.log([[3.0], [3.0]])}
    assert_allclose(model._loo_scores(draws)[:, 0], np.log(3 / (11 * 3 + 30)))
