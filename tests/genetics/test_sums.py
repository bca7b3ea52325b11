"""The sums of every correction for ascertainment against the oracle, in random models."""

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest

from bayespen.designs.pedigree.peeling_op import sum_over_genotypes
from bayespen.families.ascertainment import family_sums
from bayespen.families.sums import PlannedSum
from bayespen.genetics import polygene
from bayespen.genetics.inheritance import Inheritance
from tests.genetics.test_peeling import COUSINS, has_loop, prepare
from tests.pedigree.oracle import Laws, corrected, people, random_family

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
    return people(*rows, sex=["M" if male[row[0]] else "F" for row in rows])


def random_model(rng, states):
    """Nothing is symmetric, sons differ from daughters, and some outcomes are impossible."""

    def chances(*shape):
        weights = rng.random((*shape, states)) * (rng.random((*shape, states)) < 0.8)
        weights[..., 1] += 0.1
        weights /= weights.sum(axis=-1, keepdims=True)
        return np.stack([*weights, weights.mean(axis=0)])

    founders, each = chances(2)[None], np.arange(states)[:, None]
    return Inheritance(founders, chances(2, states, states), np.stack([each] * 3), each)


class Study:
    """Random tests, probands, rules and likelihoods for the given families."""

    def __init__(self, rng, families, levels, rules=RULES, states=None):
        """Without `states`, the laws are Mendel's."""
        parts = []
        for number, family in enumerate(families):
            size = len(family)
            first, marked = np.arange(size) == rng.integers(size), rng.random(size) < 0.3
            roles = {"proband": 1 * first, "ascertained": 1 * marked, "case": 0}
            rule = {"rule": rng.choice(rules), "needed": rng.integers(1, min(size, 4))}
            parts.append(family.assign(family=number, **roles, **rule))
        self.data = data = pd.concat(parts, ignore_index=True)
        self.model = random_model(rng, states) if states else Inheritance.of("additive", 0.1)
        shape = len(data), self.model.states
        # Everyone can be in state 1, so the tests never conflict.
        tests = rng.random(shape) * ((rng.random(shape) < 0.5) | (np.arange(shape[1]) == 1))
        self.tests = np.where(rng.random((len(data), 1)) < 0.3, tests, 1.0)
        genotypes = prepare(data, self.model, self.tests)
        self.genotypes = genotypes.with_polygene() if levels > 1 else genotypes
        self.points = polygene.POINTS if levels > 1 else np.zeros(1)
        # Everyone's history, then their staying unaffected.
        self.table = -rng.exponential(0.7, (2 * len(data), shape[1] * levels))
        self.weights = rng.uniform(0.5, 2, len(families))

    def sums(self):
        row = self.genotypes.pedigree.row
        ordered, by_family = self.data.iloc[row], self.data.groupby("family").first()
        proband, marked = (ordered[name].to_numpy() == 1 for name in ("proband", "ascertained"))
        needed = (by_family["needed"] * (by_family["rule"] == "min_cases")).to_numpy()
        terms = family_sums(ordered["rule"].to_numpy(), proband, marked, ~proband, needed)
        return [PlannedSum.plan(term, self.genotypes, row, row + len(row)) for term in terms]

    def evaluate(self, table=None, sums=None):
        table = self.table if table is None else table
        parts = [term.evaluate(table, self.weights) for term in sums or self.sums()]
        return tuple(map(sum, zip(*parts, strict=True)))

    def oracle(self):
        history, well = np.split(np.exp(self.table), 2)
        tests, model = self.tests.repeat(len(self.points), axis=1), self.model
        by_sex = model.founders[0, :2], model.transmission[:2]
        laws = Laws(*(dict(zip("FM", table, strict=True)) for table in by_sex))

        def of(f, *rule):
            tables = history[f.index], well[f.index]
            return corrected(f, laws, self.points, *tables, *rule, test=tests[f.index])

        def by_rule(f, rule, needed):
            given = f[(f["proband"] == 1) | ((f["ascertained"] == 1) & (rule == "marked"))]
            if rule in ("proband", "marked") and len(given) == 1 and not model.depends_on_sex:
                # A lone proband stands in for a founder, whose grid is not quite that of a child.
                return of(f, "none") - of(given.assign(father=np.nan, mother=np.nan), "none")
            return of(f, rule, needed)

        families = self.data.groupby(["family", "rule", "needed"])
        return [by_rule(family, *rule) for (_, *rule), family in families]


