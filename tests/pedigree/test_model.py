"""What the model does with blanks and bad input, and what it keeps in a saved fit."""

import numpy as np
import pandas as pd
import pytest

import bayespen as bp
from bayespen.designs.pedigree import families
from bayespen.designs.pedigree.reference import PeelingSolver
from tests.support import table

WEIBULL = {"baseline": "weibull", "hazard_ratio": "constant", "allele_frequency": 0.01}


@pytest.fixture
def data():
    return table("pedigrees.csv")


def log_likelihood(data, **options):
    fit = bp.PedigreePenetrance(data, **WEIBULL | options).fit_reference()
    return fit.diagnostics["log_likelihood"]


def changed(data, rows, **values):
    return data.assign(**{name: data[name].mask(rows, value) for name, value in values.items()})


def test_an_unknown_age_an_unknown_status_and_an_age_of_0_all_add_nothing(data):
    rows = (data["affected"] == 0) & (data["id"] % 5 == 0)
    unknown = log_likelihood(changed(data, rows, affected=np.nan, age=np.nan))
    assert unknown != pytest.approx(log_likelihood(data))
    for age in (np.nan, 0):
        with pytest.warns(bp.FitWarning, match=rf"{rows.sum()} unaffected.*to raise the risk"):
            assert log_likelihood(changed(data, rows, age=age)) == pytest.approx(unknown)
    with pytest.warns(bp.FitWarning, match=rf"{rows.sum()} rows .* of a status.*raises the risk"):
        assert log_likelihood(changed(data, rows, affected=np.nan)) == pytest.approx(unknown)


def test_onsets_known_only_to_precede_the_current_age_recover_the_truth():
    study = bp.simulate("pedigrees", families=1000, random_seed=3)
    model = bp.PedigreePenetrance(
        study.data.assign(age=np.nan), allele_frequency=0.01, hazard_ratio="constant"
    )
    risk = model.fit_reference().risk([50, 70])
    assert ((risk["estimate"] - study.risk([50, 70])["truth"]).abs() < 3 * risk["se"]).all()


def test_the_affected_without_any_age_are_not_left_out_silently(data):
    with pytest.warns(bp.FitWarning, match=r"nor a current age.*\(row 1\).*tends to lower"):
        log_likelihood(changed(data, data.index == 1, age=np.nan))


def test_no_risk_is_given_past_the_ages_of_those_who_may_be_carriers():
    data = bp.simulate("pedigrees", families=40, tested=0.9, random_seed=1).data
    late = (data["carrier"] != 0) & (data["age"] > 50)
    fit = bp.PedigreePenetrance(changed(data, late, age=50, affected=0), **WEIBULL).fit_reference()
    with pytest.warns(bp.FitWarning, match="group 'carrier'"):
        assert fit.risk(70)["estimate"].isna().tolist() == [True, False]


@pytest.mark.filterwarnings("ignore:The data cannot estimate:bayespen.FitWarning")
@pytest.mark.parametrize("carriers", [{"affected": 0}, {"affected": 1, "age": np.nan}])
def test_a_hazard_ratio_that_the_data_do_not_bound_has_no_narrow_limits(carriers):
    data = bp.simulate("pedigrees", families=30, tested=0.9, random_seed=1).data
    data = changed(data, (data["carrier"] != 0) & (data["proband"] == 0), **carriers)
    with pytest.warns(bp.FitWarning, match="do not bound the hazard ratio of 'carrier'"):
        summary = bp.PedigreePenetrance(data, **WEIBULL).fit_reference(20).summary()
    # The limits are blank if the coefficient has run away, and otherwise hold a ratio of 1.
    assert not (summary.loc["carrier", "lower"] >= 0 or summary.loc["carrier", "upper"] <= 0)


def test_onsets_at_birth_give_the_share_affected_at_birth():
    data = bp.simulate("pedigrees", families=60, tested=1, random_seed=1).data
    carriers = (data["carrier"] == 1) & (data["proband"] == 0)
    congenital = carriers & (carriers.cumsum() <= 20)
    with pytest.warns(bp.FitWarning, match="filled for everyone|at birth"):
        model = bp.PedigreePenetrance(changed(data, congenital, age=0, affected=1), **WEIBULL)
    for fit in (model.fit_reference(), model.fit_map()):
        assert fit.risk(0)["estimate"].tolist() == pytest.approx([20 / carriers.sum(), 0], abs=1e-5)


def test_a_proband_about_whom_nothing_is_known_is_pointed_out(data):
    with pytest.warns(bp.FitWarning, match=r"\(row 2\), so the correction .* does nothing"):
        log_likelihood(changed(data, data.index == 2, carrier=np.nan, affected=np.nan, age=np.nan))


def test_a_test_result_for_everyone_is_doubted():
    data = bp.simulate("pedigrees", families=20, tested=1, random_seed=1).data
    with pytest.warns(bp.FitWarning, match="filled for everyone"):
        log_likelihood(data)


