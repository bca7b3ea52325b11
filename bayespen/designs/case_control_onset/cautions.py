"""Warnings for studies and estimates that would otherwise mislead."""

import numpy as np
from scipy.special import ndtri

from bayespen.arrays import Floats
from bayespen.designs.case_control_onset import reference
from bayespen.designs.case_control_onset.counts import Rows, Steps
from bayespen.designs.case_control_onset.likelihood import Point
from bayespen.errors import warn

# π is called weak if its 95% limits are further apart than this, as a ratio or as a difference.
WEAK_RATIO, WEAK_WIDTH = 3.0, 0.5
# About 1 sound study in 16,000 exceeds this z value.
_LARGEST_TREND = 4.0
# With this many cases, some should have enrolled in this oldest share of the age range.
_MANY_CASES, _LONG_TAIL = 30, 0.1
_Z = float(ndtri(0.975))


def pi_limits(start: Point) -> tuple[float, float]:
    """95% limits for π from the plug-in: by profile, unless Wald's are plainly narrow."""
    information = reference.efficient_system(start, free_pi=True)[2]
    reach = _Z * np.sqrt(information.border_covariance[1, 1])
    if reach < start.pi / 10 and start.pi < reference.LARGEST_PLUG_IN_PI:
        return start.pi - reach, start.pi + reach
    lower, upper = reference.profile_limits(reference.npmle(start, free_pi=True).point, _Z)
    return lower.pi, upper.pi


def warn_if_pi_is_weak(lower: float, upper: float, oldest: float) -> None:
    """π sets the height of the whole curve, and only the curvature of logit Φ identifies it."""
    if upper > WEAK_RATIO * lower or upper - lower > WEAK_WIDTH:
        warn(
            f"The data say little about pi, the risk by age {oldest:g}: its 95% interval runs from "
            f"{lower:.2g} to {upper:.2g}, and every risk is uncertain in proportion. The "
            "distribution of onset ages among the affected is better determined: use "
            'fit.conditional() or estimator="lynden_bell". Or bring in outside knowledge, as '
            "pi=... or as a prior on pi."
        )


def warn_if_design_fails(start: Point) -> None:
    """Controls matched to the cases' ages are common, and ruin every estimator that uses them."""
    if len(start.steps.step) < 3:
        return
    z = reference.age_trend(start)
    if abs(z) > _LARGEST_TREND:
        warn(
            f"The share of cases rises {'more' if z > 0 else 'less'} steeply with age at enrolment "
            f"than the onset ages imply (z = {z:.1f}), so these risks may be wrong. That happens "
            "if controls were matched on age, if the disease shortens life, if risk differs "
            'between birth cohorts, or if a given pi is wrong. estimator="lynden_bell" does not '
            "use the controls."
        )


def warn_if_risk_set_empties(steps: Steps, estimator: str) -> None:
    """Where R = d, no case links the onsets before an age to those after it."""
    emptied = np.flatnonzero(steps.emptied) + 1
    if len(emptied):
        consequence = (
            "Lynden-Bell's estimate is 0 there for want of data"
            if estimator == "lynden_bell"
            else "the estimate there leans on the controls"
        )
        warn(
            f"Every case with onset before {steps.ages[emptied[-1]]:g} had also enrolled before "
            f"it, so the cases' curve is not identified below that age, and {consequence}."
        )


def informed_until(rows: Rows) -> float | None:
    """With a warning, the age that starts a long tail in which hardly any case enrolled.

    Only a case who enrolled after an age can show an onset at it.
    """
    ages = np.sort(np.repeat(rows.age_enrolled[rows.affected], rows.people[rows.affected]))
    end = float(ages[-min(-(-len(ages) // 50), 5)])
    span = rows.oldest - np.nanmin(rows.age_onset)
    if len(ages) < _MANY_CASES or rows.oldest - end <= _LONG_TAIL * span:
        return None
    warn(
        f"Ages at enrolment run to {rows.oldest:g}, but only {np.count_nonzero(ages > end)} "
        f"of the cases enrolled after {end:g}, so no risk is given past it. pi is still the risk "
        f"by {rows.oldest:g}, and is too low if older cases were not recruited. To make it the "
        f"risk by {end:g}, leave out everyone who enrolled later."
    )
    return end


def warn_if_not_a_distribution(risk: Floats) -> None:
    """The one-step estimator is not constrained."""
    faults = []
    if (np.maximum.accumulate(risk) - risk).max() > 1e-3:
        faults.append("falls with age")
    if risk.min() < -1e-6 or risk.max() > 1 + 1e-6:
        faults.append(f"leaves [0, 1] (it spans {risk.min():.3g} to {risk.max():.3g})")
    if faults:
        warn(f'The one-step curve {" and ".join(faults)}. estimator="npmle" never does.')
