"""The commands that start from a saved fit: `bayespen report` and `bayespen personal-risk`."""

import argparse
import inspect
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import bayespen as bp
from bayespen.cli.flags import Keyword, given_values, keywords_of
from bayespen.cli.output import check_folder, write_tables
from bayespen.data.table.roles import header_key
from bayespen.designs.pedigree.fit import PedigreeFit
from bayespen.results.display import formatted, printable
from bayespen.results.fit import Fit


def add_commands(commands: Any) -> None:
    text = "Write a saved fit as one HTML page, with its data check, tables, figures and methods."
    parser = commands.add_parser("report", help=text, description=text)
    parser.add_argument("fit", metavar="FIT", type=Path, help="A saved fit, such as fit.nc.")
    parser.add_argument("--out", metavar="PAGE", type=Path, required=True, help="An .html file.")
    parser.add_argument("--overwrite", action="store_true", help="Replace an earlier PAGE.")
    for keyword in _reporting().values():
        keyword.add_to(parser)
    parser.set_defaults(run=_report, flags=list(_reporting()))

    text = "Each well person's own risk, from a saved pedigree fit. For research use only."
    parser = commands.add_parser("personal-risk", help=text, description=text)
    parser.add_argument("fit", metavar="FIT", type=Path, help="A saved fit, such as fit.nc.")
    parser.add_argument("file", metavar="FILE", type=Path, help="One family or several.")
    parser.add_argument("--out", metavar="CSV", type=Path, help="A file for the unrounded table.")
    parser.add_argument("--overwrite", action="store_true", help="Replace an earlier CSV.")
    for keyword in _counselling().values():
        keyword.add_to(parser)
    parser.set_defaults(run=_personal_risk, flags=list(_counselling()))


def _reporting() -> dict[str, Keyword]:
    keywords, of_risk = keywords_of(Fit.report, skip=["fit", "path"]), keywords_of(Fit.risk)
    for name in keywords.keys() & of_risk.keys() - {"ages"}:
        keywords[name] = replace(keywords[name], help=of_risk[name].help)
    return keywords


def _report(options: argparse.Namespace) -> None:
    page = options.out.expanduser()
    check_folder(page.parent, [page.name], options.overwrite)
    fit, arguments = bp.load(options.fit.expanduser()), given_values(options, _reporting())
    page.parent.mkdir(parents=True, exist_ok=True)
    fit.report(page, **arguments)
    print(printable(f"Wrote {page}"))


def _counselling() -> dict[str, Keyword]:
    keywords = keywords_of(PedigreeFit.personal_risk, skip=["pedigrees"])
    ages = "The ages to give the risks by, such as 50 70."
    people = "Whose risks to give: ids, or a column of flags such as target. By default the well."
    return keywords | {
        "ages": replace(keywords["ages"], default=inspect.Parameter.empty, help=ages),
        "people": replace(keywords["people"], kinds=(list[str],), help=people),
        "columns": replace(
            keywords["columns"],
            kinds=(Mapping[str, str],),
            help="Headers that differ from the study's, such as age=dx, or carrier=none.",
        ),
    }


def _personal_risk(options: argparse.Namespace) -> None:
    out = options.out and options.out.expanduser()
    if out:
        if out.resolve() in (options.file.resolve(), options.fit.resolve()):
            raise ValueError(f"the results would replace {out}. Choose another --out.")
        check_folder(out.parent, [out.name], options.overwrite)
    fit, arguments = bp.load(options.fit.expanduser()), given_values(options, _counselling())
    if not isinstance(fit, PedigreeFit):
        raise ValueError(f"personal risks need a fit of pedigrees, and this is a {fit.model_name}.")
    # A study in a layout of its own has its own codes, which must not follow another recoding.
    headers = fit.conventions.headers if fit.conventions else {}
    ids = ("family", "id", "father", "mother")
    own_layout = any(header_key(headers.get(role, role)) != role for role in ids)
    families = (bp.read_table if own_layout else bp.read_pedigrees)(options.file)
    if len(people := arguments.get("people", ())) == 1 and people[0] in families:
        arguments["people"] = people[0]
    for name, header in arguments.get("columns", {}).items():
        arguments["columns"][name] = None if header == "none" else header
    risks = fit.personal_risk(families, **arguments)
    if out:
        out.parent.mkdir(parents=True, exist_ok=True)
        write_tables(out.parent, {out.name: risks})
    print(printable(formatted(risks).to_string(index=False)))
    print("\nThis is a research tool, not a medical device.")
