"""Replicate studies keep what the families were chosen for, and resemble the study."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayespen as bp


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
    with pytest.warns(bp.FitWarning, match="chosen for having"):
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


@pytest.mark.parametrize(
    ("shared", "simulation", "options"),
    [
        ({"inheritance": "x_recessive"}, {}, {}),
        ({"inheritance": "parent_of_origin"}, {}, {}),
        ({"sensitivity": 0.6, "mutation_rate": 0.003}, {}, {}),
        ({}, {"second_gene": {}}, {"carrier": {"a": "test_a", "b": "test_b"}}),
    ],
    ids=["x", "origin", "uncertain tests", "two genes"],
)
@pytest.mark.parametrize("rule", ["proband", "retrospective"])
def test_every_kind_of_inheritance_passes_its_own_check(shared, simulation, options, rule):
    data = bp.simulate("pedigrees", families=100, random_seed=1, **shared, **simulation).data
    ages = np.arange(111.0)
    rates = pd.DataFrame({"age": ages[:-1], "rate": np.diff((ages / 130) ** 4)})
    frequency = {"a": 0.01, "b": 0.15} if options else 0.01
    model = bp.PedigreePenetrance(
        data, allele_frequency=frequency, incidence=rates, hazard_ratio="constant",
        ascertainment=rule, **shared, **options,
    )  # fmt: skip
    assert misfit(model, model.fit_reference()) < 3.5


def test_onsets_are_drawn_after_entry_and_follow_a_surgery():
    options = {"followed": 20, "surgery": 0.5, "surgery_ratio": 0.2, "polygene_sd": 0}
    study = bp.simulate("clinic", families=150, random_seed=1, **options)
    model = clinic(study, formula="carrier + after(age_surgery)")
    fit = model.fit_reference()
    assert misfit(model, fit) < 3
    assert (replicates(model, fit)[0] >= model._outcomes.entry).all()
    assert model._outcomes.affected.sum() == study.data.eval("affected == 1 and age > entry").sum()
    check = model.predictive_check(fit)
    assert check["observed"].between(check["lower"], check["upper"]).mean() > 0.85
