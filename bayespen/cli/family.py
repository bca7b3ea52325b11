"""The commands for a family that is not fitted: `bayespen family` and `bayespen personal-risk`."""

import argparse
import inspect
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

import bayespen as bp
from bayespen.cli.flags import Keyword, flag, given_values, keywords_of
from bayespen.cli.output import check_file, check_folder, write_table, write_tables
from bayespen.collector import uncollected
from bayespen.counselling.fit import FamilyFit
from bayespen.data.table.roles import header_key
from bayespen.results.display import formatted, printable

_NOTICE = "This is a research tool, not a medical device."
_TABLES = ("cosegregation", "contributions", "whom_to_test", "grade_sensitivity", "personal_risk")
_ROWS_PRINTED = 20


def add_commands(commands: Any) -> None:
    text = "Grade a variant in one family under a published penetrance, and write the report."
    parser = commands.add_parser("family", help=text, description=f"{text} {_NOTICE}")
    parser.usage = "%(prog)s FILE --out PAGE (--risk TABLE ... | --fit FIT) [options]"
    parser.add_argument("file", metavar="FILE", type=Path, help="One family or several.")
    parser.add_argument("--out", metavar="PAGE", type=Path, required=True, help="An .html file.")
    parser.add_argument("--tables", metavar="DIR", type=Path, help="For the unrounded tables.")
    parser.add_argument("--fit", metavar="FIT", type=Path, help="A saved fit or penetrance to use.")
    parser.add_argument("--save", metavar="FIT", type=Path, help="Save the penetrance for --fit.")
    parser.add_argument("--overwrite", action="store_true", help="Replace earlier results.")
    typed = _penetrance().values()
    sections = {
        "the penetrance": [keyword for keyword in typed if not keyword.names_column],
        "columns (each is looked for under its flag's name)": [x for x in typed if x.names_column],
        "the report": _reporting().values(),
    }
    for title, keywords in sections.items():
        group = parser.add_argument_group(title)
        for keyword in keywords:
            keyword.add_to(group)
    _add_phenotypes(parser)
    parser.set_defaults(run=_family, flags=[*_penetrance(), *_reporting()])

    text = "Each unaffected person's own risk, from a saved pedigree fit or penetrance."
    parser = commands.add_parser("personal-risk", help=text, description=f"{text} {_NOTICE}")
    parser.add_argument("fit", metavar="FIT", type=Path, help="A saved fit, such as fit.nc.")
    parser.add_argument("file", metavar="FILE", type=Path, help="One family or several.")
    parser.add_argument("--out", metavar="CSV", type=Path, help="A file for the unrounded table.")
    parser.add_argument("--overwrite", action="store_true", help="Replace an earlier CSV.")
    for keyword in _counselling().values():
        keyword.add_to(parser)
    _add_phenotypes(parser)
    parser.set_defaults(run=_personal_risk, flags=list(_counselling()))


def _add_phenotypes(parser: Any) -> None:
    text = (
        "A second file with the columns that a .ped file lacks, such as age, carrier and proband."
    )
    parser.add_argument("--phenotypes", metavar="FILE", type=Path, help=text)


def _counselling() -> dict[str, Keyword]:
    keywords = keywords_of(FamilyFit.personal_risk, skip=["pedigrees"])
    ages = "The ages to give the risks by, such as 50 70."
    people = "Whose risks to give: ids, or a column of flags such as target."
    return keywords | {
        "ages": replace(keywords["ages"], default=inspect.Parameter.empty, help=ages),
        "people": replace(keywords["people"], kinds=(list[str],), help=people),
        "columns": replace(
            keywords["columns"],
            kinds=(Mapping[str, str],),
            help="Headers that differ from the study's, such as age=dx, or carrier=none.",
        ),
    }


