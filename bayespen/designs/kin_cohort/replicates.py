"""Replicates of the study: the same relatives and follow-up, with new genotypes and onsets."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from bayespen.arrays import Bools, Floats, Ints, Parameters
from bayespen.data.table.follow_up import FollowUp
from bayespen.designs.kin_cohort.mixture import Mixture, sum_out
from bayespen.designs.kin_cohort.relatives import Relatives
from bayespen.inference.replicates import Outcomes, ages_reaching, censoring_ages

# Groups are those known not to carry, these bands of probability, and known carriers.
_BANDS = np.array([0, 0.1, 0.4, 0.7, 1 - 1e-9])
_GRID_AGES, _MOST_INTERVALS = 200, 500


def carrier_bands(relatives: Relatives) -> tuple[Ints, NDArray[np.object_]]:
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
    follow_up, (band, labels) = relatives.follow_up, carrier_bands(relatives)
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
    linear = np.tensordot(ratio.coefficient(draws), ratio.design - ratio.design[:, :1], (1, 2))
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
    own = np.arange(len(wait))[:, None], genotype, np.arange(len(entry))
    level = np.nextafter(at_entry[own] + wait / relative[own], np.inf)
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
