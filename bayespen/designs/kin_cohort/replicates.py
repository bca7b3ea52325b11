"""Replicates of the study: the same relatives and follow-up, with new genotypes and onsets."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayespen.arrays import Bools, Floats, Ints, Parameters, distinct_rows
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
    phases = _phases(mixture, entry, draws)
    everyone = np.arange(len(entry))
    survived = np.sum([phase.between(everyone, 0 * entry, entry) for phase in phases], axis=0)
    for before, rows in periods:
        since = sum(phase.between(before, entry[before], entry[rows]) for phase in phases)
        survived[..., rows] = survived[..., before] + since
    chances = sum_out((np.log(relatives.prior.T) - survived).swapaxes(0, 1))[1]
    genotype = (rng.random(chances.shape[1:]) > np.cumsum(chances[:-1], axis=0)).sum(axis=0)

    # An exponential wait has no memory, so each phase can have a new one.
    waits = rng.standard_exponential((len(phases), *genotype.shape))
    if "frailty_variance" in draws:
        variance = np.maximum(draws["frailty_variance"], 1e-12)[:, None]
        waits /= rng.gamma(1 / variance, variance, (len(genotype), family.max() + 1))[:, family]
    onsets = [
        phase.onsets(genotype, entry, wait) for phase, wait in zip(phases, waits, strict=True)
    ]
    return np.min(onsets, axis=0)


@dataclass(frozen=True)
class _Phase:
    """The rows' hazards between the ages `start` and `stop`, in which no exposure begins."""

    start: Floats
    stop: Floats
    # Draws by curves by the ages of `grid`: the cumulative hazards from birth.
    cumulative: Floats
    grid: Floats
    has_steps: bool
    # Genotypes by rows: the curve, and for each draw what it is multiplied by.
    curve: Ints
    relative: Floats

    def between(self, rows: Ints, first: Floats, last: Floats) -> Floats:
        """Draws by genotypes by `rows`: the phase's part of the hazard between two ages."""
        start, stop = self.start[rows], np.maximum(self.start, self.stop)[rows]
        low, high = (self._at(rows, ages.clip(start, stop)) for ages in (first, last))
        return (high - low) * self.relative[..., rows]

    def onsets(self, genotype: Ints, entry: Floats, wait: Floats) -> Floats:
        """Draws by rows: where the hazard since entry reaches `wait`, if within the phase."""
        rows = np.arange(len(entry))
        drawn = np.arange(len(wait))[:, None], genotype, rows
        reached = self._at(rows, np.maximum(entry, self.start))[drawn]
        level = np.nextafter(reached + wait / self.relative[drawn], np.inf)
        curve = self.curve[genotype, rows]
        ages = ages_reaching(self.cumulative, self.grid, curve, level, self.has_steps)
        return np.where(ages <= self.stop, ages, np.inf)

    def _at(self, rows: Ints, ages: Floats) -> Floats:
        place = np.searchsorted(self.grid, ages).clip(max=len(self.grid) - 1)
        return self.cumulative[:, self.curve[:, rows], place] * (ages > 0)


def _phases(mixture: Mixture, entry: Floats, draws: Parameters) -> list[_Phase]:
    """People whose terms in age agree share one curve, which their other terms only multiply."""
    hazard, ratio, profile = mixture.hazard, mixture.hazard.ratio, mixture.profile
    curves, steps = replace(hazard.curves, first_age=0.0), hazard.baseline.steps
    profiles, exposures = ratio.covariates.profiles, ratio.covariates.start_ages
    smooth = np.append(np.linspace(0, hazard.last_age, _GRID_AGES), ratio.breaks)
    marks = [entry, *(profiles[name].clip(upper=hazard.last_age) for name in exposures)]
    grid = np.union1d(smooth if steps is None else steps, np.concatenate(marks))
    phases = []
    for phase, *ends in ratio.periods(profiles):
        lifelong = {name: 0.0 if phase >> at & 1 else np.inf for at, name in enumerate(exposures)}
        tables: list[Floats] = []
        curve, linear = [], []
        for genotype in range(len(ratio.genotypes)):
            example, shape = distinct_rows(ratio.shapes([(genotype, None, phase)])[1])
            curve.append(shape[profile] + sum(table.shape[1] for table in tables))
            examples = profiles.iloc[example].assign(**lifelong)
            table = curves.cumulative_given(draws, grid, genotype, examples)
            tables.append(np.broadcast_to(table, (len(table), len(example), len(grid))))
            logs = ratio.log_by_person(draws, genotype, None, phase)
            linear.append((logs - logs[:, example[shape]])[:, profile])
        start, stop = (np.broadcast_to(end[:, 0], len(profiles))[profile] for end in ends)
        cumulative = np.fmin(np.concatenate(tables, axis=1), 1e100)
        relative = np.exp(np.stack(linear, axis=1).clip(-200, 200))
        phases.append(
            _Phase(
                start.clip(0), stop, cumulative, grid, steps is not None, np.array(curve), relative
            )
        )
    return phases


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
