"""Bayes factors against other programs', against their definition, and under a neutral variant."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtri

import bayespen as bp
from tests.counselling.support import NAN, PAPER, RATES, cousins, dated_cousins, family, inbred
from tests.support import DATA, table

EXPECTED = json.loads((DATA / "inheritance_expected.json").read_text())["bayes_factors"]
THOMPSON = {"allele_frequency": 0.001, "risk": 0.7, "incidence": 0.05}


def factor(known, data, **options):
    return known.cosegregation(data, **options)["bayes_factor"].iloc[-1]


def marked(size, **values):
    """A column from lists of ids, such as `_1=[4, 7]`."""
    column = np.full(size, values.pop("rest", NAN), dtype=float)
    for value, ids in values.items():
        column[np.array(ids, dtype=int) - 1] = NAN if value == "blank" else int(value[1:])
    return column


@pytest.mark.parametrize("case", EXPECTED)
def test_the_reference_programs_factors_are_met(case):
    rates = table("clinic_population.csv")
    options = {
        "dominant": {"hazard_ratio": 8, "incidence": rates},
        "x_linked": {
            "hazard_ratio": {"F": 3, "M": 12},
            "incidence": rates,
            "inheritance": "x_dominant",
        },
        "clinic_families": {"hazard_ratio": 6, "population": rates, "polygene_sd": 1.3},
    }[case]
    data = (
        table("clinic_families.csv")
        if "clinic" in case
        else table("inheritance.csv").query("scenario == @case")
    )
    found = bp.KnownPenetrance(allele_frequency=0.002, **options).cosegregation(
        data[data["family"] <= 12]
    )
    assert found.columns.tolist() == ["family", "bayes_factor", "evidence"]
    assert found["family"].tolist() == [*range(1, 13), "all"]
    assert_allclose(
        found["bayes_factor"][:-1], EXPECTED[case], rtol=1e-4 if case == "dominant" else 0.01
    )
    assert found["bayes_factor"].iloc[-1] == pytest.approx(found["bayes_factor"][:-1].prod())


@pytest.mark.parametrize(
    ("affected", "carriers", "noncarriers", "expected", "evidence"),
    [
        ([4, 5, 7, 8], [4, 5, 7, 8], [], 7.346, "moderate for"),
        ([7, 8], [7, 8], [], 1.826, "inconclusive"),
        ([4, 5, 7, 8], [7], [8], 0.0877, "moderate against"),
        ([7, 8], [7], [8], 0.880, "inconclusive"),
    ],
)
def test_thompsons_examples(affected, carriers, noncarriers, expected, evidence):
    data = cousins(
        affected=marked(8, rest=0, _1=affected), carrier=marked(8, _1=carriers, _0=noncarriers)
    )
    found = bp.KnownPenetrance(**THOMPSON).cosegregation(data).iloc[0]
    assert (found["bayes_factor"], found["evidence"]) == (
        pytest.approx(expected, rel=6e-4),
        evidence,
    )


SONS = cousins().assign(sex=list("MFMFFMMM"))
FOUR_SONS = family(
    (1, 0, 0, "M"),
    (2, 0, 0, "F"),
    *[(n, 1, 2, "M") for n in range(3, 7)],
    proband=[0, 0, 1, 0, 0, 0],
)


@pytest.mark.parametrize(
    ("data", "status", "tests", "options", "expected"),
    [
        (
            inbred(),
            {"_1": [9, 10], "blank": [1, 2]},
            {"_0": [11], "_1": [8, 12], "_2": [9, 10]},
            {"inheritance": "recessive", "allele_frequency": 0.01, "risk": 0.9, "incidence": 0.01},
            6.6622597,
        ),
        (
            inbred(),
            {"_1": [2, 5, 9, 10], "blank": [1]},
            {"_0": [7, 11], "_1": [5, 9, 10]},
            {"allele_frequency": 0.01, "risk": 0.7, "incidence": 0.05, "counts_copies": True},
            11.754923,
        ),
        (
            inbred(),
            {"_1": [7, 9, 10], "blank": [1, 2]},
            {"_0": [11], "_1": [8, 9], "_2": [10]},
            {
                "inheritance": "x_recessive",
                "allele_frequency": 0.01,
                "risk": 0.9,
                "incidence": 0.01,
            },
            18.716139,
        ),
        (
            SONS,
            {"_1": [4, 7, 8]},
            {"_0": [1], "_1": [4, 7, 8]},
            {
                "inheritance": "x_dominant",
                "allele_frequency": 0.001,
                "risk": {"carrier": {"F": 0.4, "M": 0.9}, "noncarrier": {"F": 0.05, "M": 0.02}},
            },
            5.6218245,
        ),
        (
            SONS,
            {"_1": [7, 8]},
            {"_1": [7, 8]},
            {"inheritance": "x_recessive", "allele_frequency": 0.001, "risk": 1, "incidence": 0},
            2.6622296,
        ),
        (
            FOUR_SONS,
            {"_1": [3], "blank": [1, 2]},
            {"_0": [6], "_1": [4, 5], "_2": [3]},
            {
                "inheritance": "recessive",
                "allele_frequency": 0.0001,
                "risk": 0.99,
                "incidence": 0.01,
            },
            2.346915,
        ),
    ],
)
def test_recessive_x_linked_and_looped_families_agree_with_r_segregatr(
    data, status, tests, options, expected
):
    """The values are those of FLB() in segregatr 0.5."""
    data = data.assign(
        affected=marked(len(data), rest=0, **status), carrier=marked(len(data), **tests)
    )
    assert factor(bp.KnownPenetrance(**options), data) == pytest.approx(expected, rel=1e-6)


MODELS = {
    "limits and a polygene": {"risk": PAPER, "polygene_sd": 1.3},
    "missed and new": {"hazard_ratio": 9, "sensitivity": 0.8, "mutation_rate": 1e-3},
    "parent of origin": {
        "hazard_ratio": {"paternal": 2, "maternal": 15},
        "inheritance": "parent_of_origin",
    },
}


def known(**options):
    return bp.KnownPenetrance(**{"allele_frequency": 0.01, "population": RATES} | options)


@pytest.mark.parametrize("options", MODELS.values(), ids=MODELS)
def test_under_a_neutral_variant_the_factor_has_mean_one_and_is_seldom_large(options):
    """Each outcome of three tests is a family, weighted by its chance under Mendel's laws."""
    model, outcomes, chances = known(**options), [], []
    for results in itertools.product([0, 1], repeat=3):
        data, chance = dated_cousins(carrier=marked(8, _1=[7])), 1.0
        for person, result in zip([2, 5, 8], results, strict=True):
            positive = model.whom_to_test(data).set_index("id")["positive_if_neutral"][person]
            chance *= positive if result else 1 - positive
            data.loc[person - 1, "carrier"] = result
        outcomes.append(data.assign(family=len(outcomes)))
        chances.append(chance)
    factors = model.cosegregation(pd.concat(outcomes))["bayes_factor"].to_numpy()[:-1]
    assert np.dot(chances, factors) == pytest.approx(1, abs=1e-4)
    assert all(np.dot(chances, factors >= k) <= 1 / k for k in factors)


