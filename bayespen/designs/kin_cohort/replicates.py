"""Replicates of the study: the same relatives and follow-up, with new genotypes and onsets."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayespen.arrays import Bools, Floats, Ints, Parameters
from bayespen.data.table.follow_up import FollowUp
from bayespen.designs.kin_cohort.mixture import Mixture, sum_out
from bayespen.designs.kin_cohort.relatives import Relatives
from bayespen.inference.replicates import Outcomes, ages_reaching, censoring_ages
from bayespen.nonparametric import kaplan_meier
from bayespen.results.fit import Fit

# Groups are those known not to carry, these bands of probability, and known carriers.
_BANDS = np.array([0, 0.1, 0.4, 0.7, 1 - 1e-9])
_GRID_AGES, _MOST_INTERVALS = 200, 500
# The quick predictive check simulates this many studies, in this many bins of age.
_REPLICATES, _BINS = 1000, 100


def _carrier_bands(relatives: Relatives) -> tuple[Ints, NDArray[np.object_]]:
    """Each row's band of carrier probability, and the bands' labels."""
    carrier = (1 - relatives.prior[:, 0]).round(12)
    band = np.searchsorted(_BANDS, carrier)
    labels = np.empty(len(_BANDS) + 1, dtype=object)
    for value in np.flatnonzero(np.bincount(band)):
        low, high = (f"{end(carrier[band == value]):.2g}" for end in (np.min, np.max))
        labels[value] = low if low == high else f"{low} to {high}"
    return band, labels


def outcomes(relatives: Relatives) -> Outcomes:
    """What was observed."""
    follow_up, (band, labels) = relatives.follow_up, _carrier_bands(relatives)
    return Outcomes(
        _recorded_ages(follow_up),
        follow_up.affected,
        relatives.people.family,
        labels[band],
        follow_up.entry,
        group_name="carrier_prob",
        weights=relatives.weights if relatives.is_weighted else None,
    )


def replicate(
    relatives: Relatives, mixture: Mixture, draws: Parameters, rng: np.random.Generator
) -> tuple[Floats, Bools]:
    """Draws by rows: the ages, and who is affected. Periods after an onset end at their entry."""
    follow_up, periods = relatives.follow_up, _successive_periods(relatives)
    with np.errstate(all="ignore"):  # Draws from a prior can overflow.
        onset = _onsets(relatives, mixture, periods, draws, rng)
    # Only a person's last period ends in censoring.
    last, entry = np.ones(len(follow_up), dtype=bool), follow_up.entry.copy()
    for before, rows in periods:
        last[before], entry[rows] = False, entry[before]
    age = np.tile(_recorded_ages(follow_up), (len(onset), 1))
    ends = age[0, last], follow_up.affected[last], entry[last]
    age[:, last] = censoring_ages(*ends, len(onset), rng, weights=relatives.weights[last])
    affected = onset <= age
    age[affected] = _as_recorded(onset[affected], follow_up, rng)
    gone = np.zeros_like(affected)
    for before, rows in periods:
        gone[:, rows] = gone[:, before] | affected[:, before]
    return np.maximum(age * ~gone, follow_up.entry), affected & ~gone


def _onsets(
    relatives: Relatives,
    mixture: Mixture,
    periods: list[tuple[Ints, Ints]],
    draws: Parameters,
    rng: np.random.Generator,
) -> Floats:
    """Each row starts unaffected at its entry, which tells against the genotypes at higher risk."""
    entry, family = relatives.follow_up.entry, relatives.people.family
    curves, ratio = replace(mixture.hazard.curves, first_age=0.0), mixture.hazard.ratio
    smooth = np.linspace(0, curves.last_age, _GRID_AGES)
    grid = np.union1d(smooth if curves.steps is None else curves.steps, entry)
    # Covariates only multiply the first profile's cumulative hazard.
    first = curves.cumulative_by_state(draws, grid, curves.covariates.profiles[:1])[:, :, 0]
    linear = np.stack([ratio.log_by_person(draws, g, None) for g in range(len(ratio.genotypes))], 1)
    linear -= linear[..., :1].copy()
    cumulative = np.fmin(first, 1e100)
    relative = np.exp(linear.clip(-200, 200))[..., mixture.profile]

    at_entry = cumulative[..., np.searchsorted(grid, entry)] * (entry > 0)
    survived = at_entry * relative
    for before, rows in periods:
        since = relative[..., before] * (at_entry[..., rows] - at_entry[..., before])
        survived[..., rows] = survived[..., before] + since
    chances = sum_out((np.log(relatives.prior.T) - survived).swapaxes(0, 1))[1]
    genotype = (rng.random(chances.shape[1:]) > np.cumsum(chances[:-1], axis=0)).sum(axis=0)

    wait = rng.standard_exponential(genotype.shape)
    if "frailty_variance" in draws:
        variance = np.maximum(draws["frailty_variance"], 1e-12)[:, None]
        wait /= rng.gamma(1 / variance, variance, (len(wait), family.max() + 1))[:, family]
    drawn = np.arange(len(wait))[:, None], genotype, np.arange(len(entry))
    level = np.nextafter(at_entry[drawn] + wait / relative[drawn], np.inf)
    return ages_reaching(cumulative, grid, genotype, level, steps=curves.steps is not None)


def _successive_periods(relatives: Relatives) -> list[tuple[Ints, Ints]]:
    """The rows of people's first and second periods, then second and third, and so on."""
    follow_up, person = relatives.follow_up, relatives.people.person
    if not relatives.people.has_periods:
        return []
    order = np.lexsort((follow_up.lower, follow_up.entry, person))
    place = np.arange(len(order)) - np.searchsorted(person[order], person[order])
    later = [np.flatnonzero(place == period) for period in range(1, place.max() + 1)]
    return [(order[positions - 1], order[positions]) for positions in later]


def _recorded_ages(follow_up: FollowUp) -> Floats:
    return np.where(follow_up.affected, (follow_up.lower + follow_up.upper) / 2, follow_up.lower)


def _as_recorded(onsets: Floats, follow_up: FollowUp, rng: np.random.Generator) -> Floats:
    """Put the study's share of the onsets at the middle of one of its intervals that holds them."""
    inexact: Ints = np.flatnonzero(follow_up.affected & ~follow_up.exact)
    if not len(inexact):
        return onsets
    intervals = follow_up.take(rng.permutation(inexact)[:_MOST_INTERVALS])
    lower, upper, middle = intervals.lower, intervals.upper, _recorded_ages(intervals)
    # An interval is in the data in proportion to the onsets that it holds, which is undone.
    held = ((lower[:, None] < middle) & (middle <= upper[:, None])).sum(axis=1)
    ends = np.union1d(lower, upper)
    chances = np.cumsum(((lower < ends[:, None]) & (ends[:, None] <= upper)) / held, axis=1)
    cell = np.searchsorted(ends, onsets) % len(ends)
    level = chances[cell, -1] * rng.random(len(onsets))
    chosen = ages_reaching(chances[None], middle, cell, level[None], steps=True)[0]
    coarse = rng.random(len(onsets)) < len(inexact) / follow_up.affected.sum()
    return np.where(coarse & (level > 0), chosen, onsets)


def check_table(
    fit: Fit, relatives: Relatives, mixture: Mixture, ci_prob: float, random_seed: Any
) -> pd.DataFrame:
    """Each group's observed risk, and the range of that in studies simulated from the fit.

    The onsets must be exact. They are drawn from the numbers at risk, at a cost free of the size.
    """
    rng, follow_up = np.random.default_rng(random_seed), relatives.follow_up
    band, labels = _carrier_bands(relatives)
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
