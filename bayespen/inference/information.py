"""From the information at a maximum to the errors of a normal approximation.

Errors are kept as the rows of a square root of the covariance, which is what `Gaussian` takes.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

from bayespen.arrays import Floats, Parameters
from bayespen.errors import warn
from bayespen.inference.replicates import Outcomes
from bayespen.results.uncertainty import Bootstrap, Uncertainty, stack_draws

# The step of the central differences that carry errors to named parameters, in standard errors.
_STEP = 1e-6
# Percentile limits for a mean hold it 90% of the time with this many units, and 84% with half.
FEWEST_UNITS = 10


def normal_errors(
    information: Floats,
    scores: Floats | None = None,
    penalty: Floats | float = 0.0,
    largest_sd: float = 1e6,
    weights: Floats | None = None,
) -> Floats:
    """The errors at a maximum, where the objective's negative Hessian is `information`.

    A direction in which the objective is flat gets `largest_sd`. With sampling weights, give the
    `scores` and `weights` of `sandwich`, and the part of `information` that comes from a `penalty`.

    Examples
    --------
    >>> errors = normal_errors(np.diag([4.0, 0.0]), largest_sd=30)
    >>> np.sqrt((errors**2).sum(axis=0)).round(6).tolist()
    [0.5, 30.0]
    """
    sizes, axes = np.linalg.eigh(information)
    # On a bound the objective need not be concave. Its curvature still sets the scale.
    errors = (axes / np.sqrt(np.maximum(np.abs(sizes), largest_sd**-2))).T
    return errors if scores is None else sandwich(errors, information - penalty, scores, weights)


def sandwich(
    errors: Floats, information: Floats, scores: Floats, weights: Floats | None = None
) -> Floats:
    """Design-based errors, from those that the weighted likelihood claims for itself.

    `information` is that of the weighted data alone. `scores` has a row for each independent
    unit: the gradient of its log-likelihood, times its entry in `weights`. What a penalty or a
    bound adds to the precision keeps its share of the variance, so a flat direction stays wide.
    """
    identity, scores = np.eye(len(errors)), scores @ errors.T
    shares, axes = np.linalg.eigh(errors @ information @ errors.T)
    from_data = (axes * np.clip(shares, 0, 1)) @ axes.T
    freedom = max(np.trace(from_data), 1e-12)
    observed = scores.T @ scores
    design_effect = np.trace(observed) / freedom
    weights = np.ones(len(scores)) if weights is None else weights
    lost = min(freedom / effective_count(weights), 1.0)
    level = design_effect + hidden_variance(design_effect, lost, weights)
    return _rescaled(errors, observed + level * (lost * from_data + identity - from_data))


def hidden_variance(design_effect: float, lost: float, weights: Floats) -> float:
    """What to add to an observed `design_effect`, when the fit has used up the share `lost` of it.

    Fitting pulls the scores towards zero, and most of all those of the heaviest units. The design
    effect that the weights alone imply makes up for that, and takes over where few units count.
    """
    return lost * max(float(weights @ weights / weights.sum()) - design_effect, 0)


def effective_count(sizes: Floats) -> float:
    """How many equal units would be as informative as units of these sizes (Kish)."""
    return float(sizes.sum() ** 2 / (sizes @ sizes))


def warn_if_few_count(
    weights: Floats, people: Floats | None, units: str, among: str = "", cause: str = "weights"
) -> bool:
    """Warn where a few units outweigh all others, so that no interval can show how units vary.

    `weights` are each unit's total, and `people` the same without sampling weights. A part of the
    study, named by `among`, is often small anyway and must be more lopsided.
    """
    if not weights.any():
        return False
    effective = effective_count(weights)
    otherwise = np.count_nonzero(weights) if people is None else effective_count(people)
    fewest, loss = (FEWEST_UNITS / 2, 3) if among else (FEWEST_UNITS - 0.5, 2)
    if effective >= min(fewest, otherwise / loss):
        return False
    remedy = "Check the weights, and cap the largest."
    if cause != "weights":
        remedy = "Check the family column, and fit again without the largest family."
    warn(
        f"The {cause} are so unequal that the {np.count_nonzero(weights):,} {units}{among} count "
        f"as about {effective:.0f}: one has {weights.max() / weights.sum():.0%} of the weight. The "
        f"estimates rest on very few {units}, and their intervals may be too narrow. {remedy}"
    )
    return True


def warn_of_heavy_weights(outcomes: Outcomes, units: str, uncertainty: Uncertainty) -> None:
    """Look at the whole study, then at its onsets and each group, and warn of the first only."""
    if outcomes.weights is None:
        return
    sizes = np.bincount(outcomes.unit, outcomes.weights).astype(float)
    if isinstance(uncertainty, Bootstrap) and effective_count(sizes) < FEWEST_UNITS - 0.5:
        return  # The bootstrap has said so.
    if warn_if_few_count(sizes, None, units):
        return
    group, labels = pd.factorize(pd.Series(outcomes.group), sort=True)
    parts = {" with an onset": outcomes.affected}
    parts |= {
        f" with {outcomes.group_name} {label!s}": group == k for k, label in enumerate(labels)
    }
    for among, rows in parts.items():
        unit = outcomes.unit[rows]
        people, weights = (
            np.bincount(unit, w).astype(float) for w in (None, outcomes.weights[rows])
        )
        if warn_if_few_count(weights, people, units, among):
            return


def widened(errors: Floats, influence: Floats, by_family: Floats, by_person: Floats) -> Floats:
    """`errors` with the variance that resemblance within families adds.

    `influence` are the model's own errors, whose covariance turns a score into a change of the
    estimate. With few families the excess is noisy, so it may widen but never narrow.
    """
    by_family, by_person = by_family @ influence.T, by_person @ influence.T
    excess = _rescaled(influence, by_family.T @ by_family - by_person.T @ by_person)
    return np.asarray(np.linalg.qr(np.vstack([errors, excess]), mode="r"))


def loadings(
    parameters: Callable[[Floats], Parameters], point: Floats, errors: Floats
) -> Parameters:
    """The errors at `point`, carried to the named parameters by the delta method.

    Examples
    --------
    >>> carried = loadings(lambda x: {"rate": np.exp(x)}, np.log([3.0]), np.array([[0.1]]))
    >>> round(carried["rate"].item(), 6)
    0.3
    """
    above, below = (
        stack_draws([parameters(point + step * error) for error in errors])
        for step in (_STEP, -_STEP)
    )
    return {name: (above[name] - below[name]) / (2 * _STEP) for name in above}


def _rescaled(errors: Floats, covariance: Floats) -> Floats:
    """Errors whose weights have `covariance`, less its negative part, in place of the identity."""
    variances, axes = np.linalg.eigh(covariance)
    return (axes * np.sqrt(np.maximum(variances, 0))).T @ errors
