"""The look that all plots share, for `Fit.plot` and for the designs' own kinds and overlays."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from bayespen.results.curves import WITHOUT_VARIANT

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Colours that the colour-blind can tell apart, alternately dark and light for print in grey.
COLOURS = ("#B23A00", "#4A98D0", "#00654A", "#D98CB3", "#4B2E83", "#E69F00", "#000000")
DASHES: tuple[Any, ...] = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (9, 2)))
GREY = "#444444"
# In inches: a journal's page, and the width below which a figure is set in one column.
PAGE, NARROW = 6.4, 4.6

_CURVE, _NOTE, _AT_RISK = "bayespen-curve", "bayespen-note", "bayespen-at-risk"
# Points from one line of small text to the next.
_LINE = 11


def plain(text: object) -> str:
    """Text that matplotlib shows as it is, rather than reading `$x$` as mathematics."""
    return str(text).replace("$", r"\$")


def new_axes(ax: "Axes | None" = None, height: float = 4.2) -> "Axes":
    """`ax`, or the axes of a new figure that is as wide as a journal's page."""
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(figsize=(PAGE, height), layout="constrained")[1]
    if not hasattr(ax, "fill_between"):
        raise ValueError(f"ax must be one set of matplotlib axes, not {type(ax).__name__}.")
    return ax


def width_of(ax: "Axes") -> float:
    """In inches."""
    return float(ax.bbox.width / ax.figure.dpi)


def colour_of(group: str, groups: Sequence[str]) -> str:
    """A genotype's colour, which is the same in every figure."""
    if group in ("all", *WITHOUT_VARIANT):
        return "#14507A" if group == "all" else COLOURS[1]
    others = [colour for colour in COLOURS if colour != COLOURS[1]]
    return others[
        [name for name in groups if name not in WITHOUT_VARIANT].index(group) % len(others)
    ]


