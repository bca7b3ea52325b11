"""One study under each correction for ascertainment, in one table and one plot."""

import html
import textwrap
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayespen.data.table.frames import as_dataframe
from bayespen.data.table.roles import header_key
from bayespen.errors import FitWarning, check_choice, check_fraction, noting_warnings, warn
from bayespen.hazard.curves import GenotypeCurves
from bayespen.results.axes import COLOURS, finish, new_axes, plain
from bayespen.results.display import printable
from bayespen.results.estimates import At, By
from bayespen.results.fit import Fit
from bayespen.results.tables import check_ages

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# From the one that takes least as given to the one that takes most.
_RULES = ("none", "proband", "marked", "min_cases", "retrospective")
_METHODS = {"reference": "fit_reference", "map": "fit_map", "nuts": "sample"}
_NUMBERS = ["estimate", "lower", "upper"]
_NONCARRIERS = {"noncarrier", "neither", "none"}
_RATIOS = ["ratio", "ratio_lower", "ratio_upper"]


@dataclass(frozen=True, eq=False, repr=False)
class Corrections:
    """What `compare_corrections` returns. Print it, or call `plot`.

    Attributes
    ----------
    risks
        The rows of each fit's `risk`, under a first column `correction`.
    fits
        Each correction's fit.
    refused
        Why the other corrections cannot be applied to these data.
    """

    risks: pd.DataFrame
    fits: dict[str, Fit]
    refused: dict[str, str]
    ci_prob: float

    def table(self, groups: str | Sequence[str] | None = None) -> pd.DataFrame:
        """A row for each correction, as text for a paper: risks in %, and the hazard ratios.

        `groups` are by default all but the non-carriers.
        """
        columns = {
            name: {row.correction: _shown(100 * np.array(row[1:]), 1) for row in rows}
            for name, rows in self._series(groups).items()
        }
        for correction, fit in self.fits.items():
            for _, row in fit.summary(self.ci_prob).reset_index().iterrows():
                if row["term"] == "polygene_sd":
                    name, numbers = "polygene SD", _NUMBERS
                elif not _genes(fit).isdisjoint(row["term"].split(":")):
                    term = "" if row["term"] == "carrier" else f", {row['term']}"
                    name, numbers = f"hazard ratio{term}", _RATIOS
                else:
                    continue
                heading = f"{row['disease']}, {name}" if "disease" in row else name
                columns.setdefault(heading, {})[correction] = _shown(row[numbers], 2)
        return pd.DataFrame(columns, index=pd.Index(self.fits, name="correction")).fillna("")

    def plot(self, groups: str | Sequence[str] | None = None, ax: "Axes | None" = None) -> "Axes":
        """Draw each risk with its interval, a row for each correction, and return the axes."""
        series, names = self._series(groups), list(self.fits)
        ax = new_axes(ax, height=1.3 + len(names) * (0.25 + 0.12 * len(series)))
        for at, (label, rows) in enumerate(series.items()):
            shift = 0.7 * ((at + 0.5) / len(series) - 0.5)
            y = [names.index(row.correction) + shift for row in rows]
            estimate, lower, upper = 100 * np.array([row[1:] for row in rows]).T
            colour = COLOURS[at % len(COLOURS)]
            ax.hlines(y, lower, upper, color=colour)
            ax.plot(estimate, y, "osD^v<>"[at % 7], color=colour, label=plain(label))
        ax.set_yticks(range(len(names)), map(plain, names))
        ax.set(ylim=(len(names) - 0.5, -0.5), xlim=(0, None))
        finish(ax, self._title, "")
        ax.grid(axis="y", visible=False)
        ax.grid(axis="x", color="0.9", linewidth=0.6)
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False, fontsize="small")
        return ax

    def __repr__(self) -> str:
        notes = [textwrap.fill(note, 100, subsequent_indent="  ") for note in self._notes]
        return printable("\n".join([self._title, self.table().to_string(), *notes]))

    def _repr_html_(self) -> str:
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self._notes)
        body = f"<p><em>{self._title}</em></p>{self.table().to_html(border=0)}{notes}"
        return f"<div class='tex2jax_ignore mathjax_ignore'>{body}</div>"

    @property
    def _title(self) -> str:
        sampled = any(fit.method == "nuts" for fit in self.fits.values())
        limits = (
            f", with {100 * self.ci_prob:g}% {'credible' if sampled else 'confidence'} intervals"
        )
        return "Cumulative risk in %" + limits * bool(self.risks["lower"].notna().any())

    @property
    def _notes(self) -> list[str]:
        return [f"Not applied, {name}: {reason}" for name, reason in self.refused.items()]

    def _series(self, groups: str | Sequence[str] | None) -> dict[str, list[Any]]:
        """For each curve and age, under its name, each correction's estimate and limits."""
        known = list(self.risks["group"].unique())
        chosen = [groups] if isinstance(groups, str) else groups or set(known) - _NONCARRIERS
        for group in chosen:
            check_choice("groups", group, known)
        risks = self.risks[self.risks["group"].isin(chosen)]
        keys = list(risks.columns[1 : risks.columns.get_loc("age") + 1])
        series = {}
        for (*levels, age), rows in risks.groupby(keys, sort=False):
            words = [
                str(level) if key in ("disease", "group") else f"{key} = {level}"
                for key, level in zip(keys, levels, strict=False)
            ]
            numbers = rows[["correction", *_NUMBERS]].itertuples(index=False)
            series[f"{', '.join(words)}, by {age:g}"] = list(numbers)
        return series


