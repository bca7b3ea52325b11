"""A published penetrance gives back what was typed, and refuses what cannot be right."""

import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayespen as bp
from tests.counselling.support import NAN, PAPER, RATES, dated_cousins
from tests.support import table

BANDS = pd.DataFrame({"age": ["0-39", "40-59", "60+"], "hazard_ratio": [12.0, 6.0, 3.0]})
BY_SEX = pd.concat([RATES.assign(sex="F"), RATES.assign(sex="M", rate_per_100000=[1, 10, 40])])


def known(**options):
    baseline = {} if "incidence" in options else {"population": RATES}
    return bp.KnownPenetrance(**{"allele_frequency": 0.001} | baseline | options)


def of(group, found, columns="estimate"):
    return found.loc[found["group"] == group, columns].to_numpy()


def registry(ages):
    years = np.clip(np.subtract.outer(ages, [0, 30, 50]), 0, [30, 20, np.inf])
    return -np.expm1(-years @ RATES["rate_per_100000"].to_numpy() / 1e5)


@pytest.mark.parametrize("polygene_sd", [None, 1.5])
@pytest.mark.parametrize("baseline", ["population", "incidence"])
def test_typed_risks_and_limits_come_back_beside_the_registrys(polygene_sd, baseline):
    model = known(risk=PAPER, polygene_sd=polygene_sd, allele_frequency=0.01, **{baseline: RATES})
    assert_allclose(
        of("carrier", model.risk([50, 80]), ["estimate", "lower", "upper"]), PAPER.iloc[:, 1:]
    )
    risk, share = model.risk([35, 50, 64, 80]), (1 - 0.99**2) * (baseline == "population")
    mixed = share * of("carrier", risk) + (1 - share) * of("noncarrier", risk)
    assert_allclose(mixed, registry([35, 50, 64, 80]))
    # Between two typed ages the ratio of the average hazards is constant.
    hazards = model.cumulative_hazard([50, 60, 70, 80])
    ratios = np.diff(of("carrier", hazards)) / np.diff(of("noncarrier", hazards))
    assert_allclose(ratios, ratios[0], rtol=1e-6)


def test_a_variant_behind_most_cases_is_still_met():
    model = known(risk={50: 0.3, 80: 0.9}, allele_frequency=0.03)
    assert_allclose(of("carrier", model.risk([50, 80])), [0.3, 0.9])


def test_hazard_ratios_come_back_and_are_conditional_unless_said_otherwise():
    model = known(hazard_ratio=BANDS, polygene_sd=1.3)
    assert_allclose(model.hazard_ratio([20, 40, 59.5, 90])["estimate"], [12, 6, 6, 3])
    assert_allclose(model.summary()["ratio"], [12, 6, 3])
    assert "same polygene" in repr(model)
    marginal = known(hazard_ratio=4, polygene_sd=1.3, ratio_is="marginal").cumulative_hazard(70)
    assert of("carrier", marginal) == pytest.approx(4 * of("noncarrier", marginal))


def test_rates_come_back_with_their_unit():
    rates = pd.DataFrame({"Age": ["0-29", "30-49", "50-79"], "Rate per 1,000": [0.1, 12, 20]})
    model = known(rates=rates, polygene_sd=1)
    assert_allclose(of("carrier", model.cumulative_hazard([30, 45, 80])), [0.003, 0.183, 0.843])


def test_a_published_result_keeps_its_limits_and_extends_its_ratio():
    ratio = known(hazard_ratio=bp.Published(hazard_ratio=5, interval=(3, 9), ci_prob=0.9))
    assert_allclose(
        ratio.hazard_ratio(50, ci_prob=0.9).iloc[0][["lower", "upper"]].tolist(), [3, 9], rtol=1e-3
    )
    risk = known(risk=bp.Published(risk=0.4, age=70, interval=(0.3, 0.5)))
    assert_allclose(of("carrier", risk.risk(70), ["estimate", "lower", "upper"]), [[0.4, 0.3, 0.5]])
    assert np.ptp(risk.hazard_ratio([30, 69, 95])["estimate"]) < 1e-9


def test_figures_move_together_unless_told_otherwise():
    bands = BANDS.assign(lower=BANDS["hazard_ratio"] / 2, upper=BANDS["hazard_ratio"] * 2)
    together, apart = (known(hazard_ratio=bands, correlation=r) for r in (1, 0))
    lowest = known(hazard_ratio=BANDS.assign(hazard_ratio=bands["lower"]))
    assert together.risk(80)["lower"][0] == pytest.approx(lowest.risk(80)["estimate"][0])
    assert apart.risk(80)["lower"][0] > together.risk(80)["lower"][0] + 0.02
    assert_allclose(apart.hazard_ratio(50)[["lower", "upper"]], [[3, 12]])


