import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

from bayespen.results.arviz_compat import compare, import_arviz, loo, r_hat_and_ess, to_idata

az = import_arviz()


def chains(rng, correlation, length=500):
    return lfilter([1], [1, -correlation], rng.normal(size=(4, length)))


def awkward_chains():
    rng = np.random.default_rng(1)
    return {
        "independent": chains(rng, 0),
        "sticky": chains(rng, 0.97),
        "antithetic": chains(rng, -0.6),
        "odd length": chains(rng, 0.5, 101),
        "one chain astray": chains(rng, 0.3) + np.array([[0], [0], [0], [2]]),
        "one chain wide": chains(rng, 0.3) * np.array([[1], [1], [1], [4]]),
        "ties": np.round(chains(rng, 0.6)),
        "heavy tails": np.exp(3 * chains(rng, 0.5)),
    }


@pytest.mark.parametrize("name", awkward_chains())
def test_r_hat_and_ess_equal_arviz(name):
    draws = awkward_chains()[name]
    data = xr.Dataset({"x": (("chain", "draw"), draws)})
    r_hat, ess = r_hat_and_ess(draws[:, :, None])
    assert r_hat == pytest.approx(float(az.rhat(data)["x"]), rel=1e-9)
    bulk, tail = az.ess(data, method="bulk"), az.ess(data, method="tail", prob=(0.05, 0.95))
    assert ess == pytest.approx(min(float(bulk["x"]), float(tail["x"])), rel=1e-4)


def test_the_worst_quantity_counts_and_constant_ones_do_not():
    draws = np.random.default_rng(2).normal(size=(4, 500, 150))
    draws[:, :, 0], draws[:, :, 1], draws[:, :, 2] = 0, np.nan, np.inf
    draws[0, :, 140] += 3
    assert r_hat_and_ess(draws) == pytest.approx(r_hat_and_ess(draws[:, :, 140:141]))
    assert np.isnan(r_hat_and_ess(draws[:, :, :3])).all()
    assert np.isnan(r_hat_and_ess(draws[:, :3])).all()


def normal_model(values, sd, seed):
    mean = np.random.default_rng(seed).normal(values.mean(), sd / len(values) ** 0.5, (2, 500))
    log_likelihood = -0.5 * ((values - mean[..., None]) / sd) ** 2 - np.log(sd)
    return log_likelihood, xr.Dataset({"mean": (("chain", "draw"), mean)})


def container(log_likelihood, posterior):
    pointwise = xr.Dataset({"y": (("chain", "draw", "unit"), log_likelihood)})
    return to_idata({"posterior": posterior, "log_likelihood": pointwise})


VALUES = np.round(np.random.default_rng(3).standard_t(6, 120), 1)
MODELS = {"wide": normal_model(VALUES, 1.8, 1), "narrow": normal_model(VALUES, 1.0, 2)}


def test_the_table_equals_the_one_arviz_makes():
    ours = compare({name: loo(*model) for name, model in MODELS.items()})
    unrounded = {} if az.__version__.startswith("0.") else {"round_to": "none"}
    theirs = az.compare({name: container(*model) for name, model in MODELS.items()}, **unrounded)
    theirs = theirs.rename(columns={"elpd_loo": "elpd", "p_loo": "p"})
    theirs["elpd_diff"] = -theirs["elpd_diff"].abs()
    if not az.__version__.startswith("0."):
        # ArviZ 1 applies Bessel's correction to this column alone, and ArviZ 0 to none.
        theirs["se"] *= np.sqrt(1 - 1 / len(VALUES))
    assert list(ours.index) == list(theirs.index)
    assert 0 < ours["weight"].iloc[0] < 1
    for column in ours:
        tolerance = 2e-3 if column == "weight" else 1e-8
        np.testing.assert_allclose(ours[column], theirs[column].astype(float), atol=tolerance)


def test_constant_units_and_huge_families_leave_the_comparison_alone():
    plain = compare({name: loo(*model) for name, model in MODELS.items()})
    shifted = compare(
        {
            name: loo(np.dstack([pointwise - 2000, np.zeros((2, 500))]), posterior)
            for name, (pointwise, posterior) in MODELS.items()
        }
    )
    for column in ("elpd_diff", "p", "weight"):
        np.testing.assert_allclose(shifted[column], plain[column], atol=1e-5)
