"""The commands that start from a saved fit: `bayespen report FIT --out PAGE`."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

import bayespen as bp
from bayespen.cli.flags import Keyword, given_values, keywords_of
from bayespen.cli.output import check_folder
from bayespen.results.display import printable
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
