from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayespen as bp
from bayespen.designs.case_control_family import kernel, reference
from tests.case_control_family.helpers import curve, simulated, uneven
from tests.support import table


def tables_of(data):
    return bp.CaseControlFamily(data)._estimator.cells.tables()


@pytest.mark.parametrize("law", ["gamma", "stable"])
def test_the_search_has_two_stages_and_its_choice_is_used(law):
    data = table(f"case_control_family_{law}.csv")
    fit = bp.CaseControlFamily(data).fit_reference(bootstrap=0)
    errors = fit.bandwidth_search.set_index("bandwidth")["mean_squared_error"]
    coarse = [tenths / 10 for tenths in range(1, 11)]
    first = errors[coarse].idxmin()
    fine = [h for h in (first - 0.05, first + 0.05) if h <= 1]
    assert_allclose(errors.index, sorted(coarse + fine))
    assert fit.diagnostics["bandwidth"] == errors.idxmin() > 0.1
    assert_array_equal(fit.parameters["risk"], curve(data, bandwidth=errors.idxmin()))


def test_single_precision_does_not_move_the_search(monkeypatch):
    tables = tables_of(table("case_control_family_gamma.csv"))
    single = reference.search_bandwidth(tables, True, np.random.default_rng(1))
    pilot = kernel.conditional_at(tables, 0.5)
    target = np.minimum.accumulate(kernel.marginal_survival(tables, pilot))
    target = kernel.within(target, kernel.kaplan_meier_bounds(tables))
    drawn = [
        replace(tables, exits=one.exits.astype(float), onsets=one.onsets.astype(float))
        for one in reference.draw_tables(tables, pilot, 30, np.random.default_rng(1))
    ]
    for h, error in single.items():
        curves = np.array([1 - kernel.estimate_risk(one, h, True, False) for one in drawn])
        double = np.mean((curves.mean(axis=0) - target) ** 2 + curves.var(axis=0, ddof=1))
        assert error == pytest.approx(double, rel=1e-3)


@pytest.mark.parametrize("cases", [1000, 10_000], ids=["by relative", "by cell"])
def test_drawn_data_sets_resemble_the_study(cases):
    tables = tables_of(simulated(cases=cases).data)
    pilot = kernel.conditional_at(tables, 0.5)
    drawn = reference.draw_tables(tables, pilot, 20, np.random.default_rng(1))
    assert_array_equal(drawn[0].exits.sum(axis=1), tables.exits.sum(axis=1))
    for name in ("exits", "onsets"):
        mean = np.mean([getattr(one, name) for one in drawn], axis=0)
        ours, seen = (t.sum(axis=2).cumsum(axis=1) for t in (mean, getattr(tables, name)))
        assert_allclose(ours / (4 * cases), seen / (4 * cases), atol=0.02)


def test_the_bootstrap_searches_again_unless_told_not_to():
    model = bp.CaseControlFamily(uneven())
    searching, fixed = (
        model.fit_reference(bootstrap=8, repeat_search=choice, random_seed=1)
        for choice in (True, False)
    )
    assert len(set(searching.uncertainty.draws["bandwidth"])) > 1
    assert set(fixed.uncertainty.draws["bandwidth"]) == {fixed.diagnostics["bandwidth"]}
    limits = searching.risk(searching.curves.steps[-1]).loc[0, ["lower", "upper"]]
    risks = searching.uncertainty.draws["risk"][:, -1]
    percentiles = np.quantile(risks, [0.025, 0.975], method="weibull")
    assert_allclose(limits.astype(float), percentiles)


def test_a_seed_fixes_the_bootstrap_whatever_the_row_order():
    data = uneven()
    first, second = (
        bp.CaseControlFamily(rows).fit_reference(bootstrap=3, random_seed=5).risk([60, 90])
        for rows in (data, data[::-1])
    )
    assert first.equals(second)
