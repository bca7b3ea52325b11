"""Every correction for ascertainment and the polygene, against brute force and another program."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayespen as bp
from bayespen.genetics.polygene import POINTS
from tests.pedigree.oracle import corrected, joint, people, random_family
from tests.support import table

EXPECTED = json.loads((Path(__file__).parents[1] / "data" / "clinic_expected.json").read_text())
RULES = ["none", "proband", "marked", "retrospective", "min_cases"]
WEIBULL = {"baseline": "weibull", "hazard_ratio": "constant"}
FREQUENCY, SHAPE, SCALE, LOG_RATIO = 0.1, 3.0, 110.0, 1.2
FOUNDERS = [(1, None, None), (2, None, None)]
COUSINS = [*FOUNDERS, (3, 1, 2), (4, 1, 2), (5, None, None), (6, None, None)]
COUSINS += [(7, 3, 5), (8, 6, 4), (9, 7, 8)]
TWO_WIVES = [*FOUNDERS, (3, 1, 2), (4, 1, 2), (5, None, None), (6, 1, 5), (7, None, None)]
TWO_WIVES += [(8, 7, 4)]


def filled(families, seed):
    """Ages, onsets, tests, marks and one or two probands at random, with every kind of blank."""
    rng = np.random.default_rng(seed)
    data = pd.concat([f.assign(family=n) for n, f in enumerate(families)], ignore_index=True)
    size, last = len(data), ~data["family"].duplicated(keep="last")
    now, case = rng.uniform(40, 90, size), (rng.random(size) < 0.5) | last
    # Positive tests in anyone, and negative ones in one founder, cannot conflict.
    carrier = np.where((data["id"] > 2) & (rng.random(size) < 0.4), 1, np.nan)
    twinned = data.get("twin", data["id"] * np.nan).notna()
    carrier[(data["id"] == 2) & (data["family"] % 2 == 0) & ~twinned] = 0
    data = data.assign(
        age=np.where(case, now * rng.uniform(0.5, 1, size), now),
        affected=case * 1.0,
        current_age=now,
        carrier=carrier,
        proband=1 * (last | (rng.random(size) < 0.1)),
        ascertained=1 * (rng.random(size) < 0.4),
    )
    data.loc[~last & (rng.random(size) < 0.15), "age"] = np.nan
    data.loc[~last & (rng.random(size) < 0.1), ["age", "current_age"]] = np.nan
    return data


def chances(family, points, sd):
    """Rows by states: the chance of each history, and of staying well to the current age."""
    age, now, case = (family[[name]].to_numpy() for name in ["age", "current_age", "affected"])
    relative = np.exp(np.add.outer(LOG_RATIO * np.array([0, 1, 1]), sd * points)).ravel()
    well, cumulative = np.exp(-((now / SCALE) ** SHAPE) * relative), (age / SCALE) ** SHAPE
    density = SHAPE * cumulative * relative / age * np.exp(-cumulative * relative)
    history = np.where(case == 1, np.where(np.isnan(age), 1 - well, density), well)
    return np.where(np.isnan(now), 1, history), well


def solver_at_truth(data, **options):
    model = bp.PedigreePenetrance(data, allele_frequency=FREQUENCY, **WEIBULL, **options)
    curves = model._curves
    height = (curves.baseline.pivot / SCALE) ** SHAPE * np.exp(LOG_RATIO * curves.centre[0])
    truth = {"baseline_height": height, "baseline_shape": SHAPE, "coefficient": [LOG_RATIO]}
    truth |= {"polygene_sd": 1.1} if options.get("polygene_sd") == "estimate" else {}
    truth = {name: np.array(value) for name, value in truth.items()}
    return model._solver, model._solver.likelihood.point(truth)


def assert_equals_brute_force(data, rules, sd, tolerance):
    least = data.groupby("family")["affected"].sum().clip(1, 4).astype(int)
    solver, point = solver_at_truth(data, ascertainment=rules, min_cases=least, polygene_sd=sd)
    points = POINTS if sd else np.zeros(1)
    by_hand = {
        str(name): corrected(
            family.assign(case=family["affected"]),
            FREQUENCY,
            points,
            *chances(family, points, 1.1),
            rules[name],
            least[name],
        )
        for name, family in data.groupby("family")
    }
    by_hand = [by_hand[name] for name in solver.families.labels]
    assert solver.by_family(point) == pytest.approx(by_hand, abs=tolerance)
    steps = 1e-5 * np.eye(len(point))
    slopes = [solver.objective(point + s)[0] - solver.objective(point - s)[0] for s in steps]
    assert solver.objective(point)[1] == pytest.approx(np.array(slopes) / 2e-5, abs=1e-5)


ODD_TABLE = pytest.mark.filterwarnings("ignore::bayespen.FitWarning")


@ODD_TABLE
def test_every_rule_equals_brute_force_with_loops_and_twins():
    rng = np.random.default_rng(1)
    data = filled([random_family(rng, 7) for _ in range(60)], seed=2)
    assert_equals_brute_force(data, {f: RULES[f % 5] for f in range(60)}, None, 1e-9)


@ODD_TABLE
def test_every_rule_with_a_polygene_equals_brute_force():
    twins = people(*FOUNDERS, (3, 1, 2), (4, 1, 2), (5, 1, 2), twin=[np.nan, np.nan, 1, 1, np.nan])
    data = filled([people(*TWO_WIVES)] * 5 + [twins] * 5 + [people(*COUSINS)] * 2, seed=3)
    rules = {f: RULES[f % 5] for f in range(10)} | {10: "min_cases", 11: "proband"}
    # A lone proband stands in for a founder, whose grid is not quite that of a child.
    assert_equals_brute_force(data, rules, "estimate", 2e-4)


@ODD_TABLE
def test_the_grid_gives_the_integral_over_a_continuous_polygene():
    data = filled([people(*FOUNDERS, (3, 1, 2), (4, 1, 2))] * 3, seed=4)
    solver, point = solver_at_truth(data, ascertainment="none", polygene_sd=1.1)
    nodes, weights = np.polynomial.hermite_e.hermegauss(12)
    draws = np.indices((12,) * 4).reshape(4, -1)
    kinship = [[1, 0, 0.5, 0.5], [0, 1, 0.5, 0.5], [0.5, 0.5, 1, 0.5], [0.5, 0.5, 0.5, 1]]
    scores = np.linalg.cholesky(kinship) @ nodes[draws]
    for (_, family), value in zip(data.groupby("family"), solver.by_family(point), strict=True):
        copies, total = joint(family, FREQUENCY)
        for row, result in enumerate(family["carrier"]):
            factor = chances(family, scores[row], 1.1)[0][row].reshape(3, -1)[copies[:, row]]
            possible = np.isnan(result) | (np.minimum(copies[:, row], 1) == result)
            total = total.reshape(81, -1) * factor * possible[:, None]
        integral = total.sum(axis=0) @ (weights / weights.sum())[draws].prod(axis=0)
        assert value == pytest.approx(np.log(integral), abs=1e-3)


@ODD_TABLE
@pytest.mark.parametrize("log_level", [-30.0, -250.0])
def test_the_chance_of_enough_cases_keeps_its_digits_where_risks_are_low(log_level):
    """In the limit of a rare disease its level cancels. At e^-250 the pass runs in logarithms."""
    data = filled([people(*TWO_WIVES)] * 3, seed=5).dropna(subset="current_age", ignore_index=True)
    cases = data.groupby("family")["affected"].sum().astype(int)
    solver, point = solver_at_truth(data, ascertainment="min_cases", min_cases=cases)
    rare, rarer = (solver.objective(point + level * np.eye(3)[0]) for level in (-20, log_level))
    assert rarer[0] == pytest.approx(rare[0], abs=1e-6)
    assert rarer[1] == pytest.approx(rare[1], abs=1e-6)


def clinic(data=None, **options):
    options = {"population": table("clinic_population.csv"), "hazard_ratio": "constant"} | options
    data = table("clinic_families.csv") if data is None else data
    return bp.PedigreePenetrance(data, allele_frequency=0.002, **options)


MIN_CASES = {"ascertainment": "min_cases", "min_cases": 3}
CASES = {
    "retrospective": {"ascertainment": "retrospective"},
    "marked": {"ascertainment": "marked"},
    "min_cases_3": MIN_CASES,
    "retrospective_polygene_1.3": {"ascertainment": "retrospective", "polygene_sd": 1.3},
    "min_cases_3_polygene_1.3": MIN_CASES | {"polygene_sd": 1.3},
    "min_cases_3_polygene_estimated": MIN_CASES | {"polygene_sd": "estimate"},
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.filterwarnings("ignore:.*(Cases cluster|Distant relatives):bayespen.FitWarning")
def test_both_solvers_meet_another_programs_values(name):
    model, case = clinic(**CASES[name]), EXPECTED[name]
    for fit in (model.fit_reference(), model.fit_map()):
        risks, terms = fit.risk(EXPECTED["ages"])["estimate"], fit.summary()["estimate"]
        assert risks.tolist() == pytest.approx(case["carrier"] + case["noncarrier"], abs=0.001)
        assert terms["carrier"] == pytest.approx(case["log_hazard_ratio"], abs=0.005)
        if "estimated" in name:
            assert terms["polygene_sd"] == pytest.approx(case["polygene_sd"], abs=0.02)
        assert fit.diagnostics["log_likelihood"] == pytest.approx(case["log_likelihood"], abs=0.05)


@pytest.fixture
def few():
    return table("clinic_families.csv").query("family <= 30")


def test_a_fit_with_every_option_is_saved_whole(few, tmp_path):
    rules = {family: RULES[1 + family % 4] for family in range(1, 31)}
    fit = clinic(few, ascertainment=rules, min_cases=3, polygene_sd="estimate").fit_reference()
    fit.save(tmp_path / "fit.nc")
    loaded = bp.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.risk([50, 70]), fit.risk([50, 70]))
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    assert "3 or more cases (7 of 30 families)" in loaded.description["ascertainment"]


def test_likelihoods_are_of_one_kind_only_under_one_condition(few):
    def kind(data=few, **options):
        model = clinic(data, **options)
        return model._likelihood_kind, model._data_digest

    unmarked = few.assign(ascertained=few["ascertained"].mask(few["id"] == 1, 0))
    kinds = [kind(ascertainment=rule) for rule in RULES[:4]] + [kind(**MIN_CASES)]
    kinds += [kind(unmarked, ascertainment="marked"), kind(**MIN_CASES | {"min_cases": 2})]
    assert len({likelihood for likelihood, _ in kinds}) == 7
    assert kind(few[::-1], polygene_sd=1.3, **MIN_CASES) == kind(**MIN_CASES)


def test_the_methods_name_the_options(few):
    text = clinic(few, polygene_sd=1.3, **MIN_CASES)._methods("reference")
    for words in ["registry's rates", "fixed at 1.3", "least number of cases (3)", "Newton"]:
        assert words in text


def test_a_polygene_can_be_estimated_without_any_test():
    study = bp.simulate("clinic", families=150, min_cases=1, hazard_ratio=1, random_seed=1)
    options = {"population": study.population, "polygene_sd": "estimate", "formula": "1"}
    fit = bp.PedigreePenetrance(study.data.drop(columns="carrier"), **options).fit_reference()
    estimate, error = fit.summary().loc["polygene_sd", ["estimate", "se"]]
    assert abs(estimate - 1.3) < 3 * error < 0.6


def test_current_ages_that_repeat_the_onset_ages_are_doubted(few):
    with pytest.warns(bp.FitWarning, match="only repeats the age at onset"):
        clinic(few.assign(current_age=few["age"]), **MIN_CASES)


@pytest.mark.parametrize(("marks", "message"), [("affected", "All"), ("proband", "marks nobody")])
def test_marks_that_cannot_be_what_is_meant(few, marks, message):
    with pytest.warns(bp.FitWarning, match=message):
        clinic(few.assign(ascertained=few[marks]), ascertainment="marked")


RETROSPECTIVE = {"ascertainment": "retrospective"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (MIN_CASES | {"min_cases": 4}, r"fewer cases than min_cases asks for \('\d+' has 3 of 4"),
        (MIN_CASES | {"min_cases": {1: 3}}, "min_cases has no value for 29 of the families"),
        (MIN_CASES | {"min_cases": 2.5}, "min_cases must be a whole number"),
        (MIN_CASES | {"current_age": None}, "current_age is lacking for"),
        ({"ascertainment": "min_cases"}, "needs the number of cases"),
        ({"min_cases": 3}, "min_cases has no use"),
        ({"ascertainment": {1: "clinic"}}, "ascertainment must be one of"),
        ({"ascertainment": "marked", "ascertained": None}, "whose disease had a part"),
        (RETROSPECTIVE | {"population": None}, "Give a registry's rates as population="),
        (RETROSPECTIVE | {"polygene_sd": "estimate"}, "cannot estimate the polygene's SD"),
        ({"polygene_sd": -1}, "polygene_sd must be"),
        ({"polygene_sd": "estimated"}, "polygene_sd must be"),
    ],
)
def test_refusals(few, options, message):
    with pytest.raises(ValueError, match=message):
        clinic(few, **options)


def test_the_retrospective_likelihood_needs_tested_relatives(few):
    with pytest.raises(bp.DataError, match="nobody but the probands was tested"):
        clinic(few.assign(carrier=few["carrier"].where(few["proband"] == 1)), **RETROSPECTIVE)
