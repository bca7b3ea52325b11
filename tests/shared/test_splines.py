import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import cumulative_trapezoid, trapezoid

import bayespen as bp
from bayespen.inference import log_spline
from bayespen.splines import SplineBasis, merge_knots

KNOTS = np.array([10.0, 25, 31, 60, 100])
AGES = np.linspace(10, 100, 90_001)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_bases_sum_and_integrate_as_they_should(degree):
    basis = SplineBasis(KNOTS, degree)
    assert_allclose(basis.b_splines(AGES).sum(axis=1), 1)
    assert_allclose(basis.b_splines(AGES) @ basis.centres, AGES)
    integrals = cumulative_trapezoid(basis.m_splines(AGES), AGES, axis=0, initial=0)
    assert_allclose(basis.i_splines(AGES), integrals, atol=1e-7)
    assert_allclose(basis.i_splines([100]), 1)
    assert np.isnan(basis.m_splines([9, 101])).all()


def test_roughness_is_the_integrated_squared_curvature():
    basis = SplineBasis(KNOTS)
    weights = np.linalg.lstsq(basis.m_splines(AGES[::900]), AGES[::900] ** 3)[0]
    assert weights @ basis.roughness() @ weights == pytest.approx(trapezoid((6 * AGES) ** 2, AGES))


def test_the_log_spline_penalty_spares_lines_and_matches_its_prior():
    basis = SplineBasis(KNOTS)
    penalty, directions = log_spline.penalty(basis), log_spline.penalized_directions(basis)
    assert_allclose(penalty @ (3 + basis.centres), 0, atol=1e-9)
    assert_allclose(
        directions.T @ penalty @ directions * log_spline.FIXED_SCALE**2, np.eye(5), atol=1e-9
    )


def test_coinciding_knots_merge_with_a_warning():
    with pytest.warns(bp.FitWarning, match="1 of 3"):
        assert list(merge_knots([50, 50, 95], 0, 90)) == [0, 50, 90]
