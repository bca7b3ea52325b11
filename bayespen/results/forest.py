"""A forest plot of a fit's hazard ratios."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayespen.errors import check_choice
from bayespen.results.axes import COLOURS, GREY, plain, ratio_ticks
from bayespen.results.estimates import Estimates
from bayespen.results.uncertainty import one_draw

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A ratio beyond these has run away, and would squeeze the others into a dot.
_SHOWN = (1e-3, 1e3)


def plot_forest(
    fit: Estimates,
    ax: "Axes",
    *,
    terms: str | Sequence[str] | None = None,
    contrasts: str | Mapping[str, Any] | None = None,
    ci_prob: float = 0.95,
    color: Any = COLOURS[1],
) -> None:
    """One line for each ratio in `summary`, or in `terms`, and then for each of `contrasts`."""
    table = ratios(fit, ci_prob)
    if terms is not None:
        chosen = [terms] if isinstance(terms, str) else list(terms)
        for term in chosen:
            check_choice("each of terms", term, list(table.index))
        table = table.loc[chosen]
    if contrasts is not None:
        added = fit.contrast(contrasts, ci_prob)
        table = pd.concat([table, added[added["scale"].isin(_ratio_scales(fit))]])
    if table.empty:
        raise ValueError("This fit has no hazard ratios to plot. They come from a formula's terms.")
    values = table[["ratio", "ratio_lower", "ratio_upper"]].to_numpy()
    inside = values[(values > _SHOWN[0]) & (values < _SHOWN[1])]
    low, high = inside.min(initial=1) / 1.3, inside.max(initial=1) * 1.3
    rows = np.arange(len(table))
    ratio, lower, upper = values.T
    ax.hlines(rows, np.clip(lower, low, high), np.clip(upper, low, high), color=color)
    ax.plot(ratio, rows, "s", color=color)
    for edge, marker, past in ((low, "<", values < low), (high, ">", values > high)):
        for row in rows[past.any(axis=1)]:
            ax.plot(edge, row, marker, color=color, clip_on=False)
    ax.axvline(1, color=GREY, linewidth=0.8, linestyle=":")
    ax.set(xscale="log", xlim=(low, high), ylim=(len(rows) - 0.4, -0.6))
    ratio_ticks(ax.xaxis, low, high)
    ax.set_yticks(rows, [plain(term) for term in table.index])
    numbers = ax.secondary_yaxis("right")
    numbers.set_yticks(rows, [_text(*row) for row in values])
    for axes in (ax, numbers):
        axes.tick_params(axis="y", length=0, pad=8)
        axes.spines[["top", "left", "right"]].set_visible(False)
    names = " or ".join(scale.removeprefix("log ") for scale in table["scale"].unique())
    limits = f", with {100 * ci_prob:g}% limits" if np.isfinite(upper).any() else ""
    condition = fit.curves.condition_of("hazard_ratio")
    given = f",\ngiven {condition}" if condition != fit.curves.conditional_on else ""
    ax.set_xlabel(plain(names.capitalize() + limits + given))


def ratios(fit: Estimates, ci_prob: float = 0.95) -> pd.DataFrame:
    """The rows of the summary that are ratios."""
    table = fit.summary(ci_prob)
    table = table[table["scale"].isin(_ratio_scales(fit))]
    return table.set_axis(table["disease"] + "::" + table.index) if "disease" in table else table


def _ratio_scales(fit: Estimates) -> set[str]:
    return {row.scale for row in fit.curves.terms(one_draw(fit.parameters)) if row.is_log_ratio}


def _text(ratio: float, lower: float, upper: float) -> str:
    def shown(value: float) -> str:
        return f"{value:.2f}" if 0.1 <= value < 10 else f"{value:.3g}"

    if np.isnan(ratio):
        return "not estimable"
    return shown(ratio) + ("" if np.isnan(upper) else f" ({shown(lower)} to {shown(upper)})")