def draw_curve(
    ax: "Axes",
    ages: ArrayLike,
    estimate: ArrayLike,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    *,
    label: str = "",
    steps: bool = False,
    shade: float = 0.16,
    **style: Any,
) -> Any:
    """Draw a curve and its band in the next unused colour and dashes, and return the line.

    `steps` draws a right-continuous step function, and `shade` is the band's opacity. `style` goes
    to matplotlib's `plot`; a curve that is given a `color` uses up none of the colours.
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
        band: dict[str, Any] = {"color": line.get_color(), "alpha": shade, "linewidth": 0}
        ax.fill_between(ages, lower, upper, step="post" if steps else None, **band)
    return line


def ratio_ticks(axis: Any, low: float, high: float, most: int = 0) -> None:
    """Plain numbers along a logarithmic axis: at `most` so many, if that is given."""
    from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

    span = high / low
    subs = (1, 1.5, 2, 3, 5, 7) if span < 8 else (1, 2, 5) if span < 300 else (1,)
    axis.set_major_locator(LogLocator(subs=subs))
    if most:
        ticks = np.outer(10.0 ** np.arange(-12, 13), subs).ravel()
        ticks = ticks[(low <= ticks) & (ticks <= high)]
        every = -(-len(ticks) // most) or 1
        axis.set_ticks(ticks[np.argmin(np.abs(np.log([*ticks, 1e99]))) % every :: every])
    axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(NullFormatter())


def finish(
    ax: "Axes", xlabel: str, ylabel: str, *, percent: bool = False, legend_title: str = ""
) -> "Axes":
    """Label the axes, add a legend of all that has a label, and put `legend_title` underneath."""
    label_axes(ax, xlabel, ylabel, percent)
    # Risks rise, which leaves the upper left corner free.
    add_legend(ax, ax.get_legend_handles_labels()[0], "upper left" if percent else "best")
    add_note(ax, legend_title.replace("\n", " "))
    return ax


def label_axes(ax: "Axes", xlabel: str, ylabel: str, percent: bool = False) -> None:
    """The labels, the grid and the frame."""
    ax.set_xlabel(plain(textwrap.fill(xlabel, max(24, int(13 * width_of(ax))))))
    height = ax.bbox.height / ax.figure.dpi
    ax.set_ylabel(plain(textwrap.fill(ylabel, max(20, int(14 * height)))))
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis="y", color="0.9", linewidth=0.6)
    ax.set_axisbelow(True)
    if percent:
        as_percentages(ax.yaxis)


def as_percentages(axis: Any) -> None:
    """Label shares as 20%."""
    from matplotlib.ticker import FuncFormatter

    axis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:g}%"))


def add_legend(ax: "Axes", handles: Sequence[Any], corner: Any, shared: bool = False) -> None:
    """A short legend goes inside the axes. A long one, or one that panels share, goes above."""
    if not handles:
        return
    style: dict[str, Any] = {"fontsize": "small", "frameon": False, "handlelength": 2.3}
    width = ax.figure.bbox.width / ax.figure.dpi if shared else width_of(ax)
    most = max(20, int((width - 0.4) / 0.066))
    labels = [textwrap.fill(h.get_label(), most, drop_whitespace=True) for h in handles]
    style |= {"handles": handles, "labels": labels}
    entry = 0.45 + 0.062 * max(len(handle.get_label()) for handle in handles)
    above = style | {"ncols": int(np.clip(width // entry, 1, len(handles))), "columnspacing": 1.2}
    if shared:
        ax.figure.legend(loc="outside upper center", **above)
    elif len(handles) > (3 if width < NARROW - 1 else 6) or entry > 0.65 * width:
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), borderpad=0, **above)
    else:
        ax.legend(loc=corner, **style)


def write_under(ax: "Axes", rows: Sequence[tuple[str, str, Mapping[float, str]]]) -> None:
    """Rows under the x axis, each a name, a colour, and texts by age. The first is a heading."""
    used = [text.xyann[1] for text in ax.texts if text.get_gid() == _AT_RISK]  # type: ignore[attr-defined]
    depth = min(used, default=_LINE - 6)
    # Without room at the left, each name takes a line of its own.
    stacked = width_of(ax) < NARROW - 0.5 or max(len(row[0]) for row in rows) > 24

    def write(text: str, across: Any, x: float, shift: float, **style: Any) -> None:
        place: dict[str, Any] = {
            "xycoords": (across, ax.xaxis.label),
            "textcoords": "offset points",
        }
        style = {"fontsize": "small", "gid": _AT_RISK, "va": "top"} | style
        ax.annotate(plain(text), (x, 0), (shift, depth), annotation_clip=False, **place, **style)

    for name, colour, texts in rows:
        depth -= _LINE
        side = {"shift": -8.0, "ha": "left"} if stacked else {"shift": -24.0, "ha": "right"}
        weight = "normal" if texts else "bold"
        write(name, "axes fraction", 0, color=colour, fontweight=weight, **side)  # type: ignore[arg-type]
        depth -= _LINE * bool(stacked and texts and name)
        for age, text in texts.items():
            size = min(8.3, text_room(ax, list(texts)) / (max(map(len, texts.values())) + 1))
            write(text, "data", age, 0, color=colour, ha="center", fontsize=size)
    add_note(ax, "")


def text_room(ax: "Axes", ages: Sequence[float]) -> float:
    """The font size times the number of digits that fit between neighbouring ages."""
    gap = np.diff(np.sort(ages)).min(initial=np.inf) / np.ptp(ax.get_xlim())
    return float(0.85 * gap * width_of(ax) * 72 / 0.64)


def add_note(ax: "Axes", note: str, shared: bool = False) -> None:
    """Add a sentence on method under the axes, or under the whole figure if panels share it."""
    note = note and note.removesuffix(".") + "."
    old = next((text for text in [*ax.figure.texts, *ax.texts] if _is_note_of(text, ax)), None)
    if old is not None:
        earlier = old.get_text().replace("\n", " ").replace(r"\$", "$")
        note = earlier if note in earlier else f"{earlier} {note}"
        if old in ax.figure.texts:
            old.set_text(plain(note))
            return
        old.remove()
    style: dict[str, Any] = {"fontsize": "x-small", "color": GREY, "gid": _NOTE, "ha": "left"}
    if note and shared:
        ax.figure.supxlabel(plain(note), x=0.015, wrap=True, **style)
    elif note:
        used = [text.xyann[1] for text in ax.texts if text.get_gid() == _AT_RISK]  # type: ignore[attr-defined]
        text = plain(textwrap.fill(note, max(30, int(17 * width_of(ax)))))
        place: dict[str, Any] = {"xycoords": ("axes fraction", ax.xaxis.label), "va": "top"}
        depth = min(used, default=_LINE) - _LINE - 5
        ax.annotate(text, (0, 0), (0, depth), textcoords="offset points", **place, **style)


def _is_note_of(text: Any, ax: "Axes") -> bool:
    return text.get_gid() == _NOTE and text.axes in (None, ax)
