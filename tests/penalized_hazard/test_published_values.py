"""The reference fit against SmoothHazard, on simulated data and on the Paquid cohort."""

import numpy as np
import pytest

import bayespen as bp
from tests.support import expected, table

PAQUID = {"lower": "l", "upper": "r", "entry": "e", "affected": "dementia"}
SIMULATED_ZERO, PAQUID_ZERO = {"exposed": 0, "sex": "F"}, {"certif": 0, "gender": 0}


def check_terms(fit, case, tolerance):
    summary = fit.summary()
    assert summary["estimate"].to_dict() == pytest.approx(case["coefficients"], abs=tolerance)
    assert summary["se"].to_dict() == pytest.approx(case["standard_errors"], abs=tolerance)


def check_fixed(fit, case, at=None):
    assert fit.diagnostics["converged"]
    reached = fit.diagnostics["penalized_log_likelihood"]
    assert reached == pytest.approx(case["penalized_log_likelihood"], abs=case["tolerance"])
    hazard = fit.hazard(case["ages"], at=at)["estimate"]
    np.testing.assert_allclose(hazard, case["baseline_hazard"], atol=case["tolerance"], rtol=0)


def check_cross_validated(fit, case, at=None):
    assert fit.diagnostics["kappa"] == pytest.approx(case["kappa"], rel=0.01)
    freedom = fit.diagnostics["degrees_of_freedom"]
    assert freedom == pytest.approx(case["degrees_of_freedom"], abs=0.01)
    hazard = fit.hazard(case["ages"], at=at)["estimate"]
    np.testing.assert_allclose(hazard, case["baseline_hazard"], rtol=0.002)


def test_fixed_kappa():
    fit = bp.PenalizedHazard(table("penalized_hazard.csv"), knots=7, kappa=1e5).fit_reference()
    check_fixed(fit, expected("penalized_hazard.csv", "fixed"))


def test_covariates():
    data, case = table("penalized_hazard.csv"), expected("penalized_hazard.csv", "covariates")
    fit = bp.PenalizedHazard(data, formula="exposed + sex", knots=7, kappa=1e5).fit_reference()
    check_fixed(fit, case, SIMULATED_ZERO)
    check_terms(fit, case, case["tolerance"])


def test_cross_validation():
    fit = bp.PenalizedHazard(table("penalized_hazard.csv")).fit_reference()
    check_cross_validated(fit, expected("penalized_hazard.csv", "cross_validated"))


def test_paquid_at_fixed_kappa():
    model = bp.PenalizedHazard(table("paquid.csv", public=True), **PAQUID, knots=7, kappa=1e5)
    check_fixed(model.fit_reference(), expected("paquid.csv", "fixed", public=True))


def test_paquid_with_cross_validation_and_covariates():
    data = table("paquid.csv", public=True)
    case = expected("paquid.csv", "cross_validated", public=True)
    fit = bp.PenalizedHazard(data, **PAQUID, formula="certif + gender").fit_reference()
    check_cross_validated(fit, case, PAQUID_ZERO)
    check_terms(fit, case, 0.002)


def test_paquid_without_its_status_column_is_refused():
    with pytest.raises(bp.DataError, match="nobody censored"):
        bp.PenalizedHazard(table("paquid.csv", public=True), lower="l", upper="r", entry="e")
