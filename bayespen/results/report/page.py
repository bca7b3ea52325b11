"""The report on a fit: its warnings, data, results and methods."""

import base64
import io
import os
import warnings
from collections.abc import Iterator, Mapping
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayespen.errors import FitWarning, check_fraction, noting_warnings, working
from bayespen.results import display
from bayespen.results.at_risk import at_risk
from bayespen.results.atomic import replacing
from bayespen.results.estimates import At, By, Estimates, Over
from bayespen.results.forest import ratios
from bayespen.results.labels import interval_name, level_name, row_labels, unexposed
from bayespen.results.plots import Canvas, draw
from bayespen.results.quantiles import onset_age
from bayespen.results.report.markup import (
    html_list,
    html_page,
    html_pairs,
    html_paragraph,
    html_table,
)
from bayespen.results.report.methods import cited_in, methods_paragraph
from bayespen.results.report.privacy import impersonal_notes
from bayespen.results.runaways import CAUTION, blanked
from bayespen.results.tables import UNSUPPORTED
from bayespen.results.uncertainty import one_draw

# With more curves for each group than this, the page gives the table alone.
_MOST_CURVES = 16


@working("Writing the report")
def report(
    fit: Estimates,
    path: str | os.PathLike[str],
    ages: ArrayLike | None = None,
    by: By = None,
    at: At = None,
    ci_prob: float = 0.95,
    simultaneous: bool = False,
    *,
    over: Over = None,
    title: str | None = None,
    personal_data: bool = False,
) -> None:
    """Write one self-contained HTML page about the fit, to send to co-authors or to print.

    It holds the warnings, the data check, the tables and figures, the diagnostics, a methods
    paragraph, references and versions.

    Parameters
    ----------
    path
        The file to write. An interrupted write leaves the old one.
    ages
        The ages of the risk table. The default is round ages across the follow-up.
    by, at, ci_prob, simultaneous, over
        As for `risk`.
    title
        The page's heading.
    personal_data
        Keep the rows, cells and ids that warnings name, and add any table with a row per person.

    Examples
    --------
    >>> import bayespen as bp, pathlib, tempfile
    >>> fit = bp.KinCohort(bp.simulate(random_seed=1).data).fit_reference(bootstrap=0)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.report(f"{folder}/study.html", ages=80)
    ...     page = pathlib.Path(folder, "study.html").read_text(encoding="utf-8")
    >>> page.split("<td>carrier</td><td>80</td><td>")[1].split("<")[0]
    '19.7%'
    """
    check_fraction("ci_prob", ci_prob)
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"A report is an HTML page, so its name must end in .html, not {path!s}.")
    options = {"by": by, "at": None if at is None else dict(at), "ci_prob": ci_prob, "over": over}
    # What the tables and figures warn of belongs on the page, with the fit's own warnings.
    with noting_warnings() as raised, warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        results = "".join(
            part
            for name, each in fit._parts().items()
            if fit.curves.parts()
            for part in _results(each, name, ages, simultaneous, options)
        )
        if (tables := fit._own_results(ci_prob)) is not None:
            results = _own_figure(fit, ci_prob) + _tables(tables)
    notes = list(fit.notes) if personal_data else impersonal_notes(fit)
    hidden = notes != list(fit.notes)
    notes += [note for note in dict.fromkeys(raised) if not _is_end_of_curve(note, ages)]
    methods = methods_paragraph(fit, ci_prob)
    facts = {**fit.description, "intervals": fit.uncertainty.label}
    sections = {
        "Warnings": (html_list(notes, "warnings") or html_paragraph("There were none."))
        + html_paragraph("Rows and ids are left out. fit.notes has them.") * hidden,
        "Data": html_pairs({name: facts.pop(name) for name in ("data", "columns") if name in facts})
        + _tables(fit.data_check),
        "Results": results,
        "Model and diagnostics": html_pairs(facts | display.diagnostics(fit)),
        "Methods": html_paragraph(methods),
        "References": html_list(cited_in(methods), "references"),
        "Versions": html_paragraph(", ".join(f"{k} {v}" for k, v in fit.versions.items())),
        "People": _tables(fit._personal_tables()) if personal_data else "",
    }
    with replacing(path) as draft:
        page = html_page(title or fit._title, display.heading(fit), sections)
        draft.write_text(page, encoding="utf-8")


