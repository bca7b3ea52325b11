"""The papers' estimators with their bootstrap over families."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from bayespen.arrays import Floats, Parameters
from bayespen.designs.kin_cohort.pava import Pava
from bayespen.designs.kin_cohort.reference import MaximumLikelihood
from bayespen.designs.kin_cohort.relatives import Relatives
from bayespen.inference.bootstrap import Bootstrapping
from bayespen.inference.optimize import maximize
from bayespen.inference.resampling import resampling_weights
from bayespen.results.uncertainty import Uncertainty

# From family weights to a replicate's parameters, and whether they converged.
Refit = Callable[[Floats], tuple[Parameters, bool]]
# The parameters, the diagnostics, and how to fit a replicate.
Estimate = tuple[Parameters, dict[str, Any], Refit]


def sieve(solver: MaximumLikelihood, starts: int, random_seed: Any) -> Estimate:
    """The maximum-likelihood fit."""
    best = solver.solve(starts, random_seed)

    def refit(family_weights: Floats) -> tuple[Parameters, bool]:
        optimum = solver.refit(best.point, family_weights)
        return solver.parameters(optimum.point), optimum.converged

    return solver.parameters(best.point), solver.diagnostics(best), refit


def em_pava(pava: Pava) -> Estimate:
    """The comparator's fit. It maximises no likelihood of the ages."""
    parameters, converged, iterations = pava.solve()
    diagnostics = {"converged": converged, "iterations": iterations, "log_likelihood": np.nan}
    return parameters, diagnostics, lambda family_weights: pava.solve(family_weights)[:2]


def with_two_step_cure(estimate: Estimate, relatives: Relatives) -> Estimate:
    """Add Wang's cure rates (section 2.3), which censoring biases.

    They maximise the last factor of equation (6), over those known to fall ill or to be cured.
    """
    parameters, diagnostics, refit = estimate
    follow_up = relatives.follow_up
    cured = ~follow_up.affected & (follow_up.lower == relatives.cure_age)
    known = follow_up.affected | (cured & (follow_up.entry < follow_up.lower))
    prior, cured, weights = relatives.prior[known], cured[known], relatives.weights[known]
    sign = np.where(cured, 1.0, -1.0)

    def cure_rates(weights: Floats) -> Parameters:
        def objective(rates: Floats) -> tuple[float, Floats]:
            chance = np.maximum(~cured + sign * (prior @ rates), 1e-300)
            return weights @ np.log(chance), (weights * sign / chance) @ prior

        return {"cure_rates": maximize(objective, np.full(prior.shape[1], 0.5), 0, 1).point}

    def refit_both(family_weights: Floats) -> tuple[Parameters, bool]:
        others, converged = refit(family_weights)
        drawn = family_weights[relatives.people.family[known]]
        return others | cure_rates(weights * drawn), converged

    return parameters | cure_rates(weights), diagnostics, refit_both


def over_families(
    bootstrapping: Bootstrapping,
    refit: Refit,
    relatives: Relatives,
    scheme: Literal["resample", "exponential"],
) -> Uncertainty:
    """Refit under random family weights."""
    if not bootstrapping:
        return Uncertainty()
    drawn = "resamples" if scheme == "resample" else "exponential weightings"
    label = f"{drawn} of {'families' if relatives.people.has_families else 'people'}"
    sizes = np.bincount(relatives.people.family, relatives.weights)
    return bootstrapping.run(
        lambda rng: refit(resampling_weights(rng, len(sizes), scheme)), label, sizes
    )
