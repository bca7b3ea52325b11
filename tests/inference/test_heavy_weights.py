"""A family or a person with nearly all the weight, in every model and by every route."""

import warnings

import numpy as np
import pytest

import bayespen as bp
from tests.inference.exponential import QUIET, Exponential

SMOOTH = {"baseline": "weibull", "hazard_ratio": "constant"}
MODELS = {
    "kin": ("lrrk2", {"families": 300}, bp.KinCohort, SMOOTH),
    "pedigree": (
        "pedigrees",
        {"families": 60},
        bp.PedigreePenetrance,
        SMOOTH | {"allele_frequency": 0.01},
    ),
    "hazard": ("mixture_hazard", {}, bp.PenalizedHazard, {}),
    "kernel": ("case_control_family", {"cases": 150}, bp.CaseControlFamily, {"bandwidth": 0.5}),
    "frailty": ("case_control_family", {"cases": 150}, bp.CaseControlFrailty, {}),
    "onset": ("bagiella2000", {}, bp.CaseControlOnset, {"pi": 1}),
}


def said_of_weights(name, weigh, bootstrap):
    study, size, model, options = MODELS[name]
    data = bp.simulate(study, random_seed=1, **size).data
    unit = data["family"].factorize()[0] if "family" in data else np.arange(len(data))
    data["w"] = weigh(unit.max() + 1, unit[np.argmax(data["affected"] == 1)])[unit]
    with warnings.catch_warnings(action="ignore"):
        fit = model(data, weights="w", **options).fit_reference(bootstrap, **QUIET)
    return [note for note in fit.notes if "so unequal" in note]


@pytest.mark.parametrize("bootstrap", [0, 3])
@pytest.mark.parametrize("name", MODELS)
def test_it_is_named_once_and_ordinary_weights_are_not(name, bootstrap):
    (note,) = said_of_weights(name, lambda n, at: np.where(np.arange(n) == at, 1e4, 1), bootstrap)
    assert "weight" in note
    ordinary = np.random.default_rng(1).uniform
    assert not said_of_weights(name, lambda n, _: ordinary(1, 5, n), bootstrap)


def test_a_family_that_outweighs_the_other_carriers_but_not_the_study():
    data = bp.simulate("lrrk2", families=2000, random_seed=1).data
    heavy = data.loc[data["carrier_prob"] == 1, "family"].iloc[0]
    data["w"] = np.where(data["family"] == heavy, 300, 1)
    with pytest.warns(bp.FitWarning, match="so unequal that the .* families with .* count as"):
        bp.KinCohort(data, weights="w", **SMOOTH).fit_reference(0)


def test_one_family_that_holds_nearly_everyone():
    data = bp.simulate("mixture_hazard", random_seed=1).data
    data["family"] = np.minimum(np.arange(len(data)), 20)
    with pytest.warns(bp.FitWarning, match="families' sizes are so unequal"):
        bp.PenalizedHazard(data).fit_reference()


def test_the_sandwich_does_not_shrink_towards_the_heavy_person():
    data = bp.simulate("mixture_hazard", random_seed=1).data
    data["w"] = np.where(np.arange(len(data)) == np.argmax(data["affected"] == 0), 1e3, 1)
    with pytest.warns(bp.FitWarning, match="so unequal"):
        weighted = bp.PenalizedHazard(data, weights="w").fit_reference().risk(25)
    plain = bp.PenalizedHazard(data).fit_reference().risk(25)
    assert weighted.eval("upper - lower")[0] > plain.eval("upper - lower")[0]


def test_the_posterior_is_about_as_wide_as_that_of_the_heavy_person_alone():
    """One onset gives the log rate an SD of about 1, where the weights claim 0.07."""
    people = Exponential.simulate(200)
    weights = np.where(np.arange(200) == people.affected.argmax(), 1e5, 1.0)
    with pytest.warns(bp.FitWarning, match="so unequal"):
        fit = Exponential(people.age, people.affected, weights=weights).sample(**QUIET)
    assert fit.summary()["se"].item() == pytest.approx(1, rel=0.2)
