"""The PyMC model of AlleleCounts, against the formula and against integration on a grid."""

import numpy as np
import pytest
from scipy import special, stats

import bayespen as bp
from tests.allele_counts.test_counts import PRNP, counts

QUIET = {"random_seed": 1, "progressbar": False, "cores": 1}


@pytest.mark.filterwarnings("ignore::bayespen.FitWarning")
@pytest.mark.parametrize("screened", [False, True])
def test_the_flat_mode_is_the_formula(screened):
    rows = [*PRNP, ("a", 50, 1000, 0, 60_000), ("b", 0, 1000, 12, 5000), ("c", 95, 100, 30, 100)]
    model = bp.AlleleCounts(counts(*rows), (0.0002, 0.0001, 0.0003), screened_controls=screened)
    mode, formula = (
        fit.penetrance()["estimate"] for fit in (model.fit_map(), model.fit_reference())
    )
    np.testing.assert_allclose(mode, formula, rtol=1e-5, atol=1e-9)


def test_the_posterior_meets_integration_on_a_grid():
    """V210I is so much commoner in cases that `frequency` is their frequency."""
    risk, log_odds = 0.0002, np.linspace(-7, 12, 2000)
    ill, in_cases = special.expit(log_odds), np.linspace(0.1, 0.25, 300)[:, None]
    likelihood = stats.binom.pmf(171, 1054, in_cases) * stats.binom.pmf(
        2, 4795, risk * in_cases / ill
    )
    density = likelihood.sum(axis=0) * stats.norm.pdf(log_odds, special.logit(risk), 4)
    exact = np.interp([0.025, 0.5], density.cumsum() / density.sum(), ill)
    row = bp.AlleleCounts(counts(PRNP[0]), risk).sample(4000, **QUIET).penetrance().iloc[0]
    np.testing.assert_allclose([row["lower"], row["median"]], exact, rtol=0.06)
    assert row["estimate"] == pytest.approx(density @ ill / density.sum(), rel=0.06)


def test_nobody_in_the_population_and_an_uncertain_lifetime_risk():
    rows = [("absent", 221, 10_460, 0, 60_706), *((f"v{n}", *PRNP[1][1:]) for n in range(30))]
    fit = bp.AlleleCounts(counts(*rows), (0.0002, 0.0001, 0.0003)).sample(**QUIET)
    table, risks = fit.penetrance(), fit.idata["posterior"]["lifetime_risk"]
    assert 0.03 < table["lower"][0] < 0.15 and table["upper"][0] == 1
    # Counts do not inform the lifetime risk, however many variants there are.
    np.testing.assert_allclose(
        np.quantile(risks, [0.025, 0.5, 0.975]), [1e-4, 2e-4, 3e-4], rtol=0.1
    )
    assert table["lower"][1] < 0.00042


def test_a_prior_of_ones_own():
    import pymc as pm

    model = bp.AlleleCounts(counts(PRNP[0]), 0.0002)
    fit = model.sample(priors={"penetrance": pm.Beta.dist(3000, 7000)}, **QUIET)
    assert fit.penetrance()["estimate"].item() == pytest.approx(0.3, abs=0.005)