@pytest.mark.parametrize("options", MODELS.values(), ids=MODELS)
def test_contributions_and_next_tests_are_the_factors_of_the_changed_family(options):
    model, data = known(**options), dated_cousins(carrier=marked(8, _1=[2, 4, 7], _0=[5]))
    found = model.contributions(data)
    assert found["id"].tolist() == [4, 2, 5]
    assert found["factor"].prod() == pytest.approx(factor(model, data))
    for row in found.itertuples():
        without = data.assign(carrier=data["carrier"].mask(data["id"] == row.id))
        assert row.bayes_factor_without == pytest.approx(factor(model, without))

    data = dated_cousins(carrier=marked(8, _1=[7]))
    ranked = model.whom_to_test(data)
    assert ranked["expected_points"].is_monotonic_decreasing
    for row in ranked.itertuples():
        for result, expected in enumerate([row.if_negative, row.if_positive]):
            tested = data.assign(carrier=data["carrier"].mask(data["id"] == row.id, result))
            assert expected == pytest.approx(factor(model, tested), rel=1e-4)
        assert row.positive_if_causal == pytest.approx(
            row.positive_if_neutral * row.if_positive, rel=1e-4
        )


def test_the_most_telling_test_is_a_distant_affected_relatives():
    data = cousins(affected=marked(8, rest=0, _1=[4, 5, 7, 8]), carrier=marked(8, _1=[4, 7]))
    ranked = bp.KnownPenetrance(**THOMPSON).whom_to_test(data).set_index("id")
    best = ranked.iloc[0]
    assert best.name == 8
    causal, neutral = best["positive_if_causal"], best["positive_if_neutral"]
    assert neutral == pytest.approx(bp.pedigree_carrier_probability(data, 0.001)[7])
    divergence = (causal - neutral) * np.log(causal / neutral * (1 - neutral) / (1 - causal)) / 2
    assert best["expected_points"] == pytest.approx(divergence / np.log(2.08))
    assert ranked.loc[6, "expected_points"] < 0.01


