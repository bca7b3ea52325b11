"""Several diseases at once, against brute force and another program."""

import numpy as np
import pandas as pd
import pytest

import bayespen as bp
from bayespen.genetics.polygene import POINTS
from tests.pedigree.oracle import corrected, people
from tests.pedigree.test_clinic import EXPECTED, ODD_TABLE, RULES, TWO_WIVES, clinic, filled
from tests.support import table


def two_diseases(data=None, **options):
    rates = table("clinic_population.csv")
    diseases = {
        "first": bp.Disease(polygene_sd=1.3),
        "second": bp.Disease("age_2", "affected_2", population=rates.eval("rate = 0.3 * rate")),
    }
    return clinic(data, diseases=diseases, **{"ascertainment": "retrospective"} | options)


def test_both_solvers_meet_another_programs_values(tmp_path):
    model, case = two_diseases(), EXPECTED["two_diseases"]
    model.fit_reference().save(tmp_path / "fit.nc")
    for fit in (bp.load(tmp_path / "fit.nc"), model.fit_map()):
        assert fit.diagnostics["log_likelihood"] == pytest.approx(case["log_likelihood"], abs=0.05)
        for name in ("first", "second"):
            risks = fit.risk(EXPECTED["ages"]).query("disease == @name")["estimate"].tolist()
            assert risks == pytest.approx(
                case[name]["carrier"] + case[name]["noncarrier"], abs=1e-3
            )
            ratio = fit.disease(name).summary().loc["carrier", "estimate"]
            assert ratio == pytest.approx(case[name]["log_hazard_ratio"], abs=0.005)


# By disease: non-carriers' constant rate, the log hazard ratio and the polygene's SD.
TRUTH = {"a": (0.004, 1.2, 1.1), "b": (0.002, 0.7, 0.0)}


def chances(family, name, follow_up):
    """Rows by states: the chance of each history, and of staying well while at risk."""
    rate, log_ratio, sd = TRUTH[name]
    rates = rate * np.exp(np.add.outer(log_ratio * np.array([0, 1, 1]), sd * POINTS)).ravel()
    onsets = {d: family[f"age_{d}"].where(family[f"has_{d}"] == 1, np.inf) for d in TRUTH}
    end = family["current_age"]
    if name == "b":
        end = np.fmin(end, family["surgery"]) * (family["sex"] == "F")
    followed = np.minimum(
        end, np.minimum(*onsets.values()) if follow_up == "first" else onsets[name]
    )
    case = (onsets[name] <= followed).to_numpy()[:, None]
    return np.exp(-np.outer(followed, rates)) * rates**case, np.exp(-np.outer(end, rates))


@ODD_TABLE
@pytest.mark.parametrize(("follow_up", "counted"), [("own", "a"), ("own", "ab"), ("first", "ab")])
def test_every_rule_equals_brute_force_with_surgery_and_a_disease_of_one_sex(follow_up, counted):
    rng = np.random.default_rng(1)
    data = filled([people(*TWO_WIVES, sex=list("MFMFFMMF"))] * 10, seed=2)
    now = rng.uniform(40, 90, len(data))
    has_a, has_b = data["affected"], (rng.random(len(data)) < 0.4) & (data["sex"] == "F")
    data = data.drop(columns=["age", "affected"]).assign(
        current_age=now,
        has_a=has_a,
        has_b=1 * has_b,
        age_a=now * np.where(has_a, rng.uniform(0.5, 1, len(data)), 1),
        age_b=now * np.where(has_b, rng.uniform(0.5, 1, len(data)), 1),
        surgery=np.where(~has_b & (data["sex"] == "F") & (data["id"] % 2 == 0), 0.8 * now, np.nan),
    )
    data["case"] = data[[f"has_{name}" for name in counted]].max(axis=1)
    rules = {family: RULES[family % 5] for family in range(10)}
    least = data.groupby("family")["case"].sum().clip(1, 4).astype(int)
    rates = pd.DataFrame({"age": [0, 50], "rate": TRUTH["b"][0]})
    diseases = {
        "a": bp.Disease("age_a", "has_a", baseline="weibull", polygene_sd=1.1),
        "b": bp.Disease("age_b", "has_b", incidence=rates, sex="F", censor="surgery"),
    }
    model = bp.PedigreePenetrance(
        data,
        allele_frequency=0.1,
        diseases=diseases,
        hazard_ratio="constant",
        ascertainment=rules,
        min_cases=least,
        min_cases_of=list(counted),
        follow_up=follow_up,
    )
    solver, curves = model._solver, model._curves.diseases["a"]
    height = TRUTH["a"][0] * curves.baseline.pivot * np.exp(TRUTH["a"][1] * curves.centre[0])
    truth = {"a::baseline_height": height, "a::baseline_shape": 1.0}
    truth |= {f"{name}::coefficient": [TRUTH[name][1]] for name in TRUTH}
    point = solver.likelihood.point({name: np.array(value) for name, value in truth.items()})
    by_hand = []
    for name, family in data.groupby("family"):
        own = {disease: chances(family, disease, follow_up) for disease in TRUTH}
        history = own["a"][0] * own["b"][0]
        well = np.prod([own[disease][1] for disease in counted], axis=0)
        by_hand.append(corrected(family, 0.1, POINTS, history, well, rules[name], least[name]))
    assert solver.by_family(point) == pytest.approx(by_hand, abs=2e-4)
    steps = 1e-5 * np.eye(len(point))
    slopes = [solver.objective(point + s)[0] - solver.objective(point - s)[0] for s in steps]
    assert solver.objective(point)[1] == pytest.approx(np.array(slopes) / 2e-5, abs=1e-5)


