"""The quick peeling of families without loops, against the oracle and the general peeling."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from bayespen.designs.pedigree.peeling_op import sum_over_genotypes
from bayespen.families.ascertainment import family_sums
from bayespen.families.sums import PlannedSum
from bayespen.genetics import polygene, tree_order
from bayespen.genetics.peeling import pool
from bayespen.genetics.trees import peel_trees
from tests.pedigree.oracle import corrected, people, random_family
from tests.pedigree.test_peeling import COPIES, COUSINS, prepare

FREQUENCY = 0.1
RULES = ["none", "proband", "marked", "retrospective", "min_cases"]
either_model = pytest.mark.parametrize("levels", [1, len(polygene.WEIGHTS)])


def random_tree(rng, size):
    """Someone gains parents, a child with a new partner, or a brother or sister."""
    rows = [[1, None, None], [2, None, None], [3, 1, 2]]
    male = {1: True, 2: False, 3: True}
    while len(rows) < size:
        row, new = rows[rng.integers(len(rows))], len(rows) + 1
        if rng.random() < 0.4:
            male |= {new: not male[row[0]], new + 1: rng.random() < 0.5}
            rows += [
                [new, None, None],
                [new + 1, *((row[0], new) if male[row[0]] else (new, row[0]))],
            ]
        elif row[1] is None:
            row[1:], male = [new, new + 1], male | {new: True, new + 1: False}
            rows += [[new, None, None], [new + 1, None, None]]
        else:
            male[new] = rng.random() < 0.5
            rows.append([new, *row[1:]])
    return people(*rows)


class Study:
    """Random tests, probands, rules and likelihoods for the given families."""

    def __init__(self, rng, families, levels, rules=RULES):
        parts = []
        for number, family in enumerate(families):
            size = len(family)
            first = np.arange(size) == rng.integers(size)
            # Everyone can carry one copy, so positive tests never conflict.
            tested = np.where(rng.random(size) < 0.3, 1.0, np.nan)
            marked = rng.random(size) < 0.3
            own = {"proband": 1 * first, "carrier": tested, "ascertained": 1 * marked, "case": 0}
            rule = {"rule": rng.choice(rules), "needed": rng.integers(1, min(size, 4))}
            parts.append(family.assign(family=number, **own, **rule))
        self.data = data = pd.concat(parts, ignore_index=True)
        genotypes = prepare(data, FREQUENCY, data[["carrier"]].to_numpy() != [1, 9, 9])
        self.genotypes = genotypes.with_polygene() if levels > 1 else genotypes
        self.points = polygene.POINTS if levels > 1 else np.zeros(1)
        # Everyone's history, then their staying well.
        self.table = -rng.exponential(0.7, (2 * len(data), 3 * levels))
        self.weights = rng.uniform(0.5, 2, len(families))

    def sums(self):
        row = self.genotypes.pedigree.row
        own, by_family = self.data.iloc[row], self.data.groupby("family").first()
        proband, marked = (own[name].to_numpy() == 1 for name in ("proband", "ascertained"))
        needed = (by_family["needed"] * (by_family["rule"] == "min_cases")).to_numpy()
        terms = family_sums(own["rule"].to_numpy(), proband, marked, ~proband, needed)
        return [PlannedSum.of(t, self.genotypes, COPIES, row, row + len(row)) for t in terms]

    def evaluate(self, table=None, sums=None):
        table = self.table if table is None else table
        parts = [term.evaluate(table, self.weights) for term in sums or self.sums()]
        return tuple(map(sum, zip(*parts, strict=True)))

    def oracle(self):
        history, well = np.split(np.exp(self.table), 2)

        def of(f, *rule):
            return corrected(f, FREQUENCY, self.points, history[f.index], well[f.index], *rule)

        def by_rule(f, rule, needed):
            given = f[(f["proband"] == 1) | ((f["ascertained"] == 1) & (rule == "marked"))]
            if rule in ("proband", "marked") and len(given) == 1:
                # A lone proband stands in for a founder, whose grid is not quite that of a child.
                return of(f, "none") - of(given.assign(father=np.nan, mother=np.nan), "none")
            return of(f, rule, needed)

        families = self.data.groupby(["family", "rule", "needed"])
        return [by_rule(family, *rule) for (_, *rule), family in families]

    def as_trees(self, term):
        """Which families the quick peeling takes."""
        levels = self.genotypes.model.shape[0]
        return ~np.isnan(peel_trees(levels, self.table, self.weights, COPIES, term.trees)[0])


def assert_peeled_as_trees(study):
    """Marked people who share no ancestor make several trees, which the quick peeling leaves."""
    everyone, condition = map(study.as_trees, study.sums())
    assert everyone.all()
    assert condition[study.data.groupby("family")["rule"].first() != "marked"].all()


def is_tree(family):
    """Whether people and couples make one graph without a cycle, and nobody is a twin."""
    children = family.dropna(subset="father")
    couple = len(family) + children.groupby(["father", "mother"]).ngroup().to_numpy()
    place = pd.Index(family["id"]).get_indexer
    ends = np.concatenate([place(children[role]) for role in ("id", "father", "mother")])
    links = np.unique([ends, np.tile(couple, 3)], axis=1)
    size = couple.max() + 1
    parts = connected_components(coo_array((np.ones(links.shape[1]), links), (size, size)))[0]
    twins = "twin" in family and family["twin"].notna().any()
    return parts == 1 and links.shape[1] == size - 1 and not twins


def assert_as_the_general_peeling(study):
    for term in study.sums():
        by_family, gradient = term.evaluate(study.table, study.weights)
        sums, probability = term.peel(study.table)
        assert term.sign * by_family == pytest.approx(sums, rel=1e-10, abs=1e-10)
        if term.constant is None:
            weights = term.sign * study.weights
            pooled = pool(weights, probability, study.table, term.record, term.order.first_person)
            assert np.allclose(gradient, pooled, rtol=1e-9, atol=1e-10)


@either_model
def test_trees_equal_the_oracle_under_every_rule(levels):
    rng = np.random.default_rng(1)
    study = Study(rng, [random_tree(rng, rng.integers(3, 8)) for _ in range(30)], levels)
    assert_peeled_as_trees(study)
    assert study.evaluate()[0] == pytest.approx(study.oracle(), abs=1e-10)


@either_model
def test_the_gradient_is_the_numerical_one(levels):
    rng = np.random.default_rng(2)
    study = Study(rng, [random_tree(rng, 12) for _ in range(15)], levels)
    sums = study.sums()
    gradient = study.evaluate(sums=sums)[1]
    for step in 1e-6 * rng.normal(size=(5, *study.table.shape)):
        above, below = (study.evaluate(study.table + s, sums)[0] for s in (step, -step))
        assert study.weights @ (above - below) / 2 == pytest.approx((gradient * step).sum(), 1e-5)


@either_model
@pytest.mark.parametrize("chunk", [1, 500, 20_000])
def test_large_trees_in_chunks_of_any_size(levels, chunk, monkeypatch):
    monkeypatch.setattr(tree_order, "_CHUNK", chunk)
    rng = np.random.default_rng(3)
    study = Study(rng, [random_tree(rng, rng.integers(3, 40)) for _ in range(60)], levels)
    assert_peeled_as_trees(study)
    assert_as_the_general_peeling(study)


@either_model
def test_loops_and_twins_are_left_to_the_general_peeling(levels):
    rng = np.random.default_rng(4)
    families = [COUSINS, *(random_family(rng, 6) for _ in range(20)), random_tree(rng, 9)]
    study = Study(rng, families, levels)
    taken = study.as_trees(study.sums()[0])
    assert taken.tolist() == [is_tree(family) for family in families]
    assert taken[-1]
    assert not taken[0]
    assert_as_the_general_peeling(study)


def test_a_study_of_loops_alone():
    assert_as_the_general_peeling(Study(np.random.default_rng(5), [COUSINS] * 2, 1, ["none"]))


@either_model
def test_cases_so_rare_that_a_difference_of_sums_would_lose_them(levels):
    rng = np.random.default_rng(6)
    study = Study(rng, [random_tree(rng, 6) for _ in range(12)], levels, ["min_cases"])
    study.table[len(study.data) :] *= 1e-3
    assert 0 < study.as_trees(study.sums()[1]).sum() < 12
    assert study.evaluate()[0] == pytest.approx(study.oracle(), abs=1e-9)
    assert_as_the_general_peeling(study)


def test_a_sum_that_underflows_spoils_no_other_family():
    rng = np.random.default_rng(7)
    study = Study(rng, [random_tree(rng, 12) for _ in range(8)], 1, ["none"])
    study.table[np.flatnonzero(study.data["family"] == 2), 1:] -= 800
    assert study.as_trees(study.sums()[0]).tolist() == [family != 2 for family in range(8)]
    assert_as_the_general_peeling(study)


def test_other_laws_than_mendels_are_left_to_the_general_peeling():
    rng = np.random.default_rng(8)
    study = Study(rng, [random_tree(rng, 8) for _ in range(5)], 1, ["none"])
    model = replace(study.genotypes.model, copies_passed=rng.dirichlet(np.ones(3), (3, 3)))
    study.genotypes = replace(study.genotypes, model=model)
    assert_as_the_general_peeling(study)


def test_pytensors_numba_backend_keeps_two_studies_of_one_shape_apart():
    families, results = [random_tree(np.random.default_rng(9), 8)] * 3, []
    for seed in (10, 11):
        study = Study(np.random.default_rng(seed), families, 1, ["none"])
        term, table = study.sums()[0], pt.dmatrix()
        by_family = sum_over_genotypes(table, term, np.ones(3))
        outputs = [by_family, pytensor.grad(by_family.sum(), table)]
        values = np.full(study.table.shape, -0.5)
        results.append(pytensor.function([table], outputs, mode="NUMBA")(values))
        for got, expected in zip(results[-1], term.evaluate(values, np.ones(3)), strict=True):
            np.testing.assert_allclose(got, expected, rtol=1e-12)
    assert not np.allclose(results[0][0], results[1][0])
