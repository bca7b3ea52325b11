"""No table claims more than the people in its own group can show."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.stats import beta

import bayespen as bp

WEIBULL = {"baseline": "weibull", "hazard_ratio": "constant"}
OPTIONS = [{}, {"hazard_ratio": "constant"}, {"baseline": "spline"}, WEIBULL]


def tested(people=1200, seed=3):
    rng = np.random.default_rng(seed)
    carrier = rng.random(people) < 0.3
    onset = np.where(carrier, 65, 105) * rng.weibull(4, people)
    last_seen = rng.uniform(30, 95, people)
    columns = {"age": np.minimum(onset, last_seen), "affected": (onset <= last_seen) * 1}
    sex = rng.choice(["F", "M"], people)
    return pd.DataFrame(columns | {"carrier_prob": carrier * 1.0, "sex": sex})


tested.__test__ = False


def censored(data, who, age):
    late = who & (data["age"] > age)
    return data.assign(age=data["age"].mask(late, age), affected=data["affected"].mask(late, 0))


def with_carriers(ages, affected):
    others = tested(700).query("carrier_prob == 0")
    carriers = pd.DataFrame({"age": ages, "affected": affected, "carrier_prob": 1.0, "sex": "F"})
    return pd.concat([others, carriers], ignore_index=True)


def quietly(data, bootstrap=0, model=bp.KinCohort, **options):
    """The fit's own warnings are tested with each model."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bp.FitWarning)
        return model(data, **options).fit_reference(bootstrap, random_seed=1, progressbar=False)


@pytest.fixture(scope="module")
def young_carriers():
    data = tested()
    return quietly(censored(data, data["carrier_prob"] == 1, 50), 20, **WEIBULL)


@pytest.fixture(scope="module")
def no_onsets():
    return quietly(with_carriers([75.0] * 20, 0), 20, **WEIBULL)


@pytest.mark.parametrize("options", OPTIONS)
def test_a_group_has_no_risk_past_its_own_follow_up(options):
    data = tested()
    fit = quietly(censored(data, data["carrier_prob"] == 1, 50), **options)
    with pytest.warns(bp.FitWarning, match="ages 0 to 50 only for group 'carrier'.*NaN at 70"):
        table = fit.risk([50, 70])
    assert table["estimate"].isna().tolist() == [False, True, False, False]


def test_every_table_ends_with_the_group(young_carriers, tmp_path):
    young_carriers.save(tmp_path / "fit.nc")
    fit = bp.load(tmp_path / "fit.nc")
    calls = {
        "hazard": lambda: fit.hazard(60)["estimate"],
        "cumulative": lambda: fit.cumulative_hazard(60)["estimate"],
        "ratio": lambda: fit.hazard_ratio(60)["estimate"],
        "ahead": lambda: fit.absolute_risk(45, 10)["estimate"],
        "untested": lambda: fit.absolute_risk(45, 10, carrier_prob=0.5)["estimate"],
        "trial": lambda: bp.trial_size(fit, 48)["n_per_arm"],
    }
    for name, call in calls.items():
        with pytest.warns(bp.FitWarning, match="group 'carrier'"):
            values = call()
        assert np.isnan(values[0]) and values[1:].notna().all(), name


def test_a_plot_ends_each_curve_without_a_warning(young_carriers):
    ends = [
        line.get_xdata()[np.isfinite(line.get_ydata())].max()
        for line in young_carriers.plot().lines
    ]
    assert ends[0] == pytest.approx(50, abs=0.5) and ends[1] > 80


def test_people_at_the_background_probability_do_not_inform_carriers():
    data = bp.simulate("lrrk2", random_seed=1).data
    fit = quietly(censored(data, data["carrier_prob"] > 0.1, 60), **WEIBULL)
    with pytest.warns(bp.FitWarning, match="0 to 60 only for group 'carrier'"):
        assert fit.risk(75)["estimate"].isna().tolist() == [True, False]


@pytest.mark.parametrize("model", [bp.KinCohort, bp.PenalizedHazard])
def test_a_level_has_no_risk_past_its_own_follow_up(model):
    data = censored(tested(), tested()["sex"] == "M", 55)
    options = {"formula": "sex"} if model is bp.PenalizedHazard else {"formula": "carrier + sex"}
    fit = quietly(data, model=model, **options)
    assert fit.risk(70)["estimate"].notna().all()
    with pytest.warns(bp.FitWarning, match="0 to 55 only for .* with sex = M"):
        table = fit.risk(70, by="sex")
    assert table["estimate"].isna().equals(table["sex"] == "M")
    for asked in ({"at": {"sex": "M"}}, {"over": pd.DataFrame({"sex": ["M"]})}):
        with pytest.warns(bp.FitWarning, match="sex = M"):
            assert fit.risk(70, **asked)["estimate"].isna().all()


