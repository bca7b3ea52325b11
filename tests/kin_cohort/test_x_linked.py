"""Relatives of probands who are tested for a variant on the X chromosome."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayespen as bp

FREQUENCY, RATIO = 0.05, 6
OPTIONS = {"allele_frequency": FREQUENCY, "hazard_ratio": "constant", "baseline": "weibull"}


def relatives(inheritance, families=2500):
    """Parents, a sister and a brother of each proband, with each X passed on one by one."""
    rng = np.random.default_rng(1)
    count = 8 * families
    father, mother = rng.random(count) < FREQUENCY, rng.random((count, 2)) < FREQUENCY

    def child(male):
        return 1 * mother[np.arange(count), rng.integers(0, 2, count)] + (father & ~male)

    proband_male, everyone = rng.random(count) < 0.5, np.ones(count, dtype=bool)
    proband = child(proband_male)
    kin = {"father": 1 * father, "mother": mother.sum(axis=1)}
    kin |= {"brother": child(everyone), "sister": child(~everyone)}
    kept, tables = (proband > 0) | (rng.random(count) < 0.05), []
    for relation, copies in kin.items():
        male = relation in ("father", "brother")
        at_risk = copies >= (1 if male or inheritance == "x_dominant" else 2)
        onset, seen = (
            120 * (rng.exponential(size=count) / RATIO**at_risk) ** 0.25,
            rng.uniform(40, 90, count),
        )
        columns = {"relation": relation, "proband_genotype": proband, "copies": copies}
        columns |= {"age": np.minimum(onset, seen), "affected": 1 * (onset < seen)}
        columns |= {"proband_sex": np.where(proband_male, "M", "F"), "family": np.arange(count)}
        tables.append(pd.DataFrame(columns)[kept])
    return pd.concat(tables, ignore_index=True)


@pytest.mark.parametrize("inheritance", ["x_dominant", "x_recessive"])
def test_the_true_risks_are_recovered(inheritance):
    data = relatives(inheritance)
    truth = 1 - np.exp(-np.array([RATIO, 1]) * (70 / 120) ** 4)
    untested = bp.KinCohort(data, inheritance=inheritance, **OPTIONS)
    assert_allclose(untested.fit_reference(0).risk(70)["estimate"], truth, atol=0.025)
    data["carrier"] = data["copies"].where(data.index % 3 == 0)
    tested = bp.KinCohort(data, inheritance=inheritance, codes={"carrier": {2: 2}}, **OPTIONS)
    assert_allclose(tested.fit_reference(0).risk(70)["estimate"], truth, atol=0.025)


def test_a_man_has_nothing_from_his_father():
    data = relatives("x_dominant", 300)
    by_hand = {("father", 1): FREQUENCY, ("father", 0): FREQUENCY, ("mother", 1): 1.0}
    by_hand |= {("mother", 0): FREQUENCY, ("brother", 1): (1 + FREQUENCY) / 2}
    data = data[data["proband_sex"] == "M"]
    keys = pd.Series(list(zip(data["relation"], data["proband_genotype"], strict=True)), data.index)
    data, given = data[keys.isin(by_hand)], keys.map(by_hand)
    options = {"hazard_ratio": "constant", "inheritance": "x_dominant"}
    derived = bp.KinCohort(data, allele_frequency=FREQUENCY, **options)
    direct = bp.KinCohort(data[["age", "affected"]].assign(carrier_prob=given), **options)
    assert_allclose(*(model.fit_reference(0).risk(70)["estimate"] for model in (derived, direct)))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.drop(columns="proband_sex"), "needs the proband's sex"),
        (
            lambda d: d.assign(carrier=np.where(d.index == 0, 2, d["copies"])),
            "a man at most one.*row 0",
        ),
        (lambda d: d.replace({"relation": {"sister": "aunt"}}), "through whom"),
    ],
)
@pytest.mark.filterwarnings("ignore::bayespen.FitWarning")
def test_bad_input(change, message):
    with pytest.raises(bp.DataError, match=message):
        bp.KinCohort(change(relatives("x_dominant", 100)), inheritance="x_dominant", **OPTIONS)
