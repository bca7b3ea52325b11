"""`bayespen demo`: a published study, then a simulated one that is held against its truth."""

import argparse
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayespen as bp
from bayespen.cli.flags import given_values, keywords_of
from bayespen.cli.output import check_folder, figure_file, write_tables
from bayespen.inference.model import Model
from bayespen.results import display

_AGES = (50, 60, 70, 80)
_PLOTTED_AGES = np.linspace(20, 90, 281)
_STUDY_FILE = "simulated_study.csv"
_FILES = (_STUDY_FILE, "risk.csv", "risk.png", "fit.nc", "ashkenazi.png")
_SAMPLING = ("draws", "tune", "chains", "cores", "random_seed", "progressbar")


def add_command(commands: Any) -> None:
    text = "Fit a published study, then fit a simulated study three ways beside its truth."
    parser = commands.add_parser("demo", help=text, description=text)
    parser.add_argument(
        "--out",
        metavar="DIR",
        type=Path,
        default=Path("bayespen-demo"),
        help="For the results. [default: bayespen-demo]",
    )
    parser.add_argument("--overwrite", action="store_true", help="Replace other results in DIR.")
    for name in _SAMPLING:
        keywords_of(Model.sample)[name].add_to(parser)
    parser.set_defaults(run=_run, flags=_SAMPLING)


def _run(options: argparse.Namespace) -> None:
    folder = options.out.expanduser()
    # An earlier demo's results are no loss.
    check_folder(folder, _FILES, options.overwrite or (folder / _STUDY_FILE).is_file())
    sampling: dict[str, Any] = {"random_seed": 1, "progressbar": True}
    sampling |= given_values(options, keywords_of(Model.sample))
    seed, progressbar = sampling["random_seed"], sampling["progressbar"]
    folder.mkdir(parents=True, exist_ok=True)
    _real_study(folder, sampling)
    study = bp.simulate("lrrk2", random_seed=seed)
    model = bp.KinCohort(study.data)
    print(f"Simulated study: {study.description}\n\n{model}\n", flush=True)

    fits = {}
    for name, method in {
        "EM": lambda: model.fit_reference(random_seed=seed, progressbar=progressbar),
        "MAP": model.fit_map,
        "NUTS": lambda: model.sample(**sampling),
    }.items():
        print(f"Fitting by {name}", file=sys.stderr, flush=True)
        fits[name] = method()

    risks = {name: fit.risk(_AGES) for name, fit in fits.items()}
    truth = study.risk(_AGES)
    long = pd.concat(risks, names=["method"]).reset_index(0).merge(truth, on=["group", "age"])
    write_tables(folder, {_STUDY_FILE: study.data, "risk.csv": long})
    fits["NUTS"].save(folder / "fit.nc")
    with figure_file(folder / "risk.png", panels=len(fits)) as axes:
        for ax, (name, fit) in zip(axes, fits.items(), strict=True):
            fit.plot(ax=ax, ages=_PLOTTED_AGES, truth=study).set_title(f"{name}, simulated study")
        axes[0].set_ylim(0, 1.04 * max(ax.dataLim.y1 for ax in axes))

    table = truth.assign(truth=[f"{100 * risk:.1f}" for risk in truth["truth"]])
    for name, risk in risks.items():
        table[name] = [_percent(*row) for row in risk[["estimate", "lower", "upper"]].to_numpy()]
    print(
        "\nRisk by age in %, with 95% intervals",
        display.formatted(table).to_string(index=False),
        sep="\n",
    )
    gap = np.abs(risks["EM"]["estimate"] - risks["MAP"]["estimate"]).max()
    print(f"\nEM and MAP are written independently, and their risks differ by at most {gap:.0e}.")
    for name, fit in fits.items():
        print(f"{name + ':':<6}{display.diagnostics_line(fit)}")
    print(display.printable(f"\nWrote {', '.join(_FILES)} to {folder}"))


def _real_study(folder: Path, sampling: dict[str, Any]) -> None:
    print("Real data: part of the Washington Ashkenazi study (Struewing et al. 1997)", flush=True)
    model = bp.KinCohort(bp.example("ashkenazi"))
    shared = {name: sampling[name] for name in ("random_seed", "progressbar")}
    fits = {"EM, without priors": model.fit_reference(**shared)}
    fits["Posterior (NUTS)"] = model.sample(**sampling)
    print("\nCarriers' risk of breast cancer by 70 in %, with 95% intervals")
    print(f"  {'Published, from the whole study':<36}56   (40   to 73)")
    with figure_file(folder / "ashkenazi.png", panels=len(fits)) as axes:
        for ax, (name, fit) in zip(axes, fits.items(), strict=True):
            carriers = fit.risk(70)[["estimate", "lower", "upper"]].to_numpy()[0]
            print(f"  {name:<36}{_percent(*carriers)}")
            fit.plot(ax=ax, ages=_PLOTTED_AGES[_PLOTTED_AGES <= 75]).set_title(name)
        axes[0].set_ylim(0, 1)
    print(
        "Both estimates lie inside the published interval. They rest on a subset of its families, "
        "and on a later method.\n"
    )


def _percent(estimate: float, lower: float, upper: float) -> str:
    limits = f" ({100 * lower:4.1f} to {100 * upper:4.1f})" if np.isfinite(lower) else ""
    return f"{100 * estimate:.1f}{limits}"
