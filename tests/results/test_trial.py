import numpy as np
import pandas as pd
import pytest

import bayespen as bp
from tests.results.toy import toy_fit, toy_posterior

LEE = toy_fit(list(-np.log1p(-np.array([0.060, 0.025])) / 5))


def test_the_risks_of_lee_give_521_an_arm():
    row = bp.trial_size(LEE, [65]).iloc[0]
    assert (row["placebo_risk"], row["treated_risk"]) == pytest.approx((0.060, 0.025))
    assert row["n_per_arm"] == 521
    assert row[["n_lower", "n_upper", "assurance"]].isna().all()
    assert bp.trial_size(LEE, 65, effect=0.5)["treated_risk"][0] == pytest.approx(0.0425)


def test_a_table_of_risks_gives_what_its_fit_gives():
    pd.testing.assert_frame_equal(
        bp.trial_size(LEE.risk([60, 65, 70]), [60, 65]), bp.trial_size(LEE, [60, 65])
    )
    with pytest.raises(ValueError, match="at each of the ages"):
        bp.trial_size(LEE.risk([60, 65]), 65)


def test_size_interval_and_assurance_meet_simulated_trials():
    fit = toy_posterior(sd=0.3)
    row = bp.trial_size(fit, 50, power=0.9).iloc[0]
    rng, size = np.random.default_rng(1), int(row["n_per_arm"])

    def share_of_successes(risks):
        placebo, treated = rng.binomial(size, risks).T / size
        pooled = (placebo + treated) / 2
        return np.mean(placebo - treated > 1.96 * np.sqrt(2 * pooled * (1 - pooled) / size))

    planned = np.tile([row["placebo_risk"], row["treated_risk"]], (40_000, 1))
    assert share_of_successes(planned) == pytest.approx(0.9, abs=0.02)
    rates = np.exp(fit.uncertainty.draws["log_rate"])
    plausible = np.tile(1 - np.exp(-5 * rates), (40, 1))
    assert share_of_successes(plausible) == pytest.approx(row["assurance"], abs=0.02)
    assert row["assurance"] < 0.85
    sizes = np.array(
        [bp.trial_size(toy_fit(list(r)), 50, power=0.9)["n_per_arm"][0] for r in rates[:200]]
    )
    assert np.mean((sizes >= row["n_lower"]) & (sizes <= row["n_upper"])) == pytest.approx(
        0.95, abs=0.04
    )


def test_a_doubtful_excess_leaves_no_upper_limit():
    assert bp.trial_size(toy_posterior(sd=0.8), 50)["n_upper"][0] == np.inf


def test_no_excess_and_no_data_are_said():
    with pytest.warns(bp.FitWarning, match="no trial is large enough"):
        assert bp.trial_size(toy_fit([0.01, 0.02]), 50)["n_per_arm"][0] == np.inf
    for ages in ([50, 88], [88]):
        with pytest.warns(bp.FitWarning, match="NaN at 93"):
            table = bp.trial_size(toy_posterior(), ages)
        assert list(table["n_per_arm"].isna()) == [age == 88 for age in ages]


@pytest.mark.parametrize(
    "options",
    [{"effect": 0}, {"effect": 50}, {"power": 80}, {"alpha": 0}, {"horizon": 0}, {"group": "x"}],
)
def test_a_bad_option_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        bp.trial_size(LEE, 65, **options)
