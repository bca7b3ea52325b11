"""From the information at a maximum to the errors of a normal approximation.

Errors are kept as the rows of a square root of the covariance, which is what `Gaussian` takes.
"""

from collections.abc import Callable

import numpy as np

from bayespen.arrays import Floats, Parameters
from bayespen.results.uncertainty import stack_draws

# The step of the central differences that carry errors to named parameters, in standard errors.
_STEP = 1e-6


def normal_errors(
    information: Floats,
    scores: Floats | None = None,
    penalty: Floats | float = 0.0,
    largest_sd: float = 1e6,
) -> Floats:
    """The errors at a maximum, where the objective's negative Hessian is `information`.

    A direction in which the objective is flat gets `largest_sd`. With sampling weights, give the
    `scores` of `sandwich`, and the part of `information` that comes from a `penalty`.

    Examples
    --------
    >>> errors = normal_errors(np.diag([4.0, 0.0]), largest_sd=30)
    >>> np.sqrt((errors**2).sum(axis=0)).round(6).tolist()
    [0.5, 30.0]
    """
    sizes, axes = np.linalg.eigh(information)
    # On a bound the objective need not be concave. Its curvature still sets the scale.
    errors = (axes / np.sqrt(np.maximum(np.abs(sizes), largest_sd**-2))).T
    return errors if scores is None else sandwich(errors, information - penalty, scores)


def sandwich(errors: Floats, information: Floats, scores: Floats) -> Floats:
    """Design-based errors, from those that the weighted likelihood claims for itself.

    `information` is that of the weighted data alone. `scores` has a row for each independent
    unit: the gradient of its log-likelihood, times its weight. What a penalty or a bound adds to
    the precision keeps its share of the variance, so a flat direction stays wide.
    """
    identity, scores = np.eye(len(errors)), scores @ errors.T
    shares, axes = np.linalg.eigh(errors @ information @ errors.T)
    from_data = (axes * np.clip(shares, 0, 1)) @ axes.T
    freedom = max(np.trace(from_data), 1e-12)
    observed = scores.T @ scores
    design_effect = np.trace(observed) / freedom
    # Fitting pulls the scores towards zero. The model's own variance makes up for that, and takes
    # over where there are no more units than parameters.
    lost = min(freedom / len(scores), 1.0)
    level = design_effect + lost * max(1 - design_effect, 0)
    return _rescaled(errors, observed + level * (lost * from_data + identity - from_data))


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
