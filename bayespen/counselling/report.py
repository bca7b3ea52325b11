"""One page on a family: its drawing, the results, and what they assume."""

import base64
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayespen.arrays import Floats
from bayespen.counselling.cosegregation import (
    GRADES,
    INCONCLUSIVE,
    THRESHOLDS,
    Segregation,
    risk_age,
)
from bayespen.counselling.counselees import Counselees
from bayespen.counselling.known_curves import has_ages
from bayespen.counselling.personal import at_risk_from, carrier_probabilities, personal_table
from bayespen.counselling.symbols import GIVEN_EVERYTHING, MOST_PEOPLE, Symbols, percentage
from bayespen.data.table.values import text_of
from bayespen.errors import noting_warnings
from bayespen.results import display
from bayespen.results.atomic import replacing
from bayespen.results.estimates import Estimates
from bayespen.results.report.markup import (
    html_list,
    html_page,
    html_pairs,
    html_paragraph,
    html_table,
)
from bayespen.results.report.privacy import impersonal_notes

NOTICE = "This is a research tool, not a medical device."

_MOST_FAMILIES, _MOST_NEXT_TESTS = 10, 8
_USUAL_AGES = np.array([50.0, 70.0])
_SOURCES = {"clingen": "ClinGen's Bayesian scale", "jarvik": "Jarvik and Browning's thresholds"}
_REFERENCES = {
    "": "Thompson D, Easton DF, Goldgar DE (2003). A full-likelihood method for the evaluation of "
    "causality of sequence variants from family data. Am J Hum Genet. doi:10.1086/378100",
    "clingen": "Tavtigian SV et al. (2018). Modeling the ACMG/AMP variant classification "
    "guidelines as a Bayesian classification framework. Genet Med. doi:10.1038/gim.2017.210",
    "jarvik": "Jarvik GP, Browning BL (2016). Am J Hum Genet. doi:10.1016/j.ajhg.2016.04.003",
}


def write_report(
    fit: Estimates,
    path: str | os.PathLike[str],
    title: str | None,
    ci_prob: float,
    read: Callable[[], Counselees],
    grade: Callable[[Counselees], Segregation] | None,
    risks: tuple[Floats | None, Any, pd.DataFrame | None],
) -> dict[str, pd.DataFrame]:
    """Write the page and return its tables. `risks` holds the ages, people and life table."""
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"A report is an HTML page, so its name must end in .html, not {path!s}.")
    # The family is read in here, so that the warnings about it reach the page.
    with noting_warnings() as raised:
        families = read()
        segregation = grade and grade(families)
        labels = families.table.pedigree.families
        few = len(labels) <= _MOST_FAMILIES
        tables: dict[str, pd.DataFrame] = {}
        if segregation:
            tables["cosegregation"] = segregation.bayes_factors(ci_prob)
        if segregation and few:
            tables["contributions"] = segregation.contributions()
            tables["whom_to_test"] = segregation.next_tests()
            tables["grade_sensitivity"] = segregation.sensitivity(np.array([0.25, 0.5, 1, 2]), None)
        ages, people, death = risks
        asked = ages is not None or people is not None or not segregation
        possible = has_ages(families.courses[0].curves) and (at_risk_from(families)[0] >= 0).any()
        if asked or (few and possible):
            last = min(course.curves.last_age for course in families.courses)
            ages = np.unique(np.minimum(_USUAL_AGES, last)) if ages is None else ages
            tables["personal_risk"] = personal_table(
                fit, families, people, ages, ci_prob, death, True
            )
        drawings = "".join(_drawings(fit, families, segregation)) if few else ""
        penetrance = _penetrance(fit, families, ci_prob)

    # A study's own warnings may name people of other families.
    notes = list(dict.fromkeys([*impersonal_notes(fit), *raised]))
    shown = {
        name: _one_family(table) if len(labels) == 1 else table for name, table in tables.items()
    }
    facts = {
        k: v for k, v in fit.description.items() if k != "columns" and not k.startswith("prior")
    }
    sections = {
        "Result" if segregation else "Use": html_list([_caution(bool(segregation))], "warnings")
        + (_result(tables["cosegregation"], segregation, ci_prob) if segregation else ""),
        "Warnings": html_list(notes, "warnings"),
        "The family" if len(labels) == 1 else "The families": drawings
        or html_paragraph(f"Drawings and details are shown for up to {_MOST_FAMILIES} families."),
        "What each tested relative contributes": _contributions(shown.get("contributions")),
        "Whom to test next": _next_tests(shown.get("whom_to_test")),
        "The grade under other assumptions": _sensitivity(
            tables.get("grade_sensitivity"), families
        ),
        "Personal risks": _risks(shown.get("personal_risk"), families, ci_prob, death is not None),
        "Assumptions": html_pairs(facts | {"intervals": fit.uncertainty.label}) + penetrance,
        "Method": _method(segregation.scale) if segregation else "",
        "Versions": html_paragraph(", ".join(f"{k} {v}" for k, v in fit.versions.items())),
    }
    subject = f"Family {text_of(labels[0])}" if len(labels) == 1 else f"{len(labels):,} families"
    source = "a published penetrance" if fit.method == "known" else display.heading(fit)
    subtitle = f"{subject}, {len(families.table.listed):,} people, under {source}"
    heading = "Co-segregation of a variant with disease" if segregation else "Risks in a family"
    with replacing(path) as draft:
        draft.write_text(html_page(title or heading, subtitle, sections), encoding="utf-8")
    return tables


