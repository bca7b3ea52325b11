"""AIC, BIC, likelihood-ratio tests and Wald's tests, against values worked out by hand."""

import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.stats import chi2, f

import bayespen as bp

# The clinic families have a polygene, which the smaller models leave out on purpose.
pytestmark = pytest.mark.filterwarnings("ignore:Cases cluster:bayespen.FitWarning")

CONSTANT = {"hazard_ratio": "constant"}


@cache
def relatives():
    return bp.simulate(families=400, random_seed=1).data.round({"age": 0})


@cache
def fitted(formula, **options):
    return bp.KinCohort(relatives(), formula=formula, **CONSTANT | options).fit_reference(0)


@cache
def clinic():
    return bp.simulate("clinic", families=40, min_cases=1, random_seed=1)


@cache
def pedigree(formula="carrier", **options):
    given = {"allele_frequency": 0.002, "population": clinic().population, **CONSTANT}
    return bp.PedigreePenetrance(clinic().data, formula=formula, **given | options).fit_reference()


def test_the_table_is_that_of_coxs_partial_likelihood():
    """With a ratio r, the three onsets contribute r/(2r + 2), 1/(r + 2) and r/(r + 1)."""
    rows = {"age": [10, 20, 30, 40], "affected": [1, 1, 1, 0], "carrier_prob": [1, 0, 1, 0]}
    with warnings.catch_warnings(action="ignore", category=bp.FitWarning):
        models = {
            name: bp.KinCohort(pd.DataFrame(rows), formula=name, **CONSTANT).fit_reference(0)
            for name in ("1", "carrier")
        }
    table = bp.compare(models)
    r = np.exp(np.linspace(0, 3, 30001))
    gain = np.log(24 * r**2 / ((2 * r + 2) * (r + 2) * (r + 1))).max()
    row = table.loc["carrier"]
    assert row["statistic"] == pytest.approx(2 * gain, abs=1e-6)
    assert (row["against"], row["df"], row["parameters"]) == ("1", 1, 1)
    assert row["p_value"] == pytest.approx(chi2.sf(2 * gain, 1), abs=1e-6)
    assert row["aic"] == pytest.approx(2 - 2 * row["log_likelihood"])
    assert row["bic"] == pytest.approx(np.log(4) - 2 * row["log_likelihood"])
    assert np.isnan(table.loc["1", "p_value"]) and table["aic"].is_monotonic_increasing
    assert len(table.plot(Figure().subplots()).lines) == 3


def test_nesting_is_found_from_what_the_terms_do_and_not_from_their_names():
    formulas = {
        "constant": "carrier",
        "two bands": "carrier:bands(70)",
        "three bands": "carrier:bands(70, 80)",
        "other bands": "carrier:bands(65, 75, 85)",
        "slope": "carrier + carrier:slope(70)",
        "each sex": "sex + carrier:sex",
    }
    table = bp.compare({name: fitted(formula) for name, formula in formulas.items()})
    pairs = set(zip(table.tests["model"], table.tests["against"], strict=True))
    others = set(formulas) - {"constant"}
    assert pairs == {("three bands", "two bands"), *((name, "constant") for name in others)}
    assert table.loc["three bands", ["against", "df"]].tolist() == ["two bands", 1]


def test_a_constant_ratio_lies_inside_the_default_spline_beside_an_exposure():
    data = relatives().assign(age_surgery=np.where(relatives().index % 3, np.nan, 60))
    fits = {
        form: bp.KinCohort(data, formula="carrier + after(age_surgery)", hazard_ratio=form)
        for form in ("constant", "spline")
    }
    fits = {form: model.fit_reference(0) for form, model in fits.items()}
    assert bp.compare(fits).loc["spline", "against"] == "constant"
    texts = fits["constant"].plot(ax=Figure().subplots()).texts
    assert texts[-1].get_text() == "Results are for people without surgery."


def test_both_routes_give_one_table():
    weibull = {"baseline": "weibull", **CONSTANT}
    models = {
        x: bp.KinCohort(relatives(), formula=x, **weibull) for x in ("carrier", "carrier*sex")
    }
    reference = bp.compare({name: model.fit_reference(0) for name, model in models.items()})
    mode = bp.compare({name: model.fit_map() for name, model in models.items()})
    pd.testing.assert_frame_equal(mode, reference, atol=1e-4)
    assert reference["parameters"].to_dict() == {"carrier": 3, "carrier*sex": 5}
    with pytest.raises(ValueError, match="penalised"):
        bp.compare({"mode": models["carrier"].fit_map("default"), "b": models["carrier"].fit_map()})