def _is_end_of_curve(note: str, ages: ArrayLike | None) -> bool:
    """A blank in the default table needs no warning: nobody asked for that age."""
    return ages is None and f"{UNSUPPORTED} ages" in note


def _results(
    fit: Estimates, name: str, ages: ArrayLike | None, simultaneous: bool, options: dict[str, Any]
) -> Iterator[str]:
    by, at, ci_prob, over = options.values()
    ages = display.default_ages(fit, options) if ages is None else ages
    risk = fit.risk(ages, simultaneous=simultaneous, **options)
    limits = f", with {interval_name(fit.uncertainty, ci_prob, simultaneous)}"
    limits *= bool(risk["lower"].notna().any())
    fixed = "".join(f", {level_name(k, v)}" for k, v in (at or {}).items() if np.ndim(v) == 0)
    fixed += "" if over is None else ", averaged over the given population"
    yield f"<h3>{escape(name)}</h3>" * bool(name)
    counted = _has_numbers_at_risk(fit, by, at)
    if len(fit._strata(fit.curves.groups[0], by, at, over)) <= _MOST_CURVES:
        drawn = {"at_risk": counted, "simultaneous": simultaneous, **options}
        yield _figure(fit, "risk", "Risk by age", **drawn)
    yield html_table(f"Risk by age{fixed}{limits}", _as_percentages(risk))
    yield html_paragraph(unexposed(fit.curves, by, at, over))
    quartiles = onset_age(fit, [0.25, 0.5, 0.75], **options)
    quartiles = quartiles.drop(columns=["estimate", "lower", "upper"])
    yield html_table(
        "Age by which a share has had onset", quartiles.rename(columns={"text": "age"})
    )
    if len(ratios(fit)):
        yield _figure(fit, "forest", "Ratios", ci_prob=ci_prob)
    for variable in fit.curves.pooled:
        others = {k: v for k, v in (at or {}).items() if k != variable and np.ndim(v) == 0}
        drawn = {"by": variable, "at": others, "over": over, "ci_prob": ci_prob}
        yield _figure(fit, "levels", f"Risk by {variable}", **drawn)
    labels = row_labels(fit.curves, fit.curves.terms(one_draw(fit.parameters)))
    yield html_table("Terms", fit.summary(ci_prob).rename(index=labels).reset_index())


def _has_numbers_at_risk(fit: Estimates, by: By, at: At) -> bool:
    try:
        at_risk(fit, 0, by, at)
    except ValueError:
        return False
    return True


def _as_percentages(risk: pd.DataFrame) -> pd.DataFrame:
    def percent(share: float) -> str:
        return "" if pd.isna(share) else "<0.1%" if 0 < share < 0.0005 else f"{100 * share:.1f}%"

    sound = blanked(risk)
    shown = {name: sound[name].map(percent) for name in ("estimate", "lower", "upper")}
    blank = np.where(risk["estimate"].isna(), "no data", "not estimable")
    shown["estimate"] = shown["estimate"].mask(shown["estimate"] == "", blank)
    return risk.assign(**shown).drop(columns=["se", CAUTION], errors="ignore")


def _figure(fit: Estimates, kind: str, caption: str, **options: Any) -> str:
    from matplotlib.figure import Figure

    return _image(draw(fit, kind, Canvas(new_figure=Figure), **options).figure, caption)


def _own_figure(fit: Any, ci_prob: float) -> str:
    from matplotlib.figure import Figure

    figure = Figure(layout="constrained")
    rows = len(fit.plot(ax=figure.subplots(), ci_prob=ci_prob).get_yticks())
    figure.set_size_inches(6.4, min(1.4 + 0.35 * rows, 30))
    return _image(figure, fit._title)


def _image(figure: Any, caption: str) -> str:
    """An image, not inline SVG, so that no text in it can be read as markup."""
    figure.savefig(image := io.BytesIO(), format="png", dpi=200)
    source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
    return f'<figure><img src="{source}" alt="{escape(caption)}"></figure>'


def _tables(tables: Mapping[str, pd.DataFrame]) -> str:
    return "".join(html_table(caption, table) for caption, table in tables.items())
