"""What the commands that take `DESIGN FILE` share: the designs, their flags, and reading FILE."""

import argparse
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

import bayespen as bp
from bayespen.cli.flags import Keyword, flag, given_values, keywords_of, summary_of
from bayespen.data.table.columns import Columns, role

DESIGNS = {
    "kin-cohort": "KinCohort",
    "penalized-hazard": "PenalizedHazard",
    "case-control-family": "CaseControlFamily",
    "case-control-frailty": "CaseControlFrailty",
    "case-control-onset": "CaseControlOnset",
    "pedigree": "PedigreePenetrance",
    "cohort": "Cohort",
    "allele-counts": "AlleleCounts",
}


_BY_FAMILY = ("ascertainment", "min_cases")


def add_designs(commands: Any, name: str, text: str) -> Iterator[tuple[Any, Any]]:
    """Add a command, and yield each design's parser, which takes FILE, with its model."""
    parser = commands.add_parser(name, help=text, description=text)
    designs = parser.add_subparsers(title="designs", metavar="DESIGN", required=True)
    for design, class_name in DESIGNS.items():
        model = getattr(bp, class_name)
        parser = designs.add_parser(design, help=summary_of(model), description=summary_of(model))
        parser.add_argument("file", metavar="FILE", type=Path, help="The study's table.")
        yield parser, model


def add_flags(parser: Any, model: Any, more: dict[str, Iterable[Keyword]]) -> list[str]:
    """Add the flags that build the model and read its file, and `more` by title. Name them all."""
    keywords = building(model).values()
    sections = {
        "columns (each is looked for under its flag's name; 'none' turns one off)": [
            keyword for keyword in keywords if keyword.names_column
        ],
        "model": [keyword for keyword in keywords if not keyword.names_column],
        **more,
        "reading FILE": _reading(model).values(),
    }
    for title, section in sections.items():
        group = parser.add_argument_group(title)
        for keyword in section:
            keyword.add_to(group)
    if takes_pedigrees(model):
        group = parser.add_argument_group("a rule for each family")
        for name in _BY_FAMILY:
            text = f"The column that holds each family's {flag(name)}."
            group.add_argument(f"{flag(name)}-column", metavar="COLUMN", help=text)
    return [keyword.name for section in sections.values() for keyword in section]


def building(model: Any) -> dict[str, Keyword]:
    return keywords_of(model, skip=["data"])


def takes_pedigrees(model: Any) -> bool:
    return "father" in building(model)


def read_study(model: Any, options: argparse.Namespace) -> tuple[pd.DataFrame, dict[str, Any]]:
    """FILE, and the model's other arguments."""
    arguments = given_values(options, building(model))
    data = _read_file(model, options)
    for name in _BY_FAMILY:
        if (column := vars(options).get(f"{name}_column")) is not None:
            if name in arguments:
                raise ValueError(f"give {flag(name)} or {flag(name)}-column, not both.")
            # A blank will do for all but one of a family's rows.
            columns = Columns(
                data, {"family": arguments.get("family", role("family")), name: column}
            )
            read = columns.numbers if name == "min_cases" else columns.labels
            values = pd.Series(read(name, required=False), columns.labels("family", False))
            columns.finish()
            arguments[name] = values.dropna()
    return data, arguments


def _read_file(model: Any, options: argparse.Namespace) -> pd.DataFrame:
    reading = given_values(options, _reading(model))
    phenotypes = reading.pop("phenotypes", None)
    # Someone who names the pedigree's columns has a layout of their own.
    if not takes_pedigrees(model) or {"family", "id", "father", "mother"} & set(vars(options)):
        if phenotypes is not None:
            raise ValueError("--phenotypes needs a known layout, so do not name the id columns.")
        return bp.read_table(options.file, **reading)
    if set(reading) <= {"sheet"}:
        return bp.read_pedigrees(options.file, phenotypes, **reading)
    return bp.read_pedigrees(bp.read_table(options.file, **reading), phenotypes)


def _reading(model: Any) -> dict[str, Keyword]:
    keywords = keywords_of(bp.read_table, skip=["path"])
    if takes_pedigrees(model):
        phenotypes = keywords_of(bp.read_pedigrees)["phenotypes"]
        keywords["phenotypes"] = replace(phenotypes, kinds=(pd.DataFrame,))
    return keywords
