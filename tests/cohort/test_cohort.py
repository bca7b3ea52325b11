"""`Cohort` against lifelines, the simulated truth, and its own three routes."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayespen as bp
from tests.support import DATA, table

EXCLUDE = {"prevalent": "exclude", "hazard_ratio": "constant"}
QUIETLY = {"random_seed": 1, "progressbar": False}
STATISTICS = ["estimate", "lower", "upper"]


@pytest.fixture(scope="module")
def study():
    return bp.simulate("biobank", people=12_000, carriers=0.2, variants=0, random_seed=1)


@pytest.fixture(scope="module")
def small(study):
    return study.data.head(3000).drop(columns="died")


def incident(data):
    return data[data["age"] > data["entry"]]


def risks(fit, ages=(60, 75), **options):
    return fit.risk(ages, **options)["estimate"].to_numpy()


def test_a_step_baseline_gives_coxs_model_with_late_entry(small):
    lifelines = pytest.importorskip("lifelines")
    data = incident(small)
    data = data.assign(age=data["age"] + np.arange(len(data)) * 1e-7)
    model = bp.Cohort(data, formula="carrier + prs", baseline="step", **EXCLUDE)
    columns = data[["entry", "age", "affected", "carrier", "prs"]]
    theirs = lifelines.CoxPHFitter().fit(columns, "age", "affected", entry_col="entry")
    assert_allclose(model.fit_reference(0).summary()["estimate"], theirs.params_, atol=1e-4)
    smooth = bp.Cohort(data, formula="carrier + prs", **EXCLUDE).fit_reference().summary()
    assert_allclose(smooth["estimate"], theirs.params_, atol=0.01)
    assert_allclose(smooth["se"], theirs.standard_errors_, rtol=0.02)


@pytest.mark.parametrize("prevalent", ["exclude", "include"])
def test_both_treatments_of_prevalent_cases_recover_the_risk(study, prevalent):
    fit = bp.Cohort(study.data, formula="carrier + prs", prevalent=prevalent).fit_reference()
    found = fit.risk([60, 75])
    truth = study.risk([60, 75], at={"unaffected_at": 40} if prevalent == "exclude" else None)
    assert (np.abs(found["estimate"] - truth["truth"]) < 3 * found["se"]).all()
    assert found["conditional_on"][0] == ("unaffected at 40" if prevalent == "exclude" else "")


def test_including_prevalent_cases_is_following_everyone_from_birth(small):
    included = bp.Cohort(small, prevalent="include").fit_reference()
    from_birth = bp.Cohort(small.drop(columns="entry")).fit_reference()
    assert_allclose(risks(included), risks(from_birth), rtol=1e-9)


@pytest.mark.parametrize("baseline", ["spline", "step"])
def test_the_mode_is_the_reference_fit(small, baseline):
    model = bp.Cohort(small, formula="carrier + sex", baseline=baseline, prevalent="exclude")
    assert_allclose(risks(model.fit_map()), risks(model.fit_reference(0)), atol=1e-4)


def test_it_is_the_kin_cohort_fit_of_known_genotypes(small):
    data, options = incident(small), {"formula": "carrier + sex", "baseline": "weibull"}
    kin = bp.KinCohort(data.rename(columns={"carrier": "carrier_prob"}), **options)
    assert_allclose(
        risks(bp.Cohort(data, **options).fit_reference()), risks(kin.fit_reference(0)), atol=1e-4
    )


def test_absolute_risks_agree_with_aalen_and_johansen():
    lifelines = pytest.importorskip("lifelines")
    options = {"people": 40_000, "carriers": 0.4, "variants": 0, "prs_ratio": 1, "death_ratio": 3}
    data = incident(bp.simulate("biobank", random_seed=2, **options).data)
    fit = bp.Cohort(data, formula="carrier + sex").fit_reference()
    ours = fit.absolute_risk(55, until=[70, 78], by="sex", death="data")
    net = fit.absolute_risk(55, until=[70, 78], by="sex")
    data = data[data["age"] > 55]
    data = data.assign(age=data["age"] + np.arange(len(data)) * 1e-8, entry=data["entry"].clip(55))
    theirs = []
    for _, rows in data.groupby([1 - data["carrier"], "sex"]):
        estimator = lifelines.AalenJohansenFitter(calculate_variance=False)
        events = rows["affected"] + 2 * rows["died"]
        estimator.fit(rows["age"], events, 1, entry=rows["entry"])
        theirs += [estimator.cumulative_density_.loc[:age].iloc[-1, 0] for age in (70, 78)]
    assert_allclose(ours["estimate"], theirs, atol=0.008)
    assert (net["estimate"] - theirs).max() > 0.05


def test_the_uncertainty_of_death_enters_the_absolute_risk():
    """Few are followed to the ages of death, so its error is of some size."""
    rng, people = np.random.default_rng(1), 30_000
    carrier = 1 * (rng.random(people) < 0.5)
    onset, death = 60 * rng.weibull(3, people) / 1.3**carrier, 70 * rng.weibull(8, people)
    seen = np.where(np.arange(people) < 300, 90, 40)
    age = np.minimum.reduce([onset, death, seen]).round(1) + 0.1
    data = pd.DataFrame(
        {"carrier": carrier, "age": age, "affected": onset < np.minimum(death, seen)}
    )
    data["died"] = death < np.minimum(onset, seen)
    fit = bp.Cohort(data, baseline="weibull", hazard_ratio="constant").fit_reference()
    certain = replace(
        fit, deaths=replace(fit.deaths, uncertainty=bp.Cohort(data).fit_map().uncertainty)
    )
    errors = [each.absolute_risk(50, until=68, death="data")["se"] for each in (fit, certain)]
    assert (errors[0] > 1.05 * errors[1]).all()


def test_a_populations_rates_mend_the_risks_of_healthy_volunteers(study):
    """The population's hazard is twice the cohort's, and its hazard ratios are the same."""
    population = bp.simulate("biobank", people=100, carriers=0.2, variants=0, scale=135 / 2**0.25)
    risk = population.risk(np.arange(101))["truth"].to_numpy().reshape(2, -1)
    rates = pd.DataFrame({"age": range(100), "rate": -np.diff(np.log1p(-([0.2, 0.8] @ risk)))})
    options = {"formula": "carrier + prs", "population": rates, **EXCLUDE}
    fit = bp.Cohort(study.data, **options).fit_reference()
    assert_allclose(risks(fit, [30, 70]), risk[:, [30, 70]].ravel(), rtol=0.1)
    share = incident(study.data)["carrier"].mean()
    assert [share, 1 - share] @ risks(fit, 70) == pytest.approx([0.2, 0.8] @ risk[:, 70], rel=1e-3)
    rare = bp.Cohort(study.data, allele_frequency=1e-6, **options).fit_reference()
    assert risks(rare, 70)[1] == pytest.approx([0.2, 0.8] @ risk[:, 70], rel=1e-3)


def test_weights_undo_the_oversampling_of_cases(study):
    data = incident(study.data).drop(columns="died")
    whole = bp.Cohort(data, **EXCLUDE).fit_reference()
    sample = data[(data["affected"] == 1) | (data.index % 5 == 0)]
    model = bp.Cohort(sample.assign(w=5 - 4 * sample["affected"]), weights="w", **EXCLUDE)
    fit = model.fit_reference()
    assert_allclose(risks(fit), risks(whole), rtol=0.1)
    resampled = model.fit_reference(100, **QUIETLY)
    assert_allclose(fit.risk(70)["se"], resampled.risk(70)["se"], rtol=0.2)
    assert (fit.risk(70)["se"] > whole.risk(70)["se"]).all()


def test_relatives_who_are_copies_add_no_information(small):
    data = incident(small).drop(columns="id").assign(family=lambda rows: rows.index)
    options = {"baseline": "weibull", **EXCLUDE}
    once = bp.Cohort(data, family=None, **options).fit_reference().summary()["se"]
    twice = bp.Cohort(pd.concat([data, data.assign(sex="F")]), **options).fit_reference()
    assert twice.summary()["se"]["carrier"] == pytest.approx(once["carrier"], rel=0.05)


def test_any_number_of_genes(small):
    rng = np.random.default_rng(1)
    genes = {f"gene{at}": 1 * (rng.random(len(small)) < 0.1) for at in range(6)}
    data = small.assign(**genes)
    fit = bp.Cohort(data, carrier={name: name for name in genes}, **EXCLUDE).fit_reference()
    formula = " + ".join(["carrier", *list(genes)[1:]])
    as_covariates = bp.Cohort(data, carrier="gene0", formula=formula, **EXCLUDE).fit_reference()
    assert_allclose(fit.summary()["estimate"], as_covariates.summary()["estimate"], atol=1e-5)
    found = fit.risk(60).set_index("group")["estimate"]
    alone = risks(as_covariates, 60, at=dict.fromkeys(list(genes)[1:], 0))
    assert_allclose(found[["gene0 only", "none"]], alone, atol=1e-5)
    options = {
        "carrier": {name: name for name in genes},
        "formula": formula.replace("carrier +", "gene0 *"),
    }
    joined = bp.Cohort(data, **options, **EXCLUDE).fit_reference().hazard_ratio(60)["group"]
    assert [group for group in joined if " and " in group] == ["gene0 and gene1"]


def test_periods_are_one_persons_follow_up(study):
    data = study.data.head(4000)
    split = data[data["age"] > data["entry"] + 5]
    earlier = split.assign(age=split["entry"] + 5, affected=0)
    rows = pd.concat([data.drop(split.index), earlier, split.assign(entry=split["entry"] + 5)])
    for prevalent in ("exclude", "include"):
        options = {"prevalent": prevalent, "baseline": "weibull", "hazard_ratio": "constant"}
        whole, parts = (
            bp.Cohort(table, **options).fit_reference().absolute_risk(50, 25, death="data")
            for table in (data, rows)
        )
        assert_allclose(whole[STATISTICS], parts[STATISTICS], atol=2e-4)


def test_a_fit_is_saved_and_reported(study, tmp_path):
    fit = bp.Cohort(study.data.head(4000), formula="carrier + sex", **EXCLUDE).fit_reference()
    fit.save(tmp_path / "fit.nc")
    tables = (f.absolute_risk(50, death="data") for f in (fit, bp.load(tmp_path / "fit.nc")))
    pd.testing.assert_frame_equal(*tables)
    fit.report(tmp_path / "page.html")
    assert "affected at entry were left out" in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_the_predictive_check_follows_each_genotype(study):
    model = bp.Cohort(study.data.drop(columns="died"), **EXCLUDE)
    check = model.predictive_check(model.fit_reference()).query("age < 80")
    assert check["observed"].between(check["lower"], check["upper"]).mean() > 0.9


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d, {}, r'(?s)already affected at entry.*"exclude" leaves.*"include" follows'),
        (lambda d: d.drop(columns="entry"), EXCLUDE, "needs the ages at entry"),
        (lambda d: d.assign(carrier=d["carrier"].mask(d.index == 5)), EXCLUDE, "carrier.*row 5"),
        (lambda d: d.assign(carrier=0), EXCLUDE, "Nobody in the cohort is a carrier"),
        (lambda d: d, {"death_formula": "sex", **EXCLUDE}, "no column 'died'"),
        (lambda d: d, {"allele_frequency": 0.01, **EXCLUDE}, "only with population"),
        (lambda d: d, {"inheritance": "parent_of_origin", **EXCLUDE}, "whole pedigrees"),
        (lambda d: d.assign(age=d["age"].mask(d.index == 0, 1)), EXCLUDE, "entry no later.*row 0"),
    ],
)
def test_bad_input(small, change, options, message):
    with pytest.raises(ValueError, match=message):
        bp.Cohort(change(small), **options)


@pytest.mark.parametrize("model", ["Cohort", "KinCohort", "PenalizedHazard"])
def test_cases_from_birth_beside_late_entrants_warn(small, model):
    data = small.assign(entry=small["entry"].mask(small["age"] <= small["entry"], 0))
    data = data.rename(columns={"carrier": "carrier_prob"} if model == "KinCohort" else {})
    with pytest.warns(bp.FitWarning) as caught:
        getattr(bp, model)(data)
    assert any("affected people from birth" in str(each.message) for each in caught)


def test_a_birth_cohort_beside_late_entrants_does_not_warn(small):
    data = incident(small.assign(entry=small["entry"].mask(small.index % 4 == 0, 0)))
    assert not bp.Cohort(data).check().doubts


def test_including_cases_who_were_removed_warns(small):
    with pytest.warns(bp.FitWarning, match="nobody in the table was affected at entry"):
        bp.Cohort(incident(small), prevalent="include")


@pytest.mark.parametrize("baseline", ["spline", "step"])
def test_pooled_variants_agree_with_coxme(baseline):
    expected = json.loads((DATA / "many_variants_expected.json").read_text())
    formula = "carrier + (0 + carrier | variant)"
    options = {"formula": formula, "hazard_ratio": "constant", "baseline": baseline}
    fit = bp.Cohort(table("many_variants.csv"), **options).fit_reference()
    summary = fit.summary()["estimate"]
    assert summary["carrier"] == pytest.approx(expected["carrier"], abs=0.05)
    assert summary["sd(carrier | variant)"] == pytest.approx(expected["sd"], abs=0.05)
    ratios = fit.hazard_ratio(60, by="variant").set_index("variant")["estimate"]
    effects = pd.Series(expected["effects"])
    assert_allclose(np.log(ratios[effects.index]) - summary["carrier"], effects, atol=0.05)


def test_a_carrier_needs_a_variant():
    data = table("many_variants.csv")
    data.loc[2, "variant"] = None
    with pytest.raises(bp.DataError, match=r"variant.*row 2"):
        bp.Cohort(data, formula="carrier + (0 + carrier | variant)")


def test_a_large_cohort_starts_from_a_part_and_reaches_the_same_fit():
    data = bp.simulate("biobank", people=40_000, variants=0, random_seed=3).data.drop(
        columns="died"
    )
    options = {"formula": "carrier + prs", "baseline": "weibull", **EXCLUDE}
    model = bp.Cohort(data, **options)
    assert_allclose(
        model.fit_reference().summary()["estimate"],
        model.fit_map().summary()["estimate"],
        rtol=1e-4,
    )


def test_whole_years_give_the_risks_of_the_exact_ages():
    """Counting the onsets of the year of entry as new would raise them by a tenth."""
    study = bp.simulate("biobank", people=100_000, variants=0, follow_up=6, random_seed=1)
    exact = study.data.drop(columns="died")
    whole = exact.assign(age=np.floor(exact["age"]), entry=np.floor(exact["entry"]))
    options = {"baseline": "weibull", **EXCLUDE}
    fits = bp.Cohort(exact, **options), bp.Cohort(whole, age_rounding="down", **options)
    found = [model.fit_reference().absolute_risk(45, until=70)["estimate"][1] for model in fits]
    assert found[1] == pytest.approx(found[0], rel=0.03)
