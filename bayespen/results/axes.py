"""The look that all plots share, for `Fit.plot` and for the designs' own kinds and overlays."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, without yellow. Each curve also has its own dashes, for print in grey.
COLOURS = ("#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES: tuple[Any, ...] = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))
GREY = "#444444"

_CURVE = "bayespen-curve"


def plain(text: object) -> str:
    """Text that matplotlib shows as it is, rather than reading `$x$` as mathematics."""
    return str(text).replace("$", r"\$")


def new_axes(ax: "Axes | None" = None, height: float = 4.2) -> "Axes":
    """`ax`, or the axes of a new figure that is as wide as a journal's page."""
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(figsize=(6.4, height), layout="constrained")[1]
    if not hasattr(ax, "fill_between"):
        raise ValueError(f"ax must be one set of matplotlib axes, not {type(ax).__name__}.")
    return ax


def draw_curve(
    ax: "Axes",
    ages: ArrayLike,
    estimate: ArrayLike,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    *,
    label: str = "",
    steps: bool = False,
    **style: Any,
) -> Any:
    """Draw a curve and its band in the next unused colour and dashes, and return the line.

    `steps` draws a right-continuous step function. `style` goes to matplotlib's `plot`; a curve
    that is given a `color`, as overlays in `GREY` are, uses up none of the colours.
    """
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.lines import Line2D

    style = normalize_kwargs(style, Line2D)
    defaults: dict[str, Any] = {"linewidth": 1.7, "drawstyle": "steps-post" if steps else "default"}
    if "color" not in style:
        used = sum(str(line.get_gid()).startswith(_CURVE) for line in ax.lines)
        defaults["color"], defaults["gid"] = COLOURS[used % len(COLOURS)], f"{_CURVE}-{used}"
        defaults["linestyle"] = DASHES[used % len(DASHES)]
    # matplotlib leaves a label that starts with an underscore out of the legend.
    label = plain(f" {label}" if label.startswith("_") else label)
    (line,) = ax.plot(ages, estimate, label=label or None, **(defaults | style))
    if lower is not None and upper is not None and np.isfinite(np.asarray(lower, float)).any():
        band: dict[str, Any] = {"color": line.get_color(), "alpha": 0.18, "linewidth": 0}
        ax.fill_between(ages, lower, upper, step="post" if steps else None, **band)
    return line


def ratio_ticks(axis: Any, low: float, high: float) -> None:
    """Plain numbers along a logarithmic axis."""
    from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

    subs = (1, 1.5, 2, 3, 5, 7) if high < 8 * low else (1, 2, 5) if high < 300 * low else (1,)
    axis.set_major_locator(LogLocator(subs=subs))
    axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(NullFormatter())


def finish(
    ax: "Axes", xlabel: str, ylabel: str, *, percent: bool = False, legend_title: str = ""
) -> "Axes":
    """Label the axes, and add a legend if anything drawn has a label."""
    ax.set_xlabel(plain(xlabel))
    ax.set_ylabel(plain(textwrap.fill(ylabel, 48)))
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis="y", color="0.9", linewidth=0.6)
    ax.set_axisbelow(True)
    if percent:
        from matplotlib.ticker import FuncFormatter

        ax.yaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:g}%"))
    handles: Sequence[Any] = ax.get_legend_handles_labels()[0]
    if handles or legend_title:
        title = "\n".join(textwrap.fill(line, 44) for line in legend_title.splitlines())
        ax.legend(
            handles=handles,
            title=plain(title) or None,
            title_fontsize="x-small",
            # Risks rise, which leaves this corner free.
            loc="upper left" if percent else "best",
            fontsize="small",
            alignment="left",
            frameon=False,
            handlelength=2.8,
        )
    return ax
