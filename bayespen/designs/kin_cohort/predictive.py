"""The predictive check for exact onsets, drawn from the numbers at risk at a cost free of n."""

from typing import Any

import numpy as np
import pandas as pd

from bayespen.arrays import Bools, Floats, Ints
from bayespen.designs.kin_cohort.mixture import Mixture
from bayespen.designs.kin_cohort.relatives import Relatives
from bayespen.designs.kin_cohort.replicates import carrier_bands
from bayespen.nonparametric import kaplan_meier
from bayespen.results.fit import Fit

_BINS, _REPLICATES = 100, 1000


def check_table(
    fit: Fit, relatives: Relatives, mixture: Mixture, ci_prob: float, random_seed: Any
) -> pd.DataFrame:
    """Each group's observed risk, and the range of that in studies simulated from the fit."""
    rng, follow_up = np.random.default_rng(random_seed), relatives.follow_up
    band, labels = carrier_bands(relatives)
    parts = []
    for value in np.unique(band)[::-1]:
        rows = band == value
        group = follow_up.take(rows)
        entry, age, affected = group.entry, group.lower, group.affected
        if entry.min() == age.max():
            continue
        ages = np.linspace(entry.min(), age.max(), _BINS + 1)
        survival = _predicted_survival(fit, relatives, mixture, rows, ages)
        if ages[0] == 0:  # Onsets at birth belong to the first bin.
            survival = np.hstack([np.ones((len(survival), 1)), survival[:, 1:]])
        survival = survival[rng.integers(len(survival), size=_REPLICATES)]
        hazard = 1 - survival[:, 1:] / np.maximum(survival[:, :-1], 1e-300)
        weights = relatives.weights[rows]
        at_risk = _at_risk(ages, entry, age, affected, weights)
        onsets = rng.binomial(at_risk, hazard.clip(0, 1))
        risks = 1 - np.cumprod(1 - onsets / np.maximum(at_risk, 1), axis=1)
        lower, upper = np.quantile(risks, [(1 - ci_prob) / 2, (1 + ci_prob) / 2], axis=0)
        columns = {
            "carrier_prob": labels[value],
            "people": rows.sum(),
            "age": ages[1:],
            "observed": 1 - kaplan_meier(age, affected, entry=entry, weights=weights)(ages[1:]),
            "predicted": 1 - (survival[:, 1:] / survival[:, :1]).mean(axis=0),
        }
        parts.append(pd.DataFrame(columns | {"lower": lower, "upper": upper}))
    return pd.concat(parts, ignore_index=True)


def _predicted_survival(
    fit: Fit, relatives: Relatives, mixture: Mixture, rows: Bools, ages: Floats
) -> Floats:
    """Draws by ages, for the group's own mix of genotypes and covariates."""
    curves = mixture.hazard.curves
    present, profile = np.unique(mixture.profile[rows], return_inverse=True)
    profiles = curves.covariates.profiles.iloc[present]
    weights = relatives.weights[rows] / relatives.weights[rows].sum()
    shares = [1.0 * np.bincount(profile, weights * column) for column in relatives.prior[rows].T]

    def survival(parameters: dict[str, Floats]) -> Floats:
        pairs = zip(curves.genotypes.labels, shares, strict=True)
        return 1 - np.sum(
            [curves.mean_risk(parameters, ages, g, profiles, w) for g, w in pairs], axis=0
        )

    spread = fit._spread(survival, "probability", ages)
    return spread.draws() if len(spread.draws()) else spread.estimate[None]


def _at_risk(ages: Floats, entry: Floats, age: Floats, affected: Bools, weights: Floats) -> Ints:
    """The actuarial number at risk in each bin: time observed, counting an onset's bin whole.

    Weights count in units of the typical onset's, which gives the onsets their true variance.
    """
    bin_end = ages[np.searchsorted(ages, age).clip(1, len(ages) - 1)]
    typical = weights[affected] if affected.any() else weights
    weights = weights * typical.sum() / (typical**2).sum()

    def time_before(moments: Floats) -> Floats:
        order = np.argsort(moments)
        passed = np.searchsorted(moments[order], ages)
        time, people = (np.append(0, np.cumsum(v[order])) for v in (weights * moments, weights))
        return time[passed] + ages * (people[-1] - people[passed])

    observed = time_before(np.where(affected, bin_end, age)) - time_before(entry)
    return np.rint(np.diff(observed) / np.diff(ages)).astype(int)
