"""One person's risk, against brute force, another program, and relatives who were followed on."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.integrate import quad

import bayespen as bp
from bayespen.genetics.polygene import POINTS
from bayespen.results.uncertainty import Posterior, Uncertainty, one_draw
from tests.pedigree.oracle import family_sum, people
from tests.support import table

EXPECTED = json.loads((Path(__file__).parents[1] / "data" / "clinic_expected.json").read_text())
SIMPLE = {"allele_frequency": 0.01, "baseline": "weibull", "hazard_ratio": "constant"}
NAN = np.nan


@pytest.fixture(scope="module")
def study():
    return bp.simulate("pedigrees", families=60, random_seed=1).data


@pytest.fixture(scope="module")
def fit(study):
    return bp.PedigreePenetrance(study, **SIMPLE).fit_reference()


def daughter(**changes):
    """She is well at 40, and her mother is a carrier who fell ill at 45."""
    columns = {"age": [45, 40], "affected": [1, 0], "carrier": [1, NAN], "sex": "F"}
    return people((1, None, None), (2, None, 1), **columns | changes)


def cousins():
    """A loop, identical twins, an onset of unknown age, and someone of whom nothing is known."""
    rows = [(1, None, None), (2, None, None), (3, 1, 2), (4, 1, 2), (5, None, None), (6, 3, 5)]
    return people(
        *rows, (7, 6, 4), (8, 6, 4),
        age=[70, 52, NAN, 61, NAN, 44, 30, 33],
        current_age=[70, 60, 58, 61, NAN, 50, 30, 33],
        affected=[0, 1, 1, 0, NAN, 1, 0, 0],
        carrier=[NAN, NAN, 1, NAN, NAN, NAN, NAN, NAN],
        twin=[NAN] * 6 + [1, 1],
    )  # fmt: skip


@pytest.mark.parametrize(
    "options", [{}, {"polygene_sd": 1.1}, {"inheritance": "additive", "hazard_ratio": "spline"}]
)
def test_the_risk_is_a_ratio_of_two_sums_over_everyones_genotype(study, options):
    fit = bp.PedigreePenetrance(study, **SIMPLE | options).fit_reference()
    family, sd = cousins(), options.get("polygene_sd", 0)
    points = POINTS if sd else np.zeros(1)
    classes = [0, 1, 2] if "inheritance" in options else [0, 1, 1]

    def by_state(curve, age):
        each = [
            curve(one_draw(fit.parameters), np.array([age]), g, pd.DataFrame(index=[0]))
            for g in classes
        ]
        return np.outer(each, np.exp(sd * points)).ravel()

    def well(age):
        return np.exp(-by_state(fit.curves.cumulative_given, age))

    carries = np.repeat([0, 1, 1], len(points))
    factors = np.ones((len(family), len(carries)))
    for row, person in enumerate(family.itertuples()):
        if person.affected == 0:
            factors[row] = well(person.age)
        elif person.age > 0:
            factors[row] = well(person.age) * by_state(fit.curves.hazard_given, person.age)
    factors[2] = (1 - well(58.0)) * np.repeat(np.equal(classes, 1), len(points))

    def total(row, factor):
        changed = factors.copy()
        changed[row] *= factor
        return family_sum(family, 0.01, points, changed)

    ours = fit.personal_risk(family, 75, if_tested=True).set_index("id")
    assert ours.index.tolist() == [1, 4, 7, 8]
    for row in (0, 3, 6, 7):
        onset, own = 1 - well(75.0) / well(family.age[row]), ours.loc[row + 1]
        assert own.carrier_prob == pytest.approx(total(row, carries) / total(row, 1))
        for column, given in (
            ("estimate", 1),
            ("if_positive", carries),
            ("if_negative", 1 - carries),
        ):
            assert own[column] == pytest.approx(total(row, given * onset) / total(row, given))


def test_another_programs_values_are_met():
    data, case = table("clinic_families.csv"), EXPECTED["personal_risk_of_id_16_by_70"]
    fit = bp.PedigreePenetrance(
        data,
        allele_frequency=0.002,
        ascertainment="retrospective",
        population=table("clinic_population.csv"),
        polygene_sd=1.3,
        hazard_ratio="constant",
    ).fit_reference()
    risk = fit.personal_risk(data[data.family.isin(case["family"])], 70).query("id == 16")
    assert risk.family.tolist() == case["family"]
    assert_allclose(risk.carrier_prob, case["carrier_prob"], atol=0.001)
    assert_allclose(risk.estimate, case["risk"], atol=0.001)


def test_a_known_carrier_has_the_fits_own_risk_and_limits(fit):
    risk = fit.personal_risk(daughter(carrier=1), [30, 60, 70], if_tested=True)
    own = fit.absolute_risk(40, until=[60, 70]).query("group == 'carrier'")
    assert list(risk.columns[:7]) == [
        "family",
        "id",
        "age",
        "carrier_prob",
        "estimate",
        "lower",
        "upper",
    ]
    assert risk.loc[0, ["estimate", "upper"]].tolist() == [0, 0]
    assert_allclose(
        risk.loc[1:, ["estimate", "lower", "upper"]], own[["estimate", "lower", "upper"]], rtol=1e-4
    )
    assert_allclose(risk.if_positive_upper, risk.upper)
    assert risk.if_negative.isna().all()


def test_the_studys_own_people_have_its_carrier_probabilities(study, fit):
    risk = fit.personal_risk(study.sample(frac=1, random_state=0), 70)
    both = risk.merge(fit.carrier_probabilities(), on=["family", "id"])
    assert len(both) == len(study.query("affected == 0 and age >= 0"))
    assert_allclose(both.carrier_prob, both.given_everything, atol=1e-9)


def test_a_posterior_gives_the_mean_and_percentiles_of_its_draws_risks(fit):
    rng = np.random.default_rng(1)
    draws = {
        k: v + 0.03 * np.abs(v) * rng.normal(size=(5, *v.shape)) for k, v in fit.parameters.items()
    }
    group = xr.Dataset(
        {
            k: (("chain", "draw", *(f"{k}{n}" for n in range(v.ndim - 1))), v[None])
            for k, v in draws.items()
        }
    )
    sampled = replace(fit, uncertainty=Posterior({"posterior": group}, tuple(draws)))
    each = [
        replace(fit, parameters={k: v[n] for k, v in draws.items()})
        .personal_risk(daughter(), 70)
        .estimate[0]
        for n in range(5)
    ]
    row = sampled.personal_risk(daughter(), 70, ci_prob=0.5).iloc[0]
    assert [row.estimate, row.lower, row.upper] == pytest.approx(
        [np.mean(each), *np.sort(each)[[1, 3]]]
    )
    family = daughter(carrier=1, proband=[1, 0])
    each = [
        replace(fit, parameters={k: v[n] for k, v in draws.items()}, uncertainty=Uncertainty())
        .cosegregation(family)
        .bayes_factor[0]
        for n in range(5)
    ]
    assert sampled.cosegregation(family).bayes_factor[0] == pytest.approx(np.mean(each))


def test_death_competes_at_the_rates_of_ones_own_sex(fit):
    death = pd.DataFrame({"sex": ["F", "M"], "age": "0+", "rate": [0.02, 0.05]})

    def density(age):
        row = fit.risk([40, age]).query("group == 'carrier'").estimate.to_numpy()
        hazard = fit.hazard(age).query("group == 'carrier'").estimate.item()
        return hazard * (1 - row[1]) / (1 - row[0]) * np.exp(-0.02 * (age - 40))

    risk = fit.personal_risk(daughter(carrier=1), 70, death=death).estimate.item()
    assert risk == pytest.approx(quad(density, 40, 70, epsabs=1e-5)[0], abs=2e-4)


def test_covariates_and_rounding_are_the_studys(study):
    study = study.assign(**np.floor(study.filter(["age", "current_age"])))
    fit = bp.PedigreePenetrance(
        study, formula="carrier + sex", age_rounding="down", **SIMPLE
    ).fit_reference()
    for sex in "FM":
        woman = people((1, None, None), age=40, affected=0, carrier=1, sex=sex)
        own = fit.absolute_risk(40.5, until=70, at={"sex": sex}).estimate[0]
        assert fit.personal_risk(woman, 70).estimate.item() == pytest.approx(own)
    with pytest.raises(bp.DataError, match="'sex'"):
        fit.personal_risk(daughter().drop(columns="sex"), 70)


def test_a_saved_fit_reads_a_family_by_the_studys_headers_and_codes(study, fit, tmp_path):
    def recoded(data):
        return (
            data.assign(status=data.affected + 1)
            .drop(columns="affected")
            .rename(columns={"age": "dx"})
        )

    options = {"age": "dx", "affected": "status", "codes": {"status": {1: 0, 2: 1}}}
    bp.PedigreePenetrance(recoded(study), **options, **SIMPLE).fit_reference().save(
        tmp_path / "fit.nc"
    )
    loaded, plain = bp.load(tmp_path / "fit.nc"), fit.personal_risk(daughter(), 70)
    pd.testing.assert_frame_equal(loaded.personal_risk(recoded(daughter()), 70), plain)
    pd.testing.assert_frame_equal(loaded.personal_risk(daughter(), 70), plain)
    renamed = daughter().rename(columns={"carrier": "BRCA1"})
    pd.testing.assert_frame_equal(
        fit.personal_risk(renamed, 70, columns={"carrier": "BRCA1"}), plain
    )
    with pytest.raises(bp.DataError, match="carrier"):
        fit.personal_risk(renamed, 70)
    with pytest.warns(bp.FitWarning, match="'status' is read with the study's codes"):
        loaded.personal_risk(daughter().rename(columns={"affected": "status"}), 70)


def test_who_gets_a_risk(fit):
    family = cousins().assign(target=[0, 0, 0, 1, 0, 0, 0, 0])
    for chosen in (4, ["4"], "target", family.id == 4):
        assert fit.personal_risk(family, 70, people=chosen).id.tolist() == [4]
    assert fit.personal_risk(family.assign(dead=family.id == 1), 70).id.tolist() == [4, 7, 8]
    with pytest.warns(bp.FitWarning, match="1 of those asked for get no risk.*row 1"):
        fit.personal_risk(family, 70, people=[2, 4])
    with pytest.raises(bp.DataError, match="nobody to give a risk for"):
        fit.personal_risk(family, 70, people=2)
    with pytest.raises(ValueError, match="names 99"):
        fit.personal_risk(family, 70, people=99)


def test_nothing_is_extrapolated(study, fit):
    with pytest.warns(bp.FitWarning, match="NaN at 130"):
        assert fit.personal_risk(daughter(), [70, 130]).estimate.isna().tolist() == [False, True]
    with pytest.warns(bp.FitWarning, match=r"1 later onset\(s\) cannot count"):
        fit.personal_risk(daughter(age=[fit.curves.last_age + 2, 40]), 70)
    with pytest.raises(bp.DataError, match="no onsets at birth"):
        fit.personal_risk(daughter(age=[0, 40]), 70, codes={"age": {0: 0}})
    with pytest.raises(bp.DataError, match="Mendelian"):
        fit.personal_risk(
            people((1, 0, 0), (2, 0, 0), (3, 1, 2), age=40, affected=0, carrier=[0, 0, 1]), 70
        )


def breast_and_ovary(**options):
    study = bp.simulate("breast_and_ovary", families=60, random_seed=1)
    breast = {"population": study.population["breast"], "polygene_sd": 1.3}
    ovary = {"population": study.population["ovary"], "censor": "surgery_ovary"}
    diseases = {
        name: bp.Disease(f"age_{name}", f"affected_{name}", sex="F", **own)
        for name, own in {"breast": breast, "ovary": ovary}.items()
    }
    options |= {"allele_frequency": 0.002, "ascertainment": "retrospective"}
    model = bp.PedigreePenetrance(study.data, diseases=diseases, hazard_ratio="constant", **options)
    return model.fit_reference()


def sisters():
    """One is well, one has lost her ovaries, and one has had breast cancer."""
    return people(
        (1, None, None), (2, None, None), (3, 1, 2), (4, 1, 2), (5, 1, 2),
        sex=list("MFFFF"),
        current_age=[70, 66, 40, 45, 43],
        age_breast=[NAN, 50, 40, 45, 38],
        affected_breast=[0, 1, 0, 0, 1],
        age_ovary=[NAN, 61, 40, 45, 43],
        affected_ovary=[0, 1, 0, 0, 0],
        surgery_ovary=[NAN, NAN, NAN, 41, NAN],
        carrier=[NAN, 1, NAN, NAN, NAN],
    )  # fmt: skip


def test_several_diseases_inform_each_other_and_end_with_surgery(tmp_path):
    fit, family = breast_and_ovary(), sisters()
    fit.save(tmp_path / "fit.nc")
    ours = (
        bp.load(tmp_path / "fit.nc").personal_risk(family, 70).set_index(["id", "disease"]).estimate
    )
    rows = [(3, "breast"), (3, "ovary"), (3, "any"), (4, "breast"), (4, "any"), (5, "ovary")]
    assert ours.index.tolist() == rows
    with pytest.warns(bp.FitWarning, match="no column 'surgery_ovary'"):
        assert len(fit.personal_risk(family.drop(columns="surgery_ovary"), 70)) == len(rows) + 1

    def by_state(disease, age, curve="cumulative_given"):
        curve = getattr(fit.curves.diseases[disease], curve)
        each = [
            curve(one_draw(fit.parameters), np.array([1.0 * age]), g, pd.DataFrame(index=[0]))
            for g in (0, 1, 1)
        ]
        return np.outer(each, np.exp(1.3 * (disease == "breast") * POINTS)).ravel()

    factors = np.ones((5, 3 * len(POINTS)))
    factors[1] = np.repeat([0, 1, 1], len(POINTS))
    for disease, ages in {"breast": [50, 40, 45, 38], "ovary": [61, 40, 41, 43]}.items():
        for row, age in enumerate(ages, start=1):
            factors[row] *= np.exp(-by_state(disease, age))
            if family[f"affected_{disease}"][row]:
                factors[row] *= by_state(disease, age, "hazard_given")

    def risk(row, *diseases):
        changed, now = factors.copy(), family.current_age[row]
        changed[row] *= 1 - np.exp(-sum(by_state(d, 70) - by_state(d, now) for d in diseases))
        return family_sum(family, 0.002, POINTS, changed) / family_sum(
            family, 0.002, POINTS, factors
        )

    both, after_surgery = risk(2, "breast", "ovary"), risk(3, "breast")
    assert_allclose(
        ours,
        [risk(2, "breast"), risk(2, "ovary"), both, after_surgery, after_surgery, risk(4, "ovary")],
    )


def test_a_fit_of_first_onsets_gives_no_risk_of_a_second():
    assert set(breast_and_ovary(follow_up="first").personal_risk(sisters(), 70).id) == {3, 4}


def test_an_onset_at_an_age_without_registered_cases_is_still_evidence(study):
    rates = pd.DataFrame({"age": ["0-4", "5+"], "rate": [0, 0.001]})
    options = {"allele_frequency": 0.01, "hazard_ratio": "constant", "incidence": rates}
    fit = bp.PedigreePenetrance(study, **options).fit_reference()
    early, later = (
        fit.personal_risk(daughter(age=[age, 40], carrier=NAN), 70).carrier_prob[0]
        for age in (4, 5.001)
    )
    assert early == pytest.approx(later, rel=1e-3)


def trio(**columns):
    return people(
        (1, None, None), (2, None, None), (3, 1, 2), age=[50, 50, 20], affected=0, **columns
    )


def known(**options):
    rates = pd.DataFrame({"age": ["0+"], "rate": [0.001]})
    return bp.KnownPenetrance(
        **{"allele_frequency": 1e-6, "hazard_ratio": 10, "incidence": rates} | options
    )


# Of those who stay unaffected to 20, carriers are this much rarer than at birth.
THINNED, AT_RISK, OTHERS = np.exp(-0.009 * 20), -np.expm1(-0.01 * 50), -np.expm1(-0.001 * 50)


def test_two_heterozygotes_child_has_two_copies_a_quarter_of_the_time():
    model = known(inheritance="recessive", counts_copies=True)
    child = model.personal_risk(trio(carrier=[1, 1, NAN]), 70, people=3, if_tested=True).iloc[0]
    assert [child.carrier_prob, child.heterozygote_prob] == pytest.approx(
        np.array([THINNED, 2]) / (THINNED + 3)
    )
    assert [child.if_positive, child.if_negative] == pytest.approx([AT_RISK, OTHERS])
    with pytest.warns(bp.FitWarning, match="two copies"):
        known(inheritance="recessive").personal_risk(trio(carrier=[1, 1, NAN]), 70)


@pytest.mark.parametrize(
    ("options", "tests", "sex", "at_birth"),
    [
        ({"inheritance": "x_recessive"}, [0, 1, NAN], "M", 0.5),
        ({"inheritance": "x_recessive"}, [0, 1, NAN], "F", 0),
        ({"inheritance": "x_dominant"}, [1, 0, NAN], "F", 1),
        ({"inheritance": "x_dominant"}, [1, 0, NAN], "M", 0),
        ({"mutation_rate": 0.01}, [0, 0, NAN], "F", 1 - 0.99**2),
        ({"sensitivity": 0.8}, [0, 1, 0], "F", 0.2 / 1.2),
    ],
)
def test_each_inheritance_by_hand(options, tests, sex, at_birth):
    child = (
        known(**options)
        .personal_risk(trio(carrier=tests, sex=["M", "F", sex]), 70, people=3)
        .iloc[0]
    )
    now = at_birth * THINNED / (at_birth * THINNED + 1 - at_birth)
    assert [child.carrier_prob, child.estimate] == pytest.approx(
        [now, now * AT_RISK + (1 - now) * OTHERS], abs=1e-5
    )


def test_a_negative_result_of_an_imperfect_test_leaves_some_risk():
    model = known(sensitivity=0.8)
    before, after = (
        model.personal_risk(trio(carrier=[0, 1, x]), 70, people=3, if_tested=True).iloc[0]
        for x in (NAN, 0)
    )
    assert before.if_negative == pytest.approx(after.estimate)
    assert np.isnan(after.if_positive)


def test_only_the_fathers_copy_may_raise_the_risk():
    model = known(inheritance="parent_of_origin", hazard_ratio={"paternal": 10, "maternal": 1})
    for tests, expected in (([1, 0, 1], [1, 0, AT_RISK]), ([0, 1, 1], [0, 1, OTHERS])):
        child = model.personal_risk(trio(carrier=tests), 70, people=3).iloc[0]
        assert [child.paternal_prob, child.maternal_prob, child.estimate] == pytest.approx(expected)


def test_two_genes_each_have_a_probability():
    model = known(allele_frequency={"a": 1e-6, "b": 1e-6}, hazard_ratio={"a": 10, "b": 1})
    child = model.personal_risk(trio(a=[1, 0, NAN], b=[0, 1, NAN]), 70, people=3).iloc[0]
    assert [child.a_prob, child.b_prob] == pytest.approx([THINNED / (1 + THINNED), 0.5], abs=1e-5)


@pytest.mark.parametrize(
    "formula", ["carrier:bands(50)", "carrier + carrier:slope(50)", "carrier + after(age_surgery)"]
)
def test_terms_that_depend_on_age_hold_for_a_known_carrier(formula):
    data = table("inheritance.csv").query("scenario == 'surgery'")
    options = {"allele_frequency": 0.002, "incidence": table("clinic_population.csv")}
    fit = bp.PedigreePenetrance(
        data, formula=formula, hazard_ratio="constant", **options
    ).fit_reference()
    woman = people((1, None, None), age=40, affected=0, carrier=1, age_surgery=45)
    at = {"age_surgery": 45} if "after" in formula else None
    death = pd.DataFrame({"age": ["0-59", "60+"], "rate": [0.002, 0.03]})
    never = fit.personal_risk(woman.assign(age_surgery=NAN), 70)["estimate"].item()
    assert never == pytest.approx(fit.absolute_risk(40, until=70)["estimate"][0], rel=2e-3)
    for options in ({}, {"death": death}):
        expected = fit.absolute_risk(40, until=70, at=at, **options)["estimate"][0]
        assert fit.personal_risk(woman, 70, **options)["estimate"].item() == pytest.approx(
            expected, rel=2e-3
        )


def test_with_death_each_persons_risk_is_the_same_alone_and_in_company():
    fit, family = breast_and_ovary(), sisters().assign(surgery_ovary=[NAN, NAN, 52, 41, NAN])
    death = pd.DataFrame({"age": ["0-59", "60+"], "rate": [0.002, 0.03]})
    together = fit.personal_risk(family, [42, 70], death=death)
    alone = pd.concat(fit.personal_risk(family, [42, 70], death=death, people=x) for x in (3, 4, 5))
    assert_allclose(together["estimate"], alone["estimate"], atol=1e-12)
    immortal = fit.personal_risk(family, [42, 70], death=death.assign(rate=1e-12))
    assert_allclose(
        immortal["estimate"], fit.personal_risk(family, [42, 70])["estimate"], atol=1e-9
    )


def test_a_variant_that_the_study_lacks_gets_the_spread_of_new_ones():
    data = bp.simulate("pedigrees", families=120, variants=8, random_seed=1).data
    formula = "carrier + (0 + carrier | variant)"
    fit = bp.PedigreePenetrance(data, formula=formula, **SIMPLE).fit_reference()
    carrier = people((1, None, None), age=1, affected=0, carrier=1)
    columns = ["estimate", "lower", "upper"]
    level = data["variant"].dropna().iloc[0]
    seen = fit.personal_risk(carrier.assign(variant=level), 70)[columns]
    assert_allclose(seen, fit.risk(70, at={"variant": level})[columns][:1], atol=0.002)
    with pytest.warns(bp.FitWarning, match="no variant 'c.1A>G'"):
        new = fit.personal_risk(carrier.assign(variant="c.1A>G"), 70)[columns]
    expected = fit.risk(70, at={"variant": "c.1A>G"}, new_levels=True)[columns][:1]
    assert new["estimate"][0] == pytest.approx(expected["estimate"][0], abs=0.002)
    assert_allclose(new, expected, atol=0.08)  # The table's interval uses Student's t.
    assert np.ptp(new.to_numpy()) > np.ptp(seen.to_numpy())


def test_a_covariate_outside_the_studys_range_is_queried(study):
    score = np.random.default_rng(1).uniform(-1, 1, len(study)).round(1)
    fit = bp.PedigreePenetrance(study.assign(prs=score), formula="carrier + prs", **SIMPLE)
    with pytest.warns(bp.FitWarning, match="A relative has prs = 4, outside"):
        fit.fit_reference().personal_risk(daughter(prs=[0, 4]), 70)