@pytest.mark.parametrize(
    "text",
    [
        "Age,Cumulative risk (%),Lower 95% CI,Upper 95% CI\n50,20,14,28\n80,55,42,69",
        "Age,Penetrance (95% CI)\n50,20% (14-28)\n80,55% (42 to 69)",
        "Age (years);Risk;95% CI\n80;0.55;0.42–0.69\n0;0;0–0\n50;0.2;0.14–0.28",
        "Gene,age,risk,lower,upper,source\nPALB2,50,20%,14%,28%,a\nPALB2,80,55%,42%,69%,b",
        "Age,Risk (%),lower,upper\n50,20%,14%,28%\n80,55%,42%,69%",
        "Cumulative risk (%), with 95% CI\n\nAge,Risk,lower,upper\n50,20,14,28\n80,55,42,69",
        "age,Women,Women lower,Women upper\n50,0.2,0.14,0.28\n80,0.55,0.42,0.69",
    ],
)
def test_tables_as_papers_print_them(text):
    typed = known(risk=bp.read_table(io.StringIO(text))).typed()
    assert_allclose(typed[["risk", "lower", "upper"]], PAPER.iloc[:, 1:])


def test_a_unit_in_the_title_holds_for_small_numbers():
    text = "Incidence per 1000 person-years\n\nAge,Rate\n0-49,0.1\n50-79,0.4\n"
    with pytest.warns(bp.FitWarning, match="1.7%, is below non-carriers' 11%"):
        typed = known(rates=bp.read_table(io.StringIO(text))).typed()
    assert_allclose(typed["rate"], [1e-4, 4e-4])


def test_a_table_of_several_cancers_needs_a_choice():
    family = dated_cousins().rename(columns={"age": "age_BC1", "affected": "BC1"})
    with pytest.raises(bp.DataError, match="affected='BC1', age='age_BC1'"):
        known(risk=PAPER.assign(sex="F")).cosegregation(family)


def test_ages_may_be_columns():
    cells = {"By 50": ["20% (14-28)", "3% (1-4)"], "By 80": ["55% (42-69)", "12% (6-20)"]}
    typed = known(risk=pd.DataFrame({"Sex": ["Women", "Men"]} | cells)).typed()
    assert_allclose(typed["upper"], [0.28, 0.69, 0.04, 0.2])
    assert typed["sex"].tolist() == list("FFMM")


def test_ages_may_be_the_tables_index():
    pd.testing.assert_frame_equal(
        known(risk=PAPER.set_index("age")).typed(), known(risk=PAPER).typed()
    )


def test_each_sex_has_its_own_figures_and_rates():
    model = known(risk={"women": {70: 0.5}, "men": {50: 0.01, 70: 0.07}}, population=BY_SEX)
    assert_allclose(of("carrier", model.risk(70, by="sex")), [0.5, 0.07])
    with pytest.raises(bp.DataError, match=r"differs by sex.*'8'"):
        model.personal_risk(dated_cousins(sex=[*"MFMFFMF", None], age=45), 60)


def test_figures_for_women_alone_leave_men_out():
    model = known(risk=PAPER.assign(sex="F"), population=BY_SEX)
    assert model.personal_risk(dated_cousins(), 80)["id"].tolist() == [5, 8]


def test_genotypes_without_a_figure_multiply_their_variants_ratios():
    additive = known(risk={70: 0.2}, inheritance="additive", allele_frequency=0.1)
    ratios = additive.hazard_ratio(60).set_index("group")["estimate"]
    assert ratios["homozygote"] == pytest.approx(ratios["heterozygote"] ** 2)
    risks = additive.risk(70).set_index("group")["estimate"]
    assert risks["heterozygote"] == pytest.approx(0.2)
    assert risks[["noncarrier", "heterozygote", "homozygote"]] @ [
        0.81,
        0.18,
        0.01,
    ] == pytest.approx(registry(70))
    two = known(hazard_ratio={"a": 8, "b": 2}, allele_frequency={"a": 0.001, "b": 0.1})
    assert sorted(two.hazard_ratio(60)["estimate"]) == pytest.approx([2, 8, 16])
    with pytest.raises(bp.DataError, match="no figure for 'maternal'"):
        known(hazard_ratio={"paternal": 20}, inheritance="parent_of_origin")


def test_an_x_linked_variant_is_commoner_among_women():
    model = known(hazard_ratio=5, inheritance="x_dominant", allele_frequency=0.1)
    risk = model.risk(70, by="sex")
    shares = np.array([0.19, 0.1])
    assert_allclose(
        shares * of("carrier", risk) + (1 - shares) * of("noncarrier", risk), registry(70)
    )


