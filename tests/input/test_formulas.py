"""Formulas give formulaic's matrix, and hold nothing that could run."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix

from bayespen import DataError, FitWarning, PenalizedHazard
from bayespen.data.formulas.covariates import Covariates
from bayespen.data.formulas.formula import formula_variables


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(1)
    return pd.DataFrame(
        {
            "sex": rng.choice(["F", "M"], 300),
            "site": rng.choice(["east", "north", "west"], 300),
            "dose": rng.integers(1, 40, 300) / 4,
            "stage": rng.integers(1, 4, 300),
            "pack years": rng.gamma(2, size=300),
        }
    )


@pytest.mark.parametrize(
    "text",
    [
        "carrier",
        "site",
        "carrier * sex + site",
        "sex:carrier + carrier",
        "carrier:sex",
        "sex:site",
        "site * sex * carrier",
        "(carrier + sex + dose) ** 2",
        "carrier + site / dose",
        "carrier * site - site",
        "C(stage) * sex",
        "C(carrier) * dose",
        "C(site, contr.treatment('north')) * carrier",
        "C(site, contr.treatment(base='west'))",
        "C(stage, Treatment(reference=2))",
        "C(site, levels=['west', 'east', 'north'])",
        "log(dose) + np.sqrt(dose) + I(dose ** 2 / 10) + exp(-dose)",
        "center(dose) * carrier + scale(log(`pack years`))",
        "`pack years` + I(dose > 5) + I(site == 'east') + {dose * carrier}",
    ],
)
def test_terms_and_matrix_are_formulaics(frame, text):
    covariates, index = Covariates.build(text, frame)
    carrier = np.arange(len(frame)) % 2
    expected = model_matrix(text, frame.assign(carrier=carrier)).drop(columns="Intercept")
    assert covariates.terms == tuple(expected.columns)
    both = np.stack([covariates.matrix(carrier=0), covariates.matrix(carrier=1)])
    np.testing.assert_allclose(both[carrier, index], expected.to_numpy(float), atol=1e-12)
    # Two new rows do not show every level, and have another mean.
    np.testing.assert_allclose(
        covariates.matrix(frame[:2], carrier=carrier[:2]), expected[:2].to_numpy(float), atol=1e-12
    )


def test_profiles_do_not_depend_on_row_order_or_on_counts_for_rows(frame):
    text = "sex + scale(dose)"
    plain, index = Covariates.build(text, frame)
    pd.testing.assert_frame_equal(
        plain.profiles.iloc[index].reset_index(drop=True), frame[["sex", "dose"]]
    )
    shuffled, _ = Covariates.build(text, frame.sample(frac=1, random_state=1))
    counted, _ = Covariates.build(text, plain.profiles, weights=plain.weights)
    for other in (shuffled, counted):
        np.testing.assert_array_equal(other.matrix(), plain.matrix())
        np.testing.assert_array_equal(other.weights, plain.weights)


@pytest.mark.parametrize("text", [None, "1", "", "~ 1"])
def test_no_formula_is_one_profile(text):
    covariates, index = Covariates.build(text, pd.DataFrame(index=range(3)), latent={})
    assert covariates.matrix().shape == (1, 0)
    assert (index.tolist(), covariates.weights.tolist()) == ([0, 0, 0], [3])


def test_the_default_formula_does_not_import_formulaic():
    code = (
        "import sys, pandas; from bayespen.data.formulas.covariates import Covariates;"
        "Covariates.build('carrier', pandas.DataFrame(index=[0]));"
        "assert 'formulaic' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_variables_come_in_order():
    assert formula_variables("~ carrier * C(`my site`) + log(a / b) + age.dx") == (
        "carrier",
        "my site",
        "a",
        "b",
        "age.dx",
    )


@pytest.mark.parametrize(
    "text",
    [
        "open({path!r}, 'w')",
        "I(open({path!r}, 'w'))",
        "C(sex, open({path!r}, 'w'))",
        "C(sex, levels=[open({path!r}, 'w')])",
        "{{np.save({path!r}, 1)}}",
        "I(dose.to_csv({path!r}))",
        "log(dose, out=dose)",
        "I(dose.__class__)",
        "I([x for x in dose])",
        "I(lambda: 1)",
        "I(dose[0])",
        "I(9 ** 9 ** 9)",
        "age ~ sex",
        "sex | site",
        ".",
        "sex +",
        "(sex",
        "2:dose",
        "0 + sex",
        "sex - 1",
        "(a + b + c) ** 99",
        "*".join(f"x{n}" for n in range(40)),
        "I(" + "-" * 900 + "dose)",
        "x + " * 1000 + "x",
    ],
    ids=lambda text: text[:30],
)
def test_anything_else_is_refused_unevaluated(text, tmp_path):
    people = pd.DataFrame({"age": [40, 50], "affected": [0, 1], "sex": ["F", "M"], "dose": [1, 2]})
    with pytest.raises(ValueError, match="formula"):
        PenalizedHazard(people, formula=text.format(path=str(tmp_path / "made")))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("one", "'one' is constant"),
        ("country", "'country' is constant.*'UK'"),
        ("dose + sex + twice", "'twice' is collinear with 'dose'\\."),
        ("sex + male", r"'male' is collinear with 'sex\[T.M\]'"),
        ("carrier + I(1 - carrier)", "collinear with 'carrier'"),
        ("name", "'name' has 300 levels.*an id"),
        ("C(serial)", "'serial' has 300 levels"),
        ("serial", "'serial' looks like an id"),
        ("famID", "'famID' looks like an id"),
        ("C(famID)", "'famID' has 60 levels"),
        ("log(male)", "not a usable number where male is 0"),
        ("log(sex)", "needs numbers"),
        ("C(site, contr.treatment('eats'))", "Did you mean 'east'"),
        ("C(site, levels=['east'])", "each level once"),
        ("I(site == 'south')", "'south', which is not a level"),
        ("C(dose) * C(stage) * site * sex", "more than 500 coefficients"),
    ],
)
def test_terms_that_cannot_be_estimated_are_named(frame, text, message):
    serial = np.arange(len(frame))
    frame = frame.assign(
        one=0.1,
        country="UK",
        twice=2 * frame.dose + 1e6,
        male=frame.sex == "M",
        serial=serial,
        name=[f"p{n}" for n in serial],
        famID=serial // 5,
    )
    with pytest.raises(DataError, match=message):
        Covariates.build(text, frame)


def test_a_birth_year_and_its_square_are_neither_ids_nor_collinear():
    frame = pd.DataFrame({"born": np.arange(1920.0, 1990)})
    assert len(Covariates.build("born + I(born ** 2)", frame)[0].terms) == 2


@pytest.mark.parametrize("text", ["Carrier + sex", "center(carrier)"])
def test_the_genotype_is_never_taken_for_a_column(frame, text):
    with pytest.raises(ValueError, match="carrier"):
        Covariates.build(text, frame.assign(Carrier=frame.stage))


def test_a_level_without_onsets_is_named(frame):
    covariates, index = Covariates.build("carrier * site + I(dose > 5) + stage", frame)
    covariates.warn_about_levels_without_onsets(index, frame.stage > 1)
    with pytest.warns(FitWarning, match="'site' has no onsets at level 'north'"):
        covariates.warn_about_levels_without_onsets(index, frame.site != "north")
    with pytest.warns(FitWarning, match=r"'I\(dose > 5\)' has no onsets at level '1'"):
        covariates.warn_about_levels_without_onsets(index, frame.dose < 5)
