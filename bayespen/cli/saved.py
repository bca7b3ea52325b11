"""The commands that start from saved fits: `bayespen report` and `bayespen compare`."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

import bayespen as bp
from bayespen.cli.flags import Keyword, given_values, keywords_of
from bayespen.cli.output import check_file, write_table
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

    text = "Compare saved fits of the same data: by AIC and likelihood-ratio tests, or by PSIS-LOO."
    parser = commands.add_parser("compare", help=text, description=text)
    text = "Two or more saved fits, or their folders. Name one as in bands=results/fit.nc."
    parser.add_argument("fits", metavar="FIT", nargs="+", help=text)
    parser.add_argument("--out", metavar="CSV", type=Path, help="A file for the unrounded table.")
    parser.add_argument("--overwrite", action="store_true", help="Replace an earlier CSV.")
    parser.set_defaults(run=_compare, flags=[])


def _reporting() -> dict[str, Keyword]:
    keywords, of_risk = keywords_of(Fit.report, skip=["fit", "path"]), keywords_of(Fit.risk)
    for name in keywords.keys() & of_risk.keys() - {"ages"}:
        keywords[name] = replace(keywords[name], help=of_risk[name].help)
    return keywords


def _report(options: argparse.Namespace) -> None:
    page = check_file(options.out, options.overwrite, options.fit)
    fit, arguments = bp.load(options.fit.expanduser()), given_values(options, _reporting())
    page.parent.mkdir(parents=True, exist_ok=True)
    fit.report(page, **arguments)
    print(printable(f"Wrote {page}"))


def _compare(options: argparse.Namespace) -> None:
    files: dict[str, Path] = {}
    for typed in options.fits:
        name, _, path = ("", "", typed) if Path(typed).exists() else typed.rpartition("=")
        file = Path(path).expanduser()
        file = file / "fit.nc" if file.is_dir() else file
        name = name or (file.absolute().parent.name if file.name == "fit.nc" else file.stem)
        if files.setdefault(name, file) is not file:
            raise ValueError(f"two fits are called {name!r}. Name each, as in first={typed}.")
    out = options.out and check_file(options.out, options.overwrite, *files.values())
    table = bp.compare({name: bp.load(file) for name, file in files.items()})
    table = table.rename_axis("model").reset_index()
    if out:
        write_table(out, table)
    print(printable(formatted(table).to_string(index=False)))
