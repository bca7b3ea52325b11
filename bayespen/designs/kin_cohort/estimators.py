"""The papers' estimators, their bootstrap over families, and their choice of knots by BIC."""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from bayespen.arrays import Floats, Parameters
from bayespen.designs.kin_cohort.pava import Pava
from bayespen.designs.kin_cohort.reference import MaximumLikelihood
from bayespen.designs.kin_cohort.relatives import Relatives
from bayespen.errors import warn
from bayespen.hazard.options import HazardOptions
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
    refit = partial(solver.replicate, best.point)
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


def bic_table(
    relatives: Relatives,
    options: HazardOptions,
    has_frailty: bool,
    interior_knots: Iterable[int],
    degrees: Iterable[int],
) -> pd.DataFrame:
    """Each candidate's BIC, best first (Lee 2017, Table S4). The baseline is not counted."""
    candidates = [replace(options, hazard_ratio="constant", interior_knots=None, degree=3)]
    candidates += [
        replace(options, hazard_ratio="spline", interior_knots=count, degree=degree)
        for degree, count in itertools.product(degrees, list(interior_knots))
    ]
    rows = []
    for candidate in candidates:
        solver = MaximumLikelihood(relatives.mixture(candidate), has_frailty)
        optimum, likelihood = solver.solve(), solver.mixture.likelihood
        ratio = solver.mixture.hazard.curves.ratio
        rows.append(
            {
                "hazard_ratio": candidate.hazard_ratio,
                "degree": ratio.basis.degree if ratio else 0,
                "interior_knots": len(ratio.basis.knots) - 2 if ratio else 0,
                "parameters": len(likelihood.start) - likelihood.baseline.size,
                "log_likelihood": solver.diagnostics(optimum)["log_likelihood"],
                "converged": bool(optimum.converged),
            }
        )
    table = pd.DataFrame(rows)
    if not table["converged"].all():
        warn("Some candidates did not converge, so their BIC may be too high; see 'converged'.")
    bic = table["parameters"] * np.log(relatives.people.n_people) - 2 * table["log_likelihood"]
    table = table.assign(bic=bic, bic_diff=bic - bic.min())
    return table.sort_values("bic", kind="stable", ignore_index=True)