def compare_corrections(
    model: Any,
    ages: ArrayLike = 70,
    corrections: Sequence[str] | Mapping[str, Mapping[str, Any]] | None = None,
    *,
    by: By = None,
    at: At = None,
    ci_prob: float = 0.95,
    method: Literal["reference", "map", "nuts"] = "reference",
    **fitting: Any,
) -> Corrections:
    """Fit the study under each correction for ascertainment, and set the risks side by side.

    It shows how much the answer owes to the correction. It cannot choose one: that follows from
    how the families were found.

    Parameters
    ----------
    ages, by, at, ci_prob
        As for `risk`.
    corrections
        Rules, such as ``["proband", "retrospective"]``, or for each row's name the options that
        differ from this model's, such as ``{"no polygene": {"polygene_sd": None}}``. The default
        is every rule that the data and the options allow.
    method
        "reference", "map" or "nuts".
    **fitting
        Passed to that method, as are `bootstrap` or `random_seed`.

    Examples
    --------
    >>> import bayespen as bp
    >>> study = bp.simulate("clinic", families=60, polygene_sd=0, random_seed=1)
    >>> model = bp.PedigreePenetrance(
    ...     study.data, allele_frequency=0.002, population=study.population,
    ...     ascertainment="min_cases", min_cases=3, hazard_ratio="constant",
    ... )
    >>> side = model.compare_corrections(70, ["retrospective", "min_cases"])
    >>> side.table()["carrier, by 70"].tolist()
    ['41.0 (26.4 to 59.6)', '40.8 (33.7 to 48.7)']
    """
    check_choice("method", method, _METHODS)
    check_fraction("ci_prob", ci_prob)
    ages = check_ages(ages)
    fits, risks, refused = {}, {}, {}
    for name, options in _options(model, corrections).items():
        with noting_warnings() as notes, warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)
            try:
                variant = model._with(**options)
            except ValueError as error:
                if corrections is not None:
                    raise
                refused[name] = " ".join(str(error).split())
                continue
            fits[name] = getattr(variant, _METHODS[method])(**fitting)
            risks[name] = fits[name].risk(ages, by=by, at=at, ci_prob=ci_prob)
        for note in dict.fromkeys([*fits[name].notes, *notes]):
            if note not in model._notes:
                warn(f"Under {name!r}: {note}")
    table = pd.concat(risks, names=["correction"]).reset_index(0).reset_index(drop=True)
    return Corrections(table, fits, refused, ci_prob)


def _options(model: Any, corrections: Any) -> dict[str, Mapping[str, Any]]:
    """For each row, the options to change."""
    given, rules = model._arguments, corrections
    if corrections is None:
        headers = map(header_key, as_dataframe(given["data"]).columns)
        marked = given["ascertained"] is not None and header_key(given["ascertained"]) in headers
        possible = {"marked": marked, "min_cases": given["min_cases"] is not None}
        rules = [rule for rule in _RULES if possible.get(rule, True)]
    elif isinstance(corrections, str) or not len(corrections):
        raise ValueError(f"corrections must list rules or name options, not {corrections!r}.")
    rows = dict(rules) if isinstance(rules, Mapping) else {r: {"ascertainment": r} for r in rules}
    for name, options in rows.items():
        # The model's own least number of cases means nothing under another rule.
        rule = options.get("ascertainment")
        if isinstance(rule, str) and rule != "min_cases":
            rows[name] = {"min_cases": None, "min_cases_of": None, **options}
    if corrections is None and not isinstance(given["ascertainment"], str):
        rows["each family's own"] = {}
    return rows


def _genes(fit: Fit) -> set[str]:
    curves = next(iter(fit.curves.parts().values()))
    return set(curves.genotypes.genes) if isinstance(curves, GenotypeCurves) else set()


def _shown(numbers: Iterable[float], digits: int) -> str:
    estimate, lower, upper = numbers
    if np.isnan(estimate):
        return ""
    limits = "" if np.isnan(upper) else f" ({lower:.{digits}f} to {upper:.{digits}f})"
    return f"{estimate:.{digits}f}{limits}"
