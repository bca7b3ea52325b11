"""The simulated biobank and counts agree with the truth that they carry."""

import numpy as np
import pytest

import bayespen as bp


@pytest.fixture(scope="module")
def study():
    options = {"carriers": 0.5, "variants": 3, "death_ratio": 3.0, "male_hazard_ratio": 2.0}
    return bp.simulate("biobank", people=300_000, random_seed=1, **options)


def test_prevalent_cases_show_each_variants_risk(study):
    people = study.data.query("entry >= 60").fillna({"variant": "none"})
    found = people.eval("affected == 1 and age <= 60").groupby(people["variant"]).mean()
    truth = [study.risk(60, at={"variant": v})["truth"][0] for v in found.index[1:]]
    assert found.tolist() == pytest.approx([study.risk(60)["truth"][1], *truth], abs=0.012)


def test_absolute_risk_is_the_share_who_fall_ill_before_they_die(study):
    people = study.data.query("entry >= 68 and age > entry and sex == 'M' and abs(prs) < 0.5")
    people = people.query("carrier == 0 or variant == 'v01'")
    found = people.eval("affected == 1 and age <= entry + 9").groupby(people["carrier"]).mean()
    at = {"sex": "M", "prs": 0, "variant": "v01"}
    truth = study.absolute_risk(69, 78, at=at)["truth"]
    assert found[::-1].tolist() == pytest.approx(truth.tolist(), abs=0.025)
    assert (study.risk(78, at=at | {"unaffected_at": 69})["truth"] > 1.08 * truth).all()


def test_nobody_dies_before_entry_and_only_carriers_have_a_variant(study):
    data = study.data
    assert not data.eval("age <= entry and affected == 0").any()
    assert not data.eval("died == 1 and affected == 1").any()
    assert (data["variant"].notna() == data["carrier"]).all()


def test_large_counts_give_back_the_penetrance():
    study = bp.simulate("allele_counts", cases=10**8, population=10**11, random_seed=1)
    ratio = study.data.eval("case_count / case_total / (population_count / population_total)")
    np.testing.assert_allclose(study.lifetime_risk * ratio, study.penetrance["truth"], rtol=0.01)
    assert study.penetrance["truth"].iloc[[0, -1]].tolist() == [0.001, 1]
