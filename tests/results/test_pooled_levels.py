"""Each pooled level's risk, a new level's, and the plot of them all."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy.integrate import quad
from scipy.stats import norm

import bayespen as bp
from bayespen.results.uncertainty import Posterior

SIMPLE = {"baseline": "weibull", "hazard_ratio": "constant"}
POOLED = "carrier + (0 + carrier | variant)"
NUMBERS = ["estimate", "se", "lower", "upper"]


@pytest.fixture(scope="module")
def people():
    """Twelve variants. The last has 21 carriers, of whom none is affected or older than 60."""
    rng = np.random.default_rng(1)
    level = np.concatenate([np.full(1500, -1), np.arange(11).repeat(80), np.full(21, 11)])
    effect = np.append(1.2 + rng.normal(0, 0.7, 12), 0)[level]
    data = pd.DataFrame(
        {"prs": rng.normal(size=len(level)), "sex": rng.choice(["F", "M"], len(level))}
    )
    onset = 125 * (rng.exponential(size=len(level)) / np.exp(effect + 0.4 * data["prs"])) ** 0.25
    last = np.where(level == 11, 60, rng.uniform(45, 90, len(level)))
    onset[level == 11] = np.inf
    variant = [f"v{number:02d}" if number >= 0 else None for number in level]
    columns = {"age": np.minimum(onset, last), "affected": onset < last, "variant": variant}
    return data.assign(**columns, carrier_prob=1.0 * (level >= 0))


def fitted(people, formula):
    return bp.KinCohort(people, formula=formula, **SIMPLE).fit_reference(0)


@pytest.fixture(scope="module")
def fit(people):
    return fitted(people, POOLED)


def test_a_level_without_onsets_keeps_what_it_borrowed(fit):
    row = fit.risk(80, at={"variant": "v11"}).iloc[0]
    assert 0.02 < row["lower"] < row["estimate"] < row["upper"] < 0.7
    assert fit.hazard_ratio(80, at={"variant": "v11"})["upper"].notna().all()


@pytest.mark.parametrize("kind", ["risk", "cumulative_hazard", "hazard", "hazard_ratio"])
def test_all_levels_at_once_are_each_level_alone(people, kind):
    table = getattr(fitted(people, f"{POOLED} + prs + sex"), kind)
    together = table([50, 75], by=["sex", "variant"])
    for variant, sex in (("v00", "F"), ("v07", "M"), ("v11", "M")):
        alone = table([50, 75], at={"variant": variant, "sex": sex})
        rows = together[(together["variant"] == variant) & (together["sex"] == sex)]
        np.testing.assert_allclose(rows[NUMBERS], alone[NUMBERS], rtol=1e-4)


def known(fit):
    """The estimate as a posterior without any spread."""
    draws = {
        name: (
            ("chain", "draw", name + "_")[: 2 + np.ndim(v)],
            np.broadcast_to(v, (2, 2000, *np.shape(v))),
        )
        for name, v in fit.parameters.items()
    }
    return replace(fit, uncertainty=Posterior({"posterior": xr.Dataset(draws)}, tuple(draws)))


def test_a_new_levels_risk_is_the_mean_over_the_levels_that_may_come(fit):
    summary = fit.summary()["estimate"]
    base = fit.cumulative_hazard(70)["estimate"][1]

    def risk(score):
        ratio = np.exp(summary["carrier"] + summary["sd(carrier | variant)"] * score)
        return -np.expm1(-base * ratio)

    mean = quad(lambda score: risk(score) * norm.pdf(score), -8, 8)[0]
    exact, estimated = (each.risk(70, new_levels=True).iloc[0] for each in (known(fit), fit))
    assert exact["variant"] == "(new)"
    assert [exact["estimate"], estimated["estimate"]] == pytest.approx([mean] * 2, abs=1e-4)
    assert [exact["lower"], exact["upper"]] == pytest.approx(
        risk(np.array([-1.96, 1.96])), abs=1e-3
    )
    assert estimated["lower"] < exact["lower"] and estimated["upper"] > exact["upper"]


def test_every_way_to_ask_for_a_new_level_agrees(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    table = bp.load(tmp_path / "fit.nc").risk(70, by="variant", new_levels=True)
    assert table["variant"][:13].tolist() == [*(f"v{n:02d}" for n in range(12)), "(new)"]
    for other in (
        fit.risk(70, at={"variant": "unheard of"}, new_levels=True),
        fit.absolute_risk(0, until=70, new_levels=True),
    ):
        np.testing.assert_allclose(other[NUMBERS].iloc[0], table[NUMBERS].iloc[12])
    age = fit.onset_age(table["estimate"][12], new_levels=True)["estimate"][0]
    assert age == pytest.approx(70, abs=0.01)
    with pytest.raises(bp.DataError, match="new_levels=True"):
        fit.risk(70, at={"variant": "unheard of"})


def test_new_levels_need_a_pooled_term(people):
    with pytest.raises(ValueError, match="needs a pooled term"):
        fitted(people, "carrier").risk(70, new_levels=True)


def test_the_plot_has_the_levels_in_order_with_their_carriers(fit):
    ax = fit.plot("levels", Figure().subplots(), age=70)
    table = fit.risk(70, by="variant")[:12].sort_values("estimate", ascending=False)
    assert [t.get_text() for t in ax.get_yticklabels()] == [*table["variant"], "A new variant"]
    np.testing.assert_allclose(ax.lines[0].get_xdata(), table["estimate"])
    counts = [text.get_text() for text in ax.child_axes[0].get_yticklabels()]
    assert counts == [*("21" if name == "v11" else "80" for name in table["variant"]), ""]


def test_a_common_effect_lies_inside_both_pooled_and_separate_effects(people):
    data = people[people["variant"] != "v11"]
    data = data.assign(level=data["variant"].fillna("v00"))
    formulas = {"common": "carrier", "pooled": POOLED, "separate": "carrier:level"}
    table = bp.compare({name: fitted(data, formula) for name, formula in formulas.items()})
    assert table["against"].to_dict() == {"common": "", "pooled": "common", "separate": "common"}
    assert table["parameters"].to_dict() == {"common": 3, "pooled": 4, "separate": 13}
    pooled = table.loc["pooled"]
    assert pooled["p_value"] == pytest.approx(norm.sf(pooled["statistic"] ** 0.5))


def test_a_covariate_of_carriers_alone_does_not_limit_the_non_carriers(people):
    data = people.assign(severe=people["variant"].isin(["v01", "v02", "v03"]))
    assert fitted(data, "carrier + carrier:severe").risk(70, by="severe")["estimate"].notna().all()


def test_a_list_of_values_gives_a_curve_for_each(people):
    scored = fitted(people, "carrier + prs")
    at = {"prs": [-1, 0, 1]}
    ax = scored.plot(ax=Figure().subplots(), at=at, ages=[70], groups="carrier")
    each = [scored.risk(70, at={"prs": value})["estimate"][0] for value in at["prs"]]
    np.testing.assert_allclose(np.ravel([line.get_ydata() for line in ax.lines]), each)
    np.testing.assert_allclose(scored.absolute_risk(0, 70, at=at)["estimate"][:3], each)
    assert [line.get_linestyle() for line in ax.lines] == ["-", "--", ":"]
