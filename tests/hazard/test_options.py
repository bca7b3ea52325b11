"""Options that a form has no use for."""

import pandas as pd
import pytest

import bayespen as bp

RATES = pd.DataFrame({"age": ["0-49", "50+"], "rate": [0.0005, 0.004]})


@pytest.mark.parametrize(
    ("options", "ignored"),
    [
        ({"incidence": RATES, "baseline": "weibull"}, "baseline"),
        ({"population": RATES, "baseline": "spline"}, "baseline"),
        ({"incidence": RATES, "baseline_knots": 2}, "baseline_knots"),
        ({"hazard_ratio": "constant", "degree": 1}, "degree"),
    ],
)
def test_an_ignored_option_draws_a_warning(options, ignored):
    data = bp.simulate("pedigrees", families=15, random_seed=1).data
    with pytest.warns(bp.FitWarning, match=f"^{ignored} is ignored"):
        bp.PedigreePenetrance(data, allele_frequency=0.01, **options)
