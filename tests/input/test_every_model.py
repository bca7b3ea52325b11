"""For every model, each way to save or spell a study gives the clean file's result."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import bayespen as bp
from bayespen.cli import main
from bayespen.cli.designs import DESIGNS
from tests.input.forms import FILE_FORMS, SPELLINGS, save
from tests.support import table


def first_families(name, count):
    data = table(name)
    return data[data.family.isin(data.family.unique()[:count])]


def cases_and_controls():
    data = table("case_control_family_gamma.csv")
    return data.groupby("proband_affected").head(400).reset_index(drop=True)


def relatives_with_tests():
    data = table("kin_cohort.csv").head(500)
    sure = data.carrier_prob.isin([0, 1]) & (data.index % 2 == 0)
    return data.assign(carrier=data.carrier_prob.where(sure))


STUDIES = {
    "KinCohort": (relatives_with_tests, {"formula": "carrier + sex", "hazard_ratio": "constant"}),
    "Cohort": (
        lambda: (
            table("kin_cohort.csv")
            .head(500)
            .pipe(
                lambda t: t.assign(carrier=1 * (t.carrier_prob > 0.4)).drop(columns="carrier_prob")
            )
        ),
        {"formula": "carrier + sex", "hazard_ratio": "constant"},
    ),
    "PenalizedHazard": (
        lambda: (
            table("penalized_hazard.csv").head(250).assign(affected=lambda t: t.upper.notna() * 1)
        ),
        {"formula": "exposed + sex", "knots": 5, "kappa": 1e4},
    ),
    "CaseControlFamily": (cases_and_controls, {"bandwidth": 0.5}),
    "CaseControlFrailty": (cases_and_controls, {"baseline_knots": 1}),
    "CaseControlOnset": (lambda: table("case_control_onset_weibull.csv").iloc[::5], {"pi": 0.3}),
    "PedigreePenetrance": (
        lambda: first_families("pedigrees.csv", 25),
        {
            "formula": "carrier + sex",
            "allele_frequency": 0.02,
            "baseline": "weibull",
            "hazard_ratio": "constant",
        },
    ),
}
every_model = pytest.mark.parametrize("model", STUDIES)


def build(model, data, **declared):
    return getattr(bp, model)(data, **STUDIES[model][1], **declared)


def result(model, data, **declared):
    fit = build(model, data, **declared).fit_reference(bootstrap=0)
    return pd.concat([fit.risk([70, 75]), fit.summary().reset_index()], ignore_index=True)


@cache
def clean(model):
    data = STUDIES[model][0]().reset_index(drop=True)
    expected = result(model, data)
    assert expected.estimate.notna().all() and 0 < expected.estimate[1] < 1
    return data, expected


def assert_as_clean(model, data, **declared):
    before = data.copy(deep=True)
    pd.testing.assert_frame_equal(result(model, data, **declared), clean(model)[1], rtol=1e-9)
    pd.testing.assert_frame_equal(data, before)


def read(model, path):
    return (bp.read_pedigrees if model == "PedigreePenetrance" else bp.read_table)(path)


@every_model
@pytest.mark.parametrize("form", FILE_FORMS)
def test_every_file_form(model, form, tmp_path):
    assert_as_clean(model, read(model, save(clean(model)[0], form, tmp_path)))


@every_model
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_in_a_dataframe_and_in_a_file(model, spelling, tmp_path):
    data = SPELLINGS[spelling](clean(model)[0])
    assert_as_clean(model, data)
    assert_as_clean(model, read(model, save(data, "crlf", tmp_path)))


@pytest.mark.parametrize("design", [name for name in DESIGNS if DESIGNS[name] in STUDIES])
def test_an_untidy_file_on_the_command_line(design, tmp_path):
    model = DESIGNS[design]
    data, expected = clean(model)
    for spelling in ("yes/no", "untidy levels", "leading zeros", "spaced headers"):
        data = SPELLINGS[spelling](data)
    path = tmp_path / "study.csv"
    path.write_text("A study\n\n" + data.to_csv(sep=";", decimal=",", index=False), "utf-16")
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in STUDIES[model][1].items()]
    flags += ["--method=reference", "--bootstrap=0", "--ages", "70", "75"]
    assert main(["fit", design, str(path), "--out", str(tmp_path / "out"), *flags]) == 0
    risks = pd.read_csv(tmp_path / "out" / "risk.csv").estimate
    np.testing.assert_allclose(risks, expected.estimate[expected.age.notna()], rtol=1e-9)


def age_column(data):
    return next(name for name in ("age", "lower", "age_enrolled") if name in data)


@every_model
def test_codes_are_refused_with_the_files_rows_until_they_are_declared(model, tmp_path):
    data = clean(model)[0]
    age = age_column(data)
    coded = data.assign(affected=data.affected + 1)
    assert_as_clean(model, coded, codes={"affected": {1: 0, 2: 1}})

    coded.loc[[0, 1], age] = [999, -9]
    path = save(coded, "titles", tmp_path)  # its header is row 4
    with pytest.raises(bp.DataError) as error:
        build(model, read(model, path))
    for part in ("(row 5: 999)", "(row 6: -9)", "na_values=", "{1: 0, 2: 1}", "study.dat"):
        assert part in str(error.value)


@every_model
def test_a_declared_missing_code_is_a_blank(model):
    data = clean(model)[0]
    age = age_column(data)
    row = np.flatnonzero(data.affected == 0)[0]
    outcomes = []
    for blank, declared in [(np.nan, {}), (999, {"na_values": [999]})]:
        changed = data.assign(**{age: data[age].mask(data.index == row, blank)})
        if model == "PedigreePenetrance":  # which keeps people of unknown age
            with pytest.warns(bp.FitWarning, match="1 unaffected"):
                outcomes.append(result(model, changed, **declared))
            continue
        with pytest.raises(bp.DataError, match=f"'{age}' is missing in 1 row"):
            build(model, changed, **declared)
        with pytest.warns(bp.FitWarning, match="1 row was left out"):
            outcomes.append(result(model, changed, missing="drop", **declared))
    pd.testing.assert_frame_equal(*outcomes)


@pytest.mark.parametrize("model", ["KinCohort", "PenalizedHazard"])
def test_levels_and_transforms_survive_saving(model, tmp_path):
    data = clean(model)[0].assign(dose=lambda t: np.arange(len(t)) % 7 + 1.0)
    options = dict(STUDIES[model][1])
    options["formula"] = options["formula"].replace(
        "sex", "C(sex, contr.treatment('M')) + scale(log(dose))"
    )
    fit = getattr(bp, model)(data, **options).fit_reference(bootstrap=0)
    fit.save(tmp_path / "fit.nc")
    loaded = bp.load(tmp_path / "fit.nc")
    for where in [{}, {"at": {"dose": 2.5}, "by": "sex"}, {"over": data.head(3)}]:
        pd.testing.assert_frame_equal(loaded.risk([75], **where), fit.risk([75], **where))
