"""Simulated families follow each kind of inheritance, above the proband as well as below."""

import numpy as np
import pandas as pd
import pytest

import bayespen as bp


def trios(**options):
    """Everyone who has parents, with all three tests."""
    options = {"families": 6000, "tested": 1, "allele_frequency": 0.3} | options
    data = bp.simulate("pedigrees", random_seed=1, **options).data
    tests = data.set_index(["family", "id"])["carrier"]
    for role in "father", "mother":
        data[f"of_{role}"] = tests.reindex(pd.MultiIndex.from_frame(data[["family", role]])).values
    return data


def test_a_son_has_his_x_from_his_mother():
    people = trios(inheritance="x_dominant", found_through="anyone")
    founders = people[people["father"].isna()].groupby("sex")["carrier"].mean()
    np.testing.assert_allclose(founders[["F", "M"]], [0.6, 0.3], atol=0.015)
    for children in people.query("id == 1"), people.query("id > 1"):
        copies = children.groupby(["sex", "of_father", "of_mother"])["carrier"].mean()
        sex, father, mother = (copies.index.get_level_values(k) for k in range(3))
        np.testing.assert_allclose(copies, father * (sex == "F") + mother / 2, atol=0.07)


def test_most_x_recessive_probands_are_men():
    probands = trios(inheritance="x_recessive", found_through="carrier").query("proband == 1")
    assert (probands["carrier"] == 1 + (probands["sex"] == "F")).all()
    assert (probands["sex"] == "M").mean() == pytest.approx(0.3 / (0.3 + 0.09), abs=0.02)


def test_new_mutations_arise_at_their_rate_in_every_generation():
    people = trios(inheritance="recessive", found_through="anyone", mutation_rate=0.1)
    assert people[people["father"].isna()]["carrier"].mean() == pytest.approx(0.6, abs=0.015)
    children = people.query("of_father == 0 and of_mother == 0")
    generation = children["id"].clip(upper=4)
    np.testing.assert_allclose(children.groupby(generation)["carrier"].mean(), 0.2, atol=0.04)


def test_tests_miss_carriers_but_not_the_proband():
    people = trios(allele_frequency=1e-4, sensitivity=0.8)
    assert (people.query("proband == 1")["carrier"] == 1).all()
    assert people.query("id in (2, 3)")["carrier"].mean() == pytest.approx(0.4, abs=0.015)


def risk_by(people, age):
    followed = people[people["current_age"] >= age]
    return followed.eval("affected == 1 and age <= @age").mean()


def test_only_the_fathers_copy_raises_the_risk():
    options = {"inheritance": "parent_of_origin", "maternal_ratio": 2.0, "allele_frequency": 1e-4}
    relatives = trios(found_through="carrier", **options).query("carrier == 1")
    truth = bp.simulate("pedigrees", families=1, **options).risk(60).set_index("group")["truth"]
    assert truth.tolist() == pytest.approx(
        -np.expm1(-np.array([1 / 75**4, 2 / 130**4, 1 / 130**4]) * 60**4)
    )
    assert risk_by(relatives.query("of_father == 1"), 60) == pytest.approx(
        truth["paternal"], abs=0.03
    )
    assert risk_by(relatives.query("of_mother == 1"), 60) == pytest.approx(
        truth["maternal"], abs=0.02
    )


def test_two_genes_segregate_apart_and_interact():
    second = {"allele_frequency": 0.3, "hazard_ratio": 3.0, "interaction": 0.5}
    study = bp.simulate(
        "pedigrees",
        families=6000,
        found_through="carrier",
        tested=1,
        second_gene=second,
        random_seed=1,
    )
    assert study.data.groupby("test_a")["test_b"].mean().tolist() == pytest.approx(
        [0.51] * 2, abs=0.02
    )
    found = [risk_by(people, 60) for _, people in study.data.groupby(["test_a", "test_b"])]
    assert found[::-1] == pytest.approx(study.risk(60)["truth"].tolist(), abs=0.02)
    assert study.parameters["a:b"] == np.log(0.5)


@pytest.mark.parametrize(
    ("name", "options", "carrier"),
    [
        ("pedigrees", {"found_through": "carrier", "tested": 1}, "carrier"),
        (
            "lrrk2",
            {"carrier_probands": 0.99, "tested": 1, "carrier_weibull": (5, 75)},
            "carrier_prob",
        ),
    ],
)
def test_each_variant_has_its_own_risk(name, options, carrier):
    study = bp.simulate(name, families=9000, variants=3, variant_sd=1, random_seed=3, **options)
    assert (study.data.groupby("family")["variant"].nunique() == 1).all()
    for variant, people in study.data[study.data[carrier] == 1].groupby("variant"):
        at_risk = (people["age"].to_numpy() >= people[["age"]].to_numpy()).sum(axis=1)
        cumulative = (people.eval("affected == 1 and age <= 60") / at_risk).sum()
        truth = study.risk(60, at={"variant": variant})["truth"][0]
        assert -np.expm1(-cumulative) == pytest.approx(truth, abs=0.04)


@pytest.mark.parametrize(
    "options",
    [{"sensitivity": 90}, {"maternal_ratio": 2}, {"second_gene": {"ratio": 2}}, {"variants": -1}],
)
def test_a_bad_option_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        bp.simulate("pedigrees", **options)
