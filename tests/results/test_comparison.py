import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.stats import norm

import bayespen as bp
from tests.results.toy import toy_fit, toy_posterior

VALUES = np.random.default_rng(1).normal(size=40)


def normal_fit(sd, values=VALUES, order=slice(None), **options):
    """A normal model with unknown mean and a flat prior."""
    mean = np.random.default_rng(2).normal(values.mean(), sd / len(values) ** 0.5, (2, 500, 1))
    families = np.array([f"F{number}" for number in range(len(values))], dtype=object)
    pointwise = norm.logpdf(values, mean, sd)
    return toy_posterior(log_likelihood=pointwise[..., order], families=families[order], **options)


def test_the_scores_are_those_of_really_leaving_each_family_out():
    table = bp.compare({"wide": normal_fit(2), "true": normal_fit(1)})
    assert list(table.index) == ["true", "wide"]
    assert list(table) == ["rank", "elpd", "se", "p", "elpd_diff", "dse", "weight"]
    others = (VALUES.sum() - VALUES) / 39
    exact = [norm.logpdf(VALUES, others, sd * (1 + 1 / 39) ** 0.5).sum() for sd in (1, 2)]
    np.testing.assert_allclose(table["elpd"], exact, atol=0.15)
    np.testing.assert_allclose(table["elpd_diff"], [0, exact[1] - exact[0]], atol=0.15)
    assert max(table.attrs["max_pareto_k"].values()) < 0.7


def test_families_are_paired_by_their_labels():
    plain = bp.compare({"a": normal_fit(1), "b": normal_fit(2)})
    turned = bp.compare({"a": normal_fit(1), "b": normal_fit(2, order=slice(None, None, -1))})
    np.testing.assert_allclose(turned, plain, atol=1e-9)


def test_the_plot_shows_names_as_typed():
    table = bp.compare({r"$\nonsense$": normal_fit(1), "b": normal_fit(2)})
    ax = table.plot(Figure().subplots())
    ax.figure.draw_without_rendering()
    np.testing.assert_allclose(ax.lines[-1].get_xdata(), table["elpd_diff"])


@pytest.mark.parametrize(
    ("kind", "remedy"), [("step baseline", "baseline='spline'"), ("smooth", "simpler model")]
)
def test_high_pareto_k_names_the_families_and_the_remedy(kind, remedy):
    values = np.append(VALUES, 40)
    fits = {str(sd): normal_fit(sd, values, likelihood_kind=kind) for sd in (1, 20)}
    with pytest.warns(bp.FitWarning, match=f"'1' is not reliable.*'F40'.*{remedy}"):
        bp.compare(fits)


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (normal_fit(2, data_digest="2"), "different data"),
        (normal_fit(2, data_digest="1 weights 7"), "weight the same people differently"),
        (normal_fit(2, VALUES[:30]), "different data"),
        (normal_fit(2, likelihood_kind="step"), "different scales"),
        (toy_fit(), "no posterior"),
        (toy_posterior(), "log_likelihood=True"),
        (toy_posterior(likelihood_kind=""), "estimator without one"),
        ("fit.nc", "not a fit"),
    ],
)
def test_fits_that_cannot_be_compared_are_refused(other, cause):
    with pytest.raises(ValueError, match=cause):
        bp.compare({"a": normal_fit(1), "b": other})


def test_too_few_draws_are_refused():
    short = normal_fit(2)
    groups = short.uncertainty.groups
    groups.update({name: group.isel(draw=slice(10)) for name, group in groups.items()})
    with pytest.raises(ValueError, match="too few for LOO"):
        bp.compare({"a": normal_fit(1), "b": short})


def test_one_fit_is_no_comparison():
    with pytest.raises(ValueError, match="two or more"):
        bp.compare({"a": normal_fit(1)})
