"""A fit as text and as a notebook's HTML. Names and levels from the data are shown as typed."""

import html
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from bayespen.arrays import Floats
from bayespen.errors import FitWarning
from bayespen.results.estimates import Estimates
from bayespen.results.runaways import blanked

_METHODS = {
    "reference": "reference fit",
    "map": "posterior mode (MAP)",
    "nuts": "posterior (NUTS)",
    "prior": "prior predictive",
    "known": "as published",
}
# Printing a fit must not wait for risks to be averaged over more covariate rows than this.
_MOST_PROFILES = 50_000
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def as_text(fit: Estimates) -> str:
    """The model, the diagnostics, the risk at round ages, the terms and the warnings."""
    return report(fit, _tables(fit))


def report(
    fit: Estimates, tables: dict[str, pd.DataFrame], more: dict[str, Any] | None = None
) -> str:
    """A fit's facts, and any `more`, above `titled_tables` and its warnings."""
    facts = _facts(fit) | {name: str(fact) for name, fact in (more or {}).items()}
    width = max(map(len, facts))
    parts = [heading(fit), *(f"  {name:<{width}}  {text}" for name, text in facts.items())]
    for title, table in tables.items():
        parts += ["", title, table.to_string(index=False)]
    if fit.notes:
        parts += ["", "Notes", *(f"- {note}" for note in fit.notes)]
    return printable("\n".join(parts))


def as_html(fit: Estimates) -> str:
    """The same as `as_text`, for a notebook."""
    left = "style='text-align: left'"
    facts = "".join(
        f"<tr><th {left}>{html.escape(name)}</th><td {left}>{html.escape(text)}</td></tr>"
        for name, text in _facts(fit).items()
    )
    parts = [f"<p><strong>{html.escape(heading(fit))}</strong></p><table>{facts}</table>"]
    for title, table in _tables(fit).items():
        parts += [f"<p><em>{html.escape(title)}</em></p>", table.to_html(index=False, border=0)]
    if fit.notes:
        notes = "".join(f"<li>{html.escape(note)}</li>" for note in fit.notes)
        parts.append(f"<p><em>Notes</em></p><ul>{notes}</ul>")
    # These classes keep MathJax from reading $x$ as mathematics.
    return f"<div class='tex2jax_ignore mathjax_ignore'>{''.join(parts)}</div>"


def heading(fit: Estimates) -> str:
    return f"{fit.model_name}: {_METHODS.get(fit.method, fit.method)}"


def printable(text: str) -> str:
    """Text without the control characters that would steer a terminal."""
    return _CONTROL.sub(lambda found: repr(found.group())[1:-1], text)


def round_ages(first: float, last: float) -> Floats:
    """Up to a dozen round ages after `first` and up to `last`, in any unit of time."""
    if not last > first:
        return np.array([last])
    steps = np.array([0.1, 0.2, 0.5, 1]) * 10 ** np.ceil(np.log10((last - first) / 12))
    step = steps[np.argmax((last - first) / steps <= 12.001)]
    ages = np.round(step * np.arange(np.floor(last / step) + 2), 12)
    return ages[(ages > first) & (ages <= last)]


def default_ages(fit: Estimates, options: dict[str, Any]) -> Floats:
    """Round ages for `fit.risk(ages, **options)`, less the last few if a curve ends early."""
    ages = round_ages(*fit.curves.ages_of("risk"))
    strata = fit._strata(fit.curves.groups[0], *map(options.get, ("by", "at", "over")))
    behind = [p for each in strata for p in fit.support.behind(fit.curves.groups, each.profiles)]
    shared = ages[ages <= min((part.last for part in behind), default=np.inf)]
    # One short-lived group must not hide the later risks of the others.
    return shared if len(shared) >= 0.7 * len(ages) else ages


def diagnostics(fit: Estimates) -> dict[str, str]:
    """The diagnostics that are single values, as text."""
    return {name: _number(v, name) for name, v in fit.diagnostics.items() if np.isscalar(v)}


def diagnostics_line(fit: Estimates) -> str:
    return ", ".join(f"{name} = {text}" for name, text in diagnostics(fit).items())


def titled_tables(
    risk: pd.DataFrame, terms: pd.DataFrame, ci_prob: float = 0.95, simultaneous: bool = False
) -> dict[str, pd.DataFrame]:
    """A table of risks and a summary, formatted, under their titles."""
    how = risk.attrs.get("intervals", "")
    limits = f", with {100 * ci_prob:g}% {'simultaneous ' * simultaneous}"
    limits += {"posterior": "credible ", "prior": "prior "}.get(how.split(" ")[0], "confidence ")
    limits += "intervals"
    shown = {"Risk by age" + limits * bool(risk["lower"].notna().any()): risk, "Terms": terms}
    return {title: formatted(table) for title, table in shown.items() if len(table)}


def formatted(table: pd.DataFrame) -> pd.DataFrame:
    """A table as text to read: rounded, and without its empty columns."""
    shown = {}
    for name, column in blanked(table).items():
        text = ["" if pd.isna(value) else _number(value, str(name)) for value in column]
        if any(text) or name == "estimate":
            shown[name] = text
    return pd.DataFrame(shown)


def _number(value: Any, name: str) -> str:
    if not isinstance(value, float | np.floating):
        return str(value)
    number = float(value)
    if name in ("age", "until", "youngest", "median", "oldest", "quantile"):
        return f"{number:g}"
    if name == "min_ess":
        return f"{number:.0f}"
    if number != 0 and not 1e-3 <= abs(number) < 1e6:
        return f"{number:.1e}"
    return f"{number:.3f}" if abs(number) < 100 else f"{number:.1f}"


def _facts(fit: Estimates) -> dict[str, str]:
    facts = {**fit.description, "intervals": fit.uncertainty.label}
    if line := diagnostics_line(fit):
        facts["diagnostics"] = line
    return {str(name): str(text) for name, text in facts.items()}


def _tables(fit: Estimates) -> dict[str, pd.DataFrame]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        terms, covariates = fit.summary().reset_index(), fit.curves.covariates
        if covariates is not None and len(covariates.profiles) > _MOST_PROFILES:
            return {"Terms": formatted(terms)}
        first, last = fit.curves.ages_of("risk")
        # Few people reach the end of the follow-up.
        ages = round_ages(first, last - (last - first) / 10)[-4:]
        return titled_tables(fit.risk(ages, by=fit._mixed() or None), terms)