def test_a_variance_at_zero_counts_for_half_a_degree_of_freedom():
    fits = {
        "none": pedigree(),
        "fixed": pedigree(polygene_sd=0.5),
        "free": pedigree(polygene_sd="estimate"),
        "free, bands": pedigree("carrier:bands(50)", polygene_sd="estimate"),
    }
    tests = bp.compare(fits).tests.set_index(["model", "against"])
    assert ("fixed", "none") not in tests.index
    for pair, degrees in {
        ("free", "none"): [0, 1],
        ("free", "fixed"): [1],
        ("free, bands", "none"): [1, 2],
    }.items():
        statistic, p_value = tests.loc[pair, ["statistic", "p_value"]]
        tails = [chi2.sf(statistic, df) if df else 0 for df in degrees]
        assert statistic > 0 and p_value == pytest.approx(np.mean(tails))


def test_what_cannot_be_compared_is_refused():
    fewer = bp.KinCohort(relatives().iloc[1:], **CONSTANT).fit_reference(0)
    for other, cause in (
        (fitted("carrier", baseline="weibull"), "different scales"),
        (fitted("carrier", baseline="spline"), "penalised"),
        (fewer, "different data"),
        (replace(fitted("carrier"), maximum=None), "fit it again"),
    ):
        with pytest.raises(ValueError, match=cause):
            bp.compare({"plain": fitted("carrier"), "other": other})
    with pytest.raises(ValueError, match="different scales"):
        bp.compare({"a": pedigree(), "b": pedigree(ascertainment="retrospective")})


def test_a_larger_model_that_fits_worse_has_no_test():
    large = fitted("carrier + sex")
    large = replace(large, diagnostics={"log_likelihood": large.diagnostics["log_likelihood"] - 9})
    with pytest.warns(bp.FitWarning, match="not at its maximum"):
        assert bp.compare({"a": fitted("carrier"), "b": large})["p_value"].isna().all()


def test_saved_fits_compare_alike(tmp_path):
    fits = {"a": fitted("carrier"), "b": fitted("carrier:bands(70)")}
    for name, fit in fits.items():
        fit.save(tmp_path / name)
    assert bp.compare({name: bp.load(tmp_path / name) for name in fits}).equals(bp.compare(fits))


def test_walds_test_of_one_term_is_its_squared_z():
    fit = pedigree("carrier:bands(50)")
    young, old = fit.summary().index[:2]
    difference = fit.contrast(f"{young} - {old}").iloc[0]
    expected = (difference["estimate"] / difference["se"]) ** 2
    for table in (fit.test("carrier:bands", equal=True), fit.test(f"{young} = {old}")):
        assert table.iloc[0].tolist() == pytest.approx([expected, 1, chi2.sf(expected, 1)])
    assert fit.test("bands(50):carrier")["df"].item() == 2


@pytest.fixture(scope="module")
def resampled():
    model = bp.KinCohort(relatives(), formula="carrier + site + sex", **CONSTANT)
    return model.fit_reference(40, random_seed=1, progressbar=False)


def test_a_joint_test_is_hotellings_on_the_resamples(resampled):
    sites = [name.startswith("site") for name in resampled.summary().index]
    estimate = resampled.parameters["coefficient"][sites]
    covariance = np.cov(resampled.uncertainty.draws["coefficient"][:, sites].T)
    statistic = estimate @ np.linalg.solve(covariance, estimate)
    expected = [statistic, 2, f.sf(statistic * 38 / (2 * 39), 2, 38)]
    table = resampled.test({"site": "site", "twice": ["site", "site[T.north]"]})
    np.testing.assert_allclose(table, [expected] * 2)
    assert resampled.test("site", "sex")["df"].item() == 3


def test_a_test_that_cannot_be_made_says_why(resampled):
    for call, cause in (
        (lambda: resampled.test("carier"), "Did you mean 'carrier'"),
        (lambda: resampled.test("sex", equal=True), "only one"),
        (lambda: resampled.test([]), "Name the terms"),
        (lambda: fitted("carrier").test("carrier"), "with a bootstrap"),
        (lambda: pedigree(polygene_sd="estimate").test("polygene_sd"), "bp.compare"),
    ):
        with pytest.raises(ValueError, match=cause):
            call()