def test_rates_by_calendar_period_follow_the_year_of_birth():
    later = RATES.assign(rate_per_100000=2 * RATES["rate_per_100000"])
    periods = pd.concat([RATES.assign(period="1900-1999"), later.assign(period="2000-2019")])
    model = known(hazard_ratio=5, incidence=periods)
    family = dated_cousins(
        carrier=[NAN] * 6 + [1, 1], birth_year=[1925, 1927, 1950, 1952, 1954, 1950, 1980, 1979]
    )
    risk = model.personal_risk(family, 50, people=8)["estimate"].item()
    assert risk == pytest.approx(-np.expm1(-5 * 9 * 220e-5))


@pytest.mark.parametrize("options", [{}, {"polygene_sd": 1.3}, {"hazard_ratio": "spline"}])
def test_a_fits_own_yearly_table_gives_its_personal_risks(options):
    data, rates = table("clinic_families.csv"), table("clinic_population.csv")
    shared = {
        "allele_frequency": 0.002,
        "polygene_sd": options.get("polygene_sd"),
        "follow_until": 85,
    }
    options = shared | {"hazard_ratio": "constant", "ascertainment": "retrospective"} | options
    fit = bp.PedigreePenetrance(data, population=rates, **options).fit_reference()
    yearly, some = fit.risk(np.arange(86)), data[data["family"] <= 10]
    expected = fit.personal_risk(some, [60, 80])[["carrier_prob", "estimate"]]
    for typed in (
        {"risk": yearly},
        {"risk": yearly.query("group == 'carrier'"), "population": rates},
    ):
        found = bp.KnownPenetrance(**typed, **shared).personal_risk(some, [60, 80])
        assert_allclose(
            found[expected.columns], expected, atol=2e-3 if "spline" in options.values() else 1e-6
        )


def test_several_diseases_from_one_table_survive_saving(tmp_path):
    ovary = pd.DataFrame({"age": [80], "risk": 0.17, "lower": 0.11, "upper": 0.25})
    paper = pd.concat([PAPER.assign(disease="BC1"), ovary.assign(disease="OC")]).assign(sex="F")
    rates = {"BC1": RATES, "OC": RATES.assign(rate_per_100000=[1, 10, 40])}
    model = known(risk=paper, population=rates, polygene_sd=1.0)
    risk = model.risk(80).query("group == 'carrier'").set_index("disease")
    assert_allclose(risk.loc[["BC1", "OC"], ["estimate", "lower", "upper"]], paper.iloc[1:, 1:4])
    family = dated_cousins().rename(columns={"age": "age_BC1", "affected": "BC1"})
    family = family.assign(OC=0, age_OC=family["age_BC1"])
    model.save(tmp_path / "known.nc")
    loaded = bp.load(tmp_path / "known.nc")
    assert isinstance(loaded, bp.KnownPenetrance)
    pd.testing.assert_frame_equal(loaded.personal_risk(family, 75), model.personal_risk(family, 75))
    pd.testing.assert_frame_equal(loaded.cosegregation(family), model.cosegregation(family))
    diseases = {
        name: bp.Disease(f"age_{name}", name, sex="F", risk=part, population=rates[name])
        for name, part in {"BC1": PAPER, "OC": ovary}.items()
    }
    apart = bp.KnownPenetrance(allele_frequency=0.001, diseases=diseases, polygene_sd=1.0)
    pd.testing.assert_frame_equal(apart.cosegregation(family), model.cosegregation(family))


