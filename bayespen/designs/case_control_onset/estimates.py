"""The reference solvers' answers as parameters of the curves, and in a paper's words."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayespen.arrays import Floats, Parameters
from bayespen.designs.case_control_onset import reference
from bayespen.designs.case_control_onset.counts import Rows, Steps
from bayespen.designs.case_control_onset.likelihood import Point
from bayespen.designs.case_control_onset.spline import OnsetBasis, SplineLikelihood

Estimate = tuple[Parameters, dict[str, Any]]

_PILOT_ROWS = 10_000
SOLVERS = {
    "npmle": "The likelihood was maximised by Newton-type steps.",
    "one_step": "The estimate was that paper's efficient one, a single scoring step from "
    "Lynden-Bell's estimator.",
    "lynden_bell": "The estimate was Lynden-Bell's, which uses the cases alone.",
}


def step_estimate(steps: Steps, estimator: str, pi: float | None) -> Estimate:
    """The parameters of `StepCurves` by one of the three estimators, and diagnostics."""
    if estimator == "lynden_bell":
        rises, _ = reference.lynden_bell(steps)
        parameters = {"distribution": np.exp(Point(steps, rises, 0, 0).log_distribution)}
        if pi is not None:
            parameters["pi"] = np.array(pi)
        return parameters, {"converged": True, "iterations": 0}

    solution = reference.plug_in(steps, pi)
    if estimator == "one_step":
        distribution, risk = reference.one_step(solution.point, free_pi=pi is None)
        excess = risk - risk[-1] * distribution
        parameters = {"distribution": distribution, "pi": np.array(risk[-1]), "excess": excess}
        return parameters, {"converged": solution.converged, "iterations": solution.iterations}

    solution = reference.npmle(solution.point, free_pi=pi is None)
    point = solution.point
    return {"distribution": np.exp(point.log_distribution), "pi": np.array(point.pi)}, {
        "converged": solution.converged,
        "iterations": solution.iterations,
        "log_likelihood": point.log_likelihood,
    }


def refit_steps(
    rows: Rows, ages: Floats, estimator: str, pi: float | None, rng: np.random.Generator
) -> tuple[Parameters, bool]:
    """The fit to a resample, with its curve at the whole study's onset `ages`."""
    steps = rows.resample(rng).steps(pi)
    parameters, diagnostics = step_estimate(steps, estimator, pi)
    passed = np.searchsorted(steps.ages, ages, side="right")
    return {
        name: np.append(0.0, values)[passed] if values.ndim else values
        for name, values in parameters.items()
    }, diagnostics["converged"]


def spline_estimate(rows: Rows, basis: OnsetBasis, pi: float | None) -> Estimate:
    """The parameters of `SplineCurves`, and diagnostics."""
    likelihood = SplineLikelihood.of(rows, basis)
    every, pilot = len(rows.count) // _PILOT_ROWS, None
    if every >= 3:
        part = rows.where(np.arange(0, len(rows.count), every))
        if not part.affected.all():
            pilot = SplineLikelihood.of(replace(part, count=every * part.count), basis)
    best = likelihood.fit(pi, pilot)
    return likelihood.parameters(best.point), {
        "converged": bool(best.converged),
        "iterations": int(best.iterations),
        "log_likelihood": likelihood(best.point)[0],
        "penalized_log_likelihood": float(best.value),
    }


def refit_spline(
    rows: Rows, basis: OnsetBasis, pi: float | None, rng: np.random.Generator
) -> tuple[Parameters, bool]:
    """The fit to a resample, on the whole study's knots."""
    parameters, diagnostics = spline_estimate(rows.resample(rng), basis, pi)
    return parameters, diagnostics["converged"]


def onset_methods(rows: Rows, basis: OnsetBasis | None, pi: float | None) -> str:
    """The likelihood with its options. The solver's sentence is in `SOLVERS`."""
    shape = "a step function with a jump at each onset age"
    if basis is not None:
        shape = f"a mixture of cubic M-splines with {len(basis.splines.knots) - 2} interior knots"
        shape += " and a jump at birth" * basis.at_birth
    span = "year" if rows.width == 1 else f"age group, of width {rows.width:g},"
    sentences = [
        "The likelihood was that of being a case given the age at enrolment, and of the cases' "
        "onset ages truncated at enrolment (Bagiella and Rabinowitz 2000). It assumes that "
        "controls were not matched on age.",
        f"The distribution of onset age was {shape}.",
        "" if pi is None else f"The risk by age {rows.oldest:g} was fixed at {pi:g}.",
        f"People were taken to have lived through half of the {span} in which they enrolled."
        * rows.is_rounded,
        "Each person's log-likelihood was multiplied by their sampling weight." * rows.is_weighted,
    ]
    return " ".join(filter(None, sentences))
