"""Whether there are as many families with few cases as the fit expects.

A family's chance of reaching k cases is the sum that `ascertainment="min_cases"` divides by, over
that of the family's own rule.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import betainc, ndtr, ndtri

from bayespen.arrays import Bools, Floats, Ints, distinct_rows
from bayespen.designs.pedigree.cautions.residuals import (
    UNAFFECTED,
    FittedDisease,
    FittedFamilies,
    informative,
)

_MOST_THRESHOLDS = 3
# The most of a count's variance that the fitted parameters are believed to absorb.
_MOST_ABSORBED = 0.7


@dataclass(frozen=True)
class Shortfall:
    """Among the families under one rule, the share that have fewer than so many `cases`.

    The family with the `fewest` shows what they may have been chosen for.
    """

    subject: str
    rule: str
    min_cases: int
    fewest: int
    cases: int
    observed: float
    expected: float
    # For too few of them, allowing for the rules and diseases that are tested.
    p_value: float


def shortfalls(fitted: FittedFamilies) -> Iterator[Shortfall]:
    """For each rule, and for the cases of each disease and of any, from the lowest count up."""
    families, diseases = fitted.families, fitted.diseases
    # Whatever happened before entry is taken as given, so such families need no rule.
    judged = (families.rules != "retrospective") & (families.sizes > 0)
    judged &= fitted.by_family(fitted.condition.to_entry) == 0
    counted = [disease for disease in diseases if disease.counts]
    choices = [([disease], judged & (families.min_cases == 0)) for disease in diseases]
    choices = [choice for choice in choices if choice[0] != counted] + [(counted, judged)]
    choices = [choice for choice in choices if choice[1].any()]
    for counting, tested in choices:
        for found in _shortfalls(fitted, counting, tested):
            yield replace(found, p_value=found.p_value * len(choices))


def _shortfalls(
    fitted: FittedFamilies, counting: list[FittedDisease], judged: Bools
) -> Iterator[Shortfall]:
    families, condition, family = fitted.families, fitted.condition, fitted.pedigree.family
    case = np.any([disease.reported for disease in counting], axis=0)
    onset = np.any([disease.affected for disease in counting], axis=0)
    known = np.any([disease.known for disease in counting], axis=0)
    free = ((case & onset) | (~case & known)) & ~condition.histories & judged[family]
    cases, given = (fitted.by_family(people).astype(int) for people in (case, case & ~free))
    # Without a proband, only the tests tell which families have the variant.
    unselected = fitted.rule == "none"
    condition = replace(condition, tests=condition.tests | unselected)
    table = fitted.table(counting)

    def sum_for(needed: Ints) -> tuple[Floats, Floats]:
        term = replace(condition, counted=np.logical_and(free, needed[family]), needed=needed)
        return fitted.plan(term)(table)

    least = condition.needed * judged
    whole, whole_gradient = sum_for(least) if unselected.any() else fitted.sums[-1][1:]
    group = distinct_rows(np.unique(families.rules, return_inverse=True)[1], families.min_cases)[1]
    groups = [judged & (group == number) for number in np.unique(group[judged])]
    thresholds = [_thresholds(cases[members], (given + least)[members]) for members in groups]
    scores = np.hstack([fitted.scores(disease) for disease in counting])

    for turn in range(max(map(len, thresholds))):
        threshold = np.zeros(len(cases), dtype=np.int64)
        for members, values in zip(groups, thresholds, strict=True):
            threshold[members] = values[turn] if turn < len(values) else 0
        enough, gradient = sum_for(np.maximum(threshold - given, least))
        chance = np.minimum(np.exp(enough - whole), 1)
        # The derivatives of that chance. The histories that are taken as given hardly move it.
        change = np.zeros_like(gradient)
        change[UNAFFECTED] = (gradient - whole_gradient)[UNAFFECTED]
        moves = chance[:, None] * np.hstack([fitted.directions(d, change) for d in counting])
        for members in (members for members in groups if threshold[members][0]):
            weights, first = families.weights * members, np.argmax(members)
            observed, expected = np.array([cases < threshold, 1 - chance]) @ weights / weights.sum()
            p_value = _p_value(observed, chance, weights, moves, scores, families.weights)
            yield Shortfall(
                counting[0].subject if len(counting) == 1 else "",
                str(families.rules[first]),
                int(families.min_cases[first]),
                int(cases[members].min()),
                int(threshold[first]),
                observed,
                expected,
                p_value * len(groups),
            )


def _thresholds(cases: Ints, least_possible: Ints) -> range:
    """The counts that the families may have been chosen for: the smallest seen, and just above."""
    first = max(cases.min(), least_possible.min() + 1)
    last = int(np.quantile(cases, 0.15, method="lower")) + 1
    return range(first, max(first, last) + 1)[:_MOST_THRESHOLDS]


def _p_value(
    observed: float,
    chance: Floats,
    weights: Floats,
    moves: Floats,
    scores: Floats,
    all_weights: Floats,
) -> float:
    """The chance of so few families below the threshold, given the fitted parameters.

    The fit moves its risks to meet the families' cases, which hides part of any shortfall. So the
    binomial's deviate is scaled up by the share of its variance that the fit absorbs.
    """
    count = weights.sum() ** 2 / (weights @ weights)
    variance = weights**2 @ (chance * (1 - chance))
    if variance < 1e-9 or observed == 1:
        return 1.0
    # The families' chances differ, so the binomial's tail errs on the safe side.
    mean_chance = weights @ chance / weights.sum()
    tail = betainc(count * (1 - observed), count * observed + 1, mean_chance)
    kept = informative(scores)
    scores = all_weights[:, None] * scores[:, kept]
    covariance = weights**2 @ moves[:, kept]
    slopes = np.linalg.pinv(scores.T @ scores) @ covariance
    # An inverse that is estimated from few families is too large.
    slopes *= max(1 - (kept.sum() + 1) / max(scores.any(axis=1).sum(), 1), 0)
    absorbed = min(float(slopes @ covariance / variance), _MOST_ABSORBED)
    # At the maximum of the likelihood the scores sum to 0. Under a prior they need not.
    deviate = ndtri(tail) + slopes @ scores.sum(axis=0) / np.sqrt(variance)
    return float(ndtr(deviate / np.sqrt(1 - absorbed)))
