"""The papers' estimators with their bootstrap over families."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from bayespen.arrays import Floats, Parameters
from bayespen.inference.bootstrap import Bootstrapping
from bayespen.inference.resampling import resampling_weights
from bayespen.kin_cohort.cure import two_step_rates
from bayespen.kin_cohort.pava import Pava
from bayespen.kin_cohort.reference import Solver
from bayespen.kin_cohort.relatives import Relatives
from bayespen.results.uncertainty import Uncertainty

# From family weights to a replicate's parameters, and whether they converged.
Refit = Callable[[Floats], tuple[Parameters, bool]]
Estimate = tuple[Parameters, dict[str, Any], Refit]


def sieve(solver: Solver, starts: int, random_seed: Any, cured: Relatives | None) -> Estimate:
    """The maximum-likelihood fit, with the two-step cure rates of `cured` if it is given."""
    optimum = solver.solve(starts, np.random.default_rng(random_seed) if starts > 1 else None)
    parameters = solver.parameters(optimum.point) | _cure_rates(cured, None)
    return (
        parameters,
        solver.diagnostics(optimum),
        partial(_refit_sieve, solver, optimum.point, cured),
    )


def _refit_sieve(
    solver: Solver, estimate: Floats, cured: Relatives | None, weights: Floats
) -> tuple[Parameters, bool]:
    optimum = solver.resolve(estimate, weights)
    return solver.parameters(optimum.point) | _cure_rates(cured, weights), optimum.converged


def _cure_rates(cured: Relatives | None, weights: Floats | None) -> Parameters:
    return {} if cured is None else {"cure_rates": two_step_rates(cured, weights)}


def em_pava(pava: Pava) -> Estimate:
    """The comparator's fit. It maximises no likelihood of the ages."""
    parameters, iterations, converged = pava.solve()
    diagnostics = {"converged": converged, "iterations": iterations, "log_likelihood": np.nan}
    return parameters, diagnostics, partial(_refit_pava, pava)


def _refit_pava(pava: Pava, weights: Floats) -> tuple[Parameters, bool]:
    parameters, _, converged = pava.solve(weights)
    return parameters, converged


def over_families(
    bootstrapping: Bootstrapping, refit: Refit, relatives: Relatives, scheme: Any
) -> Uncertainty:
    """Refit under random family weights."""
    if not bootstrapping:
        return Uncertainty()
    drawn = "resamples" if scheme == "resample" else "exponential weightings"
    people = relatives.people
    units = "families" if people.has_families else "people"
    weighted = partial(_replicate, refit, len(people.family_labels), scheme)
    return bootstrapping.run(
        weighted, f"{drawn} of {units}", np.bincount(people.family, relatives.weights)
    )


def _replicate(
    refit: Refit, families: int, scheme: Any, rng: np.random.Generator
) -> tuple[Parameters, bool]:
    return refit(resampling_weights(rng, families, scheme))
