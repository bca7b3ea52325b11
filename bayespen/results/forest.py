"""Plots with a row for each interval: a fit's hazard ratios, and the risks of many levels."""

import re
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayespen.data.formulas.pooled import NEW_LEVEL
from bayespen.errors import check_choice, listing
from bayespen.results import axes
from bayespen.results.axes import GREY, NARROW, plain
from bayespen.results.display import round_ages
from bayespen.results.estimates import At, Estimates, Over
from bayespen.results.grids import informed_range
from bayespen.results.labels import capitalised, group_name, interval_name, levels_name, row_labels
from bayespen.results.runaways import blanked
from bayespen.results.uncertainty import one_draw

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# From a height in inches to the axes to draw on.
NewAxes = Callable[[float], "Axes"]

# Intervals are cut off this many times beyond the estimates, which they would squeeze into a dot.
_REACH = 30
# With more levels than this, their names would overlap.
_MOST_NAMES = 60


def plot_forest(
    fit: Estimates,
    new_axes: NewAxes,
    *,
    terms: str | Sequence[str] | None = None,
    contrasts: str | Mapping[str, Any] | None = None,
    ci_prob: float = 0.95,
    color: Any = "black",
) -> tuple["Axes", str]:
    """A line for each ratio in `summary` or `terms`, and for each contrast; and a note on them."""
    table = ratios(fit, ci_prob)
    if terms is not None:
        chosen = [terms] if isinstance(terms, str) else list(terms)
        for term in chosen:
            check_choice("each of terms", term, list(table.index))
        table = table.loc[chosen]
    table = table.rename(index=row_labels(fit.curves, fit.curves.terms(one_draw(fit.parameters))))
    if contrasts is not None:
        added = fit.contrast(contrasts, ci_prob).rename(index=capitalised)
        table = pd.concat([table, added[added["scale"].isin(_ratio_scales(fit))]])
    if table.empty:
        raise ValueError("This fit has no hazard ratios to plot. They come from a formula's terms.")
    ax = new_axes(1.3 + 0.4 * len(table))
    narrow = ax.figure.bbox.width / ax.figure.dpi < NARROW
    values = table[["ratio", "ratio_lower", "ratio_upper"]].to_numpy()
    (ratio, lower, upper), rows = values.T, np.arange(len(table))
    least, most = np.nanmin([1, *ratio]), np.nanmax([1, *ratio])
    inside = values[(values > least / _REACH) & (values < most * _REACH)]
    low, high = inside.min(initial=1) / 1.3, inside.max(initial=1) * 1.3
    ax.hlines(rows, np.clip(lower, low, high), np.clip(upper, low, high), color=color)
    ax.plot(ratio, rows, "s", color=color, markersize=5)
    for edge, marker, past in ((low, "<", values < low), (high, ">", values > high)):
        for row in rows[past.any(axis=1)]:
            ax.plot(edge, row, marker, color=color, clip_on=False)
    ax.axvline(1, color=GREY, linewidth=0.8, linestyle=":")
    ax.set(xscale="log", xlim=(low, high), ylim=(len(rows) - 0.4, -0.6))
    axes.ratio_ticks(ax.xaxis, low, high, most=3 if narrow else 7)
    names = [
        textwrap.fill(name, 22 if narrow else 34, break_on_hyphens=False) for name in table.index
    ]
    texts = [_text(*row).replace(" (", "\n(" if narrow else " (") for row in values]
    _label_rows(ax, names, texts, "x-small" if narrow else "medium")
    scales = " or ".join(scale.removeprefix("log ") for scale in table["scale"].unique())
    ax.set_xlabel(plain(textwrap.fill(capitalised(scales), 20 if narrow else 40)))
    note = f"Lines are {interval_name(fit.uncertainty, ci_prob)}. " * bool((upper > 0).any())
    if (condition := fit.curves.condition_of("hazard_ratio")) != fit.curves.conditional_on:
        note += f"Ratios are given {condition}."
    names = [row.name for row in fit.curves.terms(one_draw(fit.parameters))]
    for fixed in dict.fromkeys(re.findall(r"fixed=([^)]*)", " ".join(names))):
        bands = " and ".join(re.findall(r"'([^']*)'", fixed)).replace("-", "–")
        note = f"{note.strip()} The ratio is fixed at 1 for ages {bands}."
    return ax, note.strip()


