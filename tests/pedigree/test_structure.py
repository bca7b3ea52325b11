"""Pedigrees that cannot be, and carrier probabilities from tests alone."""

import numpy as np
import pandas as pd
import pytest

import bayespen as bp
from tests.pedigree.oracle import brute_force, people, random_family
from tests.support import table

FOUNDERS = [("dad", None, None), ("mum", None, None)]
NAN = np.nan


def probability(data, **options):
    data = data if "carrier" in data else data.assign(carrier=NAN)
    return bp.pedigree_carrier_probability(data, **{"allele_frequency": 0.01} | options)


def test_probabilities_match_clipp_whatever_the_order_and_index():
    data = table("pedigrees.csv").sample(frac=1, random_state=1).rename(index="row {}".format)
    result = probability(data)
    reference = data[["family", "id"]].merge(table("pedigrees_carrier_prob.csv"), how="left")
    assert result.name == "carrier_prob"
    assert result.index.equals(data.index)
    assert result.to_numpy() == pytest.approx(reference["carrier_prob"].to_numpy(), abs=1e-9)
    assert result[data["carrier"].notna()].equals(data["carrier"].dropna())


def test_recessive_probabilities_from_counted_copies_equal_brute_force():
    rng = np.random.default_rng(1)
    for _ in range(10):
        family = random_family(rng, 8).assign(carrier=[1, *[NAN] * 6, 2])
        if family["twin"].iloc[0] == family["twin"].iloc[-1]:
            continue
        factors = np.ones((8, 3))
        factors[0], factors[-1] = [0, 1, 0], [0, 0, 1]
        result = probability(family, allele_frequency=0.2, inheritance="recessive")
        assert result.to_numpy() == pytest.approx(brute_force(family, 0.2, factors)[1][:, 2])


def test_a_recessive_test_of_0_and_1_says_how_it_is_read():
    family = people(*FOUNDERS, ("a", "dad", "mum"), ("b", "dad", "mum"), carrier=[0, 0, 1, NAN])
    with pytest.warns(bp.FitWarning, match="1 is read as having two copies"):
        assert probability(family, inheritance="recessive").tolist() == [0, 0, 1, 0.25]


def test_identical_twins_share_one_genotype():
    children = [(name, "dad", "mum") for name in "abc"]
    family = people(*FOUNDERS, *children, twin=[0, 0, 7, 7, 0], carrier=[NAN, NAN, 1, NAN, NAN])
    result = probability(family, allele_frequency=1e-9)
    assert result.tolist() == pytest.approx([0.5, 0.5, 1, 1, 0.5])


def test_ids_match_across_types_case_and_spaces_and_zero_is_unknown():
    clean = people(*FOUNDERS, ("7", "dad", "mum"), ("8", "7", "x"), carrier=[NAN, 0, NAN, 1])
    typed = clean.assign(father=[0, "0", " DAD", 7.0], mother=["000", "NA", "Mum ", "x"])
    assert probability(typed).equals(probability(clean))


def test_zero_is_a_parent_only_in_a_family_that_has_that_id():
    counted = people((0, None, None), (1, None, None), (2, 0, 1), carrier=[NAN, 0, 1])
    coded = people((1, 0, 0), (2, 0, 0), family="B", carrier=[1, NAN])
    assert probability(pd.concat([counted, coded])).tolist() == pytest.approx([1, 0, 1, 1, 0.0199])


TRIO = [*FOUNDERS, ("kid", "dad", "mum")]
TWINS = [*TRIO, ("twin", "dad", "mum")]


@pytest.mark.parametrize(
    ("family", "message"),
    [
        (people(("a", "b", "m"), ("b", "a", "m"), ("c", "a", "m")), r"ancestors \(.*'a', 'b'\)"),
        (people(("a", "a", "m")), r"own ancestors \(family 'A': 'a'\)"),
        (people(*TRIO, ("kid", None, None)), r"twice in a family \(family 'A': 'kid'\)"),
        (people(*TRIO, carrier=[0, NAN, 2]), r"Mendelian inheritance \(family 'A': 'dad', 'kid'\)"),
        (people(*TWINS, carrier=[0, 0, 1, 0]), r"\(family 'A': 'dad', 'kid', 'mum'\)"),
        (people(*TWINS, carrier=[1, 0, 1, 0], twin=[0, 0, 1, 1]), r"'A': 'kid', 'twin'\)"),
        (people(*TWINS, sex=list("MFMF"), twin=[0, 0, 1, 1]), "twins differ in their sex.*'kid'"),
        (people(*TRIO, twin=[1, 0, 1]), "twins differ in their parents.*'dad', 'kid'"),
        (people(*TRIO, sex=list("FMF")), r"(?s)female \(family 'A': 'dad'\).* male .*'mum'"),
        (people(("a", -7, -7)), "both as a father and as a mother.*'-7'.*na_values"),
        (people(("007", None, None), ("008", 7, "m")), "leading zeros.*'007', '7'"),
        (people(*TRIO, carrier=[1, 2, 2]), "holds 2 but never 0"),
        (people(*TRIO, carrier=[0, 3, 1]), "'carrier' must count copies.*row 1: 3"),
        (people(*FOUNDERS, (None, "dad", "mum")), r"'id' is missing in 1 row \(row 2\)"),
        (people(*TRIO).rename(columns={"father": "FatherID"}), "(?s)'FatherID'.*read_pedigrees"),
    ],
)
def test_impossible_input_is_named(family, message):
    with pytest.raises(bp.DataError, match=message):
        probability(family)


def test_a_conflict_in_a_large_family_names_only_those_involved():
    others = [(f"child {number}", "dad", "mum") for number in range(300)]
    family = people(*FOUNDERS, *others, ("late", "child 17", "wife"), ("wife", None, None))
    family["carrier"] = [1, NAN, *[0] * 300, 1, 0]
    with pytest.raises(bp.DataError, match=r"\(family 'A': 'child 17', 'late', 'wife'\)"):
        probability(family)


@pytest.mark.parametrize(("codes", "last"), [({1: 0, 2: 1}, 0.5), ({2: 2}, 1.0)])
def test_declared_codes_settle_a_column_of_1_and_2(codes, last):
    family = people(*TRIO, carrier=[1, 2, NAN])
    result = probability(family, allele_frequency=1e-9, codes={"carrier": codes})
    assert result.iloc[-1] == pytest.approx(last)


@pytest.mark.parametrize("frequency", [None, 0, 1, "rare"])
def test_the_allele_frequency_is_required(frequency):
    with pytest.raises(ValueError, match="allele_frequency"):
        probability(people(*TRIO), allele_frequency=frequency)


def test_kin_cohort_takes_the_probabilities_and_leaves_out_the_probands():
    data = table("pedigrees.csv")
    data["carrier_prob"] = probability(data)
    with pytest.warns(bp.FitWarning, match="30 .*proband"):
        model = bp.KinCohort(data, hazard_ratio="constant")
    relatives = data.loc[data["proband"] == 0, ["age", "affected", "carrier_prob"]]
    by_hand = bp.KinCohort(relatives, hazard_ratio="constant")
    risks = [m.fit_reference(bootstrap=0).risk(70)["estimate"].tolist() for m in (model, by_hand)]
    assert risks[0] == pytest.approx(risks[1])


def test_a_parent_who_is_listed_in_another_family_is_pointed_out():
    with pytest.warns(bp.FitWarning, match=r"another family \(family 'B': 'dad', 'mum'\)"):
        probability(people(*TRIO, family=list("AAB")))
