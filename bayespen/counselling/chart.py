"""Draw a family in the standard symbols, shaded by each person's probability of being a carrier."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from bayespen.arrays import Floats
from bayespen.counselling.layout import Couple, Layout, lay_out
from bayespen.results.axes import COLOURS, GREY, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Each set of twins, and whether they are identical.
Twins = list[tuple[list[int], bool]]

# In units of the least distance between two people.
_RADIUS, _LINE_OF_TEXT, _FONT = 0.27, 0.23, 0.19
_INCHES = 0.58
_KEY_WIDTH = 10.0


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


def draw_family(people: list[Person], twins: Twins, shading: str, ax: "Axes | None") -> "Axes":
    """Draw `people`. `shading` says in the key what their shades mean."""
    layout = lay_out([person.parents for person in people], [members for members, _ in twins])
    below = _RADIUS + 0.1 + _LINE_OF_TEXT * max(len(person.lines) for person in people)
    y = -layout.generation * (below + 1.15)
    margin = max((_KEY_WIDTH - layout.x.max()) / 2, 1.1)
    limits = np.array([[-margin, layout.x.max() + margin], [y.min() - below - 1.7, 0.7]])
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=tuple(_INCHES * np.ptp(limits, axis=1))).add_axes((0, 0, 1, 1))
    elif not hasattr(ax, "add_patch"):
        raise ValueError(f"ax must be one set of matplotlib axes, not {type(ax).__name__}.")
    ax.set(xlim=limits[0], ylim=limits[1], aspect="equal")
    ax.set_axis_off()
    pen = _Pen(ax, 72 * min(np.array(ax.bbox.size) / ax.figure.dpi / np.ptp(limits, axis=1)))
    _draw_lines(pen, people, twins, layout, y, below)
    for at, person in enumerate(people):
        pen.person(person, layout.x[at], y[at])
    for level in np.unique(layout.generation):
        pen.text(-0.85, y[layout.generation == level][0], _roman(level + 1), color=GREY)
    _draw_key(pen, layout.x.max() / 2 - _KEY_WIDTH / 2, limits[1, 0] + 1.05, shading)
    return ax


@dataclass(frozen=True)
class _Pen:
    ax: "Axes"
    # Points in one unit, so that text and lines keep their size beside the symbols.
    scale: float

    def line(self, x: Any, y: Any, **style: Any) -> None:
        style = {"color": "black", "lw": 0.022 * self.scale, "zorder": 1, **style}
        self.ax.plot(x, y, **style)

    def text(self, x: float, y: float, text: str, size: float = 1, **style: Any) -> None:
        style = {"ha": "center", "va": "center", "fontsize": size * _FONT * self.scale, **style}
        self.ax.text(x, y, plain(text), **style)

    def person(self, person: Person, x: float, y: float, radius: float = _RADIUS) -> None:
        from matplotlib.patches import Polygon

        # The corners run anticlockwise from the top, so the first half of them is the left side.
        angle = np.pi / 2 + np.linspace(0, 2 * np.pi, 65)
        unit = np.column_stack([np.cos(angle), np.sin(angle)])
        norm = {"F": 2, "M": np.inf}.get(str(person.sex), 1)
        size = radius * {"F": 1, "M": 0.92}.get(str(person.sex), 1.2)
        corners = (x, y) + size * unit / np.linalg.norm(unit, norm, axis=1, keepdims=True)
        outline: dict[str, Any] = {"ec": "black", "lw": 0.025 * self.scale, "zorder": 2}
        dashes = "-" if person.listed else (0, (2, 1.5))
        fill = _shade(person.carrier_prob)
        self.ax.add_patch(Polygon(corners, fc=fill, ls=dashes, gid="person", **outline))
        if person.status == 1:
            self.ax.add_patch(Polygon(corners[:33], fc="black", gid="affected", **outline))
        elif np.isnan(person.status):
            self.text(x, y - 0.01, "?", color=GREY)
        if person.died:
            self.line(
                x + radius * np.array([-1.2, 1.2]), y + radius * np.array([-1.2, 1.2]), zorder=3
            )
        if person.proband:
            arrow = {"arrowstyle": "-|>", "color": "black", "shrinkA": 0, "shrinkB": 0}
            arrow |= {"mutation_scale": 0.25 * self.scale, "lw": 0.025 * self.scale}
            tip, tail = (x - radius, y - 0.35 * radius), (x - 1.9 * radius, y - 1.2 * radius)
            self.ax.annotate("", tip, tail, arrowprops=arrow)
        self.text(x - 1.35 * radius, y + 1.05 * radius, person.test, 1.3, weight="bold")
        for at, text in enumerate(person.lines):
            # A long label shrinks to keep clear of its neighbours'.
            self.text(
                x, y - radius - 0.2 - at * _LINE_OF_TEXT, text, min(1, 7.4 / max(len(text), 1))
            )


def _shade(probability: float) -> Any:
    from matplotlib.colors import to_rgb

    return 1 - np.clip(np.nan_to_num(probability), 0, 1) * (1 - np.array(to_rgb(COLOURS[0])))


def _draw_union(
    pen: _Pen, people: list[Person], layout: Layout, y: Floats, couple: Couple
) -> float:
    """Join two partners, and return where along the row their line of descent starts."""
    x, (own, beside) = layout.x, layout.anchors[couple]
    other, start = sum(couple) - own, (x[own] + x[beside]) / 2
    path = [(x[own], y[own]), (x[other], y[other])]
    if other != beside and y[other] == y[own]:  # over the heads of those between
        start = x[own] + 0.42 * (x[beside] - x[own])
        height = y[own] + _RADIUS + 0.1 + 0.03 * abs(x[other] - start)
        end = x[other] - 0.45 * np.sign(x[other] - start)
        path[1:1] = [(start, y[own]), (start, height), (end, height)]
    if other != own:
        style = {}
        if _lineage(people, own) & _lineage(people, other):
            pen.line(*zip(*path, strict=True), lw=0.11 * pen.scale, gid="consanguinity")
            style = {"color": "white", "lw": 0.066 * pen.scale}
        pen.line(*zip(*path, strict=True), **style)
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
        own, beside = layout.anchors[couple]
        top = y[own] - below * (own == beside and own < len(people))
        bar, head = level[at] + _RADIUS + 0.42 + 0.13 * lift[at], level[at] + 0.9 * _RADIUS
        pen.line([starts[at]] * 2, [top, bar])
        pen.line([left[at], right[at]], [bar, bar])
        for child in children:
            pen.line([hooks[child], x[child], x[child]], [bar, head, level[at]])
        for members, identical in twins:
            if identical and members[0] in children:
                halfway = (hooks[members[0]] + np.array([x[members].min(), x[members].max()])) / 2
                pen.line(halfway, [(bar + head) / 2] * 2, gid="identical")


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
        pen.text(place + 0.22, y, meaning, ha="left")
    for at, probability in enumerate([0, 0.25, 0.5, 0.75, 1] if shading else []):
        pen.person(Person((), "M", None, probability, 0), left + 0.5 + 0.3 * at, y - 0.55, 0.15)
    pen.text(left + 1.95, y - 0.55, shading, ha="left")


def _roman(number: int) -> str:
    return (
        "X" * (number // 10)
        + ("", "I", "II", "III", "IV", "V", "VI", "VII", "VIII", "IX")[number % 10]
    )