def test_the_product_over_families_is_averaged_over_the_penetrance():
    data = table("inheritance.csv").query("scenario == 'dominant' and family <= 40")
    options = {"allele_frequency": 0.002, "incidence": table("clinic_population.csv")}
    paper = bp.Published(hazard_ratio=4, interval=(2, 8))
    found = bp.KnownPenetrance(hazard_ratio=paper, **options).cosegregation(data)
    deviates, weights = np.polynomial.hermite_e.hermegauss(21)
    each = [
        bp.KnownPenetrance(hazard_ratio=4 * 2 ** (z / ndtri(0.975)), **options).cosegregation(data)[
            "bayes_factor"
        ]
        for z in [*deviates, -ndtri(0.975), ndtri(0.975)]
    ]
    assert_allclose(found["bayes_factor"], weights @ np.array(each[:-2]) / weights.sum(), rtol=0.02)
    assert found["lower"].iloc[-1] == pytest.approx(each[-2].iloc[-1], rel=1e-3)
    assert found["bayes_factor"].iloc[-1] != pytest.approx(
        found["bayes_factor"][:-1].prod(), rel=0.1
    )


def test_other_assumptions_are_those_of_another_model():
    data = dated_cousins()
    found = known(hazard_ratio=9, population=None, incidence=RATES).grade_sensitivity(
        data, [0.5, 2]
    )
    assert found["allele_frequency"].tolist() == pytest.approx([0.001, 0.01, 0.1] * 2)
    for row in found.itertuples():
        ratio, frequency = 1 + 8 * row.excess_hazard, row.allele_frequency
        other = bp.KnownPenetrance(hazard_ratio=ratio, allele_frequency=frequency, incidence=RATES)
        assert row.bayes_factor == pytest.approx(factor(other, data))
        assert row.carrier_risk == pytest.approx(other.risk(70)["estimate"][0])
    with pytest.raises(ValueError, match="allele_frequency must be"):
        known(hazard_ratio=9).grade_sensitivity(data, allele_frequency=5)


def test_each_family_may_have_its_own_frequency():
    both = pd.concat([dated_cousins(family=n, q=q) for n, q in [("a", 0.001), ("b", 0.2)]])
    options = {"hazard_ratio": 9, "incidence": RATES}
    found = bp.KnownPenetrance(allele_frequency="q", **options).cosegregation(both)
    alone = [
        factor(bp.KnownPenetrance(allele_frequency=q, **options), dated_cousins())
        for q in (0.001, 0.2)
    ]
    assert_allclose(found["bayes_factor"][:2], alone)


def test_another_gene_is_taken_as_given():
    data = dated_cousins().rename(columns={"carrier": "a"}).assign(b=marked(8, _0=[7], _1=[4]))
    options = {"allele_frequency": {"a": 0.01, "b": 0.01}, "incidence": RATES}
    alone = factor(known(hazard_ratio=9, population=None, incidence=RATES), dated_cousins())
    idle, strong = (bp.KnownPenetrance(hazard_ratio={"a": 9, "b": b}, **options) for b in (1, 30))
    assert factor(idle, data, gene="a") == pytest.approx(alone)
    assert factor(strong, data, gene="a") < 0.9 * alone  # b explains the mother's disease
    with pytest.raises(ValueError, match="gene='a'"):
        idle.cosegregation(data)


