"""The reference fit's bands: approximate Bayesian (Joly 1998, section 2.5), or by bootstrap."""

from functools import partial
from typing import Any

import numpy as np

from bayespen.arrays import Floats, Parameters
from bayespen.inference.bootstrap import Bootstrapping
from bayespen.inference.graph import Units
from bayespen.inference.resampling import resampling_weights
from bayespen.penalized_hazard.newton import Solution
from bayespen.penalized_hazard.reference import Solver
from bayespen.results.uncertainty import Gaussian, Uncertainty


def named(x: Floats, splines: int) -> Parameters:
    """Split the last axis of x into θ, and β if there is one."""
    parts = {"theta": x[..., :splines], "beta": x[..., splines:]}
    return {name: part for name, part in parts.items() if part.shape[-1]}


def bayesian_bands(
    solver: Solver, kappa: float, solution: Solution, families: Units | None
) -> tuple[Gaussian, dict[str, float]]:
    """The normal approximation, with a sandwich if there are families, and its diagnostics."""
    splines = solver.likelihood.basis.size
    covariance, source = solver.covariance(kappa, solution), "approximate Bayesian intervals"
    if families is None or families.people is None:
        return Gaussian.from_covariance(named(solution.x, splines), covariance, source), {}

    loadings = Gaussian.from_covariance({"x": solution.x}, covariance).loadings["x"]
    scores = solver.likelihood.row_scores(solution.x) @ loadings.T
    by_family, by_person = families.counts @ scores, families.people @ scores
    excess, axes = np.linalg.eigh(by_family.T @ by_family - by_person.T @ by_person)
    # With few families the sandwich is noisy, so it may widen the bands but never narrow them.
    widened = (axes * np.sqrt(1 + np.maximum(excess, 0))).T @ loadings
    design_effect = np.median((widened**2).sum(axis=0) / np.diag(covariance))
    source += ", widened for resemblance within families"
    return Gaussian(named(widened, splines), source), {"design_effect": float(design_effect)}


def bootstrap_bands(
    solver: Solver, kappa: float, solution: Solution, units: Units, bootstrapping: Bootstrapping
) -> Uncertainty:
    """Refit at the same κ to resamples of the families or people."""
    if units.counts.shape[0] < 2:
        raise ValueError(f"The bootstrap needs more than one {units.name} to resample.")
    refit = partial(_refit, solver, kappa, solution.x, units.counts.T.tocsr())
    scheme = f"resamples of {'families' if units.name == 'family' else 'people'}"
    return bootstrapping.run(refit, scheme)


def _refit(
    solver: Solver, kappa: float, start: Floats, rows_by_unit: Any, rng: np.random.Generator
) -> tuple[Parameters, bool]:
    count = rows_by_unit @ resampling_weights(rng, rows_by_unit.shape[1])
    solution = solver.problem(count).solve(kappa, start)
    return named(solution.x, solver.likelihood.basis.size), solution.converged
