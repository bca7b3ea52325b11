"""`bayespen fit DESIGN FILE --out DIR`: one command for every model."""

import argparse
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import pandas as pd

import bayespen as bp
from bayespen.cli.designs import (
    DESIGNS,
    add_designs,
    add_flags,
    building,
    read_study,
    takes_pedigrees,
)
from bayespen.cli.flags import Keyword, flag, given_values, keywords_of
from bayespen.cli.output import check_folder, figure_file, write_figure, write_tables
from bayespen.designs.pedigree.side_by_side import compare_corrections
from bayespen.errors import check_fraction, warn
from bayespen.inference.published import Published
from bayespen.results import display
from bayespen.results.atomic import replacing
from bayespen.results.fit import Fit
from bayespen.results.tables import check_ages

__all__ = ["DESIGNS", "add_command"]

_METHODS = {"reference": "fit_reference", "map": "fit_map", "nuts": "sample"}
_METHOD_ALIASES = {"em": "reference", "newton": "reference"}
_FILES = ("fit.nc", "risk.csv", "summary.csv", "risk.png", "report.txt", "report.html")
_COUNTS_FILES = ("fit.nc", "penetrance.csv", "penetrance.png", "report.txt", "report.html")
_PEDIGREE_FILE = "carrier_probabilities.csv"
_PUBLISHED = Keyword(
    "published",
    (Mapping[str, Published],),
    None,
    "An earlier study's result as a term's prior, with the keywords of bp.Published, such as "
    "carrier:risk=0.56,age=70,interval=0.40,0.73. Repeat the flag for other terms.",
)
_CORRECTION_FILES = ("corrections.csv", "corrections.png")


def add_command(commands: Any) -> None:
    text = "Fit a model to a file, print its risks, and write its tables, figure and saved fit."
    for parser, model in add_designs(commands, "fit", text):
        _add_design(parser, model)


def _add_design(parser: Any, model: Any) -> None:
    parser.usage = "%(prog)s FILE --out DIR [--method METHOD] [options]"
    parser.add_argument("--out", metavar="DIR", type=Path, required=True, help="For the results.")
    parser.add_argument("--overwrite", action="store_true", help="Replace earlier results in DIR.")
    parser.add_argument(
        "--method",
        type=str.lower,
        choices=[*_METHODS, *_METHOD_ALIASES],
        default="nuts",
        help="reference is the paper's estimator, also called em or newton; map is the mode of "
        "the PyMC model; nuts is its posterior. [default: nuts]",
    )
    names = add_flags(parser, model, {"risk table": _reporting(model).values()})
    by_method = _by_method(model)
    group = parser.add_argument_group("fitting")
    for of_method in by_method.values():
        for keyword in of_method.values():
            if keyword.name not in names:
                users = [method for method, known in by_method.items() if keyword.name in known]
                keyword.add_to(group, f"for {', '.join(users)}")
                names.append(keyword.name)
    if takes_pedigrees(model):
        text = "Also fit under every other correction for ascertainment that the data allow."
        group.add_argument("--compare-corrections", action="store_true", help=text)
    parser.set_defaults(run=partial(_run, model), flags=names)


def _by_method(model: Any) -> dict[str, dict[str, Keyword]]:
    by_method = {method: keywords_of(getattr(model, name)) for method, name in _METHODS.items()}
    if "allele_frequency" in building(model):
        by_method["map"]["published"] = by_method["nuts"]["published"] = _PUBLISHED
    return by_method


def _reporting(model: Any) -> dict[str, Keyword]:
    keywords = keywords_of(Fit.risk)
    if model is bp.AlleleCounts:
        return {"ci_prob": keywords["ci_prob"]}
    over = (Literal["genotype"], pd.DataFrame) if model is bp.KinCohort else (pd.DataFrame,)
    return keywords | {"over": replace(keywords["over"], kinds=over)}


