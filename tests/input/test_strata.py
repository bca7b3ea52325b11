"""`by`, `at` and `over` pick the rows and weights of each curve."""

import numpy as np
import pandas as pd
import pytest

import bayespen as bp
from bayespen.data.formulas.covariates import Covariates

SAMPLE = pd.DataFrame(
    {"sex": list("FFFFMMM"), "dose": [1, 1, 1, 3, 5, 3, 0], "stage": [1, 1, 2, 2, 1, 1, 2]}
)
COVARIATES, _ = Covariates.build("carrier + sex + dose + C(stage)", SAMPLE)


@pytest.fixture(scope="module")
def fit():
    rng = np.random.default_rng(1)
    people = SAMPLE.loc[SAMPLE.index.repeat(60)].reset_index(drop=True)
    onset, last = 80 * rng.weibull(3, len(people)), rng.uniform(50, 90, len(people))
    people = people.assign(
        age=np.minimum(onset, last),
        affected=onset < last,
        carrier_prob=rng.integers(2, size=len(people)),
    )
    formula = "carrier + sex + dose + C(stage)"
    return bp.KinCohort(people, formula=formula, hazard_ratio="constant").fit_reference()


def means(stratum):
    """Of carrier, male, dose and stage 2."""
    return stratum.weights @ COVARIATES.matrix(stratum.profiles, carrier=1)


def test_other_covariates_are_averaged_over_the_whole_sample():
    (everyone,) = COVARIATES.strata()
    np.testing.assert_allclose(means(everyone), [1, 3 / 7, 2, 3 / 7])
    women, men = COVARIATES.strata(by="Sex")
    assert (women.labels, men.labels) == ({"sex": "F"}, {"sex": "M"})
    np.testing.assert_allclose(means(women), [1, 0, 2, 3 / 7])
    np.testing.assert_allclose(means(men), [1, 1, 2, 3 / 7])
    np.testing.assert_array_equal(men.profiles.dose, COVARIATES.profiles.dose[men.source])


def test_fixing_everything_leaves_one_row():
    first, second = COVARIATES.strata(by=["stage"], at={"sex": " m", "dose": 2.5})
    assert (first.labels, len(first.profiles), first.source) == ({"stage": 1}, 1, None)
    np.testing.assert_allclose(means(second), [1, 1, 2.5, 1])


def test_over_replaces_the_sample():
    over = pd.DataFrame({"SEX": ["m", "F", "m", "M "], "dose": ["1", "2", "1", "4"]})
    (stratum,) = COVARIATES.strata(at={"stage": 2}, over=over)
    np.testing.assert_allclose(means(stratum), [1, 0.75, 2, 1])
    assert stratum.source is None


@pytest.mark.parametrize("where", [{"at": {"dose": 9}}, {"over": SAMPLE.assign(dose=9)}])
def test_extrapolation_warns(fit, where):
    with pytest.warns(bp.FitWarning, match="dose = 9, outside the sample's range of 0 to 5"):
        fit.risk([60], **where)


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ({"by": "sexx"}, "Did you mean 'sex'"),
        ({"by": "carrier"}, "'group'"),
        ({"at": {"sex": "X"}}, "'X' is not a level of 'sex'.*'F', 'M'"),
        ({"at": {"stage": 1.5}}, "'1.5' is not a level of 'stage'"),
        ({"at": {"dose": "high"}}, "needs a number"),
        ({"at": {"dose": np.nan}}, "needs a number"),
        ({"at": {"dose": []}}, "empty list"),
        ({"at": "sex"}, "must be a dict"),
        ({"at": {"sex": "F"}, "by": "sex"}, "both"),
        ({"over": SAMPLE[["sex", "dose"]]}, "in over.*no column 'stage'"),
        ({"over": SAMPLE.assign(sex="X")}, "'X' is not a level"),
        ({"over": SAMPLE.assign(dose="low")}, "must hold numbers"),
        ({"over": SAMPLE.assign(dose=np.nan)}, "in over, column 'dose' is missing"),
        ({"over": SAMPLE[:0]}, "over has no rows"),
        ({"over": {"sex": "F"}}, "over must be a DataFrame"),
    ],
)
def test_unknown_names_and_levels_are_refused(fit, where, message):
    with pytest.raises(ValueError, match=message):
        fit.risk([60], **where)