def assert_the_gradient_is_the_numerical_one(study, rng):
    sums = study.sums()
    gradient = study.evaluate(sums=sums)[1]
    for step in 1e-6 * rng.normal(size=(3, *study.table.shape)) * np.maximum(study.table, -1):
        above, below = (study.evaluate(study.table + s, sums)[0] for s in (step, -step))
        assert study.weights @ (above - below) / 2 == pytest.approx((gradient * step).sum(), 1e-5)


@either_model
def test_mendels_laws_equal_the_oracle_under_every_rule(levels):
    rng = np.random.default_rng(1)
    study = Study(rng, [random_tree(rng, rng.integers(3, 8)) for _ in range(30)], levels)
    assert study.evaluate()[0] == pytest.approx(study.oracle(), abs=1e-10)


@pytest.mark.parametrize(("states", "levels"), [(2, 1), (3, 1), (4, 1), (7, 1), (2, 12)])
def test_random_laws_equal_the_oracle_with_loops_and_twins(states, levels):
    rng = np.random.default_rng(4)
    families = [*(random_family(rng, 6) for _ in range(20)), random_tree(rng, 8)]
    assert sum(map(has_loop, families)) > 2
    study = Study(rng, families + [COUSINS] * 3 * (levels == 1), levels, states=states)
    assert study.evaluate()[0] == pytest.approx(study.oracle(), abs=1e-10)
    assert_the_gradient_is_the_numerical_one(study, rng)


@either_model
@pytest.mark.parametrize("states", [None, 4])
def test_the_gradient_in_large_families(levels, states):
    rng = np.random.default_rng(2)
    families = [random_tree(rng, rng.integers(3, 40)) for _ in range(15)]
    assert_the_gradient_is_the_numerical_one(Study(rng, families, levels, states=states), rng)


def test_a_study_of_loops_alone():
    study = Study(np.random.default_rng(5), [COUSINS] * 2, 1, ["none"])
    assert study.evaluate()[0] == pytest.approx(study.oracle(), abs=1e-10)


@either_model
def test_cases_so_rare_that_a_difference_of_sums_would_lose_them(levels):
    rng = np.random.default_rng(6)
    study = Study(rng, [random_tree(rng, 6) for _ in range(12)], levels, ["min_cases"])
    study.table[len(study.data) :] *= 1e-4
    assert study.evaluate()[0] == pytest.approx(study.oracle(), abs=1e-9)
    assert_the_gradient_is_the_numerical_one(study, rng)


@either_model
@pytest.mark.parametrize("rule", ["none", "min_cases"])
def test_a_sum_that_underflows_is_right_and_spoils_no_other_family(levels, rule):
    rng = np.random.default_rng(7)
    study = Study(rng, [random_tree(rng, 8) for _ in range(6)], levels, [rule])
    # One proband's test rules out state 0, and their history makes the others very unlikely.
    proband = np.flatnonzero(study.data["proband"])[2]
    study.genotypes.evidence[study.genotypes.pedigree.row == proband] = [0, 1, 1]
    term = study.sums()[-1]
    sums, gradient = term.sum_and_gradient(study.table, study.weights)
    study.table[proband, levels:] -= 800
    lower_sums, same_gradient = term.sum_and_gradient(study.table, study.weights)
    assert lower_sums == pytest.approx(sums - 800 * (np.arange(6) == 2), abs=1e-9)
    np.testing.assert_allclose(same_gradient, gradient, rtol=1e-8, atol=1e-10)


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