def test_it_has_a_fits_tables_plots_and_report(tmp_path):
    model = known(risk=PAPER)
    assert model.onset_age(0.2)["estimate"][0] == pytest.approx(50, abs=0.1)
    assert model.absolute_risk(50, until=80)["estimate"][0] == pytest.approx(0.35 / 0.8)
    for kind in ("risk", "hazard", "hazard_ratio"):
        assert model.plot(kind).lines
    model.report(tmp_path / "page.html", ages=80)
    assert "55.0%" in (tmp_path / "page.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"risk": PAPER.assign(risk=[0.2, 0.15], lower=0.1)},
            r"never fall with age.*row 1: 80 and 0.15",
        ),
        ({"risk": PAPER.assign(risk=[20, 55])[["age", "risk"]]}, r"(?s)row 0: 20.*percentages"),
        ({"risk": PAPER.assign(lower=[0.3, 0.4])}, r"lower <= estimate.*row 0"),
        ({"risk": PAPER.assign(age=["40-49", "50-59"])}, "single ages"),
        ({"risk": PAPER.assign(age=50)}, "one row for each age"),
        ({"risk": PAPER.assign(risk=["0.2", "n/a"])}, r"hold numbers.*row 1"),
        ({"risk": PAPER.drop(columns="upper")}, "'lower' with 'upper'"),
        ({"risk": BANDS}, "looks like a table for hazard_ratio="),
        ({"risk": PAPER, "allele_frequency": 0.2}, "cannot hold.*between ages 0 and 50"),
        ({"risk": 0.7}, "by what age"),
        ({"risk": 70, "incidence": 0.05}, "percentages"),
        ({"risk": 0.7, "incidence": 5}, "probability below 1"),
        ({"risk": PAPER, "incidence": 0.05}, "table of rates by age"),
        ({"risk": PAPER, "hazard_ratio": 3}, "exactly one"),
        ({"risk": PAPER, "population": None}, "population= or"),
        ({"risk": PAPER, "allele_frequency": None}, "allele_frequency=0.001"),
        ({"risk": {"carier": {70: 0.5}, "noncarrier": {70: 0.1}}}, "'carier'"),
        ({"hazard_ratio": BANDS.assign(age=["0-39", "45-59", "60+"])}, "gaps or overlaps.*row 0"),
        ({"hazard_ratio": 0}, "above 0"),
        ({"hazard_ratio": "constant"}, "hold numbers"),
        ({"hazard_ratio": 3, "polygene_sd": "estimate"}, "polygene_sd must be a number"),
        ({"rates": pd.DataFrame({"age": ["0-49", "50+"], "rate": [90, 2000]})}, "rate_per_100000"),
    ],
)
def test_bad_figures_are_refused_by_row(options, message):
    with pytest.raises(ValueError, match=message):
        known(**options)


def test_a_table_that_ends_before_a_relatives_age_names_them():
    with pytest.raises(bp.DataError, match=r"ends at age 70.*'1'.*follow_until=70"):
        known(risk={70: 0.5}).cosegregation(dated_cousins())
    cut = known(risk={70: 0.5}, follow_until=70).cosegregation(dated_cousins())
    family = dated_cousins().assign(age=lambda d: d["age"].clip(upper=70))
    pd.testing.assert_frame_equal(cut, known(risk={70: 0.5}).cosegregation(family))


def test_an_onset_where_a_rounded_risk_leaves_none_is_queried():
    with pytest.warns(bp.FitWarning, match=r"no risk at the ages of some onsets.*'7'"):
        known(risk={40: 0, 80: 0.5}).cosegregation(dated_cousins())


def test_it_never_imports_pymc(tmp_path):
    code = """
import sys, bayespen as bp
from tests.counselling.support import *
known = bp.KnownPenetrance(allele_frequency=0.001, population=RATES, risk=PAPER, polygene_sd=1)
known.family_report(dated_cousins(), sys.argv[1] + "/page.html")
assert "matplotlib" not in sys.modules
known.save(sys.argv[1] + "/known.nc")
bp.load(sys.argv[1] + "/known.nc").plot()
assert not {"pymc", "pytensor"} & sys.modules.keys()
"""
    subprocess.run([sys.executable, "-c", code, str(tmp_path)], check=True)


def test_figures_for_each_sex_are_not_averaged_in_silence():
    rates = pd.DataFrame({"sex": ["F", "M"], "age": "0+", "rate_per_100000": [150, 1]})
    known = bp.KnownPenetrance(incidence=rates, hazard_ratio=5, allele_frequency=0.001)
    life_table = pd.DataFrame({"age": ["0+"], "rate": 0.01})
    for ask in (
        lambda **which: known.risk(80, **which),
        lambda **which: known.absolute_risk(40, until=80, death=life_table, **which),
        lambda **which: known.onset_age(0.01, **which),
    ):
        with pytest.warns(bp.FitWarning, match=r"differ by 'sex'.*by=\['sex'\]"):
            ask()
        ask(by="sex")
        ask(over=pd.DataFrame({"sex": ["F", "M"]}))
    woman = -np.expm1(-5 * 0.0015 * 80)
    assert known.risk(80, at={"sex": "F"})["estimate"][0] == pytest.approx(woman)
    assert f"F  80    {woman:.3f}" in repr(known)


def test_diseases_that_are_alike_in_both_sexes_need_no_sex():
    rates = pd.DataFrame({"age": ["0+"], "rate_per_100000": 50})
    diseases = {name: bp.Disease(f"age_{name}", name, incidence=rates) for name in ("a", "b")}
    known = bp.KnownPenetrance(diseases=diseases, hazard_ratio=5, allele_frequency=0.001)
    either = known.risk(80).query("disease == 'any' and group == 'carrier'")
    assert either["estimate"].item() == pytest.approx(-np.expm1(-2 * 5 * 0.0005 * 80))
