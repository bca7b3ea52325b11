"""`bayespen check DESIGN FILE`: the report of `model.check()`, also on data that are refused."""

import argparse
import warnings
from dataclasses import replace
from functools import partial
from typing import Any

from bayespen.cli.designs import add_designs, add_flags, read_study, takes_pedigrees
from bayespen.cli.flags import in_flags
from bayespen.data.table.columns import Columns, watching_columns
from bayespen.data.table.roles import describe_roles
from bayespen.errors import FitWarning, noting_warnings
from bayespen.results.data_report import DataReport


def add_command(commands: Any) -> None:
    text = "Report on a file before any fit: its counts, ages and blanks, and every doubt about it."
    for parser, model in add_designs(commands, "check", text):
        parser.usage = "%(prog)s FILE [options]"
        parser.set_defaults(run=partial(_run, model), flags=add_flags(parser, model, {}))


def _run(model_class: Any, options: argparse.Namespace) -> int:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        with noting_warnings() as notes:
            data, arguments = read_study(model_class, options)
        if takes_pedigrees(model_class):  # no check depends on the frequency
            arguments.setdefault("allele_frequency", 0.001)
    with warnings.catch_warnings(record=True) as caught, watching_columns() as opened:
        warnings.simplefilter("always", FitWarning)
        try:
            report = model_class(data, **arguments).check()
        except ValueError as error:
            notes += [str(item.message) for item in caught if item.category is FitWarning]
            columns = next((one for one in opened if one.data is data), None) or Columns(data, {})
            notes += [doubt for doubt in columns.doubts() if doubt not in str(error)]
            facts = {"columns": describe_roles(columns.used)} if columns.used else {}
            report = DataReport.of(model_class.__name__, columns.overview(), facts, (), str(error))
    doubts = dict.fromkeys(in_flags(doubt, options.flags) for doubt in [*notes, *report.doubts])
    print(replace(report, doubts=tuple(doubts), refusal=in_flags(report.refusal, options.flags)))
    return int(bool(report.refusal))
