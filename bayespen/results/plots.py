"""A fit's curves, drawn for a paper."""

import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayespen.arrays import Floats
from bayespen.errors import about, check_choice, merging_warnings, working
from bayespen.results import axes, forest, tables
from bayespen.results.at_risk import draw_at_risk
from bayespen.results.axes import DASHES, GREY, NARROW, PAGE, draw_curve, plain
from bayespen.results.curves import WITHOUT_VARIANT
from bayespen.results.estimates import At, By, Estimates, Over
from bayespen.results.grids import curves_of, informed_range, levels_of, whole_grid, whole_table
from bayespen.results.labels import capitalised, group_name, interval_name, levels_name, unexposed
from bayespen.results.pooling import requests
from bayespen.results.runaways import blanked
from bayespen.results.study import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_QUANTITIES = {
    "risk": "Cumulative risk",
    "cumulative_hazard": "Cumulative hazard",
    "hazard": "Hazard",
    "hazard_ratio": "Hazard ratio",
}
_MOST_CURVES, _MOST_PANELS = 24, 16
_MARKERS = ("", "o", "s", "^", "D", "v", "x")
# What each line's colour and dashes stand for, so that a later plot on its axes can go on from it.
_MEANINGS: "WeakKeyDictionary[Any, tuple[str, str]]" = WeakKeyDictionary()


def plot(fit: Estimates, kind: str = "risk", ax: "Axes | None" = None, **options: Any) -> "Axes":
    """Draw the fit's curves with their bands, and return the matplotlib axes.

    Colour shows the genotype, and dashes the first covariate in `by`. Further covariates and
    diseases get panels, and the first panel's axes are returned.

    Parameters
    ----------
    kind
        "risk", "cumulative_hazard", "hazard", "hazard_ratio", "forest" for the summary's ratios,
        "levels" for the risk at each level of a pooled term, or one of the model's own.
    ax
        Axes on which to draw everything, without panels. Added curves take unused dashes.
    **options
        `by`, `at`, `over`, `new_levels`, `ci_prob` (None for no bands) and `simultaneous`, as for
        `risk`. `ages`, in place of those at which most of the data lie. `groups` and `diseases`, to
        draw only some. `label`, which tells fits on the same axes apart. `overlay`, one or more of
        the model's comparison curves. `truth`, a simulated study. `at_risk`, True or some ages,
        for the numbers at risk. `figsize`, in inches. Anything else, such as `color`, goes to
        matplotlib's `plot`. A forest plot takes `terms`, to draw only some, `contrasts`, as for
        `contrast`, `ci_prob` and `color`. A plot of levels takes `age`, `by`, `at`, `over`,
        `group`, `disease`, `new_levels` and `ci_prob`.

    Examples
    --------
    >>> import bayespen as bp
    >>> study = bp.simulate(random_seed=1)
    >>> fit = bp.KinCohort(study.data, hazard_ratio="constant").fit_reference(bootstrap=0)
    >>> carriers = fit.plot(ages=[60, 70, 80], truth=study).lines[0]
    >>> carriers.get_ydata().round(1).tolist()
    [0.1, 0.1, 0.2]
    """
    return draw(fit, kind, Canvas(ax, options.pop("figsize", None)), **options)


