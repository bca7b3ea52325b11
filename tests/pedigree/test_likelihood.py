"""The fitted likelihood against clipp, against brute force, and against simulated truth."""

import numpy as np
import pandas as pd
import pytest

import bayespen as bp
from tests.pedigree.oracle import brute_force, random_family
from tests.support import expected, table

WEIBULL = {"baseline": "weibull", "hazard_ratio": "constant", "allele_frequency": 0.01}
AGES = [40, 55, 70]


def fitted(data, **options):
    return bp.PedigreePenetrance(data, **WEIBULL | options).fit_reference()


def risks(fit, ages=AGES, **options):
    return fit.risk(ages, **options)["estimate"].to_numpy()


@pytest.mark.parametrize("method", ["fit_reference", "fit_map"])
def test_the_maximum_matches_clipp(method):
    case = expected("pedigrees.csv", "maximum")
    model = bp.PedigreePenetrance(table("pedigrees.csv"), ascertainment="none", **WEIBULL)
    fit, tolerance = getattr(model, method)(), case["tolerance"]
    assert fit.diagnostics["log_likelihood"] == pytest.approx(case["log_likelihood"], abs=tolerance)
    published = case["carrier"] + case["noncarrier"]
    assert risks(fit, case["ages"]) == pytest.approx(published, abs=tolerance)


def awkward_study(rng, gene):
    """Small families with loops, twins, one or two probands, and every kind of blank."""
    data = pd.concat([random_family(rng, 7).assign(family=f) for f in range(40)], ignore_index=True)
    copies = np.zeros(len(data), dtype=int)
    for _, family in data.groupby("family"):
        for row, person in family.iterrows():
            earlier = family.index[family["twin"] == person["twin"]]
            parents = family.index[family["id"].isin([person["father"], person["mother"]])]
            drawn = rng.binomial(1, copies[parents] / 2 if len(parents) else [0.3, 0.3]).sum()
            copies[row] = copies[earlier[0]] if len(earlier) and earlier[0] < row else drawn
    onset = 110 * (rng.exponential(size=len(data)) / 3.0 ** gene[copies]) ** (1 / 3)
    now = rng.uniform(30, 90, len(data))

    def blanked(values, share):
        return np.where(rng.random(len(data)) < share, np.nan, values)

    return data.assign(
        age=blanked(np.minimum(onset, now), 0.2),
        current_age=now,
        affected=blanked(onset < now, 0.1),
        carrier=blanked(copies, 0.6),
        proband=(data["id"] == 7) | ((data["id"] == 4) & (data["family"] % 2 == 0)),
    )


def factors_by_hand(data, summary, gene):
    shape, scale, beta = summary.loc[["weibull_shape", "weibull_scale", "carrier"], "estimate"]
    age, status, test = (data[[name]].to_numpy() for name in ["age", "affected", "carrier"])
    last = np.where(np.isnan(age), data[["current_age"]], age)
    cumulative = (last / scale) ** shape * np.exp(beta * gene)
    survival = np.exp(-cumulative)
    onset = np.where(np.isnan(age), 1 - survival, shape * cumulative / last * survival)
    phenotype = np.where(status == 1, onset, np.where(status == 0, survival, 1))
    return phenotype * (np.isnan(test) | (test == np.arange(3)))


@pytest.mark.filterwarnings("ignore:.*(probands have neither|unused for want):bayespen.FitWarning")
@pytest.mark.parametrize(
    ("inheritance", "gene"),
    [("dominant", [0, 1, 1]), ("recessive", [0, 0, 1]), ("additive", [0, 1, 2])],
)
def test_the_corrected_likelihood_and_carrier_probabilities_equal_brute_force(inheritance, gene):
    gene = np.array(gene)
    data = awkward_study(np.random.default_rng(1), gene)
    options = WEIBULL | {"allele_frequency": 0.3, "inheritance": inheritance}
    options["codes"] = {"carrier": {2: 2}}
    model = bp.PedigreePenetrance(data, **options)
    fit = model.fit_reference()
    total, carriers = 0.0, []
    for _, family in data.groupby("family"):
        factors = factors_by_hand(family, fit.summary(), gene)
        everyone, copies = brute_force(family, 0.3, factors)
        probands, _ = brute_force(family, 0.3, np.where(family[["proband"]], factors, 1))
        total += everyone - probands
        carriers += list(copies @ (gene > 0))
    assert fit.diagnostics["log_likelihood"] == pytest.approx(total, abs=1e-8)
    table = fit.carrier_probabilities()
    assert table["given_everything"].tolist() == pytest.approx(carriers, abs=1e-9)
    assert table[["family", "id"]].equals(data[["family", "id"]])
    assert risks(model.fit_map()) == pytest.approx(risks(fit), abs=1e-4)


RATES = pd.DataFrame(
    {"age": [0, 40, 60, 80] * 2, "rate": [2e-4, 2e-3, 6e-3, 1e-2, 4e-4, 4e-3, 1e-2, 2e-2]}
).assign(sex=list("FFFFMMMM"))


@pytest.mark.parametrize(
    "options",
    [{}, {"formula": "carrier * sex", "hazard_ratio": "constant"}, {"incidence": RATES}],
    ids=["splines", "interaction", "table"],
)
def test_map_agrees_with_the_reference(options):
    model = bp.PedigreePenetrance(table("pedigrees.csv"), allele_frequency=0.01, **options)
    assert risks(model.fit_map()) == pytest.approx(risks(model.fit_reference()), abs=1e-4)


