"""What `model.check()` returns: a table's counts and doubts, as text and as a notebook's HTML."""

import html
import textwrap
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import pandas as pd

from bayespen.data.doubts.overview import Overview
from bayespen.results.display import printable

_WIDTH = 100


@dataclass(frozen=True, eq=False, repr=False)
class DataReport:
    """A study's table before any fit.

    Attributes
    ----------
    groups, ages, missing
        People, families and onsets by group; the range of each column of ages; and the blanks.
    doubts
        Every warning about the table, the file reader's first.
    notes
        What is worth knowing about the table, but too usual for a warning.
    refusal
        Why the model refuses the table, if it does.
    """

    model_name: str
    facts: Mapping[str, str]
    doubts: tuple[str, ...]
    refusal: str = ""
    groups: pd.DataFrame = field(default_factory=pd.DataFrame)
    ages: pd.DataFrame = field(default_factory=pd.DataFrame)
    missing: pd.DataFrame = field(default_factory=pd.DataFrame)
    notes: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        model_name: str,
        overview: Overview,
        facts: Mapping[str, str],
        notes: Iterable[str],
        refusal: str = "",
    ) -> "DataReport":
        """The report on a table, given the model's own `facts` and the warnings that it gave."""
        table = overview.table
        rows = f"{len(table.keep):,}"
        if not table.keep.all():
            rows += f", of which {(~table.keep).sum():,} left out"
        facts = {"rows": rows, **facts}
        if table.spare:
            more = f" and {len(table.spare) - 20:,} more" * (len(table.spare) > 20)
            facts["not used"] = ", ".join(table.spare[:20]) + more
        doubts = tuple(dict.fromkeys([*overview.reading_notes, *notes]))
        tables = overview.groups(), overview.ages(), overview.missing()
        return cls(model_name, facts, doubts, refusal, *tables, tuple(overview.remarks()))

    def __repr__(self) -> str:
        width = max(map(len, self.facts), default=0)
        parts = [self._heading]
        parts += [_wrapped(text, f"  {name:<{width}}  ") for name, text in self.facts.items()]
        for title, table in self._tables().items():
            # pandas aligns text to the right, where a column of names is hard to read.
            names = table.iloc[:, 0].str.ljust(table.iloc[:, 0].str.len().max())
            shown = table.assign(**{table.columns[0]: names}).rename(columns={table.columns[0]: ""})
            parts += ["", title, textwrap.indent(shown.to_string(index=False), "  ")]
        for title, messages in self._lists().items():
            parts += ["", title]
            parts += [_wrapped(text, f"{n:>3}. ") for n, text in enumerate(messages, start=1)]
        return printable("\n".join(parts))

    def _repr_html_(self) -> str:
        left, escape = "style='text-align: left'", html.escape
        facts = "".join(
            f"<tr><th {left}>{escape(name)}</th><td {left}>{escape(text)}</td></tr>"
            for name, text in self.facts.items()
        )
        parts = [f"<p><strong>{escape(self._heading)}</strong></p><table>{facts}</table>"]
        for title, table in self._tables().items():
            parts += [f"<p><em>{title}</em></p>", table.to_html(index=False, border=0)]
        for title, messages in self._lists().items():
            items = "".join(f"<li>{escape(text)}</li>" for text in messages)
            parts.append(f"<p><em>{title}</em></p><ol>{items}</ol>")
        # These classes keep MathJax from reading $x$ as mathematics.
        return f"<div class='tex2jax_ignore mathjax_ignore'>{''.join(parts)}</div>"

    @property
    def _heading(self) -> str:
        return f"{self.model_name}: the data, before any fit"

    def _tables(self) -> dict[str, pd.DataFrame]:
        titled = {"People, families and onsets": self.groups, "Ages": self.ages}
        titled["Missing values"] = self.missing
        return {title: table.map(_cell) for title, table in titled.items() if len(table)}

    def _lists(self) -> dict[str, tuple[str, ...]]:
        notes = {"Notes": self.notes} if self.notes else {}
        if not (self.doubts or self.refusal):
            return notes | {"No doubts.": ()}
        lists = {"Doubts": self.doubts, "Refused": (self.refusal,) * bool(self.refusal)}
        return notes | {title: messages for title, messages in lists.items() if messages}


def _cell(value: object) -> str:
    if isinstance(value, float):
        return "" if value != value else f"{value:.4g}" if value < 1000 else f"{value:.0f}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def _wrapped(text: str, label: str) -> str:
    """`text` in lines that hang from `label`. Its own line breaks stay."""
    lines = [
        line
        for paragraph in text.split("\n")
        for line in textwrap.wrap(
            paragraph, _WIDTH - len(label), break_long_words=False, break_on_hyphens=False
        )
    ]
    return label + f"\n{' ' * len(label)}".join(lines)