@dataclass(frozen=True)
class Canvas:
    """Where a plot goes: the user's axes, or else a new figure, by default pyplot's."""

    ax: "Axes | None" = None
    figsize: tuple[float, float] | None = None
    new_figure: "Callable[..., Figure] | None" = None

    def __post_init__(self) -> None:
        if self.ax is not None and self.figsize is not None:
            raise ValueError("figsize is the size of a new figure, so it cannot go with ax.")

    def panels(self, count: int = 1, height: float = 4.2, under: float = 0) -> "list[Axes]":
        """Axes that share their scales. Each needs `under` inches more for text beneath it."""
        if self.ax is not None:
            return [axes.new_axes(self.ax)] * count
        most = 3 if count in (3, 5, 6) or count > 8 else 2
        columns = 1 if self.figsize and self.figsize[0] < NARROW else min(count, most)
        rows = -(-count // columns)
        height = height + under if count == 1 else 0.9 + rows * (2.4 + under)
        make: Any = self.new_figure
        if make is None:
            from matplotlib import pyplot

            make = pyplot.figure
        size = self.figsize or (PAGE if columns < 3 else 7.2, height)
        figure = make(figsize=size, layout="constrained")
        first = figure.add_subplot(rows, columns, 1)
        shared = {"sharex": first, "sharey": first}
        return [
            first,
            *(figure.add_subplot(rows, columns, k + 1, **shared) for k in range(1, count)),
        ]


@merging_warnings()
@working("Drawing the figure")
def draw(fit: Estimates, kind: str, canvas: Canvas, **options: Any) -> "Axes":
    """`plot`, on any canvas."""
    special = fit._plot_kinds()
    check_choice("kind", kind, [*_QUANTITIES, "forest", "levels", *special])
    if kind in _QUANTITIES:
        return _plot_curves(fit, kind, canvas, **options)
    if kind in special:
        (ax,) = canvas.panels()
        special[kind](ax, **options)
        return ax
    draw_rows = forest.plot_forest if kind == "forest" else forest.plot_levels
    ax, note = draw_rows(fit, lambda height: canvas.panels(1, height)[0], **options)
    axes.add_note(ax, note, shared=canvas.ax is None)
    return ax


@dataclass(frozen=True)
class _Curve:
    """One line: its fit of one disease, its rows of that fit's table, and its place."""

    fit: Estimates
    rows: pd.DataFrame
    steps: bool
    # What its dashes and its panel stand for.
    series: str
    panel: str

    @property
    def group(self) -> str:
        return str(self.rows["group"].iloc[0])

    @property
    def name(self) -> str:
        return capitalised(", ".join(filter(None, [group_name(self.group), self.series])))


def _plot_curves(
    fit: Estimates,
    kind: str,
    canvas: Canvas,
    *,
    ages: ArrayLike | None = None,
    by: By = None,
    at: At = None,
    over: Over = None,
    new_levels: bool = False,
    ci_prob: float | None = 0.95,
    simultaneous: bool = False,
    groups: str | Sequence[str] | None = None,
    diseases: str | Sequence[str] | None = None,
    label: str = "",
    overlay: str | Sequence[str] | None = None,
    truth: Study | None = None,
    at_risk: bool | ArrayLike = False,
    **style: Any,
) -> "Axes":
    """One of the four kinds that every fit knows. `plot` describes the options."""
    style, overlays = _checked_style(style), _checked_overlays(fit, kind, _as_list(overlay))
    at, level = None if at is None else dict(at), 0.95 if ci_prob is None else ci_prob
    asking = {"by": by, "at": at, "ci_prob": level, "simultaneous": simultaneous, "over": over}
    asking |= {"new_levels": True} if new_levels else {}
    views = _diseases(fit, kind, at, _as_list(diseases))
    curves = _curves(views, kind, ages, asking, _as_list(groups), label, canvas.ax is None)
    titles = list(dict.fromkeys(curve.panel for curve in curves))
    most = max(sum(curve.panel == title for curve in curves) for title in titles)
    lines_under = (1 + most * (1 + (len(titles) > 1))) * (at_risk is not False)
    panels = dict(zip(titles, canvas.panels(len(titles), under=0.16 * lines_under), strict=True))
    first = panels[titles[0]]

    earlier = [_MEANINGS[line][1] for line in first.lines if line in _MEANINGS]
    series = list(dict.fromkeys([*earlier, *(curve.series for curve in curves)]))
    banded = ci_prob is not None and any(curve.rows["lower"].notna().any() for curve in curves)
    colours = []
    for curve in curves:
        look = _look(curve, series.index(curve.series)) | style
        look |= {"steps": curve.steps, "shade": 0.16 / max(1, most / 2) ** 0.7}
        name = curve.name or ("Estimate" if overlays or truth else "")
        values = (curve.rows[c] for c in ["age", "estimate", *["lower", "upper"] * banded])
        line = draw_curve(panels[curve.panel], *values, label=name, **look)
        colours.append(line.get_color())
        if not {"color", "linestyle"} & style.keys():
            _MEANINGS[line] = group_name(curve.group), curve.series
    for title, ax in panels.items():
        for draw_overlay in overlays:
            draw_overlay(ax)
        if truth is not None:
            _draw_truth(ax, truth, kind, [curve for curve in curves if curve.panel == title], at)
    _scale(list(panels.values()), kind)

    conditions = {_condition(curve.fit, kind) for curve in curves}
    given = conditions.pop() if len(conditions) == 1 else ""
    for title, ax in panels.items():
        ylabel = _QUANTITIES[kind] + f", given {given}" * bool(given)
        leftmost = len(panels) == 1 or ax.get_subplotspec().is_first_col()  # type: ignore[union-attr]
        lowest = title in titles[-_columns(ax) :] or len(panels) == 1 or at_risk is not False
        axes.label_axes(ax, "Age" * lowest, ylabel * leftmost, percent=kind == "risk")
        if title:
            wrapped = textwrap.fill(capitalised(title), max(18, int(12 * axes.width_of(ax))))
            ax.set_title(plain(wrapped), loc="center", fontsize="medium")
        if not leftmost:
            ax.tick_params(labelleft=False)
        counted = [(c, k) for c, k in zip(curves, colours, strict=True) if c.panel == title]
        if at_risk is not False:
            rows = [(c.fit, c.rows, c.name, k) for c, k in counted if _is_counted(c, views)]
            draw_at_risk(ax, rows, at_risk, by, at)
    corner = "upper left" if kind in ("risk", "cumulative_hazard") else "best"
    axes.add_legend(first, _legend(list(panels.values())), corner, shared=len(panels) > 1)
    note = f"Bands are {interval_name(fit.uncertainty, level, simultaneous, True)}." * banded
    note = f"{note} {unexposed(fit.curves, by, at, over)}".strip()
    axes.add_note(first, note, shared=canvas.ax is None)
    return first


def _columns(ax: Any) -> int:
    """How many panels stand side by side."""
    return int(ax.get_gridspec().ncols) if ax.get_gridspec() else 1


def _as_list(names: str | Sequence[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else list(names or [])


def _checked_style(style: dict[str, Any]) -> dict[str, Any]:
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.lines import Line2D

    for name in style:
        if not hasattr(Line2D, f"set_{name}"):
            raise ValueError(f"plot has no option {name!r}. help(fit.plot) lists them.")
    return normalize_kwargs(style, Line2D)


def _checked_overlays(fit: Estimates, kind: str, asked: list[str]) -> list[Callable[[Any], object]]:
    overlays = fit._overlays(kind)
    if asked and not overlays:
        raise ValueError(f"This model has no overlay for a plot of kind {kind!r}.")
    for name in asked:
        check_choice("overlay", name, overlays)
    return [overlays[name] for name in asked]


def _diseases(fit: Estimates, kind: str, at: At, asked: list[str]) -> dict[str, Estimates]:
    parts = fit._parts()
    if asked and "" in parts:
        raise ValueError("This fit has one disease, so leave out diseases=.")
    for name in asked:
        check_choice("disease", name, list(parts))
    return {name: parts[name] for name in asked or fit._diseases_shown(kind, at)}


def _is_counted(curve: _Curve, views: dict[str, Estimates]) -> bool:
    """Each disease has its own numbers at risk, and "any" has none."""
    return len(views) == 1 or curve.fit.support.census is not None


def _curves(
    views: dict[str, Estimates],
    kind: str,
    ages: ArrayLike | None,
    asking: dict[str, Any],
    groups: list[str],
    label: str,
    in_panels: bool,
) -> list[_Curve]:
    """Every line of the figure."""
    curves: list[_Curve] = []
    starts, ends = zip(*(informed_range(view) for view in views.values()), strict=True)
    conditions = {_condition(view, kind) for view in views.values()}
    for disease, view in views.items():
        with about(disease and f"Disease {disease!r}"):
            _refuse_too_many(view, asking, in_panels)
            if ages is None:
                grid, steps = whole_grid(view, kind, asking["at"], (min(starts), max(ends)))
                table = whole_table(view, kind, grid, **asking)
            else:
                grid = np.unique(tables.check_ages(ages))
                steps = view.curves.steps is not None and kind in ("risk", "cumulative_hazard")
                table = blanked(getattr(view, kind)(grid, **asking))
        for group in groups:
            check_choice("groups", group, list(table["group"].unique()))
        parts = curves_of(table[table["group"].isin(groups)] if groups else table, len(grid))
        # A disease's own condition, such as its sex, goes with its name if others lack it.
        given = _condition(view, kind) if len(conditions) > 1 else ""
        title = "any disease" if disease == "any" else disease
        for rows in parts:
            levels = list(levels_of(rows).items())
            fixed = {k: v for k, v in (asking["at"] or {}).items() if np.ndim(v) == 0}
            shown = levels_name(dict(levels) | fixed).split(", ")
            where = [title, *[given] * (levels_name(_as_levels(given)) not in shown)]
            where = [levels_name(_as_levels(text)) or text for text in where]
            # A covariate with more levels than there are dashes gets panels too.
            dashed = int(bool(levels) and table[levels[0][0]].nunique() <= len(DASHES))
            dashes = [levels_name(dict(levels[:dashed]) | fixed), label]
            where.append(levels_name(dict(levels[dashed:])))
            dashes, where = (dashes, where) if in_panels else ([title, *dashes, *where[1:]], [])
            series, panel = (", ".join(filter(None, words)) for words in (dashes, where))
            curves.append(_Curve(view, rows, steps, series, panel))
    return curves


def _as_levels(condition: str) -> dict[str, str]:
    """A condition of the form `sex = F`, or nothing."""
    name, equals, level = condition.partition(" = ")
    return {name: level} if equals and " " not in name + level else {}


def _refuse_too_many(fit: Estimates, asking: dict[str, Any], in_panels: bool) -> None:
    by, at = asking["by"], asking["at"]
    if asking.get("new_levels"):
        by, at, _ = requests(fit.curves, by, at, True)[0]
    strata = fit._strata(fit.curves.groups[0], by, at, asking["over"])
    first = {next(iter(stratum.labels.values()), None) for stratum in strata}
    dashed = len(first) if len(first) <= len(DASHES) else 1
    if len(strata) > (_MOST_PANELS * dashed if in_panels else _MOST_CURVES):
        raise ValueError(
            f"by={asking['by']!r} gives {len(strata):,} curves for each group. Choose some levels "
            'with at=, or set their risks side by side with plot("levels", by=...).'
        )


def _condition(fit: Estimates, kind: str) -> str:
    """What must be quoted with a curve. A hazard is that of the unaffected anyway."""
    condition = fit.curves.condition_of("risk" if kind == "cumulative_hazard" else kind)
    is_rate = kind in ("hazard", "hazard_ratio")
    return "" if is_rate and condition.startswith(("unaffected", "onset")) else condition


def _look(curve: _Curve, series: int) -> dict[str, Any]:
    """For print in grey, non-carriers' lines are thinner, and several carriers' have markers."""
    groups, has_variant = curve.fit.curves.groups, curve.group not in WITHOUT_VARIANT
    marker = series // len(DASHES) or (groups.index(curve.group) if has_variant else 0)
    return {
        "color": axes.colour_of(curve.group, groups),
        "linewidth": 1.9 if has_variant else 1.3,
        "linestyle": DASHES[series % len(DASHES)],
        "marker": _MARKERS[marker % len(_MARKERS)],
        "markevery": 0.15,
        "markersize": 4,
    }


def _legend(panels: "list[Axes]") -> list[Any]:
    """Each line once, or a key to the colours and a key to the dashes where that is shorter."""
    from matplotlib.lines import Line2D

    named = {h.get_label(): h for ax in panels for h in ax.get_legend_handles_labels()[0]}
    lines = [line for line in named.values() if line in _MEANINGS]
    colours, dashes = ({_MEANINGS[line][side]: line for line in lines} for side in (0, 1))
    if len(colours) < 2 or len(dashes) < 2 or "" in dashes:
        return list(named.values())
    keys = []
    for side, found in enumerate((colours, dashes)):
        for name, line in found.items():
            keys.append(key := Line2D([], []))
            key.update_from(line)
            key.set(**({"color": GREY} if side else {"linestyle": "-"}))
            key.set_label(plain(" " * name.startswith("_") + capitalised(name)))
    return keys + [handle for handle in named.values() if handle not in _MEANINGS]


def _draw_truth(ax: "Axes", truth: Study, kind: str, curves: list[_Curve], at: At) -> None:
    for curve in curves:
        fixed = {**(at or {}), **levels_of(curve.rows)}
        ages = curve.rows["age"].to_numpy()
        table = (truth.hazard if kind in ("hazard", "hazard_ratio") else truth.risk)(ages, fixed)
        table = table[table["disease"] == curve.fit.curves.disease] if "disease" in table else table
        true = {group: rows["truth"].to_numpy() for group, rows in table.groupby("group")}
        if curve.group not in true:
            raise ValueError(f"The simulated study has no true curve for {curve.group!r}.")
        with np.errstate(divide="ignore", invalid="ignore"):
            values = true[curve.group]
            if kind == "hazard_ratio":
                values = values / true["carrier" if curve.group == "noncarrier" else "noncarrier"]
            elif kind == "cumulative_hazard":
                values = -np.log1p(-values)
        name = "Truth" if curve is curves[-1] else ""
        draw_curve(ax, ages, values, label=name, color="black", linewidth=0.8)


def _scale(panels: "list[Axes]", kind: str) -> None:
    """Hold every line, and as much of the bands as leaves the lines readable."""
    drawn = [line for ax in panels for line in ax.lines if line.get_gid() != "bayespen-one"]
    lines: Floats = np.concatenate([np.asarray(line.get_ydata(), dtype=float) for line in drawn])
    lines = lines[np.isfinite(lines)]
    bottom, top = min(ax.dataLim.y0 for ax in panels), max(ax.dataLim.y1 for ax in panels)
    for ax in panels:
        ax.margins(x=0)
        if kind == "hazard_ratio":
            ax.set_yscale("log")
            ax.axhline(1, color=GREY, linewidth=0.8, linestyle=":", gid="bayespen-one")
            low, high = lines[lines > 0].min(initial=1), lines.max(initial=1)
            low, high = np.clip(bottom, low / 10, low), np.clip(top, high, 10 * high)
            ax.set_ylim(low / 1.25, high * 1.25)
            axes.ratio_ticks(ax.yaxis, low, high)
            continue
        high = top if kind == "risk" or not lines.any() else min(top, 3 * lines.max())
        if np.isfinite(high) and high > 0:
            # An estimator that can fall below zero is shown as it is.
            ax.set_ylim(min(0, bottom), 1.04 * high)