@pytest.fixture
def few():
    return table("clinic_families.csv").query("family <= 40")


@pytest.mark.filterwarnings("ignore:.*(Cases cluster):bayespen.FitWarning")
def test_one_named_disease_gives_the_plain_tables(few):
    options = {"ascertainment": "min_cases", "min_cases": 3}
    plain = clinic(few, **options).fit_reference()
    named = clinic(few, diseases={"colon": bp.Disease()}, **options).fit_reference()
    pd.testing.assert_frame_equal(named.risk([50, 70]), plain.risk([50, 70]))


def test_map_agrees_with_the_reference_where_each_disease_has_its_own_form(few):
    diseases = {
        "first": bp.Disease(polygene_sd="estimate", formula="carrier + sex"),
        "second": bp.Disease("age_2", "affected_2", baseline="weibull"),
    }
    model = clinic(few, diseases=diseases, ascertainment="min_cases", min_cases=3)
    reference, mode = (f.risk(70)["estimate"] for f in (model.fit_reference(), model.fit_map()))
    assert mode.tolist() == pytest.approx(reference.tolist(), abs=1e-4)


def test_the_diseases_that_count_are_part_of_the_condition(few):
    options = {"ascertainment": "min_cases", "min_cases": 3}
    kinds = {two_diseases(few, min_cases_of=c, **options)._likelihood_kind for c in ("first", None)}
    assert len(kinds) == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"min_cases_of": ["first"]}, "min_cases_of has no use"),
        ({"ascertainment": "min_cases", "min_cases": 3, "min_cases_of": ["third"]}, "must name"),
        ({"population": None}, "rates of 'first' as population="),
        ({"follow_up": "last"}, "follow_up must be one of"),
    ],
)
def test_refusals(few, options, message):
    with pytest.raises(ValueError, match=message):
        two_diseases(few, **options)


def test_a_disease_of_one_sex_that_is_not_declared_is_pointed_out(few):
    women = few.assign(affected=few["affected"] * (few["sex"] == "F"))
    with pytest.warns(bp.FitWarning, match=r"Only 0 of \d+ men are affected.*sex='F'"):
        clinic(women)
    model = clinic(women, diseases={"breast": bp.Disease(sex="F")})
    assert model._curves.conditional_on == "sex = F"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ascertained": "ascertained"}, "ascertained is ignored"),
        ({"follow_up": "first"}, "follow_up is ignored"),
        ({"diseases": {"a": bp.Disease()}, "age": "age_2"}, "age is ignored"),
        (
            {"diseases": {"a": bp.Disease(), "b": bp.Disease("age_2", "affected_2")}},
            "'a', 'b' all take their rates from the model's one population",
        ),
    ],
)
def test_options_that_do_not_do_what_they_seem_to(few, options, message):
    with pytest.warns(bp.FitWarning, match=message):
        clinic(few, **options)


def test_tests_need_an_allele_frequency_even_where_the_formula_has_no_variant(few):
    with pytest.raises(ValueError, match="Give the variant's frequency"):
        bp.PedigreePenetrance(few, formula="sex")
