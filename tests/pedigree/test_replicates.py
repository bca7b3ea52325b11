"""Replicate studies keep what the families were chosen for, and resemble the study."""

from dataclasses import replace

import numpy as np
import pytest

import bayespen as bp
from bayespen.genetics.peeling_order import peeling_order
from bayespen.genetics.sampling import draw
from tests.pedigree.oracle import joint
from tests.pedigree.test_peeling import COPIES, COUSINS, prepare


@pytest.mark.parametrize("shift", [0, -200], ids=["plain", "in logarithms"])
def test_states_and_cases_are_drawn_as_often_as_brute_force_says(shift):
    rng = np.random.default_rng(1)
    genotypes, log_factors = prepare(COUSINS, 0.3), -rng.random((9, 3))
    rows = genotypes.pedigree.row
    counted = np.isin(np.arange(9), [4, 6, 8])
    order = peeling_order(genotypes.pedigree, genotypes.model, counted[rows], np.array([2]))
    arguments = (log_factors + shift * ~counted[:, None], COPIES, rows, genotypes.known, *order)
    drawn = np.array([draw(genotypes.model.shape, rng, *arguments) for _ in range(4000)])[
        ..., np.argsort(rows)
    ]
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


@pytest.fixture(scope="module")
def study():
    return bp.simulate("clinic", families=100, random_seed=1)


def clinic(study, **options):
    options = {"population": study.population, "hazard_ratio": "constant"} | options
    return bp.PedigreePenetrance(study.data, allele_frequency=0.002, **options)


def replicates(model, fit, count=100):
    draws = {name: np.stack([value] * count) for name, value in fit.parameters.items()}
    return model._replicate(draws, np.random.default_rng(1))


def misfit(model, fit):
    """The largest distance, in SDs, of a group's onsets or mean age from the replicates'."""
    outcomes, (ages, affected) = model._outcomes, replicates(model, fit)
    distances = []
    for group in np.unique(outcomes.group):
        rows = outcomes.group == group
        for observed, drawn in [(outcomes.affected, affected), (outcomes.age, ages)]:
            totals = drawn[:, rows].sum(axis=1)
            distances.append(abs(observed[rows].sum() - totals.mean()) / totals.std())
    return max(distances)


def test_every_replicate_family_meets_the_rule_and_a_wrong_model_shows(study):
    model = clinic(study, ascertainment="min_cases", min_cases=3, polygene_sd=1.3)
    fit = model.fit_reference()
    cases = model._outcomes.onsets_by_unit(100, replicates(model, fit, 20)[1])
    assert cases.min() == 2  # besides the proband
    assert misfit(model, fit) < 3
    plain = clinic(study, ascertainment="none")
    assert misfit(plain, plain.fit_reference()) > 5


def test_the_retrospective_likelihood_replicates_the_tests(study):
    model = clinic(study, ascertainment="retrospective", polygene_sd=1.3)
    fit = model.fit_reference()
    assert misfit(model, fit) < 3
    relatives = study.data.query("proband == 0 and carrier == 1")
    assert model._outcomes.affected.sum() == relatives["affected"].sum()


def test_the_default_model_passes_its_own_check_and_survives_its_prior():
    data = bp.simulate("pedigrees", families=100, random_seed=1).data
    model = bp.PedigreePenetrance(data.drop(columns="current_age"), allele_frequency=0.01)
    check = model.predictive_check(model.fit_reference())
    assert set(check["test"]) == {"none", "negative", "positive"}
    assert check["observed"].between(check["lower"], check["upper"]).mean() > 0.9
    prior = model.sample_prior(50, random_seed=1).uncertainty.draws
    assert np.isfinite(model._replicate(prior, np.random.default_rng(1))[0]).all()


@pytest.mark.parametrize("follow_up", ["own", "first"])
def test_several_diseases(follow_up):
    study = bp.simulate("breast_and_ovary", families=100, random_seed=1)
    diseases = {
        name: bp.Disease(f"age_{name}", f"affected_{name}", sex="F", population=rates)
        for name, rates in study.population.items()
    }
    diseases["ovary"] = replace(diseases["ovary"], censor="surgery_ovary", polygene_sd=0)
    rule = {"ascertainment": "min_cases", "min_cases": study.min_cases, "min_cases_of": ["breast"]}
    model = clinic(
        study, diseases=diseases, follow_up=follow_up, population=None, polygene_sd=1.3, **rule
    )
    assert misfit(model, model.fit_reference()) < 3.5
