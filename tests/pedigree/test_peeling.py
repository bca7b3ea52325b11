"""The peeling against brute force, against clipp, and at its limits."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from bayespen import DataError, FitWarning
from bayespen.genetics.family_genotypes import FamilyGenotypes
from bayespen.genetics.genetic_model import GeneticModel
from bayespen.genetics.pedigree import build_pedigree
from bayespen.genetics.peeling import pool
from tests.pedigree.oracle import brute_force, people, random_family
from tests.support import expected, table

COPIES = np.arange(3)
COUSINS = people(
    *[(founder, None, None) for founder in (1, 2, 5, 6)],
    *[(3, 1, 2), (4, 1, 2), (7, 3, 5), (8, 6, 4), (9, 7, 8)],
)


def prepare(data, frequency, allowed=None):
    ids = [data[name].to_numpy(dtype=float) for name in ["id", "father", "mother"]]
    twin = data["twin"].to_numpy(dtype=float) if "twin" in data else None
    pedigree = build_pedigree(data["family"].to_numpy(), *ids, twin=twin)
    allowed = np.ones((len(data), 3), dtype=bool) if allowed is None else allowed
    return FamilyGenotypes.build(pedigree, pedigree.from_rows(allowed, True), frequency)


def peeled(data, frequency, log_factors, allowed=None):
    genotypes = prepare(data, frequency, allowed)
    pedigree = genotypes.pedigree
    total, probability = genotypes.peel(
        log_factors, COPIES, pedigree.row, genotypes.known, *genotypes.order
    )
    return total, pedigree.to_rows(probability)


def assert_exact(family, rng, frequency=0.2):
    log_factors = rng.normal(0, 2, (len(family), 3))
    total, probability = peeled(family, frequency, log_factors)
    true_total, true_probability = brute_force(family, frequency, np.exp(log_factors))
    assert total == pytest.approx([true_total], abs=1e-11)
    assert probability == pytest.approx(true_probability, abs=1e-12)


def test_random_pedigrees_equal_the_sum_over_genotypes():
    rng = np.random.default_rng(1)
    looped = twinned = 0
    for _ in range(150):
        family = random_family(rng, rng.integers(2, 10))
        assert_exact(family.sample(frac=1, random_state=rng), rng)
        looped += len(prepare(family, 0.2).order.first_term) > 7
        twinned += family["twin"].notna().any()
    assert looped > 20
    assert twinned > 20


def test_fathers_and_mothers_keep_their_places_in_any_model_of_transmission():
    rng = np.random.default_rng(8)
    model = GeneticModel(rng.dirichlet(np.ones(3)), rng.dirichlet(np.ones(3), (3, 3)))
    for _ in range(30):
        genotypes = replace(prepare(random_family(rng, 8), 0.2), model=model)
        pedigree, factors = genotypes.pedigree, rng.random((8, 3))
        states = np.indices((3,) * 8).reshape(8, -1)
        inherited = model.copies_passed[states[pedigree.father], states[pedigree.mother], states]
        own = np.where(pedigree.founder[:, None], model.founders[states], inherited)
        own = np.where(pedigree.has_own_genotype[:, None], own, states == states[pedigree.same_as])
        total = (own * np.take_along_axis(factors, states, axis=1)).prod(axis=0).sum()
        result = genotypes.peel(
            np.log(factors), COPIES, np.arange(8), genotypes.known, *genotypes.order
        )
        assert result[0] == pytest.approx([np.log(total)])


def test_first_cousins_who_have_a_child():
    assert_exact(COUSINS, np.random.default_rng(2))
    # The child's inbreeding coefficient is 1/16.
    _, probability = peeled(COUSINS, 0.01, np.zeros((9, 3)))
    assert probability[-1, 2] == pytest.approx(0.01 / 16 + 0.01**2 * 15 / 16, rel=1e-12)


def test_the_marginal_of_some_people_equals_the_sum_over_the_others():
    rng = np.random.default_rng(3)
    for _ in range(100):
        family = random_family(rng, 8)
        chosen = np.isin(np.arange(8), rng.choice(8, rng.integers(1, 3)))
        log_factors = rng.normal(size=(8, 3)) * chosen[:, None]
        everyone = prepare(family, 0.2)
        some, _ = everyone.marginal(*[everyone.pedigree.from_rows(chosen, False)] * 2)
        total, _ = some.peel(log_factors, COPIES, some.pedigree.row, some.known, *some.order)
        assert total[0] == pytest.approx(brute_force(family, 0.2, np.exp(log_factors))[0])


def test_absent_parents_are_founders_about_whom_nothing_is_known():
    log_factors = np.random.default_rng(4).normal(size=(9, 3))
    listed = ~COUSINS["id"].isin([1, 2, 5]).to_numpy()
    total, probability = peeled(COUSINS, 0.1, log_factors * listed[:, None])
    fewer = COUSINS[listed].replace({"mother": {5: np.nan}})
    fewer_total, fewer_probability = peeled(fewer, 0.1, log_factors[listed])
    assert fewer_total == pytest.approx(total)
    assert fewer_probability == pytest.approx(probability[listed])


def test_children_of_one_named_parent_are_half_siblings_with_a_warning():
    family = people((1, None, None), (2, None, 1), (3, None, 1))
    with pytest.warns(FitWarning, match="family 'A': 2.0, 3.0.*half siblings"):
        assert_exact(family, np.random.default_rng(5))


def test_each_family_matches_clipp():
    data, case = table("pedigrees.csv"), expected("pedigrees.csv", "at_truth")
    scaled = data[["age"]].to_numpy() / [130, 75, 75]
    log_factors = data[["affected"]].to_numpy() * np.log(4 * scaled**3 / [130, 75, 75]) - scaled**4
    allowed = data[["carrier"]].to_numpy() != [1, 0, 0]
    total, _ = peeled(data, 0.01, log_factors, allowed)
    assert total == pytest.approx(list(case["by_family"].values()), abs=case["tolerance"])
    assert total.sum() == pytest.approx(case["log_likelihood"], abs=case["tolerance"])
    tests_only = prepare(data, 0.01, allowed).given_tests()[0].sum()
    assert tests_only == pytest.approx(case["log_likelihood_genotypes_only"], abs=case["tolerance"])


def test_pooled_probabilities_are_the_gradient():
    rng = np.random.default_rng(6)
    genotypes = prepare(pd.concat([random_family(rng, 9).assign(family=f) for f in "AB"]), 0.3)
    record, classes = rng.integers(-1, 4, 18), np.array([0, 1, 1])
    at, weight = rng.normal(size=(4, 2)), np.array([0.7, -2.0])

    def run(log_likelihood):
        return genotypes.peel(log_likelihood, classes, record, genotypes.known, *genotypes.order)

    steps = 1e-6 * np.eye(8).reshape(8, 4, 2)
    numerical = [weight @ (run(at + step)[0] - run(at - step)[0]) / 2e-6 for step in steps]
    gradient = pool(weight, run(at)[1], at, record, genotypes.order.first_person)
    assert gradient.ravel() == pytest.approx(numerical, abs=1e-7)


def test_a_cumulative_hazard_of_800_in_whichever_parent_is_the_carrier():
    trio = people((1, None, None), (2, None, None), (3, 1, 2))
    allowed = np.array([[1, 1, 1], [1, 1, 1], [0, 1, 0]], dtype=bool)
    log_factors = np.array([[0.0, -800, -800], [0, -801, -801], [0, 0, 0]])
    total, probability = peeled(trio, 0.1, log_factors, allowed)
    assert total[0] == pytest.approx(np.log(0.81 * 0.1 * (1 + np.exp(-1))) - 800, abs=1e-10)
    assert 1 - probability[0, 0] == pytest.approx(1 / (1 + np.exp(-1)))


def test_a_family_too_large_for_plain_products():
    family = people((1, None, None), (2, None, None), *[(i, 1, 2) for i in range(3, 3003)])
    allowed = np.eye(3, dtype=bool)[np.r_[1, 0, np.arange(3000) % 2]]
    total, _ = prepare(family, 0.1, allowed).given_tests()
    assert total[0] == pytest.approx(np.log(0.18 * 0.81) + 3000 * np.log(0.5))


def test_many_loops_are_cheap_if_they_do_not_interlock():
    # Sixty generations of brother-sister mating: heterozygosity falls as Fibonacci's numbers do.
    rows = [(0, None, None), (1, None, None)]
    rows += [(2 * g + i, 2 * g - 2, 2 * g - 1) for g in range(1, 61) for i in (0, 1)]
    heterozygous = [0.5, 0.5]
    for _ in range(59):
        heterozygous.append(heterozygous[-1] / 2 + heterozygous[-2] / 4)
    _, probability = prepare(people(*rows), 0.5).given_tests()
    assert probability[::2, 1] == pytest.approx(heterozygous, rel=1e-9)


def test_too_many_interlocking_loops_are_refused_by_name():
    rng = np.random.default_rng(7)
    rows = [(i, None, None) for i in range(40)]
    for i in range(40, 4000):
        father, mother = 40 * (i // 40 - 1) + 2 * rng.integers(20, size=2) + [0, 1]
        rows.append((i, father, mother))
    with pytest.raises(DataError, match="Family 'isolate' has too many"):
        prepare(pd.concat([COUSINS, people(*rows, family="isolate")]), 0.01)


def test_loops_that_one_gene_allows_can_be_too_many_for_a_polygene():
    rows = [(i, None, None) for i in range(6)]
    rows += [(i, i // 6 * 6 - 6 + i % 3, i // 6 * 6 - 3 + (i + i // 3) % 3) for i in range(6, 24)]
    genotypes = prepare(people(*rows), 0.01)
    with pytest.raises(DataError, match=r"Family 'A' has too many.*with a polygene"):
        genotypes.with_polygene().given_tests()
