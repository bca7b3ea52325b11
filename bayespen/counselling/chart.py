"""Draw a family in the standard symbols, shaded by each person's probability of being a carrier."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from html import escape
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from bayespen.arrays import Floats
from bayespen.counselling.layout import Couple, Layout, lay_out
from bayespen.results.axes import COLOURS, GREY, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Each set of twins, and whether they are identical.
Twins = list[tuple[list[int], bool]]
AnyPen = TypeVar("AnyPen", bound="_Pen")

# In units of the least distance between two people.
_RADIUS, _LINE_OF_TEXT, _FONT, _OUTLINE = 0.27, 0.23, 0.19, 0.025
_INCHES = 0.58
_KEY_WIDTH = 10.0
_BLACK = np.zeros(3)


@dataclass(frozen=True)
class Person:
    """One symbol. Someone who is named as a parent but has no row is not `listed`."""

    lines: tuple[str, ...]
    sex: str | None = None
    parents: Couple | None = None
    carrier_prob: float = np.nan
    status: float = np.nan
    test: str = ""
    proband: bool = False
    died: bool = False
    listed: bool = True


@dataclass(frozen=True)
class Chart:
    """A family with its key. `shading` says there what the people's shades mean."""

    people: list[Person]
    twins: Twins
    shading: str

    def on_axes(self, ax: "Axes | None") -> "Axes":
        """Draw with matplotlib, by default on a new figure as large as the family needs."""
        return self._draw(partial(_AxesPen, ax)).ax

    def as_svg(self) -> str:
        """The same as an SVG image, which spares a report the second that matplotlib takes."""
        return self._draw(_SvgPen).image()

    def _draw(self, new_pen: Callable[[Floats], AnyPen]) -> AnyPen:
        people, twins = self.people, self.twins
        layout = lay_out([person.parents for person in people], [members for members, _ in twins])
        below = _RADIUS + 0.1 + _LINE_OF_TEXT * max(len(person.lines) for person in people)
        y = -layout.generation * (below + 1.15)
        margin = max((_KEY_WIDTH - layout.x.max()) / 2, 1.1)
        limits = np.array([[-margin, layout.x.max() + margin], [y.min() - below - 1.7, 0.7]])
        pen = new_pen(limits)
        _draw_lines(pen, people, twins, layout, y, below)
        for at, person in enumerate(people):
            pen.person(person, layout.x[at], y[at])
        for level in np.unique(layout.generation):
            pen.text(-0.85, y[layout.generation == level][0], _roman(level + 1), colour=GREY)
        _draw_key(pen, layout.x.max() / 2 - _KEY_WIDTH / 2, limits[1, 0] + 1.05, self.shading)
        return pen


class _Pen(ABC):
    """Widths and sizes are in the drawing's units, so they keep their size beside the symbols."""

    @abstractmethod
    def line(
        self, x: Any, y: Any, width: float = 0.022, colour: str = "black", name: str | None = None
    ) -> None: ...

    @abstractmethod
    def text(
        self, x: float, y: float, text: str, size: float = 1, colour: str = "black", style: str = ""
    ) -> None:
        """Centred text, unless `style` is "left". It may also be "bold"."""

    @abstractmethod
    def shape(self, corners: Floats, fill: Floats, name: str, dashed: bool = False) -> None: ...

    @abstractmethod
    def arrow(self, tail: Floats, tip: Floats) -> None: ...

    def person(self, person: Person, x: float, y: float, radius: float = _RADIUS) -> None:
        # The corners run anticlockwise from the top, so the first half of them is the left side.
        angle = np.pi / 2 + np.linspace(0, 2 * np.pi, 65)
        unit = np.column_stack([np.cos(angle), np.sin(angle)])
        norm = {"F": 2, "M": np.inf}.get(str(person.sex), 1)
        size = radius * {"F": 1, "M": 0.92}.get(str(person.sex), 1.2)
        corners = (x, y) + size * unit / np.linalg.norm(unit, norm, axis=1, keepdims=True)
        self.shape(corners, _shade(person.carrier_prob), "person", not person.listed)
        if person.status == 1:
            self.shape(corners[:33], _BLACK, "affected")
        elif np.isnan(person.status):
            self.text(x, y - 0.01, "?", colour=GREY)
        if person.died:
            stroke = radius * np.array([-1.2, 1.2])
            self.line(x + stroke, y + stroke, name="died")
        if person.proband:
            self.arrow(*((x, y) - radius * np.array([[1.9, 1.2], [1, 0.35]])))
        self.text(x - 1.35 * radius, y + 1.05 * radius, person.test, 1.3, style="bold")
        for at, text in enumerate(person.lines):
            # A long label shrinks to keep clear of its neighbours'.
            self.text(
                x, y - radius - 0.2 - at * _LINE_OF_TEXT, text, min(1, 7.4 / max(len(text), 1))
            )