def test_dropping_a_missing_covariate_keeps_the_person_in_the_pedigree(data):
    rows = data["id"].isin([102, 104])
    lacking = changed(data, rows, sex=None)
    with pytest.raises(bp.DataError, match="'sex' is missing in 2 rows"):
        log_likelihood(lacking, formula="carrier + sex")
    with pytest.warns(bp.FitWarning, match="2 rows were left out"):
        dropped = log_likelihood(lacking, formula="carrier + sex", missing="drop")
    blanked = changed(lacking, rows, affected=np.nan, age=np.nan)
    assert dropped == pytest.approx(log_likelihood(blanked, formula="carrier + sex"))


def test_dropping_a_row_without_an_id(data):
    with pytest.warns(bp.FitWarning, match="1 row was left out"):
        dropped = log_likelihood(changed(data, data.index == 12, id=np.nan), missing="drop")
    assert dropped == pytest.approx(log_likelihood(data.drop(index=12)))


def test_ages_at_the_last_birthday(data):
    floored = changed(data.assign(age=data["age"] // 1), data.index == 1, age=0)
    middles = log_likelihood(floored.assign(age=floored["age"] + 0.5))
    assert log_likelihood(floored, age_rounding="down", codes={"age": {0: 0}}) == pytest.approx(
        middles
    )


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda d: d.drop(columns="proband"), "no column 'proband'(?s:.*)ascertainment=\"none\""),
        (lambda d: d.rename(columns={"proband": "isProband"}), "Did you mean 'isProband'"),
        (lambda d: changed(d, d["family"] == 7, proband=0), "1 of 30 have none: '7'"),
        (lambda d: d.assign(affected=d["proband"]), "no onsets"),
        (lambda d: d.assign(carrier=d["carrier"].replace(1, np.nan)), "Nobody has a positive"),
        (lambda d: d.assign(affected=d["affected"] + 1), "'affected' must hold 1 or 0"),
        (lambda d: changed(d, d.index == 3, age=999), "row 3: 999"),
    ],
)
def test_refusals(data, spoil, message):
    with pytest.raises(bp.DataError, match=message):
        log_likelihood(spoil(data))


@pytest.mark.parametrize("option", ["ascertainment", "baseline", "inheritance", "hazard_ratio"])
def test_an_unknown_option(data, option):
    with pytest.raises(ValueError, match=f"{option} must be one of"):
        log_likelihood(data, **{option: "step"})


def test_a_saved_fit_keeps_its_tables(data, tmp_path):
    named = data.assign(family=data["family"].map("F{:03}".format))[::-1]
    fit = bp.PedigreePenetrance(named, formula="carrier + sex", **WEIBULL).fit_reference()
    fit.save(tmp_path / "fit.nc")
    loaded = bp.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.risk([50, 70], by="sex"), fit.risk([50, 70], by="sex"))
    pd.testing.assert_frame_equal(loaded.carrier_probabilities(), fit.carrier_probabilities())


def test_the_simulator_follows_mendel_and_its_own_truth():
    options = {"found_through": "anyone", "allele_frequency": 0.2, "tested": 1}
    study = bp.simulate("pedigrees", families=3000, male_hazard_ratio=2, random_seed=1, **options)
    data = study.data
    assert 14 < len(data) / 3000 < 16
    assert data["carrier"].mean() == pytest.approx(1 - 0.8**2, abs=0.015)
    old = data[(data["current_age"] > 60) & (data["carrier"] == 1) & (data["sex"] == "M")]
    truth = study.risk(60, at={"sex": "M"})["truth"][0]
    assert (old["age"] <= 60).mean() == pytest.approx(truth, abs=3 * 0.5 / np.sqrt(len(old)))


@pytest.mark.parametrize("options", [WEIBULL, {"allele_frequency": 0.01, "interior_knots": 1}])
def test_starting_from_a_part_of_a_large_study_changes_nothing(options, monkeypatch):
    data = bp.simulate("pedigrees", families=600, found_through="affected", random_seed=1).data
    data["carrier"] = data["carrier"].mask((data["proband"] == 1) & (data["family"] % 2 == 0))
    data = pd.concat([data, table("pedigrees.csv").eval("family = family + 1000")])
    direct = bp.PedigreePenetrance(data, **options).fit_reference()
    monkeypatch.setattr(families, "_PILOT_PEOPLE", len(data) // 4)
    monkeypatch.setattr(PeelingSolver, "_peaks", only_on_the_pilot(PeelingSolver._peaks))
    staged = bp.PedigreePenetrance(data, **options).fit_reference()
    assert staged.diagnostics["converged"]
    pd.testing.assert_frame_equal(staged.risk([50, 70]), direct.risk([50, 70]), rtol=1e-4)


def only_on_the_pilot(method):
    def checked(solver, kept):
        assert solver.families.pilot() is None and len(solver.families.diseases[0].history) < 5000
        return method(solver, kept)

    return checked
