"""Studies replicated from the frailty model, and the sentences that describe both models."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayespen as bp
from bayespen.designs.case_control_family.replicates import _stable_given_survival
from bayespen.results.uncertainty import one_draw
from tests.case_control_family.helpers import simulated, uneven

both_laws = pytest.mark.parametrize("law", ["gamma", "stable"])


@pytest.mark.parametrize("cumulative", [0.05, 2.5, 12.0])
def test_a_survivors_stable_frailty_has_the_right_laplace_transform(cumulative):
    drawn = _stable_given_survival(
        np.full((1, 40_000), cumulative), np.array([[0.6]]), np.random.default_rng(1)
    )
    s = np.array([0.3, 1.0]) / cumulative
    assert_allclose(
        np.exp(-s * drawn.T).mean(axis=0), np.exp(-cumulative * ((1 + s) ** 0.6 - 1)), atol=0.007
    )


@both_laws
def test_replicates_resemble_a_study_that_was_simulated_forwards(law):
    data = simulated(law=law, cases=4000, whole_years=False).data
    model = bp.CaseControlFrailty(data, law=law)
    age, affected = model._replicate(
        one_draw(model.fit_reference().parameters), np.random.default_rng(1)
    )

    def onsets_by_family(study):
        families = study.assign(early=study.affected * (study.age < 70)).groupby("family")
        totals = families[["affected", "early"]].sum()
        kinds = [families.proband_affected.first(), families.proband_age.first() > 70]
        return totals.groupby(kinds).agg(["mean", "std"])

    replicate = data.assign(age=age[0], affected=1 * affected[0])
    assert_allclose(onsets_by_family(replicate), onsets_by_family(data), atol=0.1)


@pytest.mark.filterwarnings("ignore:law=")
def test_the_predictive_check_holds_the_right_law_and_not_the_wrong_one():
    data = simulated(law="stable", kendall_tau=1 / 3, lifetime_risk=0.15, cases=1000).data
    held = {}
    for law in ("stable", "gamma"):
        model = bp.CaseControlFrailty(data, law=law, age_rounding="up")
        table = model.predictive_check(model.fit_reference())
        held[law] = table.observed.between(table.lower, table.upper).mean()
    assert list(table.group.unique()) == ["relatives of cases", "relatives of controls"]
    assert held["gamma"] < 0.8 < 0.9 < held["stable"]


@both_laws
def test_absurd_parameters_give_absurd_studies_and_no_error(law):
    model = bp.CaseControlFrailty(uneven(), law=law)
    weights = np.outer([1e-30, 1e9, 1e-30, 1e9], np.ones(model._basis.size))
    draws = {"hazard_weights": weights, "kendall_tau": np.array([0, 0, 1.0, 1.0])}
    age, affected = model._replicate(draws, np.random.default_rng(1))
    assert np.isfinite(age).all()
    assert_allclose(affected.mean(axis=1)[:2], [0, 1], atol=0.01)


def test_the_kernel_estimator_predicts_no_data():
    model = bp.CaseControlFamily(uneven(), bandwidth=0.5)
    with pytest.raises(ValueError, match="no likelihood"):
        model.predictive_check(model.fit_reference(0))


def test_the_methods_name_the_options_in_use():
    data = uneven().assign(w=lambda d: 1 + d.family % 2)
    plain = bp.CaseControlFamily(data, bandwidth=0.5, bounds=False).fit_reference(0).methods
    assert "0.5 of the probands ranked by age, was fixed" in plain
    assert "Kaplan" not in plain
    assert "weight" not in plain.replace("triweight", "")
    text = bp.CaseControlFrailty(data, age_rounding="up", weights="w").fit_reference().methods
    assert all(words in text for words in ("gamma", "5 interior", "rounded up", "sampling weight"))
