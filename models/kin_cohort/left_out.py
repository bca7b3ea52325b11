"""A family's predictive density by a real refit, sharing nothing with the integrated scores."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import logsumexp

import bayespen as bp
from bayespen.designs.kin_cohort import frailty
from bayespen.results import arviz_compat


def worst_families(data, options, sampling, rng, count=3):
    """PSIS-LOO beside refits, for the families with the largest Pareto k."""
    model = bp.KinCohort(data, **options)
    fit = model.sample(random_seed=rng, **sampling | {"log_likelihood": True})
    scores = fit.idata["log_likelihood"]["onsets"]
    loo = arviz_compat.loo(scores.to_numpy(), fit.uncertainty.groups["posterior"])
    onsets = data.astype({"family": str}).query("affected == 1").groupby("family")["age"].agg(list)
    labels = model._units.labels
    rows = [
        {
            "families": len(loo.pareto_k),
            "k above 0.7": (loo.pareto_k > 0.7).sum(),
            "onsets at": ", ".join(map(str, onsets.get(labels[index], []))),
            "k": loo.pareto_k[index],
            "LOO": loo.elpd[index],
            "refit": _refit(data, options, model, fit, index, sampling, rng),
        }
        for index in np.argsort(-loo.pareto_k)[:count]
    ]
    return pd.DataFrame(rows)


def _refit(data, options, model, fit, index, sampling, rng):
    """The mean, over the posterior of the rest, of the whole likelihood over that of the rest.

    The jumps that only this family has are integrated over their flat prior by importance sampling.
    """
    rest = data[data["family"].astype(str) != model._units.labels[index]]
    assert len(rest) < len(data)
    smaller = bp.KinCohort(rest, **options)
    # The same model: knots and priors would otherwise move with the family's onsets.
    hazard, whole_study = smaller._mixture.hazard, model._mixture.hazard
    terms = whole_study.ratio.spline, *hazard.ratio.terms[1:]
    hazard = replace(hazard, ratio=replace(hazard.ratio, terms=terms), onsets=whole_study.onsets)
    smaller._mixture = replace(smaller._mixture, hazard=hazard)
    other = smaller.sample(random_seed=rng, **sampling)
    mixture, steps, draws = model._mixture, fit.curves.steps, other.uncertainty.draws
    shared = np.isin(steps, other.curves.steps)
    onsets = np.bincount(mixture.records.onset, mixture.counts)[1:][~shared]
    typical = 1.5 * fit.parameters["baseline_jumps"][~shared] / onsets
    proposal = stats.loggamma(onsets, loc=np.log(typical))
    gamma = fit.curves.hazard_ratio.coefficients.values(draws)
    recentred = np.exp(gamma @ (fit.curves.centre - other.curves.centre))

    def log_likelihood(draw, log_jumps, weights):
        jumps = np.empty(len(steps))
        jumps[shared] = draws["baseline_jumps"][draw] * recentred[draw]
        jumps[~shared] = np.exp(log_jumps)
        values = {"baseline_jumps": jumps, "coefficient": gamma[draw]}
        point = mixture.likelihood.point(values | {"log_ratio": draws["log_ratio"][draw]})
        if "frailty" in options:
            point = np.append(point, draws["frailty_variance"][draw] ** 0.5)
            return frailty.objective(mixture, point, weights)[0]
        return mixture.objective(point, mixture.weighted_counts(weights))[0]

    everyone, ratios = np.ones(mixture.n_families), []
    without = 1.0 * (np.arange(mixture.n_families) != index)
    for draw in range(len(gamma)):
        lone = proposal.rvs(len(onsets), random_state=rng)
        whole = log_likelihood(draw, lone, everyone) - proposal.logpdf(lone).sum()
        ratios.append(whole - log_likelihood(draw, -200, without))
    return logsumexp(ratios) - np.log(len(ratios))
