"""A fit's curves, drawn for a paper."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayespen.arrays import Floats
from bayespen.errors import check_choice
from bayespen.results import tables
from bayespen.results.at_risk import at_risk as count_at_risk
from bayespen.results.axes import GREY, draw_curve, finish, new_axes, plain, ratio_ticks
from bayespen.results.display import round_ages
from bayespen.results.estimates import At, By, Estimates, Over
from bayespen.results.forest import plot_forest, ratios
from bayespen.results.grids import curves_of, whole_grid, whole_table
from bayespen.results.runaways import blanked
from bayespen.results.study import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_QUANTITIES = {
    "risk": "Cumulative risk",
    "cumulative_hazard": "Cumulative hazard",
    "hazard": "Hazard",
    "hazard_ratio": "Hazard ratio",
}
_GROUP_NAMES = {"carrier": "Carriers", "noncarrier": "Non-carriers", "all": ""}
_MOST_CURVES = 24


def plot(fit: Estimates, kind: str = "risk", ax: "Axes | None" = None, **options: Any) -> "Axes":
    """Draw the fit's curves with their bands, and return the matplotlib axes.

    Parameters
    ----------
    kind
        "risk", "cumulative_hazard", "hazard", "hazard_ratio", "forest" for the summary's ratios,
        or one of the model's own.
    ax
        Axes to draw on. Curves that are added to them take colours not yet used.
    **options
        `by`, `at`, `over`, `ci_prob` (None for no bands) and `simultaneous`, as for `risk`.
        `ages`, in place of the whole follow-up. `groups`, to draw only some. `label`, which tells
        fits on the same axes apart. `overlay`, one or more of the model's comparison curves.
        `truth`, a simulated study. `at_risk`, True or some ages, for the numbers at risk. Anything
        else, such as `color`, goes to matplotlib's `plot`. A forest plot takes `terms`, to draw
        only some, `contrasts`, as for `contrast`, `ci_prob` and `color`.

    Examples
    --------
    >>> import bayespen as bp
    >>> study = bp.simulate(random_seed=1)
    >>> fit = bp.KinCohort(study.data).fit_reference(bootstrap=0)
    >>> carriers = fit.plot(ages=[60, 70, 80], truth=study).lines[0]
    >>> carriers.get_ydata().round(2).tolist()
    [0.09, 0.13, 0.2]
    """
    own = fit._plot_kinds()
    check_choice("kind", kind, [*_QUANTITIES, "forest", *own])
    if kind == "forest":
        ax = new_axes(ax, height=1.2 + 0.35 * (len(ratios(fit)) + 1))
        plot_forest(fit, ax, **options)
        return ax
    if kind in own:
        ax = new_axes(ax)
        own[kind](ax, **options)
        return ax
    return plot_curves(fit, kind, ax, **options)


def plot_curves(
    fit: Estimates,
    kind: str,
    ax: "Axes | None" = None,
    *,
    ages: ArrayLike | None = None,
    by: By = None,
    at: At = None,
    over: Over = None,
    ci_prob: float | None = 0.95,
    simultaneous: bool = False,
    groups: str | Sequence[str] | None = None,
    label: str = "",
    overlay: str | Sequence[str] | None = None,
    truth: Study | None = None,
    at_risk: bool | ArrayLike = False,
    **style: Any,
) -> "Axes":
    """One of the four kinds that every fit knows. `plot` describes the options."""
    _check_style(style)
    overlays, asked = fit._overlays(kind), _as_list(overlay)
    if asked and not overlays:
        raise ValueError(f"This model has no overlay for a plot of kind {kind!r}.")
    for name in asked:
        check_choice("overlay", name, overlays)
    level = 0.95 if ci_prob is None else ci_prob
    asking = {"by": by, "at": at, "ci_prob": level, "simultaneous": simultaneous, "over": over}
    if ages is None:
        grid, steps = whole_grid(fit, kind, at)
        table = whole_table(fit, kind, grid, **asking)
    else:
        grid = np.unique(tables.check_ages(ages))
        steps = fit.curves.steps is not None and kind in ("risk", "cumulative_hazard")
        table = blanked(getattr(fit, kind)(grid, **asking))
    for group in _as_list(groups):
        check_choice("groups", group, list(table["group"].unique()))
    table = table[table["group"].isin(_as_list(groups))] if groups else table
    curves = curves_of(table, len(grid))
    if len(curves) > _MOST_CURVES:
        raise ValueError(f"by={by!r} gives {len(curves)} curves. Plot some levels, with at=.")

    if at_risk is not False:
        ticks = tables.check_ages(_ticks(grid) if at_risk is True else at_risk, "at_risk")
        counts = count_at_risk(fit, ticks, by, at)
        counts = counts[counts["group"].isin(_as_list(groups))] if groups else counts

    ax = new_axes(ax, 4.2 + 0.2 * (len(curves) + 1) * (at_risk is not False))
    banded = ci_prob is not None and table["lower"].notna().any()
    for curve in curves:
        limits = (curve["lower"], curve["upper"]) if banded else ()
        name = _curve_name(curve, at, label) or ("Estimate" if asked or truth else "")
        draw_curve(ax, grid, curve["estimate"], *limits, label=name, steps=steps, **style)
    for name in asked:
        overlays[name](ax)
    if truth is not None:
        _draw_truth(ax, truth, kind, grid, curves, at, fit.curves.disease)
    _scale(ax, kind, table)

    condition = table["conditional_on"].iloc[0]
    if kind in ("hazard", "hazard_ratio") and condition == fit.curves.conditional_on:
        condition = ""  # A hazard is that of the unaffected anyway.
    ylabel = _QUANTITIES[kind] + (f", given {condition}" if condition else "")
    title = _band_title(ax, fit, level if banded else None, simultaneous)
    finish(ax, "Age", ylabel, percent=kind == "risk", legend_title=title)
    if kind == "cumulative_hazard" and (legend := ax.get_legend()):
        legend.set_loc("upper left")
    if at_risk is not False:
        _draw_at_risk(ax, counts, ticks, at, list(ax.lines))
    return ax


def _as_list(names: str | Sequence[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else list(names or [])


def _check_style(style: dict[str, Any]) -> None:
    from matplotlib.lines import Line2D

    for name in style:
        if not hasattr(Line2D, f"set_{name}"):
            raise ValueError(f"plot has no option {name!r}. help(fit.plot) lists them.")


def _ticks(grid: Floats) -> Floats:
    """Round ages, few enough that counts of thousands do not touch."""
    ages = round_ages(grid[0], grid[-1])
    if len(ages) < 2:
        return ages
    step = (ages[1] - ages[0]) * (2 if len(ages) > 10 else 1)
    first, last = np.ceil(grid[0] / step), np.floor(grid[-1] / step)
    return np.round(step * np.arange(first, last + 1), 12)


def _draw_at_risk(ax: "Axes", table: pd.DataFrame, ages: Floats, at: At, lines: list[Any]) -> None:
    """Rows of numbers under the axis, each in its curve's colour where it has one."""
    rows = curves_of(table, len(ages))
    colours = {line.get_label(): line.get_color() for line in lines}
    # A second fit's rows go under the first's.
    top = sum(text.get_gid() == "bayespen-at-risk" for text in ax.texts)

    def write(text: str, x: float, row: int, across: str, **style: Any) -> None:
        style |= {"xycoords": (across, "axes fraction"), "textcoords": "offset points"}
        offset = (-22 * (across != "data"), -42 - 13 * (top + row))
        ax.annotate(text, (x, 0), offset, va="top", fontsize="small", **style)

    heading = "Expected at risk" if table["expected"].any() else "At risk"
    side = {"across": "axes fraction", "ha": "right", "gid": "bayespen-at-risk"}
    write(heading, 0, 0, fontweight="bold", **side)
    for row, curve in enumerate(rows, start=1):
        name = plain(_curve_name(curve, at, ""))
        colour = colours.get(name, "black")
        write(name, 0, row, color=colour, **side)
        for age, count in zip(ages, curve["at_risk"], strict=True):
            text = f"{count:,.0f}" if count == 0 or count >= 0.5 else "<1"
            write(text, age, row, "data", ha="center", color=colour, annotation_clip=False)
    ax.set_xticks(ages)


