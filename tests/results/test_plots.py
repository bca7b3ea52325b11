from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import bayespen as bp
from bayespen.data.formulas.covariates import Covariates
from bayespen.results.display import round_ages
from bayespen.results.study import Study
from tests.results.toy import RATES, toy_fit, toy_posterior


@pytest.fixture
def ax():
    return Figure().subplots()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def note(ax):
    texts = [text for text in [*ax.texts, *ax.figure.texts] if text.get_gid() == "bayespen-note"]
    return " ".join(text.get_text().replace("\n", " ") for text in texts)


@pytest.fixture(autouse=True)
def closing_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def fit():
    data = bp.simulate(random_seed=1).data
    model = bp.KinCohort(data, formula="carrier * sex + site", hazard_ratio="constant")
    return model.fit_reference(20, random_seed=1, progressbar=False)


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
    assert note(ax) == "Bands are 80% simultaneous credible intervals."
    assert not ax.get_legend().get_title().get_text()
    assert (ax.get_yscale() == "log") == (kind == "hazard_ratio")


def test_a_step_curve_jumps_at_its_ages(ax):
    toy_fit(jumps=np.array([30.5, 61.0])).plot(ax=ax)
    assert list(ax.lines[0].get_xdata()) == [20, 30.5, 61, 90]
    assert ax.lines[0].get_drawstyle() == "steps-post"
    assert not ax.collections


def test_an_average_over_thousands_of_people_is_drawn_in_full_and_printed(ax):
    dose = pd.DataFrame({"dose": np.linspace(0, 1, 6000)})
    fit = toy_fit(jumps=np.arange(1.0, 90))
    covariates = Covariates.build("dose", dose, latent={})[0]
    fit = replace(fit, curves=replace(fit.curves, covariates=covariates))
    fit.plot(ax=ax, groups="carrier")
    fit.plot(ax=ax, groups="carrier", at={"dose": 0.5})
    drawn = [(len(line.get_xdata()), line.get_drawstyle()) for line in ax.lines]
    assert drawn == [(91, "steps-post")] * 2
    assert "Terms" in repr(fit) and "Risk by age" in repr(fit)


def test_colour_is_the_genotype_and_dashes_tell_the_rest_apart_across_fits(ax):
    toy_fit(levels=("F", "M")).plot(ax=ax, by="sex", groups="carrier")
    toy_fit().plot(ax=ax, label="EM")
    names = ["Carriers, female", "Carriers, male", "Carriers, EM", "Non-carriers, EM"]
    assert [line.get_label() for line in ax.lines] == names
    assert legend(ax) == ["Carriers", "Non-carriers", "Female", "Male", "EM"]
    assert pd.factorize(np.array([line.get_color() for line in ax.lines]))[0].tolist() == [
        0,
        0,
        0,
        1,
    ]
    assert [line.get_linestyle() for line in ax.lines] == ["-", "--", ":", ":"]


def test_further_covariates_get_panels_unless_axes_are_given(fit, ax):
    first = fit.plot(by=["sex", "site"], ages=[60, 80])
    panels = first.figure.axes
    assert first is panels[0] and [len(panel.lines) for panel in panels] == [4, 4, 4]
    assert [panel.get_title() for panel in panels] == [
        "Site = east",
        "Site = north",
        "Site = south",
    ]
    north = fit.risk([60, 80], by="sex", at={"site": "north"})["estimate"]
    np.testing.assert_allclose(np.ravel([line.get_ydata() for line in panels[1].lines]), north)
    assert fit.plot(ax=ax, by=["sex", "site"]) is ax and len(ax.figure.axes) == 1
    assert len({line.get_label() for line in ax.lines}) == 12


def test_a_thin_tail_does_not_set_the_scale(fit, ax):
    first, last = fit.plot(ax=ax).get_xlim()
    at_risk = fit.at_risk([0, last]).groupby("age")["at_risk"].sum()
    assert 0.04 < at_risk[last] / at_risk[0] < 0.15
    assert first > 0 and fit.risk(first)["estimate"].max() < 0.01


def test_a_hazard_ratios_axis_holds_the_estimate(ax):
    low, high = toy_fit(rates=[0.05, 1e-5]).plot("hazard_ratio", ax).get_ylim()
    assert low < 1 and high > 5000


def test_a_forest_plot_names_its_rows_in_words(fit, ax):
    assert [text.get_text() for text in fit.plot("forest", ax).get_yticklabels()] == [
        "Carrier vs non-carrier, female",
        "Male vs female, non-carriers",
        "Site north vs east",
        "Site south vs east",
        "Interaction: carrier × male",
    ]


@pytest.mark.parametrize("width", [3.3, 6.4])
@pytest.mark.parametrize("ages", [True, [40, 50, 60, 70, 80]])
def test_large_numbers_at_risk_do_not_touch(fit, width, ages):
    census = replace(fit.support.census, counts=1000 * fit.support.census.counts)
    large = replace(fit, support=replace(fit.support, census=census))
    ax = large.plot(at_risk=ages, figsize=(width, 4.5))
    ax.figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in ax.texts]
    assert len(boxes) >= 9 and not any(a.overlaps(b) for a, b in combinations(boxes, 2))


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
    assert r"\$\nonsense\$" in legend(ax)[2]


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