def factor_text(factor: float) -> str:
    """Three digits, or more if rounding would carry it up to a grade's threshold."""
    if np.isnan(factor):
        return ""
    if any(factor < x == float(f"{factor:.3g}") for each in THRESHOLDS.values() for x in each):
        return f"{factor:.6g}"
    return f"{factor:,.0f}" if 1000 <= factor < 1e6 else f"{factor:.3g}"


def _caution(graded: bool) -> str:
    text = f"{NOTICE} It has not been validated for the care of patients."
    return (
        text + " Co-segregation is one line of evidence, and does not classify a variant." * graded
    )


def _one_family(table: pd.DataFrame) -> pd.DataFrame:
    return table.drop(columns="family", errors="ignore")


def _who(table: pd.DataFrame) -> pd.DataFrame:
    """The columns that say who each row is, as text."""
    shown = table[[x for x in ("family", "id", "disease") if x in table]].map(text_of)
    if "affected" in table:
        shown["affected"] = table["affected"].map({1: "yes", 0: "no"}).fillna("–")
    return shown


def _result(factors: pd.DataFrame, segregation: Segregation, ci_prob: float) -> str:
    total, limits = factors.iloc[-1], ""
    shown = factors.assign(**factors.filter(["bayes_factor", "lower", "upper"]).map(factor_text))
    if "lower" in factors:
        limits = (
            f" ({100 * ci_prob:g}% interval {shown['lower'].iloc[-1]} to {shown['upper'].iloc[-1]})"
        )
    grade = total["evidence"] or INCONCLUSIVE
    if grade != INCONCLUSIVE:
        grade = "{} evidence {} pathogenicity".format(*grade.rsplit(" ", 1))
    text = (
        f"The Bayes factor is {shown['bayes_factor'].iloc[-1]}{limits}, which is {grade} by "
        f"{_SOURCES[segregation.scale]}."
    )
    meaning = (
        "It says how much likelier the relatives' test results are if the variant has the "
        "penetrance below than if it is neutral, given everyone's history and the proband's result."
    )
    shown = shown.assign(family=shown["family"].map(text_of)).rename(
        columns={"bayes_factor": "Bayes factor"}
    )
    by_family = html_table("By family", shown) if len(factors) > 2 else ""
    return f"<strong>{html_paragraph(text)}</strong>{html_paragraph(meaning)}{by_family}"