class _AxesPen(_Pen):
    def __init__(self, ax: "Axes | None", limits: Floats) -> None:
        extent = np.ptp(limits, axis=1)
        if ax is None:
            from matplotlib import pyplot

            ax = pyplot.figure(figsize=tuple(_INCHES * extent)).add_axes((0, 0, 1, 1))
        elif not hasattr(ax, "add_patch"):
            raise ValueError(f"ax must be one set of matplotlib axes, not {type(ax).__name__}.")
        ax.set(xlim=limits[0], ylim=limits[1], aspect="equal")
        ax.set_axis_off()
        self.ax, self.points = ax, 72 * min(np.array(ax.bbox.size) / ax.figure.dpi / extent)

    def line(
        self, x: Any, y: Any, width: float = 0.022, colour: str = "black", name: str | None = None
    ) -> None:
        layer = 3 if name == "died" else 1
        self.ax.plot(x, y, color=colour, lw=width * self.points, zorder=layer, gid=name)

    def text(
        self, x: float, y: float, text: str, size: float = 1, colour: str = "black", style: str = ""
    ) -> None:
        font: dict[str, Any] = {"color": colour, "fontsize": size * _FONT * self.points}
        font["weight"] = "bold" if style == "bold" else "normal"
        self.ax.text(
            x, y, plain(text), ha="left" if style == "left" else "center", va="center", **font
        )

    def shape(self, corners: Floats, fill: Floats, name: str, dashed: bool = False) -> None:
        from matplotlib.patches import Polygon

        outline: dict[str, Any] = {"ec": "black", "lw": _OUTLINE * self.points, "zorder": 2}
        dashes = (0, (2, 1.5)) if dashed else "-"
        self.ax.add_patch(Polygon(corners, fc=fill, ls=dashes, gid=name, **outline))

    def arrow(self, tail: Floats, tip: Floats) -> None:
        arrow = {"arrowstyle": "-|>", "color": "black", "shrinkA": 0, "shrinkB": 0}
        arrow |= {"mutation_scale": 0.25 * self.points, "lw": _OUTLINE * self.points}
        self.ax.annotate("", tuple(tip), tuple(tail), arrowprops=arrow)


class _SvgPen(_Pen):
    """One unit of the drawing is 100 of the image, whose y runs downwards."""

    def __init__(self, limits: Floats) -> None:
        self.limits = limits
        self.elements: list[str] = []

    def image(self) -> str:
        width, height = 100 * np.ptp(self.limits, axis=1)
        box = (
            f"{100 * self.limits[0, 0]:.0f} {-100 * self.limits[1, 1]:.0f} {width:.0f} {height:.0f}"
        )
        return (
            f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="{box}" font-family="sans-serif" '
            f'width="{width * _INCHES / 100:.2f}in">{"".join(self.elements)}</svg>'
        )

    def line(
        self, x: Any, y: Any, width: float = 0.022, colour: str = "black", name: str | None = None
    ) -> None:
        self._path("polyline", np.column_stack([x, y]), "none", colour, width)

    def text(
        self, x: float, y: float, text: str, size: float = 1, colour: str = "black", style: str = ""
    ) -> None:
        # XML cannot hold control characters, even escaped.
        text = escape("".join(letter if letter.isprintable() else " " for letter in text))
        self.elements.append(
            f'<text x="{100 * x:.1f}" y="{-100 * y:.1f}" dy="0.35em" fill="{colour}" '
            f'font-size="{100 * size * _FONT:.1f}" font-weight="{700 if style == "bold" else 400}" '
            f'text-anchor="{"start" if style == "left" else "middle"}">{text}</text>'
        )

    def shape(self, corners: Floats, fill: Floats, name: str, dashed: bool = False) -> None:
        colour = "#" + bytes(np.round(255 * fill).astype(int).tolist()).hex()
        self._path("polygon", corners, colour, "black", _OUTLINE, "5 4" if dashed else "none")

    def arrow(self, tail: Floats, tip: Floats) -> None:
        along = (tip - tail) / np.linalg.norm(tip - tail)
        base, across = tip - 0.1 * along, 0.045 * along[::-1] * (1, -1)
        self.line(*np.transpose([tail, base]))
        self.shape(np.array([tip, base + across, base - across]), _BLACK, "arrow")

    def _path(
        self, tag: str, points: Floats, fill: str, stroke: str, width: float, dashes: str = "none"
    ) -> None:
        listed = " ".join(f"{100 * x:.1f},{-100 * y:.1f}" for x, y in points.tolist())
        self.elements.append(
            f'<{tag} points="{listed}" fill="{fill}" stroke="{stroke}" '
            f'stroke-width="{100 * width:.1f}" stroke-dasharray="{dashes}"/>'
        )