def test_a_population_table_fixes_the_noncarriers():
    fit = fitted(table("pedigrees.csv"), incidence=RATES, baseline=None)
    noncarriers = risks(fit, [60], by="sex")[2:]
    assert noncarriers == pytest.approx(1 - np.exp([-0.008 - 0.04, -0.016 - 0.08]))


@pytest.mark.parametrize("found_through", ["affected_carrier", "affected"])
@pytest.mark.filterwarnings("ignore:.*(chosen for having):bayespen.FitWarning")
def test_only_the_corrected_fit_recovers_the_truth(found_through):
    study = bp.simulate("pedigrees", families=2000, found_through=found_through, random_seed=1)
    data, truth = study.data, study.risk(AGES)["truth"]
    if found_through == "affected":
        # Untested probands make the correction depend on the parameters.
        data = data.assign(carrier=data["carrier"].mask(data["proband"] == 1))
    corrected, naive = (fitted(data, ascertainment=a).risk(AGES) for a in ("proband", "none"))
    assert ((corrected["estimate"] - truth).abs() < 3 * corrected["se"]).all()
    assert ((naive["estimate"] - truth) > 3 * naive["se"])[1:3].all()


def test_families_of_one_proband_change_nothing():
    data = table("pedigrees.csv")
    lone = data[data["proband"] == 1].assign(father=np.nan, mother=np.nan, affected=1, age=20.0)
    lone = lone.assign(family=lone["family"] + 100, carrier=[1, np.nan] * 15)
    fits = [fitted(rows) for rows in (data, pd.concat([data, lone]))]
    assert risks(fits[1]) == pytest.approx(risks(fits[0]), abs=1e-7)
    assert fits[1].diagnostics["log_likelihood"] == pytest.approx(
        fits[0].diagnostics["log_likelihood"]
    )


def test_row_order_and_the_unit_of_age_change_nothing():
    data = table("pedigrees.csv")
    splines = {"baseline": "spline", "hazard_ratio": "spline"}
    plain, shuffled = (
        fitted(data, **splines),
        fitted(data.sample(frac=1, random_state=1), **splines),
    )
    months = fitted(data.assign(age=12 * data["age"]), **splines)
    assert risks(shuffled) == pytest.approx(risks(plain), abs=1e-10)
    pd.testing.assert_frame_equal(
        shuffled.carrier_probabilities().sort_index(), plain.carrier_probabilities()
    )
    assert risks(months, 12 * np.array(AGES)) == pytest.approx(risks(plain), abs=1e-6)


@pytest.mark.filterwarnings("ignore:.*same rows as another:bayespen.FitWarning")
def test_doubling_the_families_halves_the_variance():
    data = table("pedigrees.csv")
    both = pd.concat([data, data.assign(family=data["family"] + 100)])
    once, twice = fitted(data).risk(AGES), fitted(both).risk(AGES)
    assert twice["estimate"].tolist() == pytest.approx(once["estimate"].tolist(), abs=1e-7)
    assert (2 * twice["se"] ** 2).tolist() == pytest.approx((once["se"] ** 2).tolist(), rel=1e-3)


def test_the_bootstrap_agrees_with_the_observed_information():
    data = bp.simulate("pedigrees", families=100, decimals=0, random_seed=2).data
    model = bp.PedigreePenetrance(data, **WEIBULL)
    resampled = model.fit_reference(bootstrap=100, random_seed=1, progressbar=False).risk(AGES)
    assert resampled.attrs["intervals"].endswith("100 resamples of families")
    analytic = model.fit_reference().risk(AGES)
    assert resampled["se"].tolist() == pytest.approx(analytic["se"].tolist(), rel=0.3)


def test_limits_are_symmetric_for_the_log_hazard():
    fit = fitted(table("pedigrees.csv"))
    risk, hazard = fit.risk([0, 30, 70]), fit.hazard(70)
    assert (risk.loc[risk["age"] == 0, ["lower", "upper"]] == 0).all(axis=None)
    cumulative = -np.log1p(-risk.loc[risk["age"] > 0, ["estimate", "lower", "upper"]])
    for rows in (cumulative, hazard):
        assert (rows["lower"] * rows["upper"]).tolist() == pytest.approx(rows["estimate"] ** 2)
    spread = np.log(hazard["upper"] / hazard["estimate"])
    assert spread.tolist() == pytest.approx(1.96 * hazard["se"] / hazard["estimate"], rel=1e-4)


def test_a_mirror_peak_of_like_height_is_pointed_out():
    # One of the small studies, about one in seven, in which testing only probands is too little.
    options = {"families": 12, "tested": 0, "decimals": 0, "carrier_scale": 95}
    with pytest.warns(bp.FitWarning, match="a harmful and a protective variant"):
        fitted(bp.simulate("pedigrees", random_seed=5, **options).data)


def test_a_cumulative_hazard_near_800_has_a_finite_likelihood_and_the_right_gradient():
    solver = bp.PedigreePenetrance(table("pedigrees.csv"), **WEIBULL)._solver
    point = np.array([0.0, 1.4, 7.0])
    assert solver.likelihood.evaluate(point).log_likelihood.min() < -800
    steps = 1e-6 * np.eye(3)
    slopes = [
        (solver.objective(point + s)[0] - solver.objective(point - s)[0]) / 2e-6 for s in steps
    ]
    assert solver.objective(point)[1] == pytest.approx(slopes, rel=1e-5)
