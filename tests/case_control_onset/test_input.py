"""Bad input is refused by name, and doubtful studies are warned about."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayespen as bp
from tests.case_control_onset.studies import ESTIMATORS, frame, small_study, weibull


@pytest.fixture
def data():
    return weibull(1, 2000, pi=0.8)


def changed(data, row, **values):
    data = data.copy()
    data.loc[row, list(values)] = list(values.values())
    return data


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda d: d[d["affected"] == 0], r"no cases.*'affected'.*row \d"),
        (lambda d: d[d["affected"] == 1], r"no controls.*'affected'.*row \d"),
        (lambda d: changed(d, 7, age_onset=70, age_enrolled=60), "no later than.*row 7: 70 and 60"),
        (lambda d: changed(d, 2500, age_onset=30), "control no age at onset.*row 2500"),
        (lambda d: changed(d, 7, age_onset=np.nan), "'age_onset' is missing.*row 7"),
        (lambda d: changed(d, 2500, age_enrolled=-1), "'age_enrolled' must be 0 or more.*row 2500"),
        (lambda d: d.rename(columns={"age_onset": "age_onst"}), "Did you mean 'age_onst'"),
        (lambda d: d.assign(affected=d["affected"] + 1), "'affected' must hold 1 or 0"),
        (lambda d: d.assign(age_onset=d["age_onset"] * 0 + 30), "single age 30"),
        (lambda d: frame([(50, 60), (55, 70)], [30, 40]), "no control is as old"),
    ],
)
def test_bad_data_are_refused_with_the_column_and_the_rows(data, spoil, message):
    with pytest.raises(bp.DataError, match=message):
        bp.CaseControlOnset(spoil(data))


def test_all_problems_come_in_one_message(data):
    spoilt = changed(changed(data, 7, age_onset=70, age_enrolled=60), 2500, age_onset=30)
    with pytest.raises(bp.DataError, match=r"(?s)row 2500.*row 7"):
        bp.CaseControlOnset(spoilt)


@pytest.mark.parametrize(
    "options",
    [
        *({"pi": pi} for pi in (0, 30, np.nan, True, "0.3")),
        {"baseline": "weibull"},
        {"age_rounding": "nearest"},
        {"baseline_knots": 4},
        {"baseline_knots": -1, "baseline": "spline"},
        {"baseline_knots": ["a"], "baseline": "spline"},
    ],
)
def test_bad_options_are_refused_by_name(data, options):
    with pytest.raises(ValueError, match=f"^{next(iter(options))} must be"):
        bp.CaseControlOnset(data, **options)


def test_bad_estimators_are_refused(data):
    with pytest.raises(ValueError, match="Did you mean 'lynden_bell'"):
        bp.CaseControlOnset(data).fit_reference(estimator="lynden-bell")
    with pytest.raises(ValueError, match='needs baseline="step"'):
        bp.CaseControlOnset(data, baseline="spline").fit_reference(estimator="one_step")


def test_other_names_codes_and_blanks_give_the_clean_result(data):
    messy = pd.DataFrame(
        {
            "status": data["affected"] + 1,
            " Interview ": data["age_enrolled"],
            "dx": data["age_onset"].fillna(-9),
        }
    )
    messy.loc[len(messy)] = [2, 60, -9]
    before = messy.copy()
    roles = {"affected": "status", "age_enrolled": "interview", "age_onset": "dx"}
    with pytest.warns(bp.FitWarning, match="1 row was left out"):
        model = bp.CaseControlOnset(
            messy, **roles, codes={"status": {1: 0, 2: 1}}, na_values=[-9], missing="drop"
        )
    clean = bp.CaseControlOnset(data).fit_reference().risk([50, 70])
    pd.testing.assert_frame_equal(model.fit_reference().risk([50, 70]), clean)
    pd.testing.assert_frame_equal(messy, before)
    assert "2,000 cases and 2,000 controls" in repr(model)
    assert "age_onset='dx'" in repr(model)


def test_one_enrolment_age_cannot_give_pi():
    data = frame([(1.5, 5), (2.5, 5), (2.5, 5), (3.5, 5)], [5, 5])
    with pytest.raises(bp.DataError, match="pi cannot be estimated"):
        bp.CaseControlOnset(data).fit_reference()
    fit = bp.CaseControlOnset(data, pi=0.4).fit_reference()
    assert_allclose(fit.risk([2, 3, 4])["estimate"], [0.1, 0.3, 0.4])


def test_rounded_onsets_beside_exact_enrolment_ages_warn(data):
    with pytest.warns(bp.FitWarning, match='age_rounding="down"'):
        bp.CaseControlOnset(data.assign(age_onset=data["age_onset"] // 1))


def test_pi_of_one_leaves_out_the_controls_that_it_rules_out_and_says_so():
    data = bp.simulate("bagiella2000", random_seed=1).data
    data = data[(data["affected"] == 1) | (data["age_enrolled"] < data["age_onset"].max())]
    extra = pd.concat([data, frame([], [0.9999])], ignore_index=True)
    with pytest.warns(bp.FitWarning, match=f"1 of the controls.*row {len(data)}"):
        model = bp.CaseControlOnset(extra, pi=1)
    for estimator in ESTIMATORS:
        without = (
            bp.CaseControlOnset(data, pi=1).fit_reference(estimator=estimator).risk([0.2, 0.8])
        )
        pd.testing.assert_frame_equal(
            model.fit_reference(estimator=estimator).risk([0.2, 0.8]), without
        )
    fit = model.fit_reference(bootstrap=30, random_seed=1, progressbar=False)
    assert np.isfinite(fit.risk([0.2, 0.8])["se"]).all()


@pytest.mark.parametrize("estimator", ["npmle", "one_step"])
def test_a_weak_pi_warns_and_the_conditional_curve_stays_precise(estimator):
    study = bp.simulate("case_control_onset", cases=500, controls=500, pi=0.29, random_seed=1)
    with pytest.warns(bp.FitWarning) as caught:
        fit = bp.CaseControlOnset(study.data).fit_reference(estimator=estimator)
    assert any("say little about pi" in str(w.message) for w in caught)
    assert any("conditional()" in note for note in fit.notes)
    risk, conditional = fit.risk(70).iloc[0], fit.conditional().risk(70).iloc[0]
    assert risk["upper"] > 3 * risk["lower"]
    assert conditional["upper"] < 1.6 * conditional["lower"]
    assert (
        abs(conditional["estimate"] - study.risk(70)["truth"].item() / 0.29) < 3 * conditional["se"]
    )


def test_a_pi_of_zero_still_has_an_upper_limit():
    with small_study():
        fits = (bp.CaseControlOnset(weibull(seed, pi=0.01)).fit_reference() for seed in range(20))
        fit = next(fit for fit in fits if fit.parameters["pi"] == 0)
    risk = fit.risk([60, 80])
    assert (risk[["estimate", "lower"]] == 0).all(axis=None)
    assert (risk["upper"] > 0.01).all()


@pytest.mark.parametrize("pi", [None, 0.8])
def test_controls_matched_on_age_warn(data, pi):
    cases = data[data["affected"] == 1]
    matched = pd.concat([cases, cases.assign(affected=0, age_onset=np.nan)])
    with small_study(), pytest.warns(bp.FitWarning, match="less steeply.*matched on age"):
        bp.CaseControlOnset(matched, pi=pi).fit_reference()


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_risk_set_that_empties_warns(estimator):
    data = frame([(1.5, 2), (3.5, 6), (4.5, 7), (5.5, 6)], [1.7, 2, 4, 5, 6, 7])
    with pytest.warns(bp.FitWarning) as caught:
        fit = bp.CaseControlOnset(data, pi=0.5).fit_reference(estimator=estimator)
    assert any("before 3.5" in str(w.message) for w in caught)
    assert (fit.risk(2)["estimate"].item() == 0) == (estimator == "lynden_bell")


def test_a_likelihood_without_a_maximum_warns():
    data = frame([(1.5, 2), (3.5, 6), (4.5, 7), (5.5, 6)], [1.7, 2, 2.5])
    with pytest.warns(bp.FitWarning) as caught:
        fit = bp.CaseControlOnset(data, pi=0.5).fit_reference()
    assert not fit.diagnostics["converged"]
    assert any("did not converge" in str(w.message) for w in caught)


@pytest.mark.filterwarnings("ignore::bayespen.FitWarning")
def test_a_one_step_curve_that_is_no_distribution_says_so():
    seen = set()
    for seed in range(20):
        fit = bp.CaseControlOnset(weibull(seed, 60, pi=0.1)).fit_reference(estimator="one_step")
        negative = fit.risk(fit.curves.steps)["estimate"].min() < -1e-6
        assert negative == any("leaves [0, 1] (it spans -" in note for note in fit.notes)
        seen.add(negative)
    assert seen == {True, False}


@pytest.mark.filterwarnings("ignore::bayespen.FitWarning")
@pytest.mark.parametrize("seed", range(4))
def test_tiny_random_studies_end_in_a_curve_or_a_refusal(seed):
    rng, fitted = np.random.default_rng(seed), 0
    for _ in range(40):
        cases, controls = rng.integers(1, 8, size=2)
        data = bp.simulate("bagiella2000", cases=cases, controls=controls, random_seed=rng).data
        ages = ["age_enrolled", "age_onset"]
        data[ages] = data[ages] * 5 // 1 if rng.random() < 0.5 else data[ages] * 5
        options = {"pi": [None, None, 0.3, 1][rng.integers(4)]}
        options["baseline"] = "spline" if rng.random() < 0.2 else "step"
        estimator = "npmle" if options["baseline"] == "spline" else rng.choice(ESTIMATORS)
        try:
            model = bp.CaseControlOnset(data, **options)
            fit = model.fit_reference(
                estimator=estimator, bootstrap=5 * (seed % 2), progressbar=False, random_seed=1
            )
        except bp.DataError:
            continue
        risk = fit.risk(np.linspace(0, data["age_enrolled"].max(), 6))
        assert np.isfinite(risk["estimate"]).all()
        assert not (risk["lower"] > risk["upper"]).any()
        if estimator != "one_step":
            assert risk["estimate"].between(0, 1).all()
            assert (np.diff(risk["estimate"]) > -1e-12).all()
        fitted += 1
    assert fitted > 15


def test_knots_are_a_count_or_ages(data):
    def knots(given):
        model = bp.CaseControlOnset(data, baseline="spline", baseline_knots=given)
        return model.fit_reference(bootstrap=0).curves.basis.knots

    assert len(knots(3)) == 5
    assert_allclose(np.diff(knots(3), 2), 0, atol=1e-12)
    with pytest.warns(bp.FitWarning, match="Only 2 of 3"):
        assert_allclose(knots([50, 70, 200])[1:-1], [50, 70])
