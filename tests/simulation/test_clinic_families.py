"""The simulated clinic's families follow the laws that its truth is computed from."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import bayespen as bp


def everything(study):
    return study.data.join(study.latent.add_prefix("true_"))


def of_parent(people, role, column):
    values = people.set_index(["family", "id"])[column]
    return values.reindex(pd.MultiIndex.from_frame(people[["family", role]])).to_numpy(float)


@pytest.fixture(scope="module")
def unselected():
    return bp.simulate("clinic", families=6000, min_cases=1, tested_affected=0.8, random_seed=1)


def test_the_true_risk_is_the_mean_over_the_polygene(unselected):
    def risk(z, ratio):
        return stats.norm.pdf(z) * -np.expm1(-((70 / 135) ** 4) * ratio * np.exp(1.3 * z - 0.845))

    expected = [integrate.quad(risk, -10, 10, args=(ratio,))[0] for ratio in (6, 1)]
    np.testing.assert_allclose(unselected.risk(70)["truth"], expected, atol=1e-7)
    everyone = -np.expm1(-unselected.population["rate"][:70].sum())
    assert everyone == pytest.approx(np.dot([1 - 0.998**2, 0.998**2], expected))


def test_people_who_married_in_are_like_the_population(unselected):
    people = everything(unselected)
    partners = people[people["mother"].isna() & (people["id"] > 5)]
    assert stats.kstest(partners["true_polygene"], "norm").pvalue > 0.01
    onsets = partners["true_onset"][partners["true_carrier"] == 0]
    assert stats.kstest(onsets, lambda t: unselected.true_risk(t)["noncarrier"]).pvalue > 0.01


def test_a_polygene_is_inherited_up_and_down_the_tree():
    """When nearly every carrier is affected, being a proband says nothing of the polygene."""
    options = {"families": 4000, "min_cases": 1, "scale": 40.0, "hazard_ratio": 1e4}
    people = everything(bp.simulate("clinic", **options, random_seed=1))
    father, mother = (of_parent(people, role, "true_polygene") for role in ("father", "mother"))
    expected = [[1, 0.5, 0.5], [0.5, 1, 0], [0.5, 0, 1]]
    for who in people["id"] == 1, people["id"] == 3, (people["id"] > 5) & people["mother"].notna():
        found = np.cov([people["true_polygene"][who], father[who], mother[who]])
        np.testing.assert_allclose(found, expected, atol=0.07)


def test_a_proband_has_the_polygene_of_an_affected_carrier(unselected):
    z, age = np.linspace(-8, 8, 321)[:, None], np.linspace(35, 75, 81)
    chance = stats.norm.pdf(z) * -np.expm1(-((age / 135) ** 4) * 6 * np.exp(1.3 * z - 0.845))
    found = unselected.latent["polygene"][unselected.data["proband"] == 1]
    assert found.mean() == pytest.approx((z * chance).sum() / chance.sum(), abs=0.035)


def test_cases_may_be_tested_more_often(unselected):
    relatives = unselected.data.query("proband == 0")
    shares = relatives["carrier"].notna().groupby(relatives["affected"]).mean()
    np.testing.assert_allclose(shares, [0.3, 0.8], atol=0.015)


@pytest.mark.parametrize("counted", ["family", "first_degree"])
def test_each_family_meets_its_own_rule(counted):
    study = bp.simulate("clinic", families=101, min_cases=(1, 4), counted=counted, random_seed=1)
    data = study.data
    cases = (data["affected"] * data["ascertained"]).groupby(data["family"]).sum()
    assert cases.groupby(study.min_cases).agg(["min", "size"]).values.tolist() == [[1, 51], [4, 50]]
    assert (data.query("proband == 1")[["affected", "carrier"]] == 1).all(axis=None)
    near = (data["id"] <= 3) | data["father"].isin([1, 2]) | data["mother"].isin([1])
    assert (data["ascertained"] == (near | (counted == "family"))).all()


def test_two_diseases_with_surgery():
    study = bp.simulate("breast_and_ovary", random_seed=1)
    people = everything(study)
    assert not people.query("sex == 'M'")[["affected_breast", "affected_ovary"]].any(axis=None)
    spared = people[people["surgery_ovary"].notna()]
    assert not spared["affected_ovary"].any()
    assert (spared["true_onset_ovary"] < spared["current_age"]).any()
    risk = study.risk(70).query("group == 'carrier'").set_index("disease")["truth"]
    assert risk["ovary"] == pytest.approx(1 - np.exp(-25 * (70 / 220) ** 4))
    assert 1 - risk["any"] == pytest.approx((1 - risk["breast"]) * (1 - risk["ovary"]))


@pytest.mark.parametrize(
    "options", [{"min_cases": 0}, {"tested_affected": 2}, {"diseases": {"a": {"ratio": 2}}}]
)
def test_a_bad_option_is_refused(options):
    with pytest.raises(ValueError, match=r"min_cases|tested_affected|hazard_ratio"):
        bp.simulate("clinic", **options)


def test_bands_surgery_and_birth_cohort_shape_the_onsets():
    """Each relative's true cumulative hazard at their onset is a standard exponential draw."""
    options = {"hazard_ratio": {0: 12, 40: 6, 60: 2}, "surgery": 0.5, "surgery_ratio": 0.3}
    study = bp.simulate(
        "clinic", families=1500, min_cases=1, polygene_sd=0, rise_per_decade=0.2, scale=80.0,
        random_seed=1, **options,
    )  # fmt: skip
    people = everything(study).query("proband == 0")
    ages = np.arange(0.05, 100, 0.1)
    carriers = np.select([ages < 40, ages < 60], [12, 6], 2)
    hazard = 4 * ages**3 / 80**4 * np.where(people[["true_carrier"]] == 1, carriers, 1)
    hazard *= np.where(ages > people[["age_surgery"]].to_numpy(), 0.3, 1)
    hazard *= 1.2 ** ((people[["birth_year"]].to_numpy() - 1950) / 10)
    exposure = 0.1 * hazard * (ages < people[["age"]].to_numpy())
    operated = ages > people[["age_surgery"]].to_numpy()
    onset = people[["affected"]].to_numpy() * (
        np.abs(ages - people[["age"]].to_numpy() + 0.05) < 0.01
    )
    carrier, late = (
        people[["true_carrier"]].to_numpy() == 1,
        people[["birth_year"]].to_numpy() > 1950,
    )
    for cells in operated, late, ~late, carrier & (ages < 40), carrier & (ages > 60), ~carrier:
        expected = (exposure * cells).sum()
        assert abs((onset * cells).sum() - expected) < 3 * np.sqrt(expected)


def test_the_table_by_year_gives_each_birth_cohort_its_risk():
    study = bp.simulate("clinic", families=5, min_cases=1, rise_per_decade=0.2, random_seed=1)
    for born in 1900, 1950:
        rates = study.population.query("year - age == @born and age < 70")["rate"]
        risks = study.risk(70, at={"birth_year": born})["truth"]
        assert -np.expm1(-rates.sum()) == pytest.approx(risks @ [1 - 0.998**2, 0.998**2])


def test_families_meet_their_rule_at_entry_and_are_then_followed():
    data = bp.simulate("clinic", followed=15, random_seed=1).data
    by_entry = data.eval("affected == 1 and age <= entry").groupby(data["family"]).sum()
    assert by_entry.min() == 3
    assert data.eval("affected == 1 and age > entry").sum() > 100
    assert (data["current_age"] - data["entry"]).between(0, 15.2).all()
