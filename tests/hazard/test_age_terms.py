"""Bands, slopes, exposures and smooth covariates, against hazards that can be solved by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, interpolate

import bayespen as bp
from tests.hazard.studies import cohort, risks

pytestmark = pytest.mark.filterwarnings("ignore:column 'carrier' is filled for everyone")

RATE = 0.004
FLAT = pd.DataFrame({"age": ["0+"], "rate": [RATE]})
WEIBULL = {"baseline": "weibull"}


def people(n=600):
    """Tested people without relatives. A third have a surgery, if they are followed to it."""
    data, rng = cohort(n), np.random.default_rng(5)
    surgery = np.where(rng.random(n) < 0.35, rng.uniform(20, 60, n), np.nan)
    return data.assign(
        surgery=np.where(surgery < data["age"], surgery, np.nan), z=rng.normal(size=n)
    )


def against_a_table(formula, data=None, **options):
    """Under a known flat rate, each ratio is its onsets over the onsets expected."""
    data = people() if data is None else data
    singles = data.rename(columns={"carrier_prob": "carrier"})
    singles = singles.assign(family=range(len(data)), id=1, father=0, mother=0)
    options = {"incidence": FLAT, "ascertainment": "none", "hazard_ratio": "constant"} | options
    return bp.PedigreePenetrance(singles, allele_frequency=0.15, formula=formula, **options)


def observed_over_expected(data, start, stop):
    onsets = (data["affected"] * (data["age"] >= start) * (data["age"] < stop)).sum()
    return onsets / (RATE * (np.minimum(data["age"], stop) - start).clip(lower=0).sum())


def test_each_band_has_its_onsets_over_those_expected():
    fit, carriers = against_a_table("carrier:bands(40, 60)").fit_reference(), people()
    carriers = carriers[carriers["carrier_prob"] == 1]
    ratios = [observed_over_expected(carriers, *band) for band in [(0, 40), (40, 60), (60, 200)]]
    summary = fit.summary()
    assert [name.partition(")")[2] for name in summary.index] == ["[<40]", "[40-59]", "[60+]"]
    assert_allclose(summary["ratio"], ratios, rtol=1e-6)
    assert_allclose(risks(fit, 70), 1 - np.exp(-RATE * np.dot(ratios, [40, 20, 10])), rtol=1e-6)
    assert_allclose(fit.hazard_ratio([39.9, 40, 60])["estimate"], ratios, rtol=1e-6)


@pytest.mark.parametrize("fixed", ["'60+'", "75", "['60+']"])
def test_a_band_can_be_fixed_at_one(fixed):
    free = against_a_table("carrier:bands(40, 60)").fit_reference()
    fit = against_a_table(f"carrier:bands(40, 60, fixed={fixed})").fit_reference()
    assert_allclose(fit.summary()["ratio"], free.summary()["ratio"][:2], rtol=1e-6)
    assert fit.hazard_ratio(70)["estimate"].item() == 1


def test_an_exposure_counts_only_the_years_after_it():
    data = people().query("carrier_prob == 0 or index < 1").assign(carrier_prob=0.0)
    data = pd.concat([data, people().query("carrier_prob == 1").assign(surgery=np.nan)])
    fit = against_a_table("carrier + after(surgery)", data).fit_reference()
    exposed = data.dropna()
    ratio = observed_over_expected(exposed, exposed["surgery"], 200)
    assert fit.summary().loc["after(surgery)", "ratio"] == pytest.approx(ratio, rel=1e-6)
    assert_allclose(risks(fit, 70, "noncarrier"), 1 - np.exp(-70 * RATE))
    expected = 1 - np.exp(-RATE * np.array([30, 45 + 25 * ratio]))
    assert_allclose(risks(fit, [30, 70], "noncarrier", at={"surgery": 45}), expected, rtol=1e-6)


def test_a_family_in_which_nobody_was_exposed_can_be_counselled():
    fit = against_a_table("carrier + after(surgery)").fit_reference()
    person = pd.DataFrame({"family": [1], "id": 1, "father": 0, "mother": 0, "age": 30})
    person = person.assign(affected=0, carrier=0, surgery=np.nan)
    assert fit.personal_risk(person, 70)["estimate"].item() == pytest.approx(1 - np.exp(-40 * RATE))


def test_a_slope_is_integrated_over_age():
    fit = against_a_table("carrier * slope(50)").fit_reference()
    level, slope = fit.summary()["estimate"]
    cumulative = integrate.quad(lambda age: RATE * np.exp(level + slope * (age - 50)), 0, 70)[0]
    assert_allclose(risks(fit, 70), 1 - np.exp(-cumulative), rtol=1e-4)
    assert_allclose(fit.hazard_ratio(50)["estimate"], np.exp(level))


def test_an_onset_in_a_window_that_an_exposure_splits():
    data = people(300)
    vague = (data["affected"] == 1) & (data.index % 2 == 0)
    data["lower"] = data["age"] * np.where(vague, 0.5, 1)
    data["upper"] = data["age"].where(data["affected"] == 1)
    assert (vague & (data["surgery"] > data["lower"])).sum() >= 3
    table = data.drop(columns=["age", "affected"])
    model = bp.KinCohort(table, formula="carrier:bands(55) + x + after(surgery)", **WEIBULL)
    fit = model.fit_reference(0)

    total = 0.0
    for row in data.itertuples():
        at, group = (
            {"x": row.x, "surgery": row.surgery},
            fit.curves.genotypes.labels[row.Index % 10 < 3],
        )
        person = pd.DataFrame([at]).fillna(np.inf)
        draw = {name: np.asarray(value)[None] for name, value in fit.parameters.items()}
        before, by_end = fit.curves.risk(draw, np.array([row.lower, row.age]), group, person)[0, 0]
        hazard = fit.curves.hazard(draw, np.array([row.age]), group, person).item()
        total += np.log(
            by_end - before if vague[row.Index] else (1 - by_end) * hazard**row.affected
        )
    assert fit.diagnostics["log_likelihood"] == pytest.approx(total, abs=1e-8)
    assert_allclose(model.fit_map().summary()["estimate"], fit.summary()["estimate"], rtol=1e-4)


@pytest.mark.filterwarnings("ignore:.*(years|months)")
def test_the_unit_of_time_and_the_order_of_rows_do_not_matter():
    formula = "carrier:bands({}) + carrier:x:slope({}) + after(surgery)"
    years = bp.KinCohort(people(), formula=formula.format(55, 50), **WEIBULL).fit_reference(0)
    data = people().sample(frac=1, random_state=1).eval("age = age * 12\nsurgery = surgery * 12")
    months = bp.KinCohort(data, formula=formula.format(660, 600), **WEIBULL).fit_reference(0)
    assert_allclose(
        risks(months, 840, at={"surgery": 480}), risks(years, 70, at={"surgery": 40}), 1e-5
    )


def test_a_gene_with_terms_in_age_gets_no_spline_and_a_covariate_has_its_own_shape():
    model = bp.KinCohort(people(), formula="carrier * bands(55) + C(x):bands(55)", **WEIBULL)
    rows = [name for name in model.fit_reference(0).summary().index if "weibull" not in name]
    assert rows == [
        "carrier",
        "carrier:bands(55)[T.55+]",
        "C(x)[T.1]:bands(55)[<55]",
        "C(x)[T.1]:bands(55)[55+]",
    ]
    assert "spline" not in str(model)


def test_a_smooth_covariate_is_the_same_as_its_columns():
    data = people()
    knots = np.r_[[data["z"].min()] * 4, np.sort(data["z"])[299], [data["z"].max()] * 4]
    columns = interpolate.BSpline.design_matrix(data["z"], knots, 3).toarray()[:, 1:]
    data[["a", "b", "c", "d"]] = columns
    options = {"hazard_ratio": "constant", **WEIBULL}
    smooth = bp.KinCohort(data, formula="carrier + bs(z, df=4)", **options).fit_reference(0)
    typed = bp.KinCohort(data, formula="carrier + a + b + c + d", **options).fit_reference(0)
    assert_allclose(smooth.summary()["estimate"], typed.summary()["estimate"], rtol=1e-5)
    assert smooth.summary().filter(like="bs(", axis=0)["ratio"].isna().all()
    table = smooth.risk(70, at={"z": data["z"][:3]})
    assert table["z"].tolist() == data["z"][:3].tolist() * 2
    each = [risks(typed, 70, at=dict(zip("abcd", row, strict=True)))[0] for row in columns[:3]]
    assert_allclose(table["estimate"][:3], each, rtol=1e-5)


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("carrier + bands(40)", {}, "carrier:bands"),
        ("carrier:bands(60, 40)", {}, "rising order"),
        ("carrier:bands(40, 600)", {}, "nobody is followed"),
        ("carrier:bands(40, fixed='50+')", {}, "no band '50\\+'.*'<40', '40\\+'"),
        ("carrier * bands(40, fixed='40+')", {}, "would not be 1"),
        ("carrier + surgery + after(surgery)", {}, "both inside after"),
        ("carrier + after(x)", {}, "column 'x' must hold the age.*marks people with a 1"),
        ("carrier + after(surgery)", {"surgery": 1995.0}, "calendar years"),
        ("carrier + after(surgery)", {"surgery": "yes"}, "must hold the age"),
        ("carrier + after(surgery)", {"surgery": np.nan}, "nobody"),
        ("carrier + bs(x)", {}, "more distinct values"),
    ],
)
def test_a_term_that_cannot_be_meant_is_refused(formula, change, message):
    with pytest.raises(ValueError, match=message):
        bp.KinCohort(people(100).assign(**change), formula=formula, **WEIBULL)


def test_a_slope_without_a_level_warns():
    with pytest.warns(bp.FitWarning, match="slope but no level"):
        bp.KinCohort(people(), formula="carrier:slope(50)", **WEIBULL)


def test_other_designs_refuse_these_terms():
    with pytest.raises(ValueError, match="KinCohort, Cohort and PedigreePenetrance"):
        bp.PenalizedHazard(people(), formula="x:bands(50)")


@pytest.mark.parametrize("table", ["incidence", "population"])
def test_an_onset_at_a_bands_first_age_has_that_bands_rate(table):
    data = people().round({"age": 0}).drop(columns="surgery")
    first = data.query("affected == 1")["age"].min()
    rates = pd.DataFrame(
        {"age": [f"0-{first - 1:g}", f"{first:g}-59", "60+"], "rate": [0, 2e-3, 9e-3]}
    )
    fits = [
        against_a_table("carrier", each, **{"incidence": None, table: rates}).fit_reference()
        for each in (data, data.assign(age=data["age"] + 1e-7))
    ]
    at_edge, just_after = (fit.diagnostics["log_likelihood"] for fit in fits)
    assert at_edge == pytest.approx(just_after, abs=1e-4)
