"""AlleleCounts against Minikel's values, exact intervals and simulated truth."""

import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import bayespen as bp

ROLES = ["variant", "case_count", "case_total", "population_count", "population_total"]
PRNP = [("V210I", 171, 1054, 2, 4795), ("M232R", 67, 1533, 29, 2685)]


def counts(*rows):
    return pd.DataFrame(rows, columns=ROLES)


def reference(rows, risk=0.0002, **options):
    return bp.AlleleCounts(counts(*rows), lifetime_risk=risk, **options).fit_reference()


def test_minikels_values():
    table = reference(PRNP).penetrance()
    assert list(table) == ["variant", "estimate", "lower", "upper"]
    assert table["variant"].tolist() == ["V210I", "M232R"]
    np.testing.assert_allclose(table["estimate"], [0.078, 0.00081], rtol=0.005)


def test_screened_controls_get_the_cases_mixed_back_in():
    table = reference([("a", 300, 1000, 10, 1000)], 0.1, screened_controls=True).penetrance()
    assert table["estimate"].item() == pytest.approx(0.1 * 0.3 / (0.1 * 0.3 + 0.9 * 0.01))


def test_large_counts_give_the_usual_interval_of_a_ratio():
    rows, z = [("a", 4000, 20_000, 3000, 300_000)], stats.norm.ppf(0.95)
    variance = 1 / 4000 - 1 / 20_000 + 1 / 3000 - 1 / 300_000
    of_risk = (np.log(1.1) / stats.norm.ppf(0.975)) ** 2
    for risk, total in (0.01, variance), ((0.01 / 1.1, 0.011), variance + of_risk):
        limits = reference(rows, risk).penetrance(0.9).loc[0, ["lower", "upper"]].astype(float)
        np.testing.assert_allclose(limits, 0.2 * np.exp(np.array([-z, z]) * total**0.5), rtol=1e-3)


def test_counts_of_zero_get_an_honest_interval():
    rows = [("a", 50, 1000, 0, 60_000), ("b", 0, 1000, 12, 5000), ("c", 0, 1000, 0, 5000)]
    with pytest.warns(bp.FitWarning) as caught:
        table = reference(rows).penetrance()
    said = " ".join(str(warning.message) for warning in caught)
    assert "nobody carries 'c'" in said and "population carries 'a'" in said
    np.testing.assert_array_equal(table["estimate"], [1, 0, np.nan])
    assert table["upper"][[0, 2]].tolist() == [1, 1] and table["lower"][[1, 2]].tolist() == [0, 0]
    # With none seen, Jeffreys's upper limit for the expected count is 2.51.
    assert table["lower"][0] == pytest.approx(0.0002 * 0.05 * 60_000 / 2.51, rel=0.03)


def test_counts_that_no_penetrance_can_explain():
    with pytest.warns(bp.FitWarning, match="would need a penetrance above 100%"):
        bp.AlleleCounts(counts(("a", 500, 1000, 20, 100_000)), lifetime_risk=0.1)


@pytest.mark.filterwarnings("ignore::bayespen.FitWarning")
def test_confidence_intervals_cover_from_a_thousandth_to_full_penetrance():
    for truth in 0.001, 0.01, 0.1, 0.5, 1:
        study = bp.simulate("allele_counts", variants=2000, penetrance=truth, random_seed=1)
        table = bp.AlleleCounts(study.data, study.lifetime_risk).fit_reference().penetrance()
        assert 0.93 < ((table["lower"] <= truth) & (truth <= table["upper"])).mean() < 0.995


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"case_count": [2000, 67]}, "count no larger than its total.*row 0: 2000 and 1054"),
        ({"population_total": [0, 2685]}, "'population_total' must be above 0"),
        ({"case_count": [0.16, 0.04]}, "whole numbers"),
        ({"population_count": [-1, 29]}, "whole numbers, 0 or more"),
        ({"population_count": [None, 29]}, "missing in 1 row"),
        ({"variant": "V210I"}, "name each variant once"),
    ],
)
def test_bad_counts_are_refused(change, cause):
    with pytest.raises(bp.DataError, match=cause):
        bp.AlleleCounts(counts(*PRNP).assign(**change), lifetime_risk=0.0002)


@pytest.mark.parametrize(
    ("headers", "agree"),
    [
        ("carriers n_patients AC AN", False),
        ("case_alleles case_total carriers population_total", False),
        ("n casePeople k allele_number", False),
        ("AC_cases AN_cases AC AN", True),
        ("carriers patients allele_count individuals", True),
        ("case_count case_total AC AN", True),
    ],
)
def test_alleles_on_one_side_and_people_on_the_other(headers, agree):
    roles = dict(zip(ROLES[1:], headers.split(), strict=True))
    data = counts(*PRNP).rename(columns=roles)
    if agree:
        assert len(bp.AlleleCounts(data, 0.0002, **roles).fit_reference().penetrance()) == 2
    else:
        with pytest.raises(bp.DataError, match="wrong by a factor of 2"):
            bp.AlleleCounts(data, 0.0002, **roles)


@pytest.mark.parametrize("risk", [0, 12, "0.1", None, (0.2, 0.1), (0.5, 0.1, 0.2), [], True])
def test_a_bad_lifetime_risk_is_refused(risk):
    with pytest.raises(ValueError, match="lifetime_risk must be"):
        bp.AlleleCounts(counts(*PRNP), lifetime_risk=risk)


def test_a_file_with_thousands_separators():
    text = ";".join(ROLES) + "\nV210I;171;1,054;2;4 795\nM232R;67;1,533;29;2 685\n"
    fit = bp.AlleleCounts(bp.read_table(io.StringIO(text)), 0.0002).fit_reference()
    pd.testing.assert_frame_equal(fit.penetrance(), reference(PRNP).penetrance())


def test_a_fit_is_printed_drawn_and_saved(tmp_path):
    fit = reference(PRNP[::-1], (0.0002, 0.0001, 0.0003))
    assert "171 of 1,054" in repr(fit) and "7.78%" in fit._repr_html_()
    labels = fit.plot(ax=Figure().subplots()).get_yticklabels()
    assert [label.get_text() for label in labels] == ["V210I", "M232R"]
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bp.load(tmp_path / "fit.nc").penetrance(), fit.penetrance())
    with pytest.raises(ValueError, match="say nothing of age"):
        fit.risk(70)


def test_the_report(tmp_path):
    reference(PRNP).report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "7.78%" in page and "Quantifying prion disease" in page and "net of death" not in page