def _levels(curve: pd.DataFrame) -> dict[str, object]:
    """The `by` columns of one curve's rows."""
    return {name: curve[name].iloc[0] for name in curve.columns[1 : curve.columns.get_loc("age")]}


def _curve_name(curve: pd.DataFrame, at: At, label: str) -> str:
    group = curve["group"].iloc[0]
    levels = [f"{name} = {level}" for name, level in {**_levels(curve), **(at or {})}.items()]
    return ", ".join(part for part in [_GROUP_NAMES.get(group, group), *levels, label] if part)


def _draw_truth(
    ax: "Axes",
    truth: "Study",
    kind: str,
    ages: Floats,
    curves: list[pd.DataFrame],
    at: At,
    disease: str,
) -> None:
    for place, curve in enumerate(curves):
        fixed = {**_levels(curve), **(at or {})}
        table = (truth.hazard if kind in ("hazard", "hazard_ratio") else truth.risk)(ages, fixed)
        table = table[table["disease"] == disease] if "disease" in table else table
        true = {group: rows["truth"].to_numpy() for group, rows in table.groupby("group")}
        group = curve["group"].iloc[0]
        if group not in true:
            raise ValueError(f"The simulated study has no true curve for {group!r}.")
        with np.errstate(divide="ignore", invalid="ignore"):
            values = true[group]
            if kind == "hazard_ratio":
                values = values / true["carrier" if group == "noncarrier" else "noncarrier"]
            elif kind == "cumulative_hazard":
                values = -np.log1p(-values)
        name = "Truth" if place == len(curves) - 1 else ""
        draw_curve(ax, ages, values, label=name, color="black", linewidth=0.8)


def _scale(ax: "Axes", kind: str, table: pd.DataFrame) -> None:
    """Fit the axes to all that is drawn, but not to a band that runs away."""
    ax.margins(x=0)
    if kind == "hazard_ratio":
        ax.set_yscale("log")
        ax.axhline(1, color=GREY, linewidth=0.8, linestyle=":")
        low, high = np.clip(ax.dataLim.intervaly, 1e-2, 1e3)
        ax.set_ylim(min(low, 1) / 1.25, max(high, 1) * 1.25)
        ratio_ticks(ax.yaxis, low, high)
        return
    top = ax.dataLim.y1
    if kind == "hazard":
        lines = [np.asarray(line.get_ydata(), dtype=float) for line in ax.lines]
        top = min(top, 3 * max(values[np.isfinite(values)].max(initial=0) for values in lines))
    if np.isfinite(top) and top > 0:
        # An estimator that can fall below zero is shown as it is.
        ax.set_ylim(min(0, ax.dataLim.y0), 1.04 * top)


def _band_title(ax: "Axes", fit: Estimates, ci_prob: float | None, simultaneous: bool) -> str:
    """What the bands are, also when they come from several fits."""
    legend = ax.get_legend()
    earlier = legend.get_title().get_text() if legend else ""
    if ci_prob is None:
        return earlier
    title = f"{100 * ci_prob:g}% {'simultaneous' if simultaneous else 'pointwise'} bands"
    full = f"{title}:\n{fit.uncertainty.label}"
    if earlier.split() in ([], full.split()):
        return full
    return title if earlier.startswith(title) else ""
