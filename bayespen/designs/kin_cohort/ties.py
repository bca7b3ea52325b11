"""A warning for ties that lower a step baseline's risks, though the ages are not grouped."""

import numpy as np
from scipy.special import digamma

from bayespen.arrays import Parameters
from bayespen.data.doubts.ages import heavily_tied
from bayespen.designs.kin_cohort.mixture import Mixture, sum_out
from bayespen.errors import warn

# A shortfall in risk matters once it passes one point, and this share of the sampling error.
_SHORTFALL, _SHARE_OF_ERROR = 0.01, 1 / 3

_REMEDY = (
    "Give each onset's group as the columns lower and upper, put the unaffected at the middle of "
    'theirs, and use baseline="spline"; for whole years, age_rounding does that for you. To keep a '
    "step baseline or a frailty, draw each age at random from within its group."
)
_AT_BIRTH = 'Use baseline="spline", which gives the share affected at birth exactly.'


def warn_about_ties(mixture: Mixture, parameters: Parameters) -> None:
    """Say if Breslow's rule for ties leaves a genotype's risk clearly short, under a step baseline.

    It gives d tied onsets among n people the hazard d/n. One after another they would have had
    1/n + 1/(n − 1) + …, which is a difference of digammas.
    """
    records, curves = mixture.records, mixture.hazard.curves
    if curves.steps is None or len(curves.steps) == len(mixture.hazard.onsets):
        return
    likelihood = mixture.likelihood
    by_genotype = likelihood.evaluate(likelihood.point(parameters)).log_likelihood
    people = sum_out(mixture.log_prior + by_genotype)[1] * mixture.counts
    size = len(records.edges)
    for label, expected in zip(curves.genotypes.labels, people, strict=True):
        onsets = np.bincount(records.onset, expected, size)[1:]
        leaving = np.bincount(records.stop[: len(records)], expected, size)
        at_risk = np.maximum(np.cumsum(leaving[::-1])[::-1][1:], np.maximum(onsets, 1))
        hazard = onsets / at_risk
        untied = np.maximum(digamma(at_risk + 1) - digamma(at_risk - onsets + 1), hazard)
        survival = np.exp(-np.cumsum(hazard))
        shortfall = survival - np.exp(-np.cumsum(untied))
        error = survival * np.sqrt(np.cumsum(hazard / at_risk))
        shortfall[shortfall < _SHARE_OF_ERROR * error] = 0
        # Grouped ages have drawn their own warning already.
        if shortfall.max() > _SHORTFALL and not heavily_tied(mixture.hazard.onsets.ages):
            remedy = _AT_BIRTH if curves.steps[0] == 0 and shortfall[0] > _SHORTFALL else _REMEDY
            warn(
                f"Tied ages leave the risk of {label!r} too low, by about "
                f"{100 * shortfall.max():.1f} points at {curves.steps[shortfall.argmax()]:g}: a "
                f"step baseline gives tied onsets one jump (Breslow's rule). {remedy}"
            )
            return
