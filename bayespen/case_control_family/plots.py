"""What a case-control family fit can draw besides its risk."""

from typing import TYPE_CHECKING, Any

import numpy as np

from bayespen.results.axes import GREY, draw_curve, finish

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from bayespen.case_control_family.fit import FamilyFit

_POINTS = 400


def draw_naive(fit: "FamilyFit", dashes: dict[str, str], ax: "Axes") -> None:
    """The Kaplan-Meier curve of each group in `dashes`."""
    table = fit.naive_risk(np.linspace(*fit.curves.ages_of("risk"), _POINTS))
    for group, dash in dashes.items():
        rows = table[table["group"] == group]
        style: dict[str, Any] = {"color": GREY, "linestyle": dash, "linewidth": 1.0}
        label = f"Kaplan-Meier, {group}"
        draw_curve(ax, rows["age"], rows["estimate"], label=label, steps=True, **style)


def draw_conditional(
    fit: "FamilyFit", ax: "Axes", proband_age: float | None = None, ci_prob: float | None = None
) -> None:
    """A relative's risk given a case and given a control, by default of the median age."""
    ages = np.linspace(*fit.curves.ages_of("relatives_risk"), _POINTS)
    given = fit.median_proband_age if proband_age is None else proband_age
    table = fit.relatives_risk(ages, given, 0.95 if ci_prob is None else ci_prob)
    for condition, rows in table.groupby("conditional_on", sort=False):
        band = () if ci_prob is None else (rows["lower"], rows["upper"])
        label = f"From birth, given a {condition}"
        draw_curve(ax, ages, rows["estimate"], *band, label=label)


def plot_relatives(
    fit: "FamilyFit", ax: "Axes", proband_age: float | None = None, ci_prob: float | None = 0.95
) -> None:
    """The conditional curves alone, with bands where the model has them."""
    draw_conditional(fit, ax, proband_age, ci_prob)
    ax.margins(x=0)
    title = f"{100 * ci_prob:g}% pointwise bands" if ci_prob and ax.collections else ""
    finish(ax, "Relative's age", "Relative's cumulative risk", percent=True, legend_title=title)


def plot_search(fit: "FamilyFit", ax: "Axes") -> None:
    """The estimated error of each bandwidth tried."""
    search = fit.bandwidth_search
    assert search is not None
    draw_curve(ax, search["bandwidth"], search["mean_squared_error"], marker="o")
    chosen = fit.diagnostics["bandwidth"]
    ax.axvline(chosen, color=GREY, linestyle=":", label=f"Chosen: {chosen:g}")
    ax.set_ylim(bottom=0)
    finish(ax, "Bandwidth (share of probands)", "Estimated mean squared error of the risk")
