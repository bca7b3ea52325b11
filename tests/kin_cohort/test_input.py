"""Bad or ambiguous input is named, and good input is read as meant."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayespen as bp

CONSTANT = {"hazard_ratio": "constant"}


def changed(data, column, value, row=14):
    data = data.astype({column: object})
    data.loc[row, column] = value
    return data


def risks(data, **options):
    return bp.KinCohort(data, **CONSTANT, **options).fit_reference(0).risk([60, 80])["estimate"]


@pytest.mark.parametrize(
    ("spoil", "options", "message"),
    [
        (
            lambda d: changed(d, "carrier_prob", 51),
            {},
            r"(?s)'carrier_prob'.*row 14: 51.*percentages",
        ),
        (lambda d: changed(d, "age", -3), {}, "'age'.*row 14: -3"),
        (lambda d: changed(d, "affected", None), {}, "'affected'.*row 14"),
        (lambda d: d, {"age": "agee"}, "'agee'.*Did you mean 'age'"),
        (lambda d: d.rename(columns={"carrier_prob": "carier_prob"}), {}, "carier_prob"),
        (lambda d: d.assign(affected=0), {}, "no onsets"),
        (lambda d: d.assign(carrier_prob=0.51), {}, "same carrier probability"),
        (lambda d: d.assign(proband_genotype=1), {}, "alternatives"),
        (lambda d: d.assign(proband=1), {}, "every row is marked as a proband"),
        (lambda d: d.assign(dose=3.0), {"formula": "carrier + dose"}, "'dose'.*constant"),
        (lambda d: d.assign(male=d["sex"] == "M"), {"formula": "carrier + sex + male"}, "male"),
        (lambda d: d, {"cure_age": 130}, "cure_age"),
        (
            lambda d: d.assign(lower=d["age"] - 1, upper=d["age"]).drop(columns="age"),
            {"baseline": "step"},
            r'(?s)exact onsets.*baseline="spline"',
        ),
    ],
)
def test_bad_data(spoil, options, message, relatives):
    with pytest.raises(bp.DataError, match=message):
        bp.KinCohort(spoil(relatives), **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"baseline": "splines"}, "Did you mean 'spline'"),
        ({"interior_knots": 10_000}, "interior_knots"),
        ({"interior_knots": 2, **CONSTANT}, "no use"),
        ({"age_rounding": "down", "baseline": "step"}, "age_rounding needs"),
        ({"formula": "carrier:sex"}, "term of its own"),
        ({"inheritance": "x-linked"}, "inheritance"),
        ({"frailty": "gamma", "family": None}, "family column"),
        ({"carrier_prob": dict.fromkeys("abc", "carrier_prob")}, "one or two genes"),
    ],
)
def test_bad_options(options, message, relatives):
    with pytest.raises(ValueError, match=message):
        bp.KinCohort(relatives, **options)


def test_mendelian_probabilities():
    for relation, values in [("mother", [0.02, 0.51, 1]), ("Brothers", [0.0199, 0.5149, 0.7599])]:
        assert_allclose(bp.carrier_probability(relation, [0, 1, 2], 0.02), values)
    assert bp.carrier_probability("maternal aunt", 1, 0.02) == pytest.approx((0.51 + 0.0396) / 2)
    assert bp.carrier_probability("sibling", 2, 0.1, "recessive") == pytest.approx(0.55**2)
    assert bp.carrier_probability("child", 1, 0.1, "recessive") == pytest.approx(0.05)
    relations = pd.Series(["son", "wife"], index=[7, 3])
    assert bp.carrier_probability(relations, 2, 0.1).to_dict() == pytest.approx({7: 1, 3: 0.19})
    with pytest.raises(bp.DataError, match="first degree"):
        bp.carrier_probability(["son", "first-degree"], 1, 0.02)
    with pytest.raises(ValueError, match="allele_frequency"):
        bp.carrier_probability("son", 1, 2)


def test_simulated_inheritance_agrees_with_the_probabilities():
    options = {"families": 20_000, "allele_frequency": 0.2, "tested": 1, "random_seed": 1}
    data = bp.simulate(carrier_probands=0.999999, **options).data
    for relation in ("sister", "son"):
        share = data.loc[data["relation"] == relation, "carrier_prob"].mean()
        assert share == pytest.approx(bp.carrier_probability(relation, 1, 0.2), abs=0.015)


def test_relation_and_own_tests_replace_probabilities(relatives):
    tested = relatives["carrier_prob"].where(relatives["carrier_prob"].isin([0, 1]))
    genotype = 1 * (relatives["carrier_prob"] > 0.5)
    implied = bp.carrier_probability(relatives["relation"], genotype, 0.02)
    direct = relatives.assign(carrier_prob=tested.fillna(implied))
    indirect = relatives.drop(columns="carrier_prob").assign(
        proband_genotype=genotype, carrier=tested
    )
    assert_allclose(risks(indirect, allele_frequency=0.02), risks(direct), atol=1e-9)
    with pytest.raises(ValueError, match="allele_frequency"):
        bp.KinCohort(indirect)


@pytest.mark.parametrize("mark", [{"relation": "Proband"}, {"proband": 1}])
def test_probands_are_left_out_and_that_is_said(mark, relatives):
    probands = relatives.head(30).assign(affected=1, carrier_prob=np.nan, **mark)
    with pytest.warns(bp.FitWarning, match="30 rows are probands"):
        model = bp.KinCohort(pd.concat([probands, relatives]), **CONSTANT)
    assert "2,268 relatives in 474 families, 195 onsets; 30 proband" in repr(model)
    assert (model.fit_reference(0).risk([60, 80])["estimate"] == risks(relatives)).all()


@pytest.mark.parametrize(
    ("spoil", "options", "message"),
    [
        (lambda d: d.assign(carrier=1 * (d["carrier_prob"] > 0.5)), {}, "filled for everyone"),
        (
            lambda d: d.assign(carrier=np.where(d["carrier_prob"] == 1, 0, np.nan)),
            {},
            "contradicts",
        ),
        (lambda d: d.rename(columns={"family": "famID"}), {}, "famID"),
        (lambda d: d, {"interior_knots": [50, 50, 200]}, "merged"),
        (
            lambda d: d.assign(age=np.ceil(d["age"] / 40) * 40),
            {"interior_knots": [60]},
            "cannot support",
        ),
        (lambda d: changed(d, "age", None), {"missing": "drop"}, "1 row"),
        (
            lambda d: d.assign(
                site=d["site"].where(d["affected"] == 1, d["site"].replace("east", "west"))
            ),
            {"formula": "carrier + site"},
            "no onsets at level 'west'",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:.*heavily tied")
def test_doubtful_data_warn(spoil, options, message, relatives):
    with pytest.warns(bp.FitWarning, match=message):
        bp.KinCohort(spoil(relatives), **options)


def test_gaps_between_periods_are_refused(relatives):
    first = relatives.assign(id=relatives.index, entry=0.0)
    second = first.head(1).assign(entry=90.0, age=95.0)
    with pytest.raises(bp.DataError, match="previous one ended"):
        bp.KinCohort(pd.concat([first, second]))


def test_entry_at_the_censoring_age_adds_nothing(relatives):
    data = relatives.assign(entry=0.0)
    idle = data.head(50).assign(affected=0, entry=data["age"].head(50))
    assert_allclose(risks(pd.concat([data, idle])), risks(data), atol=1e-7)


def test_an_emptied_risk_set_warns():
    data = pd.DataFrame(
        {"entry": [0, 3, 3, 4, 4], "age": [2, 5, 6, 7, 8], "affected": [1, 1, 1, 1, 0]}
    )
    with pytest.warns(bp.FitWarning, match="Nobody is left at risk just after age 2"):
        bp.KinCohort(data.assign(carrier_prob=[1, 0, 1, 0, 1]), **CONSTANT)


def test_zero_and_blank_lower_ends_agree_when_no_onset_is_exact(relatives):
    upper = np.ceil(relatives["age"] / 10).where(relatives["affected"] == 1) * 10
    lower = (upper - 10).where(upper > 50, 0).where(upper.notna(), relatives["age"])
    data = relatives.drop(columns=["age", "affected"]).assign(lower=lower, upper=upper)
    zero, blank = (
        risks(d, baseline="spline") for d in (data, data.assign(lower=lower.replace(0, np.nan)))
    )
    assert (zero == blank).all()
    assert_allclose(zero, risks(relatives, baseline="spline"), atol=0.04)


def test_tables_refuse_or_flag_what_the_data_do_not_cover(relatives):
    fit = bp.KinCohort(relatives, formula="carrier + sex", **CONSTANT).fit_reference(0)
    with pytest.warns(bp.FitWarning, match="support ages 0 to 102"):
        assert fit.risk([80, 120])["estimate"].isna().tolist() == [False, True] * 2
    with pytest.raises(ValueError, match="'X' is not a level of 'sex'"):
        fit.risk(80, at={"sex": "X"})
    with pytest.raises(ValueError, match="step baseline has no hazard"):
        fit.hazard(80)
    with pytest.raises(ValueError, match="not negative"):
        fit.risk([-1])


def test_a_current_age_stands_in_for_an_unknown_age_at_onset():
    """Parents' disease as a biobank records it, with no option given."""
    rng, people = np.random.default_rng(1), 20_000
    probability = rng.choice([0.0, 0.5], people)
    onset = 110 * (rng.exponential(size=people) / 4 ** (rng.random(people) < probability)) ** 0.2
    last = np.floor(rng.normal(75, 11, people).clip(35, 104))
    data = pd.DataFrame(
        {"carrier_prob": probability, "affected": onset < last, "current_age": last}
    )
    risk = bp.KinCohort(data).fit_reference(0).risk(75)["estimate"]
    truth = 1 - np.exp(-np.array([4, 1]) * (75 / 110) ** 5)
    np.testing.assert_allclose(risk, truth, atol=0.025)

    dated = data["affected"] & (data.index % 2 == 0)
    some = data.assign(age=np.where(dated, onset.round(), np.nan))
    intervals = data[["carrier_prob"]].assign(
        lower=some["age"].fillna(data["current_age"].mask(data["affected"])),
        upper=some["age"].fillna(data["current_age"].where(data["affected"])),
    )
    fits = [bp.KinCohort(rows, **CONSTANT).fit_reference(0) for rows in (some, intervals)]
    np.testing.assert_allclose(*(fit.risk(75)["estimate"] for fit in fits), rtol=1e-9)


def test_what_cannot_take_pooled_terms_says_so():
    model = bp.KinCohort(bp.simulate(random_seed=1).data, formula="carrier + (1 | site)")
    for call in (model.select_knots, model.permutation_test, lambda: model.fit_reference(starts=3)):
        with pytest.raises(ValueError, match="cannot be used with a formula's pooled terms"):
            call()