def _run(model_class: Any, options: argparse.Namespace) -> None:
    folder = options.out.expanduser()
    names = list(_COUNTS_FILES if model_class is bp.AlleleCounts else _FILES)
    names += [_PEDIGREE_FILE] * takes_pedigrees(model_class)
    comparing = vars(options).get("compare_corrections")
    names += _CORRECTION_FILES if comparing else []
    if options.file.resolve() in [(folder / name).resolve() for name in names]:
        raise ValueError(f"the results would replace {options.file}. Choose another --out.")
    check_folder(folder, names, options.overwrite)
    method: Any = _METHOD_ALIASES.get(options.method, options.method)
    fitting = _fitting(model_class, method, options)
    reporting = given_values(options, _reporting(model_class))
    ages: Any = check_ages(reporting.pop("ages"), "--ages") if "ages" in reporting else None
    check_fraction("--ci-prob", reporting.get("ci_prob", 0.95))

    data, arguments = read_study(model_class, options)
    model = model_class(data, **arguments)
    _check_curves(model, reporting)
    fit = getattr(model, _METHODS[method])(**fitting)

    folder.mkdir(parents=True, exist_ok=True)
    # The fit comes first: it took the time, and everything else can be made from it.
    fit.save(folder / "fit.nc")
    ci_prob = reporting.get("ci_prob", 0.95)
    if model_class is bp.AlleleCounts:
        tables = {"penetrance.csv": fit.penetrance(ci_prob)}
        shown = {"Penetrance by variant": display.formatted(tables["penetrance.csv"])}
    else:
        ages = display.default_ages(fit, reporting) if ages is None else ages
        risk, terms = fit.risk(ages, **reporting), fit.summary(ci_prob).reset_index()
        tables = {"risk.csv": risk, "summary.csv": terms}
        shown = display.titled_tables(risk, terms, ci_prob, reporting.get("simultaneous", False))
    if _PEDIGREE_FILE in names:
        tables[_PEDIGREE_FILE] = fit.carrier_probabilities()
    write_tables(folder, tables)
    report = display.report(fit, shown, {"at": reporting["at"]} if "at" in reporting else {})
    with replacing(folder / "report.txt") as draft:
        draft.write_text(report + "\n", encoding="utf-8")
    write_figure(
        folder / next(x for x in names if x.endswith(".png")), partial(fit.plot, **reporting)
    )
    shared = {name: reporting[name] for name in reporting.keys() & keywords_of(Fit.report)}
    fit.report(folder / "report.html", ages, **shared)
    # The notes were shown as warnings when they arose.
    print(report.partition("\n\nNotes\n")[0])
    if comparing:
        asked = {name: reporting[name] for name in reporting.keys() & {"by", "at", "ci_prob"}}
        # Without --ages, one round age that many people reach.
        ages = ages if "ages" in vars(options) else ages[-3:][:1]
        side = compare_corrections(model, ages, method=method, **asked, **fitting)
        write_tables(folder, {"corrections.csv": side.risks})
        with figure_file(folder / "corrections.png") as ax:
            side.plot(ax=ax)
        print(f"\n{side}")
    print(display.printable(f"\nWrote {', '.join(names)} to {folder}"))


def _fitting(model: Any, method: str, options: argparse.Namespace) -> dict[str, Any]:
    by_method = _by_method(model)
    unused = {name for known in by_method.values() for name in known} - set(by_method[method])
    if "published" in vars(options) and (method == "reference" or "priors" in vars(options)):
        raise ValueError("--published is a prior: use --method nuts or map, without --priors.")
    for name in sorted(unused & set(vars(options)) - {"progressbar", *building(model)}):
        warn(f"{flag(name)} has no effect with --method {options.method}.")
    fitting = given_values(options, by_method[method])
    if "published" in fitting:
        fitting["priors"] = fitting.pop("published")
    return fitting


def _check_curves(model: Any, reporting: dict[str, Any]) -> None:
    """Find a mistake in --by or --at before the fit, not after it."""
    asked = {name: reporting.get(name) for name in ("by", "at", "over")}
    if any(value is not None for value in asked.values()):
        covariates = model._curves.covariates
        if covariates is None:
            raise ValueError("--by, --at and --over need covariates, and this model has none.")
        population = None if isinstance(asked["over"], str) else asked["over"]
        covariates.strata(asked["by"], asked["at"], population)
