"""A seed gives the same study in every release."""

import pytest

import bayespen as bp

# The sum of all the numbers in each study's table, from the first release that had it.
TOTALS = {
    "lrrk2": 672066.2785,
    "wang2015_first": 856.651308744,
    "wang2015_second": 204007.57279,
    "lee2017": 700755.702183,
    "case_control_family": 2568630,
    "case_control_onset": 579382.628438,
    "bagiella2000": 465.820356877,
    "weibull_hazard": 7411.18747589,
    "mixture_hazard": 9096.08052492,
    "rare_onset": 17019.1419812,
    "dementia_cohort": 170394.347368,
    "case_registry": 12910.9830094,
    "pedigrees": 678914.7,
    "clinic": 768107.8,
    "breast_and_ovary": 898942.6,
}


@pytest.mark.parametrize("name", TOTALS)
def test_a_seed_keeps_its_data(name):
    data = bp.simulate(name, random_seed=1).data
    assert data.select_dtypes("number").sum().sum() == pytest.approx(TOTALS[name], rel=1e-10)
