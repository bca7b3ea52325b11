"""What a fit predicts: replicate studies, and leave-one-out scores for a step model of exact ages.

A replicate has as many cases and controls as were sampled, among the same enrolment ages.

Without a case, the jump at their onset age has no data left, and importance sampling fails. The
scores therefore integrate that jump out.

Under flat priors on the logs, the jumps w of c·F0 are nearly Gamma(d, R), where R changes slowly
with age. So in a run of neighbouring jumps with D onsets, the shares R·w/Q of Q = Σ R·w are
Dirichlet(d) whatever the other parameters are. Without the shares, w^m for a case of weight m is

    (Q/R)^m · Γ(d)·Γ(D − m) / (Γ(d − m)·Γ(D)).

Where d = m, the infinite Γ(d − m) is dropped: it is the same for every step model of these data.
Only the ratios of neighbouring R matter, and they are taken from the maximum likelihood fit.
"""

import numpy as np
import pandas as pd
from scipy.special import gammaln

from bayespen.arrays import Bools, Floats, Ints, Parameters
from bayespen.designs.case_control_onset import reference
from bayespen.designs.case_control_onset.counts import Rows, Steps
from bayespen.designs.case_control_onset.curves import OnsetCurves
from bayespen.inference.replicates import Outcomes, ages_reaching

# The importance ratios' Pareto k is about 1 over the onsets in a run.
_RUN = 8
_BANDS, _GRID = 3, 500


def outcomes_of(people: Rows) -> Outcomes:
    """Each case's onset and each control's age, in bands of the age at enrolment."""
    ages = people.age_enrolled
    ends = np.unique(np.quantile(ages, np.arange(1, _BANDS + 1) / _BANDS, method="higher"))
    band = np.searchsorted(ends, ages)
    labels = [f"{ages[band == k].min():.4g} to {end:.4g}" for k, end in enumerate(ends)]
    return Outcomes(
        np.where(people.affected, people.age_onset, people.age_enrolled),
        people.affected,
        np.arange(len(people.count)),
        pd.Categorical(labels, pd.unique(np.array(labels)))[band],
        group_name="age_enrolled",
        weights=people.weight if people.is_weighted else None,
    )


def replicate_people(
    people: Rows, curves: OnsetCurves, draws: Parameters, rng: np.random.Generator
) -> tuple[Floats, Bools]:
    """Draws by people: ages and statuses. Fixing the number of cases makes c drop out."""
    if "pi" not in draws:
        raise ValueError(
            "Lynden-Bell's estimate has no pi, so it does not predict who is a case. Give pi, or "
            "use another estimator."
        )
    ages, cell = np.unique(people.age_enrolled, return_inverse=True)
    grid = curves.steps
    if grid is None and people.is_rounded:
        grid = np.arange(curves.last_age, -people.width / 2, -people.width)[::-1]
    elif grid is None:
        grid = np.linspace(0, curves.last_age, _GRID)

    def distribution(at: Floats) -> Floats:
        # The one-step estimate need not be a distribution.
        values = np.clip(np.nan_to_num(curves.distribution(draws, at)), 0, 1)
        return np.maximum.accumulate(values, axis=1) * (at >= 0)

    f0 = ((distribution(ages) + distribution(ages - people.width)) / 2)[:, cell]
    unaffected = 1 - np.clip(draws["pi"], 0, 1)[:, None] * f0
    # Rosén's Pareto sampling picks a set number of cases at the odds F0/s.
    uniform = rng.random(f0.shape)
    with np.errstate(divide="ignore", invalid="ignore"):
        order = np.argsort(uniform / (1 - uniform) * unaffected / f0, axis=1)
    weights = people.weight[order]
    picked = np.cumsum(weights, axis=1) - weights / 2 < people.weight[people.affected].sum()
    affected = np.empty_like(picked)
    np.put_along_axis(affected, order, picked, axis=1)

    level, steps = f0 * (1 - rng.random(f0.shape)), people.is_rounded or curves.steps is not None
    onset = ages_reaching(distribution(grid)[:, None], grid, 0 * cell, level, steps)
    return np.where(affected, np.minimum(onset, people.age_enrolled), people.age_enrolled), affected


class IntegratedScores:
    """Called with draws of the parameters: each person's score, as draws by people."""

    def __init__(self, rows: Rows, row_of: Ints, steps: Steps, pi: float | None) -> None:
        self._rows, self._row_of = rows, row_of
        start = reference.plug_in(steps, pi).point
        best = reference.npmle(start, free_pi=pi is None)
        point = best.point if best.converged else start
        self._rate = steps.onsets / (np.exp(point.log_distribution) * point.reverse_hazard)

        weight = rows.weight[rows.affected]
        self._jump = np.searchsorted(steps.ages, rows.age_onset[rows.affected])
        passed = np.append(0.0, np.cumsum(steps.onsets))
        self._first, self._end = _runs(passed, max(_RUN * weight.mean(), 2 * weight.max()))
        d, run = steps.onsets[self._jump], (passed[self._end] - passed[self._first])[self._jump]
        others = np.where(d - weight > 1e-9, d - weight, 1.0)
        self._constant = gammaln(d) - gammaln(others) + gammaln(run - weight) - gammaln(run)
        self._constant -= weight * np.log(self._rate[self._jump])

        self._by_end = np.searchsorted(steps.ages, rows.age_enrolled, side="right")

    def __call__(self, draws: Parameters) -> Floats:
        rows, c = self._rows, draws["case_odds"][:, None]
        from_zero = np.pad(draws["distribution"], ((0, 0), (1, 0)))
        f0 = from_zero[:, self._by_end]
        s = 1 - draws["pi"][:, None] * f0
        sums = np.pad(np.cumsum(np.diff(from_zero) * self._rate, axis=1), ((0, 0), (1, 0)))
        log_q = np.log(c * (sums[:, self._end] - sums[:, self._first]))
        # The cases' rows come first.
        by_status = np.hstack([log_q[:, self._jump], np.log(s[:, len(self._jump) :])])
        scores = rows.weight * (by_status - np.log(s + c * f0))
        scores[:, : len(self._jump)] += self._constant
        return scores[:, self._row_of]


def _runs(passed: Floats, onsets: float) -> tuple[Ints, Ints]:
    """The first jump, and the one after the last, of a run about each that holds these `onsets`."""
    middle = (passed[1:] + passed[:-1]) / 2
    start = np.clip(middle - onsets / 2, 0, max(passed[-1] - onsets, 0))
    jump = np.arange(len(middle))
    first = np.searchsorted(passed, start + 1e-9, side="right") - 1
    end = np.minimum(np.searchsorted(passed, start + onsets - 1e-9), len(middle))
    return np.minimum(first, jump), np.maximum(end, jump + 1)
