from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from bayespen.data.formulas.covariates import Covariates
from bayespen.results.display import round_ages
from bayespen.results.study import Study
from tests.results.toy import RATES, toy_fit, toy_posterior


@pytest.fixture
def ax():
    return Figure().subplots()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize("kind", ["risk", "cumulative_hazard", "hazard", "hazard_ratio"])
def test_a_plot_draws_its_table(ax, kind):
    fit = toy_posterior()
    assert fit.plot(kind, ax, ci_prob=0.8, simultaneous=True) is ax
    ages, values = ax.lines[0].get_data()
    table = getattr(fit, kind)(ages, ci_prob=0.8, simultaneous=True).iloc[: len(ages)]
    np.testing.assert_allclose(values, table["estimate"])
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert (band.min(), band.max()) == pytest.approx((table["lower"].min(), table["upper"].max()))
    assert ax.get_ylim()[1] >= band.max()
    assert ax.get_xlabel() == "Age"
    assert ax.get_legend().get_title().get_text().startswith("80% simultaneous bands")
    assert (ax.get_yscale() == "log") == (kind == "hazard_ratio")


def test_a_step_curve_jumps_at_its_ages(ax):
    toy_fit(jumps=np.array([30.5, 61.0])).plot(ax=ax)
    assert list(ax.lines[0].get_xdata()) == [0, 30.5, 61, 90]
    assert ax.lines[0].get_drawstyle() == "steps-post"
    assert not ax.collections


def test_an_average_over_thousands_of_profiles_is_drawn_coarsely_and_not_printed(ax):
    dose = pd.DataFrame({"dose": np.linspace(0, 1, 6000)})
    fit = toy_fit(jumps=np.arange(1.0, 90))
    covariates = Covariates.build("dose", dose, latent={})[0]
    fit = replace(fit, curves=replace(fit.curves, covariates=covariates))
    fit.plot(ax=ax, groups="carrier")
    fit.plot(ax=ax, groups="carrier", at={"dose": 0.5})
    drawn = [(len(line.get_xdata()), line.get_drawstyle()) for line in ax.lines]
    assert drawn == [(41, "default"), (91, "steps-post")]
    assert "Terms" in repr(fit)
    assert "Risk by age" not in repr(fit)


def test_curves_differ_in_colour_and_in_dashes_across_fits(ax):
    toy_fit(levels=("F", "M")).plot(ax=ax, by="sex", groups="carrier")
    toy_fit().plot(ax=ax, label="EM")
    assert legend(ax) == [
        "Carriers, sex = F",
        "Carriers, sex = M",
        "Carriers, EM",
        "Non-carriers, EM",
    ]
    assert len({line.get_color() for line in ax.lines}) == 4
    assert len({line.get_linestyle() for line in ax.lines}) == 4


def test_the_axis_says_what_the_risk_is_conditional_on(ax):
    toy_fit(conditional_on="unaffected at 65").plot(ax=ax)
    assert ax.get_ylabel() == "Cumulative risk, given unaffected at 65"


def test_the_truth_is_drawn_over_the_fit(ax):
    def true_risk(ages):
        return {group: 1 - np.exp(-rate * ages) for group, rate in RATES.items()}

    toy_fit().plot("cumulative_hazard", ax, truth=Study(pd.DataFrame(), "toy", true_risk))
    for estimate, truth in zip(ax.lines[:2], ax.lines[2:], strict=True):
        np.testing.assert_allclose(truth.get_ydata(), estimate.get_ydata())
    assert legend(ax)[-1] == "Truth"


def test_dollar_signs_are_not_mathematics(ax):
    # As mathematics, this level would fail to render.
    toy_fit(levels=(r"$\nonsense$", "M")).plot(ax=ax, by="sex")
    ax.figure.draw_without_rendering()
    assert r"\$\nonsense\$" in legend(ax)[0]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"kind": "hazards"}, "Did you mean 'hazard'"),
        ({"overlay": "kernel"}, "no overlay"),
        ({"groups": "all"}, "groups must be one of"),
        ({"colour": "red"}, "no option 'colour'"),
        ({"ax": [1, 2]}, "matplotlib axes"),
    ],
)
def test_a_bad_option_is_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        toy_fit().plot(**options)


def test_a_fit_prints_its_risks_terms_and_notes():
    text = repr(toy_fit(notes=("3 probands were left out.",), description={"data": "9 people"}))
    for part in (
        "Toy: reference fit",
        "9 people",
        "converged = True",
        "0.798",
        "4.000",
        "3 probands",
    ):
        assert part in text
    assert "nan" not in text.lower()


def test_text_from_the_data_stays_text():
    hostile = "<script>x</script>\x1b[2J"
    fit = toy_fit(conditional_on=hostile, notes=(hostile,), description={hostile: hostile})
    assert "<script>" not in fit._repr_html_()
    assert "&lt;script&gt;" in fit._repr_html_()
    assert "\x1b" not in repr(fit)


@pytest.mark.parametrize(
    ("first", "last", "ages"),
    [(0, 97.3, [70, 80, 90]), (65, 103, [90, 95, 100]), (0, 0.9, [0.7, 0.8, 0.9]), (5, 5, [5])],
)
def test_default_ages_are_round_in_any_unit(first, last, ages):
    assert list(round_ages(first, last)[-3:]) == ages