def test_a_fit_grades_new_families_and_knows_its_own():
    data = table("inheritance.csv").query("scenario == 'dominant'")
    options = {"allele_frequency": 0.002, "incidence": table("clinic_population.csv")}
    fit = bp.PedigreePenetrance(
        data[data["family"] > 3], hazard_ratio="constant", **options
    ).fit_reference()
    row = fit.summary().loc["carrier"]
    paper = bp.Published(
        hazard_ratio=row["ratio"], interval=(row["ratio_lower"], row["ratio_upper"])
    )
    new, columns = data[data["family"] <= 3], ["bayes_factor", "lower", "upper"]
    expected = bp.KnownPenetrance(hazard_ratio=paper, **options).cosegregation(new)
    assert_allclose(fit.cosegregation(new)[columns], expected[columns], rtol=0.05)
    with pytest.warns(bp.FitWarning, match="family '104'.*count twice"):
        fit.cosegregation(data[data["family"] <= 4].eval("family = family + 100"))


def test_the_two_scales():
    def siblings(count, label=1):
        rows = [(n + 1, 98, 99, "F") for n in range(count)]
        sisters = family(*rows, affected=1, carrier=1, proband=np.arange(count) == 0)
        father = family((98, 0, 0, "M"), affected=0, carrier=0, proband=False)
        return pd.concat([sisters, father, family((99, 0, 0, "F"), proband=False)]).assign(
            family=label
        )

    certain = bp.KnownPenetrance(allele_frequency=1e-12, risk=1, incidence=0)
    found = [
        certain.cosegregation(siblings(n), scale=scale)["evidence"][0]
        for n in (2, 3, 5, 9)
        for scale in ("clingen", "jarvik")
    ]
    assert [text.removesuffix(" for") for text in found] == [
        *("supporting", "inconclusive", "moderate", "supporting"),
        *("strong", "strong", "very strong", "strong"),
    ]
    two = pd.concat([siblings(1, "a"), siblings(1, "b")])
    assert certain.cosegregation(two, scale="jarvik")["evidence"].iloc[-1] == "supporting for"


def test_a_family_needs_a_proband_who_carries_the_variant():
    model, data = known(hazard_ratio=9), dated_cousins()
    assert factor(model, dated_cousins(carrier=marked(8, _1=[7]))) == pytest.approx(1)
    expected = factor(model, data)
    assert factor(model, data.drop(columns="proband"), probands=7) == pytest.approx(expected)
    assert factor(model, data.rename(columns={"proband": "target"})) == pytest.approx(expected)
    assert factor(model, data.sample(frac=1, random_state=1)) == pytest.approx(expected)
    advised = dated_cousins(carrier=marked(8, _1=[4], _0=[5])).rename(columns={"proband": "target"})
    assert factor(model, advised) == pytest.approx(factor(model, advised, probands=4))
    assert factor(model, data.drop(columns="family")) == pytest.approx(expected)
    for broken in (data.drop(columns="proband"), data.assign(proband=0)):
        with pytest.raises(bp.DataError, match="no proband in family '1'"):
            model.cosegregation(broken)
    with pytest.raises(bp.DataError, match=r"tested negative.*'5'.*row 4"):
        model.cosegregation(data, probands=5)
    with pytest.raises(bp.DataError, match=r"has no test.*'8'"):
        model.cosegregation(data, probands=8)


def test_a_trait_without_ages_ignores_them_and_has_no_risk_by_age():
    model, data = bp.KnownPenetrance(**THOMPSON), dated_cousins()
    assert factor(model, data) == factor(model, data.drop(columns="age"))
    assert "70" not in repr(model).replace("0.700", "")
    assert_allclose(model.risk([1, 70])["estimate"], [0.7, 0.7, 0.05, 0.05])
    mixed = bp.KnownPenetrance(allele_frequency=0.1, risk=0.7, population=0.2, polygene_sd=1)
    assert mixed.risk(70)["estimate"] @ [0.19, 0.81] == pytest.approx(0.2)
    with pytest.raises(ValueError, match="no ages"):
        model.personal_risk(data, 70)


def test_interpolating_over_two_groups_limits_changes_nothing():
    """A correlation just below 1 makes the same draws, and sums over the families at each."""
    wide = {"paternal": "4 (1.2-20)", "maternal": "15 (2-60)"}
    options = {"hazard_ratio": wide, "inheritance": "parent_of_origin"}
    columns = ["bayes_factor", "lower", "upper"]
    quick, exact = (
        known(**options, correlation=r).cosegregation(dated_cousins())[columns]
        for r in (1, 1 - 1e-12)
    )
    assert_allclose(quick, exact, rtol=0.002)
