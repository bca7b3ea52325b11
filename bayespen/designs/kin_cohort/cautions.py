"""Where the data cannot bear the model: tied ages, late entry, ages without a comparison."""

from collections.abc import Callable

import numpy as np
from scipy.special import digamma

from bayespen.arrays import Floats, Parameters
from bayespen.data.doubts.ages import heavily_tied
from bayespen.data.table.follow_up import FollowUp
from bayespen.designs.kin_cohort.mixture import Mixture
from bayespen.errors import warn
from bayespen.hazard.options import HazardOptions
from bayespen.nonparametric import risk_sets

# A shortfall in risk matters once it passes one point, and this share of the sampling error.
_SHORTFALL, _SHARE_OF_ERROR = 0.01, 1 / 3

_REMEDY = (
    "Give each onset's group as the columns lower and upper, put the unaffected at the middle of "
    'theirs, and use baseline="spline"; for whole years, age_rounding does that for you. To keep a '
    "step baseline or a frailty, draw each age at random from within its group."
)
_AT_BIRTH = 'Use baseline="spline", which gives the share affected at birth exactly.'


def warn_about_ties(mixture: Mixture, posterior: Callable[[], Floats]) -> None:
    """Say if Breslow's rule for ties leaves a genotype's risk clearly short, under a step baseline.

    It gives d tied onsets among n people the hazard d/n. One after another they would have had
    1/n + 1/(n − 1) + …, which is a difference of digammas. `posterior` gives that of `Mixture`.
    """
    records, steps = mixture.records, mixture.hazard.baseline.steps
    if steps is None or len(steps) == len(mixture.hazard.onsets):
        return
    people = posterior() * mixture.counts
    size = len(records.edges)
    for label, expected in zip(mixture.hazard.options.genotypes.labels, people, strict=True):
        onsets = np.bincount(records.onset, expected, size)[1:]
        by_segment = expected[records.record]
        leaving = np.bincount(records.stop, by_segment, size)
        leaving -= np.bincount(records.start, by_segment, size)
        at_risk = np.maximum(np.cumsum(leaving[::-1])[::-1][1:], np.maximum(onsets, 1))
        hazard = onsets / at_risk
        untied = np.maximum(digamma(at_risk + 1) - digamma(at_risk - onsets + 1), hazard)
        survival = np.exp(-np.cumsum(hazard))
        shortfall = survival - np.exp(-np.cumsum(untied))
        error = survival * np.sqrt(np.cumsum(hazard / at_risk))
        shortfall[shortfall < _SHARE_OF_ERROR * error] = 0
        # Grouped ages have drawn their own warning already.
        if shortfall.max() > _SHORTFALL and not heavily_tied(mixture.hazard.onsets.ages):
            remedy = _AT_BIRTH if steps[0] == 0 and shortfall[0] > _SHORTFALL else _REMEDY
            warn(
                f"Tied ages leave the risk of {label!r} too low, by about "
                f"{100 * shortfall.max():.1f} points at {steps[shortfall.argmax()]:g}: a "
                f"step baseline gives tied onsets one jump (Breslow's rule). {remedy}"
            )
            return


def warn_about_entry(follow_up: FollowUp, prior: Floats, options: HazardOptions) -> None:
    """Say if late entry leaves ages at which nobody is at risk."""
    entry, affected = follow_up.entry, follow_up.affected
    if not entry.any():
        return
    exits = np.where(affected, follow_up.upper, follow_up.lower)
    emptied = risk_sets(exits, affected, entry=entry).emptied_at
    order = np.argsort(entry)
    reach = np.maximum.accumulate(exits[order])
    holes = reach[:-1][(entry[order][1:] > reach[:-1]) & (reach[:-1] < exits[affected].max())]
    if emptied is not None or len(holes):
        age = min([*holes[:1], np.inf if emptied is None else emptied])
        warn(
            f"Nobody is left at risk just after age {age:g}, so the data do not identify the risk "
            "beyond it. Start the analysis later, by raising the earliest entry ages."
        )
    first, onsets = entry.min(), follow_up.upper[affected]
    soon = onsets.min() - first < 0.05 * (onsets.max() - first)
    if first > 0 and soon and options.baseline == "step" and (prior.max(axis=1) < 1).any():
        warn(
            f"Nobody is seen before age {first:g}, and a step baseline assumes no onsets until "
            "then. If carriers often fall ill earlier, fewer are left than their probabilities "
            'say; baseline="weibull" or "spline" allows for that.'
        )


def unobserved_splines(mixture: Mixture) -> Parameters | None:
    """A change of 1 in the B-splines of ages without both carriers and non-carriers at risk.

    The likelihood does not resist it. It has a leading axis, and is None without such ages.
    """
    spline, records = mixture.hazard.ratio.spline, mixture.records
    if spline is None:
        return None
    last_cell = np.array(
        [records.stop[: len(records)][p > 0].max(initial=0) for p in mixture.prior.T]
    )
    ends = [
        min(last_cell[copies == copies[0]].max(), last_cell[copies != copies[0]].max())
        for copies in spline.contrasts.T
    ]
    in_cells = spline.varying.splines(records.cell_ages)
    unseen = np.array([~in_cells[:end].any(axis=0) for end in ends])
    return {"log_ratio": 1.0 * unseen[None]} if unseen.any() else None