def plot_levels(
    fit: Estimates,
    new_axes: NewAxes,
    *,
    age: float | None = None,
    by: str | None = None,
    at: At = None,
    over: Over = None,
    group: str | None = None,
    disease: str | None = None,
    ci_prob: float = 0.95,
    new_levels: bool | None = None,
) -> tuple["Axes", str]:
    """The risk by one age at each level of `by`, in order; and a note on the intervals."""
    if disease is not None or "" not in fit._parts():
        check_choice("disease", disease, list(fit._parts()))
        fit = fit._parts()[str(disease)]
    pooled, group = fit.curves.pooled, group or fit.curves.groups[0]
    if (by is None and len(pooled) != 1) or not isinstance(by, str | None):
        known = f" The pooled ones are {listing(pooled)}." * bool(pooled)
        raise ValueError(f"Name one covariate whose levels to draw, as by='variant'.{known}")
    check_choice("group", group, fit.curves.groups)
    if age is None:
        ages = round_ages(*informed_range(fit))
        age = 70.0 if 70 in ages else float(ages[int(0.8 * (len(ages) - 1))])
    if np.ndim(age):
        raise ValueError(f"A plot of levels shows the risk by one age, not by {age!r}.")
    by = by or next(iter(pooled))
    if new_levels is None:
        # A new variant has no known gene, unless `at` gives one.
        try:
            new_levels = by in pooled and bool(
                fit._strata(group, None, {**(at or {}), by: NEW_LEVEL}, over)
            )
        except ValueError:
            new_levels = False
    table = blanked(fit._risk_of(group, age, by, at, ci_prob, over, new_levels))
    if table.columns.get_loc("age") != 2:
        raise ValueError("A plot of levels takes one value for each covariate in at.")
    variable = table.columns[1]
    table = table.assign(new=table[variable] == NEW_LEVEL)
    table = table.sort_values(["new", "estimate"], ascending=[True, False])
    named = len(table) <= _MOST_NAMES
    ax = new_axes(1.5 + 0.17 * len(table) if named else 5)
    rows, colour = np.arange(len(table), dtype=float), axes.colour_of(group, fit.curves.groups)
    # A new level stands a little apart from the others.
    rows += table["new"].to_numpy() * max(0.5, len(table) / 30)
    colours, width = np.where(table["new"], "black", colour).tolist(), min(1.2, 150 / len(table))
    thick = np.where(table["new"], 1.5, max(width, 0.2))
    ax.hlines(
        rows, table["lower"], table["upper"], colours, linewidth=thick, alpha=0.4 + 0.6 * named
    )
    for new, marker, ink in ((False, "o", colour), (True, "D", "black")):
        shown, size = (table["new"] == new).to_numpy(), 4 if named or new else 1.5
        ax.plot(table["estimate"][shown], rows[shown], marker, color=ink, markersize=size)
    margin = max(0.8, len(table) / 40)
    ax.set(xlim=(0, None), ylim=(rows[-1] + margin, -margin))
    axes.as_percentages(ax.xaxis)
    counts = table[variable].map(pooled[variable]["people"]) if variable in pooled else None
    who = "Carriers" if variable in pooled and _counts_carriers(fit, variable) else "People"
    names = table[variable].astype(str).mask(table["new"], f"A new {variable}")
    if named:
        texts = [] if counts is None else ["" if np.isnan(n) else f"{n:,.0f}" for n in counts]
        _label_rows(ax, list(names), texts, "small", who)
    else:
        _label_many_rows(ax, rows, names[table["new"]], counts, who)
        ax.set_ylabel(plain(f"{(~table['new']).sum():,} levels of {variable}, in order of risk"))
    words = [group_name(group).lower(), levels_name(at or {}), table["conditional_on"].iloc[0]]
    xlabel = ", ".join(filter(None, [f"Risk by age {age:g}", *words]))
    ax.set_xlabel(plain(textwrap.fill(xlabel, max(24, int(11 * axes.width_of(ax))))))
    has_limits = bool(table["lower"].notna().any())
    return ax, f"Lines are {interval_name(fit.uncertainty, ci_prob)}." * has_limits


def _counts_carriers(fit: Estimates, variable: str) -> bool:
    """Whether the pooled term is a gene's effect, and not everyone's."""
    rows = [row.name for row in fit.curves.terms(one_draw(fit.parameters))]
    return not any(name.endswith(f"(1 | {variable})") for name in rows)


def _label_rows(ax: "Axes", names: list[str], texts: list[str], size: str, title: str = "") -> None:
    """Names at the left of the rows, and any numbers at their right."""
    rows = np.sort(np.concatenate([line.get_ydata() for line in ax.lines[: 2 if title else 1]]))
    ax.set_yticks(rows, list(map(plain, names)))
    sides: list[Any] = [ax]
    if texts:
        sides.append(numbers := ax.secondary_yaxis("right"))
        numbers.set_yticks(rows, texts)
        ax.annotate(title, (1, 1), (6, 2), "axes fraction", "offset points", fontsize=size)
    for side in sides:
        side.tick_params(axis="y", length=0, pad=6, labelsize=size)
        side.spines[["top", "left", "right"]].set_visible(False)


def _label_many_rows(ax: "Axes", rows: Any, new: pd.Series, counts: Any, who: str) -> None:
    """Only a new level is named, and the numbers of people become dots in a strip at the right."""
    ax.set_yticks(rows[len(rows) - len(new) :], ["New"] * len(new))
    ax.spines[["top", "right"]].set_visible(False)
    if counts is not None:
        strip = ax.inset_axes((1.06, 0, 0.25, 1), sharey=ax)
        strip.plot(counts, rows, ".", color=GREY, markersize=2)
        strip.set(xscale="log", xlabel=who, xlim=(counts[counts > 0].min() / 2, 3 * counts.max()))
        strip.tick_params(labelsize="small")
        axes.ratio_ticks(strip.xaxis, *strip.get_xlim(), most=3)
        strip.tick_params(axis="y", left=False, labelleft=False)
        strip.spines[["top", "left", "right"]].set_visible(False)


def ratios(fit: Estimates, ci_prob: float = 0.95) -> pd.DataFrame:
    """The rows of the summary that are ratios."""
    table = fit.summary(ci_prob)
    table = table[table["scale"].isin(_ratio_scales(fit))]
    return table.set_axis(table["disease"] + "::" + table.index) if "disease" in table else table


def _ratio_scales(fit: Estimates) -> set[str]:
    return {row.scale for row in fit.curves.terms(one_draw(fit.parameters)) if row.is_log_ratio}


def _text(ratio: float, lower: float, upper: float) -> str:
    def shown(value: float) -> str:
        if np.isinf(value):
            return "∞"
        if upper < 1.1 * lower and 0.1 <= value < 10:
            return f"{value:.3f}"
        if 10 <= value < 1e6:
            return f"{value:,.{int(value < 100)}f}"
        return f"{value:.2f}" if 0.1 <= value < 10 else f"{value:.2g}"

    if np.isnan(ratio):
        return "not estimable"
    return shown(ratio) + ("" if np.isnan(upper) else f" ({shown(lower)} to {shown(upper)})")
