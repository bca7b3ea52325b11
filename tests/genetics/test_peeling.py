"""The peeling against brute force, against clipp, and at its limits."""

import numpy as np
import pandas as pd
import pytest

from bayespen import DataError, FitWarning
from bayespen.genetics.family_genotypes import FamilyGenotypes
from bayespen.genetics.inheritance import Inheritance
from bayespen.genetics.pedigree import build_pedigree
from tests.pedigree.oracle import brute_force, joint, people, random_family
from tests.support import expected, table

COUSINS = people(
    *[(founder, None, None) for founder in (1, 2, 5, 6)],
    *[(3, 1, 2), (4, 1, 2), (7, 3, 5), (8, 6, 4), (9, 7, 8)],
    sex=list("MFFMMFMFF"),
)


def prepare(data, model, evidence=None):
    """`model` may be the frequency of one gene whose copies are its classes."""
    model = model if isinstance(model, Inheritance) else Inheritance.of("additive", model)
    ids = [data[name].to_numpy(dtype=float) for name in ["id", "father", "mother"]]
    twin = data["twin"].to_numpy(dtype=float) if "twin" in data else None
    sex = data["sex"].to_numpy() if "sex" in data else None
    pedigree = build_pedigree(data["family"].to_numpy(), *ids, sex, twin)
    evidence = np.ones((len(data), model.states)) if evidence is None else 1.0 * evidence
    evidence = pedigree.from_rows(evidence, 1.0)
    return FamilyGenotypes(pedigree, model, evidence, 1.0 * (evidence != 1).any(1, keepdims=True))


def peeled(data, frequency, log_factors, allowed=None):
    genotypes = prepare(data, frequency, allowed)
    total, probability = genotypes.posterior(log_factors, genotypes.pedigree.row)
    return total, genotypes.pedigree.to_rows(probability)


def has_loop(family):
    """Whether people and couples have more links than a forest of them would."""
    children = family.dropna(subset="father")
    links = [
        (person, ("couple", child.father, child.mother))
        for child in children.itertuples()
        for person in (child.id, child.father, child.mother)
    ]
    group = {node: {node} for link in links for node in link}
    for person, couple in set(links):
        if group[person] is group[couple]:
            return True
        joined = group[person] | group[couple]
        group |= dict.fromkeys(joined, joined)
    return False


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
        looped += has_loop(family)
        twinned += family["twin"].notna().any()
    assert looped > 20
    assert twinned > 20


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
        total, _ = some.posterior(log_factors, some.pedigree.row)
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


def test_people_who_share_a_record_share_its_gradient():
    rng = np.random.default_rng(6)
    data = pd.concat([random_family(rng, 9).assign(family=f) for f in "AB"])
    peeling = prepare(data, Inheritance.of("dominant", 0.3)).peeling(rng.integers(-1, 4, 18))
    at, weight = rng.normal(size=(4, 2)), np.array([0.7, -2.0])
    steps = 1e-6 * np.eye(8).reshape(8, 4, 2)
    numerical = [weight @ (peeling.sums(at + h) - peeling.sums(at - h)) / 2e-6 for h in steps]
    assert peeling.sums_and_gradient(at, weight)[1].ravel() == pytest.approx(numerical, abs=1e-7)


@pytest.mark.parametrize("shift", [0, -200], ids=["plain", "in logarithms"])
def test_states_and_cases_are_drawn_as_often_as_brute_force_says(shift):
    rng = np.random.default_rng(1)
    genotypes, log_factors = prepare(COUSINS, 0.3), -rng.random((9, 3))
    rows = genotypes.pedigree.row
    counted = np.isin(np.arange(9), [4, 6, 8])
    peeling = genotypes.peeling(None, counted[rows], np.array([2]))
    logs = (log_factors + shift * ~counted[:, None])[rows]
    drawn = np.array([peeling.draw(logs, rng) for _ in range(4000)])[..., np.argsort(rows)]
    state, case = drawn[:, 0], drawn[:, 1][:, counted]
    assert (case.sum(axis=1) >= 2).all()

    copies, probability = joint(COUSINS, 0.3)
    factors = np.exp(log_factors)[np.arange(9), copies]
    chance = 1 - factors[:, counted]
    three = chance.prod(axis=1)
    enough = three * (1 + ((1 - chance) / chance).sum(axis=1))
    probability *= factors[:, ~counted].prod(axis=1)
    total = probability @ enough
    assert case.all(axis=1).mean() == pytest.approx(probability @ three / total, abs=0.025)
    for one, other in [(0, 8), (4, 5), (6, 7), (2, 6)]:
        both = (copies[:, one] > 0) & (copies[:, other] > 0)
        share = ((state[:, one] > 0) & (state[:, other] > 0)).mean()
        assert share == pytest.approx(probability @ (enough * both) / total, abs=0.025)


def test_the_states_and_levels_of_any_model_are_drawn_as_often_as_they_are_likely():
    rng = np.random.default_rng(9)
    family = COUSINS.iloc[[0, 1, 2, 4, 5, 6]]
    data = pd.concat([family.assign(family=number) for number in range(200)])
    genotypes = prepare(data, Inheritance.of("x_dominant", 0.3, 0.05)).with_polygene()
    logs = np.tile(rng.normal(size=(6, 36)), (200, 1))
    drawn = np.array([genotypes.by_person.draw(logs, rng)[0] for _ in range(50)]).reshape(-1, 6)
    shares = (drawn[..., None] == np.arange(36)).mean(axis=0)
    assert shares == pytest.approx(genotypes.state_posterior(logs)[1][:6], abs=0.02)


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
        prepare(pd.concat([COUSINS, people(*rows, family="isolate")]), 0.01).given_tests()


def test_loops_that_one_gene_allows_can_be_too_many_for_a_polygene():
    rows = [(i, None, None) for i in range(6)]
    rows += [(i, i // 6 * 6 - 6 + i % 3, i // 6 * 6 - 3 + (i + i // 3) % 3) for i in range(6, 24)]
    genotypes = prepare(people(*rows), 0.01)
    assert genotypes.given_tests()[0] == pytest.approx([0], abs=1e-12)
    with pytest.raises(DataError, match=r"Family 'A' has too many.*with a polygene"):
        genotypes.with_polygene().state_posterior(np.zeros((24, 36)))