def test_a_group_that_ends_just_before_the_sample_ends_with_it():
    data = with_carriers([60.0] * 10 + [93.0] * 10, [1] * 10 + [0] * 10)
    assert data["age"].max() > 94
    assert quietly(data, **WEIBULL).risk(94)["estimate"].notna().all()


def test_a_group_that_enters_late_is_flagged():
    data = tested(3000)
    data = data.assign(entry=60 * data["carrier_prob"]).query("age > entry")
    fit = quietly(data, **WEIBULL)
    with pytest.warns(bp.FitWarning, match="group 'carrier' before age 60"):
        fit.risk(70)
    truth = 1 - np.exp((60 / 65) ** 4 - (70 / 65) ** 4)
    assert fit.absolute_risk(60, until=70)["estimate"][0] == pytest.approx(truth, abs=0.05)


def test_calibrated_noncarriers_take_their_ages_from_the_table():
    data = tested()
    fit = quietly(censored(data, data["carrier_prob"] == 0, 60), hazard_ratio="constant")
    rates = pd.DataFrame({"age": ["0+"], "rate": [0.001]})
    assert fit.calibrate(rates).risk(70)["estimate"][1] == pytest.approx(1 - np.exp(-0.07))


@pytest.mark.parametrize("options", OPTIONS)
def test_no_onset_in_20_has_clopper_and_pearsons_limits(options):
    fit = quietly(with_carriers([75.0] * 20, 0), 10, **options)
    with pytest.warns(bp.FitWarning, match="no onsets in group 'carrier'"):
        row = fit.risk(70).iloc[0]
    assert (row["lower"], row["upper"]) == (0, pytest.approx(beta.ppf(0.975, 1, 20)))


def test_no_onsets_leave_no_other_table_certain(no_onsets):
    with pytest.warns(bp.FitWarning, match="no onsets"):
        upper = no_onsets.cumulative_hazard(70, ci_prob=0.9)["upper"][0]
        assert upper == pytest.approx(-np.log(0.05) / 20)
        assert no_onsets.absolute_risk(60, 10)["upper"][0] == pytest.approx(beta.ppf(0.975, 1, 20))
        assert no_onsets.hazard(70)["upper"].isna().tolist() == [True, False]
        assert no_onsets.hazard_ratio(70)["upper"].isna().all()
        assert no_onsets.absolute_risk(60, 10, carrier_prob=0.5)["upper"].isna().all()


def test_only_those_followed_to_an_age_bound_its_risk():
    fit = quietly(with_carriers([40.0] * 30 + [75.0] * 5, 0), 10, **WEIBULL)
    with pytest.warns(bp.FitWarning, match="no onsets"):
        upper = fit.risk([35, 70])["upper"][:2]
    np.testing.assert_allclose(upper, beta.ppf(0.975, 1, [35, 5]))


@pytest.mark.parametrize("options", OPTIONS)
def test_20_of_20_affected_has_clopper_and_pearsons_limits(options):
    fit = quietly(with_carriers(np.linspace(31, 50, 20), 1), 20, **options)
    with pytest.warns(bp.FitWarning, match="all are affected in group 'carrier'"):
        row = fit.risk(50).iloc[0]
    assert row["lower"] <= beta.ppf(0.025, 20, 1) + 1e-12 and row["upper"] == 1


def test_ages_before_a_groups_first_onset_keep_an_upper_limit():
    """A spline ratio runs off to 0 there, in every resample."""
    ages = np.concatenate([np.linspace(80, 90, 15), np.full(25, 92)])
    fit = quietly(with_carriers(ages, (ages < 92) * 1), 20, interior_knots=[60, 70, 78, 84])
    assert fit.risk(55)["upper"][0] == pytest.approx(beta.ppf(0.975, 1, 40))


@pytest.mark.parametrize("scale", [12, 1 / 10])
def test_support_follows_the_unit_of_time_and_not_the_order_of_rows(scale):
    data = censored(tested(), tested()["carrier_prob"] == 1, 50)
    fit = quietly(data.assign(age=data["age"] * scale).sample(frac=1, random_state=1), **WEIBULL)
    with pytest.warns(bp.FitWarning, match="group 'carrier'"):
        missing = fit.risk(np.array([50, 50.1]) * scale)["estimate"].isna()
    assert missing.tolist() == [False, True, False, False]


def test_a_group_without_onsets_at_birth_keeps_an_upper_limit_there():
    ages = np.append(np.zeros(8), np.linspace(1, 90, 32))
    data = with_carriers(ages, (ages < 40) * 1)
    table = quietly(data, 10, **WEIBULL).risk(0)
    others = (data["carrier_prob"] == 0).sum()
    assert table["estimate"][0] == pytest.approx(8 / 40, abs=1e-3)
    assert table["upper"][1] == pytest.approx(beta.ppf(0.975, 1, others))