def _drawings(
    fit: Estimates, families: Counselees, segregation: Segregation | None
) -> Iterator[str]:
    table = families.table
    symbols = Symbols(table.columns, families.kinship, table.conventions.sexes)
    symbols.proband[table.row[segregation.proband] if segregation else []] = True
    probability = np.full(len(table.columns), np.nan)
    probability[table.row[table.listed]] = carrier_probabilities(fit, families)[table.listed]
    source = GIVEN_EVERYTHING + ", if it is the cause" * bool(segregation)
    for at, label in enumerate(table.pedigree.families):
        rows = np.isin(np.arange(len(probability)), table.row[table.pedigree.family == at])
        yield html_paragraph(f"Family {text_of(label)}" * (len(table.pedigree.families) > 1))
        if rows.sum() > MOST_PEOPLE:
            yield html_paragraph(f"A drawing takes up to {MOST_PEOPLE} people.")
            continue
        # An image, not inline SVG, so that no text in it can act on the page.
        image = base64.b64encode(
            symbols.chart(rows, probability, source).as_svg().encode()
        ).decode()
        yield (
            f'<figure><img src="data:image/svg+xml;base64,{image}" alt="The pedigree" '
            'style="width: auto; max-width: 100%; max-height: 5.6in"></figure>'
        )


def _contributions(table: pd.DataFrame | None) -> str:
    if table is None or table.empty:
        return (
            "" if table is None else html_paragraph("No relative of the proband has been tested.")
        )
    shown = _who(table).assign(
        test=table["result"].map({0: "negative", 1: "positive", 2: "two copies"})
    )
    shown["factor"] = table["factor"].map(factor_text)
    shown["Bayes factor without it"] = table["bayes_factor_without"].map(factor_text)
    shown["evidence without it"] = table["evidence_without"]
    return html_paragraph(
        "Results are taken in turn, outwards from the proband, and their factors multiply to the "
        "Bayes factor. One that the earlier results imply has a factor of 1."
    ) + html_table("", shown)


def _next_tests(table: pd.DataFrame | None) -> str:
    if table is None:
        return ""
    table = table[~table["died"] & (table["expected_points"] >= 0.005)].head(_MOST_NEXT_TESTS)
    if table.empty:
        return html_paragraph("No living relative's test is expected to add anything.")
    shown = _who(table).assign(expected_points=table["expected_points"].map("{:.2f}".format))
    for name in ("positive_if_causal", "positive_if_neutral"):
        shown[name] = table[name].map(percentage)
    for name in table.filter(regex="^if_"):
        shown[f"Bayes factor {name}"] = table[name].map(factor_text)
    return html_paragraph(
        "The living relatives whose test is expected to move the evidence furthest towards the "
        "truth. One point is a factor of 2.08."
    ) + html_table("", shown)


def _sensitivity(table: pd.DataFrame | None, families: Counselees) -> str:
    if table is None:
        return ""
    course = families.courses[0]
    cells = table["bayes_factor"].map(factor_text) + ", " + table["evidence"]
    wide = table.assign(cell=cells).pivot(
        index=["excess_hazard", "carrier_risk"], columns="allele_frequency", values="cell"
    )
    wide = wide.rename(columns="allele frequency {:g}".format).reset_index()
    wide["excess_hazard"] = [f"× {x:g}" if x != 1 else "as assumed" for x in wide["excess_hazard"]]
    wide["carrier_risk"] = wide["carrier_risk"].map(percentage)
    by = f" by {risk_age(course.curves):g}" * has_ages(course.curves)
    of = f" of {course.history.disease.name}" * (len(families.courses) > 1)
    return html_paragraph(
        "The Bayes factor if carriers' hazard in excess of non-carriers' were lower or higher, or "
        "the variant rarer or commoner. A variant of lower penetrance can look neutral."
    ) + html_table("", wide.rename(columns={"carrier_risk": f"carriers' risk{of}{by}"}))


