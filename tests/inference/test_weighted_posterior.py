"""A weighted posterior's bands against the sandwich, which a constant hazard has in closed form."""

import numpy as np
import pytest
from scipy import sparse

import bayespen as bp
from bayespen.inference import posterior
from tests.inference.exponential import QUIET, Exponential

WEIGHTS = np.random.default_rng(1).choice([1.0, 10.0], 400, p=[0.8, 0.2])


@pytest.mark.parametrize("copies", [1, 2])
def test_the_error_is_that_of_the_sandwich(copies):
    people = Exponential.simulate(400)
    family = np.repeat(np.arange(400), copies)
    model = Exponential(
        people.age[family], people.affected[family], family if copies > 1 else None, WEIGHTS[family]
    )
    summary = model.sample(**QUIET).summary()
    onsets = WEIGHTS @ people.affected
    rate = onsets / (WEIGHTS @ people.age)
    error = np.linalg.norm(WEIGHTS * (people.affected - rate * people.age)) / onsets
    assert summary["estimate"].item() == pytest.approx(np.log(rate), abs=0.01)
    assert summary["se"].item() == pytest.approx(error, rel=0.1)
    families = " and resemblance within families" if copies > 1 else ""
    assert summary.attrs["intervals"].endswith(f"widened for sampling weights{families}")


@pytest.mark.parametrize("features", [0, 6])
@pytest.mark.parametrize("share", [0.03, 0.9])
def test_small_and_large_families_give_the_same_sum_of_squares(share, features, monkeypatch):
    monkeypatch.setattr(posterior, "_CHUNK", 2000)
    rng = np.random.default_rng(2)
    counts = rng.uniform(1, 3, (500, 40)) * (rng.random((500, 40)) < share)
    influence = rng.normal(size=(40, features))
    totals = counts @ influence
    squares = posterior._sum_of_squares(sparse.csr_array(counts), influence)
    np.testing.assert_allclose(squares, totals.T @ totals, rtol=1e-10)


def test_only_fits_with_proportional_weights_are_compared():
    choices = {"none": None, "equal": np.full(400, 3.0), "given": WEIGHTS, "scaled": WEIGHTS / 7}
    choices["others"] = WEIGHTS[::-1]
    fits = {k: Exponential.simulate(400, weights=w).sample(**QUIET) for k, w in choices.items()}
    assert fits["equal"].summary().attrs["intervals"] == "posterior intervals"
    for pair in (["none", "equal"], ["given", "scaled"]):
        assert bp.compare({name: fits[name] for name in pair})["elpd_diff"].min() > -0.5
    for pair in (["none", "given"], ["given", "others"]):
        with pytest.raises(ValueError, match="weight the same people differently"):
            bp.compare({name: fits[name] for name in pair})
