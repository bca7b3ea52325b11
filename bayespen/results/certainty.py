"""Keep a table from claiming more than the people behind each of its curves can show."""

from collections.abc import Sequence

import numpy as np

from bayespen.arrays import Floats
from bayespen.errors import warn
from bayespen.results.support import Followed

# A limit this many times nearer to 0 than any count could put it marks a runaway estimate,
# which every resample repeats.
_COLLAPSED = 100


def warn_about_late_entry(behind: Sequence[Followed]) -> None:
    """A risk adds up the hazard from the start, also over ages when nobody in its group is seen."""
    if behind and (latest := max(behind, key=lambda part: part.first)).first:
        warn(
            f"Nobody informs the risk of {latest.name} before age {latest.first:g}, when others "
            "were already falling ill, so that part of it is extrapolated. absolute_risk("
            f"{latest.first:g}, until=...) gives the risk from that age on."
        )


def limits_from_counts(
    limits: Floats, ages: Floats, behind: Sequence[Followed], first_onset: float, ci_prob: float
) -> Floats:
    """Widen a risk's limits, (2, ages), to Clopper and Pearson's where none or all are affected.

    With no onsets among the n who are followed to an age, the risk can be as high as
    1 − (α/2)^(1/n); with n of n affected, as low as (α/2)^(1/n).
    """
    lower, upper = limits.copy()
    tail, reasons = (1 - ci_prob) / 2, []
    for part in behind:
        highest = 1 - tail ** (1 / part.followed_to(ages))
        if part.stands_alone and not part.onsets:
            none = np.isfinite(upper)
            reasons += [f"there are no onsets in {part.name}"] * bool(none.any())
        else:
            collapsed = part.stands_alone & (upper < highest / _COLLAPSED)
            none = collapsed & ((ages >= first_onset) | (upper == 0) & (ages > 0))
        lower[none], upper[none] = 0, np.maximum(upper, highest)[none]

        lowest = tail ** (1 / part.onsets) if part.onsets else 0.0
        everyone = part.stands_alone & (ages > part.last_unaffected) & (lower > lowest)
        everyone |= (part.last_unaffected < 0) & (ages >= part.last) & np.isfinite(lower)
        if everyone.any():
            reasons += [f"all are affected in {part.name}"] * (part.last_unaffected < 0)
            lower[everyone], upper[everyone] = np.minimum(lower, lowest)[everyone], 1
    if reasons:
        warn(
            f"Because {reasons[0]}, the limits of its risk are widened to those that the counts "
            "allow (Clopper and Pearson's)."
        )
    return np.array([lower, upper])


def limits_collapse(behind: Sequence[Followed]) -> bool:
    """Whether some people behind a curve have no onsets, with a warning if so.

    Their estimate runs off to 0 in every resample, and no count bounds a hazard or its ratio.
    """
    for part in behind:
        if part.stands_alone and not part.onsets:
            warn(
                f"There are no onsets in {part.name}, so this result has no limits. risk() gives "
                "those that the counts allow, and sample() those of a posterior."
            )
            return True
    return False
