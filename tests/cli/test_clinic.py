"""The options for families from clinics, from a shell."""

import warnings

import numpy as np
import pandas as pd
import pytest

import bayespen as bp
from bayespen.cli import main
from tests.support import table

MODEL = {"allele_frequency": 0.002, "hazard_ratio": "constant"}
FLAGS = "--allele-frequency 0.002 --hazard-ratio constant --method reference --ages 70"


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Save some tables as NAME.csv, and fit clinic.csv. Returns the exit status."""
    monkeypatch.chdir(tmp_path)

    def run(flags, **tables):
        for name, rows in tables.items():
            rows.to_csv(f"{name}.csv", index=False)
        return main(f"fit pedigree clinic.csv --out out --overwrite {FLAGS} {flags}".split())

    return run


def assert_same_risks(file, fit):
    np.testing.assert_allclose(pd.read_csv(file)["upper"], fit.risk(70)["upper"], rtol=1e-6)


def test_a_rule_for_each_family_with_population_rates_and_a_polygene(run):
    study = bp.simulate("clinic", families=30, min_cases=(1, 3), random_seed=1)
    least = {family: n for family, n in study.min_cases.items() if n > 1}
    rules = {family: "min_cases" if family in least else "proband" for family in study.min_cases}
    options = {"population": study.population, "polygene_sd": 1.3, "min_cases": least}
    fit = bp.PedigreePenetrance(study.data, ascertainment=rules, **options, **MODEL).fit_reference()

    # Only the probands' rows say how their families were found.
    family = study.data["family"].where(study.data["proband"] == 1)
    data = study.data.assign(rule=family.map(rules), least=family.map(least))
    shared = "--population rates.csv --polygene-sd 1.3"
    columns = "--ascertainment-column rule --min-cases-column least"
    assert run(f"{shared} {columns}", clinic=data, rates=study.population) == 0
    assert_same_risks("out/risk.csv", fit)
    typed = ",".join(f"{family}={rule}" for family, rule in rules.items())
    assert run(f"{shared} --ascertainment {typed} --min-cases 3") == 0
    assert_same_risks("out/risk.csv", fit)
    assert run(f"{shared} {columns} --min-cases 3") == 1


def test_the_corrections_side_by_side(run, capsys):
    study = bp.simulate("clinic", families=40, polygene_sd=0, random_seed=1)
    flags = "--population rates.csv --ascertainment retrospective --compare-corrections"
    assert run(flags, clinic=study.data, rates=study.population) == 0
    risks = pd.read_csv("out/corrections.csv").query("group == 'carrier'").set_index("correction")
    assert list(risks.index) == ["none", "proband", "marked", "retrospective"]
    assert risks.loc["retrospective", "estimate"] == pd.read_csv("out/risk.csv")["estimate"][0]
    assert f"{100 * risks.loc['none', 'estimate']:.1f} (" in capsys.readouterr().out


def test_two_diseases_and_then_one_persons_risk(run, capsys):
    study = bp.simulate("breast_and_ovary", families=40, random_seed=1)
    rates, flags, diseases = study.population, "--ascertainment retrospective", {}
    for name, more in {"breast": {}, "ovary": {"censor": "surgery_ovary"}}.items():
        roles = {"age": f"age_{name}", "affected": f"affected_{name}", "sex": "F", **more}
        diseases[name] = bp.Disease(**roles, population=rates[name])
        pairs = ",".join(f"{key}={value}" for key, value in roles.items())
        flags += f" --disease {name}:{pairs},population={name}.csv"
    assert run(flags, clinic=study.data, **rates) == 0
    model = bp.PedigreePenetrance(
        study.data, ascertainment="retrospective", diseases=diseases, **MODEL
    )
    fit = model.fit_reference()
    assert_same_risks("out/risk.csv", fit)

    family = study.data.query("family == 2")
    family.to_csv("new.csv", index=False)
    expected = fit.personal_risk(family, [80], if_tested=True)
    person = expected["id"].iloc[-1]
    command = (
        f"personal-risk out/fit.nc new.csv --ages 80 --people {person} --if-tested --out a.csv"
    )
    assert main(command.split()) == 0
    expected = expected.loc[expected["id"] == person, ["estimate", "if_positive"]]
    np.testing.assert_allclose(pd.read_csv("a.csv")[expected.columns], expected, rtol=1e-6)
    assert "not a medical device" in capsys.readouterr().out

    assert run("--disease breast:age=age_breast,afected=x") == 1
    assert "Did you mean 'affected'?" in capsys.readouterr().err


def test_a_published_result_as_a_prior(run, capsys):
    data = bp.simulate("pedigrees", families=15, random_seed=1).data
    flags = "--baseline weibull --published carrier:hazard-ratio=3,interval=2.5,3.6,weight=0.5"
    assert run(f"{flags} --method map", clinic=data) == 0
    prior = bp.Published(hazard_ratio=3, interval=(2.5, 3.6), weight=0.5)
    with warnings.catch_warnings(action="ignore"):  # the data conflict with it
        fit = bp.PedigreePenetrance(data, baseline="weibull", **MODEL).fit_map({"carrier": prior})
    np.testing.assert_allclose(pd.read_csv("out/risk.csv")["estimate"], fit.risk(70)["estimate"])
    assert run(flags) == 1
    assert "--method nuts or map" in capsys.readouterr().err


def test_a_new_family_is_not_recoded_twice(run):
    data = bp.simulate("pedigrees", families=15, random_seed=1).data
    names = {"family": "FID", "id": "IID", "father": "PAT", "mother": "MAT", "affected": "PHENO"}
    plink = data.assign(affected=data["affected"] + 1).rename(columns=names)
    flags = " ".join(f"--{role} {header}" for role, header in names.items())
    assert run(f"{flags} --codes PHENO:1=0,2=1 --baseline weibull", clinic=plink) == 0
    assert (
        main(["personal-risk", "out/fit.nc", "clinic.csv", "--ages", "80", "--out", "a.csv"]) == 0
    )
    fit = bp.PedigreePenetrance(data, baseline="weibull", **MODEL).fit_reference()
    expected = fit.personal_risk(data, 80)["estimate"]
    np.testing.assert_allclose(pd.read_csv("a.csv")["estimate"], expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("scenario", "flags", "options"),
    [
        ("x_linked", "--inheritance x_dominant", {"inheritance": "x_dominant"}),
        ("new_mutations", "--mutation-rate 3e-4", {"mutation_rate": 3e-4}),
        ("missed_tests", "--sensitivity 0.8", {"sensitivity": 0.8}),
        ("parent_of_origin", "--inheritance parent_of_origin", {"inheritance": "parent_of_origin"}),
        (
            "two_genes",
            "--carrier a=test_a,b=test_b --inheritance a=dominant,b=dominant "
            "--allele-frequency a=0.002,b=0.15",
            {
                "carrier": {"a": "test_a", "b": "test_b"},
                "allele_frequency": {"a": 0.002, "b": 0.15},
            },
        ),
        ("followed_on", "--entry entry --follow-until 80", {"follow_until": 80}),
        (
            "surgery",
            "--formula carrier:bands(40,60)+after(age_surgery)",
            {"formula": "carrier:bands(40,60)+after(age_surgery)"},
        ),
    ],
)
def test_every_inheritance_and_follow_up(run, scenario, flags, options):
    data = table("inheritance.csv").query("scenario == @scenario").dropna(axis=1, how="all")
    rates = table("clinic_population.csv")
    fit = bp.PedigreePenetrance(data, incidence=rates, **MODEL | options).fit_reference()
    assert run(f"--incidence rates.csv {flags}", clinic=data, rates=rates) == 0
    assert_same_risks("out/risk.csv", fit)
    command = "personal-risk out/fit.nc clinic.csv --ages 70 --out a.csv"
    assert main(command.split()) == 0
    expected = fit.personal_risk(data, 70)["estimate"]
    np.testing.assert_allclose(pd.read_csv("a.csv")["estimate"], expected, rtol=1e-6)


def test_a_frequency_for_each_family_period_rates_and_a_list_of_covariates(run):
    study = bp.simulate("clinic", families=30, rise_per_decade=0.2, random_seed=1)
    score = np.random.default_rng(1).normal(size=len(study.data)).round(1)
    data = study.data.assign(q=0.001 * (1 + study.data["family"] % 3), prs=score)
    options = {"allele_frequency": "q", "population": study.population, "formula": "carrier+prs"}
    with warnings.catch_warnings(action="ignore"):  # the families were chosen for their cases
        fit = bp.PedigreePenetrance(data, **MODEL | options).fit_reference()
    flags = "--allele-frequency q --population rates.csv --formula carrier+prs"
    flags += " --birth-year birth_year --at prs=-1,0,1,birth_year=1950"
    assert run(flags, clinic=data, rates=study.population) == 0
    expected = fit.risk(70, at={"prs": [-1, 0, 1], "birth_year": 1950})["upper"]
    np.testing.assert_allclose(pd.read_csv("out/risk.csv")["upper"], expected, rtol=1e-6)


def test_saved_fits_are_compared(run, capsys):
    data, rates = (
        table("inheritance.csv").query("scenario == 'dominant'"),
        table("clinic_population.csv"),
    )
    formulas = {"constant": "carrier", "bands": "carrier:bands(50)"}
    fits = {}
    for name, formula in formulas.items():
        assert (
            run(f"--incidence rates.csv --formula {formula} --out {name}", clinic=data, rates=rates)
            == 0
        )
        fits[name] = bp.load(f"{name}/fit.nc")
    assert main(["compare", "constant", "by_age=bands/fit.nc", "--out", "table.csv"]) == 0
    found, expected = pd.read_csv("table.csv", index_col="model"), bp.compare(fits)
    columns = ["aic", "p_value"]
    np.testing.assert_allclose(
        found.loc[["constant", "by_age"], columns], expected.loc[list(fits), columns]
    )
    assert "by_age" in capsys.readouterr().out
    assert main(["compare", "constant", "constant/fit.nc"]) == 1