def _shade(probability: float) -> Floats:
    """Red, green and blue, from white to the carriers' colour."""
    full = np.array(list(bytes.fromhex(COLOURS[0][1:]))) / 255
    return 1 - np.clip(np.nan_to_num(probability), 0, 1) * (1 - full)


def _draw_union(
    pen: _Pen, people: list[Person], layout: Layout, y: Floats, couple: Couple
) -> float:
    """Join two partners, and return where along the row their line of descent starts."""
    x, (partner, beside) = layout.x, layout.anchors[couple]
    other, start = sum(couple) - partner, (x[partner] + x[beside]) / 2
    path = [(x[partner], y[partner]), (x[other], y[other])]
    if other != beside and y[other] == y[partner]:  # over the heads of those between
        start = x[partner] + 0.42 * (x[beside] - x[partner])
        height = y[partner] + _RADIUS + 0.1 + 0.03 * abs(x[other] - start)
        end = x[other] - 0.45 * np.sign(x[other] - start)
        path[1:1] = [(start, y[partner]), (start, height), (end, height)]
    if other != partner:
        xs, ys = zip(*path, strict=True)
        style: dict[str, Any] = {}
        if _lineage(people, partner) & _lineage(people, other):
            pen.line(xs, ys, width=0.11, name="consanguinity")
            style = {"colour": "white", "width": 0.066}
        pen.line(xs, ys, **style)
    return float(start)


def _draw_lines(
    pen: _Pen, people: list[Person], twins: Twins, layout: Layout, y: Floats, below: float
) -> None:
    x, hooks = layout.x, layout.x.copy()
    for members, _ in twins:  # who hang from one point
        hooks[members] = x[members].mean()
    starts = np.array([_draw_union(pen, people, layout, y, couple) for couple in layout.children])
    ends = [
        [start, *hooks[row]] for start, row in zip(starts, layout.children.values(), strict=True)
    ]
    left, right = np.array([min(e) for e in ends]), np.array([max(e) for e in ends])
    level = np.array([y[row[0]] for row in layout.children.values()])
    # Where two lines of siblings overlap, the one that starts over the other is drawn higher.
    overlap = (
        (level[:, None] == level) & (left[:, None] < right + 0.4) & (right[:, None] > left - 0.4)
    )
    over = (starts[:, None] > left - 0.1) & (starts[:, None] < right + 0.1)
    higher = overlap & np.where(over == over.T, np.tri(len(level), k=-1, dtype=bool), over)
    lift = np.zeros(len(level))
    for _ in range(3):
        lift = np.max(higher * (lift + 1), axis=1, initial=0)

    for at, (couple, children) in enumerate(layout.children.items()):
        partner, beside = layout.anchors[couple]
        top = y[partner] - below * (partner == beside and partner < len(people))
        bar, head = level[at] + _RADIUS + 0.42 + 0.13 * lift[at], level[at] + 0.9 * _RADIUS
        pen.line([starts[at]] * 2, [top, bar])
        pen.line([left[at], right[at]], [bar, bar])
        for child in children:
            pen.line([hooks[child], x[child], x[child]], [bar, head, level[at]])
        for members, identical in twins:
            if identical and members[0] in children:
                halfway = (hooks[members[0]] + np.array([x[members].min(), x[members].max()])) / 2
                pen.line(halfway, [(bar + head) / 2] * 2, name="identical")


def _lineage(people: list[Person], person: int) -> set[int]:
    """A person and their ancestors."""
    found: set[int] = set()
    latest = {person}
    while latest:
        found |= latest
        latest = {parent for child in latest for parent in people[child].parents or ()} - found
    return found


def _draw_key(pen: _Pen, left: float, y: float, shading: str) -> None:
    for at, (person, meaning) in enumerate(
        [
            (Person((), "M", status=0), "male"),
            (Person((), "F", status=0), "female"),
            (Person((), "F", status=1), "affected"),
            (Person((), "F", status=0, test="+"), "tested + or −"),
            (Person((), "F", status=0, proband=True), "proband"),
            (Person((), "F", status=0, died=True), "died"),
        ]
    ):
        place = left + [0.5, 1.7, 3.1, 4.6, 6.65, 8.1][at]
        pen.person(person, place, y, 0.14)
        pen.text(place + 0.22, y, meaning, style="left")
    for at, probability in enumerate([0, 0.25, 0.5, 0.75, 1] if shading else []):
        pen.person(Person((), "M", None, probability, 0), left + 0.5 + 0.3 * at, y - 0.55, 0.15)
    pen.text(left + 1.95, y - 0.55, shading, style="left")


def _roman(number: int) -> str:
    return (
        "X" * (number // 10)
        + ("", "I", "II", "III", "IV", "V", "VI", "VII", "VIII", "IX")[number % 10]
    )