def _penetrance() -> dict[str, Keyword]:
    keywords = keywords_of(bp.KnownPenetrance)
    keywords["typed_ci_prob"] = replace(keywords.pop("ci_prob"), name="typed_ci_prob")
    return {name: x for name, x in keywords.items() if name not in ("codes", "na_values")}


def _reporting() -> dict[str, Keyword]:
    keywords = keywords_of(FamilyFit.family_report, skip=["pedigrees", "path"])
    described = keywords_of(FamilyFit.cosegregation) | _counselling()
    probands = "Those in whom the variant was first found: ids, or a column of flags."
    return {name: described.get(name, x) for name, x in keywords.items()} | {
        "ages": replace(keywords["ages"], help="The ages of the personal risks, such as 50 70."),
        "probands": replace(keywords["probands"], kinds=(list[str],), help=probands),
    }


@uncollected()
def _family(options: argparse.Namespace) -> None:
    page = check_file(options.out, options.overwrite, options.file, options.fit)
    saved = options.save and check_file(options.save, options.overwrite, options.file, page)
    folder = options.tables and options.tables.expanduser()
    if folder:
        check_folder(folder, [f"{name}.csv" for name in _TABLES], options.overwrite)
    typed = given_values(options, _penetrance())
    if options.fit and typed:
        raise ValueError(
            f"--fit has its own penetrance and columns, so leave out {flag(next(iter(typed)))}. "
            "For other headers use --columns, as in --columns carrier=BRCA2."
        )
    if "typed_ci_prob" in typed:
        typed["ci_prob"] = typed.pop("typed_ci_prob")
    fit = _load(options.fit) if options.fit else bp.KnownPenetrance(**typed)
    families = _read(fit, options)
    page.parent.mkdir(parents=True, exist_ok=True)
    tables = fit.family_report(families, page, **_arguments(options, _reporting(), families))
    if saved:
        saved.parent.mkdir(parents=True, exist_ok=True)
        fit.save(saved)
    if folder:
        write_tables(folder, {f"{name}.csv": table for name, table in tables.items()})
    first = next(iter(tables.values()))
    shown = first if len(first) <= _ROWS_PRINTED or "evidence" not in first else first.tail(1)
    print(printable(f"{formatted(shown).to_string(index=False)}\n\nWrote {page}\n{_NOTICE}"))


def _personal_risk(options: argparse.Namespace) -> None:
    out = options.out and check_file(options.out, options.overwrite, options.file, options.fit)
    fit = _load(options.fit)
    families = _read(fit, options)
    risks = fit.personal_risk(families, **_arguments(options, _counselling(), families))
    if out:
        write_table(out, risks)
    print(printable(f"{formatted(risks).to_string(index=False)}\n\n{_NOTICE}"))


def _load(path: Path) -> FamilyFit:
    fit = bp.load(path.expanduser())
    if not isinstance(fit, FamilyFit):
        raise ValueError(f"this needs a fit of pedigrees, and {path} is a {fit.model_name}.")
    return fit


def _read(fit: FamilyFit, options: argparse.Namespace) -> pd.DataFrame:
    # A study in a layout of its own has its own codes, which must not follow another recoding.
    headers = fit.conventions.headers if fit.conventions else {}
    ids = ("family", "id", "father", "mother")
    if all(header_key(headers.get(role, role)) == role for role in ids):
        return bp.read_pedigrees(options.file, options.phenotypes)
    if options.phenotypes:
        raise ValueError("--phenotypes needs a known layout, so do not name the id columns.")
    return bp.read_table(options.file)


def _arguments(
    options: argparse.Namespace, keywords: Mapping[str, Keyword], families: pd.DataFrame
) -> dict[str, Any]:
    arguments = given_values(options, keywords)
    for name in ("people", "probands"):
        if len(words := arguments.get(name, ())) == 1 and words[0] in families:
            arguments[name] = words[0]
    for name, header in arguments.get("columns", {}).items():
        arguments["columns"][name] = None if header == "none" else header
    return arguments