def _with_limits(table: pd.DataFrame, estimate: str, lower: str, upper: str) -> list[str]:
    """Risks as `45% (35 to 56)`, with a decimal where they are small."""

    def text(risk: float, low: float, high: float) -> str:
        digits = int(risk < 0.095)
        limits = [f"{100 * end:.{digits}f}" for end in (low, high)]
        shown = "<0.1%" if 0 < risk < 0.0005 else f"{100 * risk:.{digits}f}%"
        return (
            "" if np.isnan(risk) else shown + " ({} to {})".format(*limits) * (len(set(limits)) > 1)
        )

    return list(map(text, table[estimate], table[lower], table[upper]))


def _risks(table: pd.DataFrame | None, families: Counselees, ci_prob: float, death: bool) -> str:
    if table is None:
        return ""
    # The risk by an age that someone has passed is 0, and is left out.
    table = table[table["estimate"] != 0]
    shown = _who(table).assign(
        by_age=table["age"].map(text_of), carrier=table["carrier_prob"].map(percentage)
    )
    for name in table.filter(regex="(?<!carrier)_prob$"):
        shown[name.removesuffix("_prob")] = table[name].map(percentage)
    shown["risk"] = _with_limits(table, "estimate", "lower", "upper")
    settled = table[["if_positive", "if_negative"]].isna().any(axis=1)
    for name in ("if_positive", "if_negative"):
        shown[name] = np.where(
            settled, "", _with_limits(table, name, f"{name}_lower", f"{name}_upper")
        )
    text = (
        "The risk of onset from each unaffected person's present age, if the variant has this "
        f"penetrance. Death from other causes is {'allowed for' if death else 'ignored'}."
    )
    text += f" Intervals are {100 * ci_prob:g}%." * bool(table["lower"].notna().any())
    if not any(course.curves.polygene for course in families.courses):
        text += (
            " With no polygene, a negative test returns a person to non-carriers' risk, which is "
            "too low for most families with many cases."
        )
    return html_paragraph(text) + (
        html_table("", shown) or html_paragraph("All have passed these ages.")
    )


def _penetrance(fit: Estimates, families: Counselees, ci_prob: float) -> str:
    """The figures that were typed, if any, and the risks that the model gives each group."""
    curves = [course.curves for course in families.courses]
    last = min(part.last_age for part in curves)
    ages = np.unique(np.minimum([30, 50, 70] if has_ages(curves[0]) else [70], last))
    by_sex = any("sex" in part.covariates.levels for part in curves)
    by = ["sex"] * by_sex + [name for name in fit._mixed() if name != "sex"]
    risk = fit.risk(ages, by=by or None, ci_prob=ci_prob)
    risk = risk.assign(risk=_with_limits(risk, "estimate", "lower", "upper"))
    rows = [name for name in ("disease", "group", *by) if name in risk]
    wide = risk.pivot_table("risk", rows, "age", aggfunc="first", sort=False)
    wide = wide.rename(columns=lambda age: f"by {age:g}" if has_ages(curves[0]) else "risk")
    typed = fit.typed() if hasattr(fit, "typed") else pd.DataFrame()
    typed = typed.map(lambda x: "" if pd.isna(x) else f"{x:g}" if isinstance(x, float) else x)
    return html_table("The figures as they were read", typed) + html_table(
        "The risks that follow, from birth", wide.reset_index()
    )


def _method(scale: str) -> str:
    grades = ", ".join(
        f"{grade} from {x:g}" for grade, x in zip(GRADES, THRESHOLDS[scale], strict=False)
    )
    others = "Their reciprocals grade evidence against."
    if scale == "jarvik":
        others = "For several families together they are halved."
    text = (
        "Everyone's genotype is summed out over the whole pedigree. Families' factors multiply, "
        "and the product is averaged over any uncertainty of the penetrance. Evidence is "
        f"{grades}. {others} The relationships and histories are taken as reported, and relatives' "
        "tests as having played no part in choosing the family."
    )
    return html_paragraph(text) + html_list([_REFERENCES[""], _REFERENCES[scale]], "references")
