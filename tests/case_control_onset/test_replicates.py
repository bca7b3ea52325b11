"""Replicate studies, leave-one-out scores, and the sentences that describe the model."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import bayespen as bp
from bayespen.results import arviz_compat
from bayespen.results.uncertainty import one_draw
from tests.case_control_onset.studies import person_by_person, weibull

QUIET = {"random_seed": 1, "progressbar": False, "cores": 1}


@pytest.mark.parametrize("baseline", ["step", "spline"])
@pytest.mark.parametrize("whole_years", [False, True])
def test_replicates_keep_the_design_and_resemble_the_study(baseline, whole_years):
    data = weibull(1, 4000, pi=0.8, whole_years=whole_years)
    model = bp.CaseControlOnset(data, baseline=baseline)
    (age,), (affected,) = model._replicate(
        one_draw(model.fit_reference(0).parameters), np.random.default_rng(1)
    )
    cases, enrolled = data.dropna(), data.age_enrolled.to_numpy()
    assert affected.sum() == 4000
    assert (age[affected] <= enrolled[affected]).all()
    assert (age[~affected] == enrolled[~affected]).all()
    assert (age % 1 == 0).all() == whole_years
    for ours, theirs in (age, cases.age_onset), (enrolled, cases.age_enrolled):
        assert abs(ours[affected].mean() - theirs.mean()) < 3 * np.sqrt(2) * theirs.sem()
    tied = np.mean(age[affected] == enrolled[affected])
    assert tied == pytest.approx((cases.age_onset == cases.age_enrolled).mean(), abs=0.012)


@pytest.mark.filterwarnings("ignore::bayespen.FitWarning")
def test_the_predictive_check_finds_controls_that_were_matched_on_age():
    data = weibull(1, 800, pi=0.8, whole_years=True)
    matched = pd.concat([data.dropna(), data.dropna().assign(affected=0, age_onset=np.nan)])
    held = []
    for study in (data, matched):
        model = bp.CaseControlOnset(study)
        table = model.predictive_check(model.fit_reference())
        held.append(table.observed.between(table.lower, table.upper).mean())
    assert held[1] < 0.7 < 0.9 < held[0]
    with pytest.raises(ValueError, match="has no pi"):
        model.predictive_check(model.fit_reference(estimator="lynden_bell"))


@pytest.mark.filterwarnings("ignore::bayespen.FitWarning")
def test_the_step_models_loo_is_reliable_and_agrees_with_a_refit():
    # Two cases share an onset, so that without one of them the other still gives it a jump.
    data = weibull(1, 100, pi=0.8)
    data.loc[0, ["age_onset", "age_enrolled"]] = data.age_onset[1], 80
    fit = bp.CaseControlOnset(data).sample(**QUIET)
    scores = fit.idata["log_likelihood"]["onsets"].to_numpy()
    loo = arviz_compat.loo(scores, fit.uncertainty.groups["posterior"])
    assert np.mean(loo.pareto_k > 0.7) < 0.01

    without = bp.CaseControlOnset(data[1:]).sample(**QUIET)
    draws, ages = without.uncertainty.draws, without.curves.steps
    exact = [
        person_by_person(data[:1], ages, np.diff(f0, prepend=0), c, pi)[0]
        for f0, c, pi in zip(
            *(draws[name][::4] for name in ("distribution", "case_odds", "pi")), strict=True
        )
    ]
    ours = np.log(scores[..., 0].size) - logsumexp(-scores[..., 0])
    assert ours == pytest.approx(logsumexp(exact) - np.log(len(exact)), abs=0.12)


def test_the_methods_name_the_options_in_use():
    model = bp.CaseControlOnset(weibull(1, whole_years=True), pi=0.5)
    text = model.fit_reference(estimator="lynden_bell").methods
    assert all(
        words in text
        for words in ("step function", "fixed at 0.5", "half of the year", "cases alone")
    )
    assert "weight" not in text
