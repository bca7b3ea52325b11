"""The mean of a curve over many people, from a few who stand for them.

A curve depends on a person mostly through one number, the linear predictor, so thousands of
people's curves are nearly combinations of a dozen. A few draws of the parameters show which. That
many people, with new weights, then give the same mean, and other draws check that they do. No
model has to say how its covariates act.
"""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from bayespen.arrays import Floats, Ints, Parameters

# From parameters, ages and profiles to an array of draws by profiles by values.
ProfileCurve = Callable[[Parameters, Floats, pd.DataFrame], Floats]

# The most numbers that are held at once in such an array.
_CHUNK = 2_000_000
# Fewer people than this are not worth replacing, and more than that are replaced in parts.
_FEW, _MANY = 60, 20_000
# The draws and ages from which people are chosen at the first attempt, and those that check them.
_DRAWS, _AGES, _CHECKED_DRAWS = 12, 5, 5
# The error that the check allows, as a share of the curve's height, and of its changes.
_TOLERANCE, _SE_TOLERANCE = 1e-5, 1e-3


def average(
    curve: ProfileCurve,
    parameters: Parameters,
    ages: Floats,
    profiles: pd.DataFrame,
    weights: Floats,
    cost: int = 1,
) -> Floats:
    """The weighted mean over `profiles`: (draws, values). One value takes `cost` numbers.

    With a row of `weights` for each of several equal runs of profiles, it is (draws, runs, values).
    """
    if weights.ndim == 2:
        return _by_run(curve, parameters, ages, profiles, weights)
    rows, shares = representatives(curve, parameters, ages, profiles, weights, cost)
    people = profiles if len(rows) == len(profiles) else profiles.iloc[rows]
    return _exact(curve, parameters, ages, people, shares, cost)


def representatives(
    curve: ProfileCurve,
    parameters: Parameters,
    ages: Floats,
    profiles: pd.DataFrame,
    weights: Floats,
    cost: int = 1,
    uses: int = 1,
) -> tuple[Ints, Floats]:
    """Rows and weights with the same mean; all rows if that is quicker, over so many `uses`."""
    work = count_draws(parameters) * len(ages) * uses
    size = _DRAWS * (2 if len(ages) * cost <= 2 else 1)
    while len(profiles) > _FEW and work * len(profiles) * cost > _CHUNK and size <= 30 * _DRAWS:
        sample = _some(parameters, size, 0), _spread_out(np.sort(ages), _AGES + size // _DRAWS)
        if 3 * count_draws(sample[0]) * len(sample[1]) > work:
            break
        check = _some(parameters, _CHECKED_DRAWS, 1), _spread_out(np.sort(ages), _AGES)
        exact = _exact(curve, *check, profiles, weights, cost)
        for shares in _thinned(curve, *sample, profiles, weights, cost):
            rows = np.flatnonzero(shares)
            if _agree(_exact(curve, *check, profiles.iloc[rows], shares[rows], cost), exact):
                return rows, shares[rows]
        size *= 3
    return np.arange(len(profiles)), weights


def _agree(found: Floats, exact: Floats) -> bool:
    """Whether the means agree, and so do their changes between draws, which give the SEs."""
    error, height = found - exact, np.abs(exact).max()
    steady = np.ptp(error, axis=0).max() <= _SE_TOLERANCE * np.ptp(exact, axis=0).max() + 1e-13
    return bool(steady and np.abs(error).max() <= _TOLERANCE * height)


def _by_run(
    curve: ProfileCurve,
    parameters: Parameters,
    ages: Floats,
    profiles: pd.DataFrame,
    weights: Floats,
) -> Floats:
    length, means = weights.shape[1], []
    for runs in _chunks(parameters, len(ages) * length, len(weights)):
        people, shares = profiles.iloc[runs.start * length : runs.stop * length], weights[runs]
        if len(shares) == 1:
            means.append(_exact(curve, parameters, ages, people, shares[0], 1)[:, None])
        else:
            values = curve(parameters, ages, people)
            values = values.reshape(len(values), *shares.shape, -1)
            means.append(np.einsum("drpa,rp->dra", values, shares))
    return np.concatenate(means, axis=1)


def count_draws(parameters: Parameters) -> int:
    """The length of the leading axis."""
    return max((len(values) for values in parameters.values()), default=1)


def _some(parameters: Parameters, count: int, seed: int) -> Parameters:
    """The first draw, and `count` others."""
    draws, generator = count_draws(parameters), np.random.default_rng(seed)
    varying = {name: values for name, values in parameters.items() if len(values) == draws > 1}
    chosen = generator.integers(draws, size=count)
    # The delta method's draws are tiny steps along one axis each. Their averages move every way.
    if all(np.allclose(v[chosen], v[0], rtol=0.01, atol=0.01) for v in varying.values()):
        mixes = generator.dirichlet(np.ones(draws), count)
        others = {name: np.tensordot(mixes, values, 1) for name, values in varying.items()}
    else:
        others = {name: values[chosen] for name, values in varying.items()}
    return parameters | {name: np.concatenate([varying[name][:1], v]) for name, v in others.items()}


def _spread_out(ages: Floats, count: int) -> Floats:
    return ages[np.unique(np.linspace(0, len(ages) - 1, count).astype(int))]


def _chunks(parameters: Parameters, values: int, people: int) -> Iterator[slice]:
    size = max(1, _CHUNK // (count_draws(parameters) * max(values, 1)))
    return (slice(start, start + size) for start in range(0, people, size))


def _exact(
    curve: ProfileCurve,
    parameters: Parameters,
    ages: Floats,
    profiles: pd.DataFrame,
    weights: Floats,
    cost: int,
) -> Floats:
    parts = list(_chunks(parameters, len(ages) * cost, len(profiles)))
    if len(parts) == 1:
        return weights @ curve(parameters, ages, profiles)
    return np.asarray(sum(weights[p] @ curve(parameters, ages, profiles.iloc[p]) for p in parts))


def _thinned(
    curve: ProfileCurve,
    parameters: Parameters,
    ages: Floats,
    profiles: pd.DataFrame,
    weights: Floats,
    cost: int,
) -> list[Floats]:
    """Weights, mostly 0, that give the curve's mean at these draws and ages; the fewest first."""
    shares = np.array(weights, dtype=float)

    def thin(rows: Ints) -> None:
        if len(rows) > _FEW:
            parts = _chunks(parameters, len(ages) * cost, len(rows))
            values = [curve(parameters, ages, profiles.iloc[rows[part]]) for part in parts]
            if all(np.isfinite(part).all() for part in values):
                shapes = _shapes(np.concatenate(values, axis=1), shares[rows])
                shares[rows] = _recombined(shapes, shares[rows])

    # Each level of a large factor has its own parameter, which a few draws cannot show. So people
    # first stand only for others of their level.
    factors = [pd.factorize(v)[0] for _, v in profiles.items() if v.dtype.kind not in "fiub"]
    cell = max([np.zeros(len(profiles), dtype=int), *factors], key=np.max)
    cell = cell * (cell.max() >= _DRAWS)
    order = np.argsort(cell, kind="stable")
    for members in np.split(order, np.cumsum(np.bincount(cell))[:-1]):
        rows = members[shares[members] > 0]
        for start in range(0, len(rows), _MANY):
            thin(rows[start : start + _MANY])
        if len(rows) > _MANY:
            thin(rows[shares[rows] > 0])
    if not cell.any():
        return [shares]
    by_level = shares.copy()
    thin(np.flatnonzero(shares))
    return [shares, by_level]


def _shapes(values: Floats, weights: Floats) -> Floats:
    """Orthonormal functions of the people that span the curves' values, the first a constant."""
    shares = weights / weights.sum()
    values = values.transpose(0, 2, 1)
    height = np.sqrt(values[0] ** 2 @ shares)[:, None]
    first, changes = np.split(values / np.where(height > 0, height, np.inf), [1])
    # The delta method's draws differ very little, and it is their differences that matter.
    changes -= first
    sizes = np.sqrt(changes**2 @ shares)[..., None]
    changes *= np.where(sizes > 1e-11, np.maximum(1, 0.03 / np.maximum(sizes, 1e-11)), 0)
    features = np.concatenate([first, changes]).reshape(-1, len(shares))
    features -= (features @ shares)[:, None]
    variances, axes = np.linalg.eigh((features * shares) @ features.T)
    kept = variances > (_TOLERANCE / 5) ** 2
    shapes = (axes[:, kept] / np.sqrt(variances[kept])).T @ features
    return np.vstack([np.ones(len(shares)), shapes])


def _recombined(shapes: Floats, weights: Floats) -> Floats:
    """Weights, nearly all 0, that keep the total of each shape (Carathéodory's theorem).

    Each round splits the people into groups, and keeps no more groups than there are shapes.
    """
    from scipy.optimize import nnls

    total = weights.sum()
    shares = weights / total
    target = shapes @ shares
    while len(rows := np.flatnonzero(shares > 0)) > len(shapes):
        count = min(len(rows), 8 * len(shapes))
        starts = np.arange(count) * len(rows) // count
        sums = np.add.reduceat(shapes[:, rows] * shares[rows], starts, axis=1)
        lengths = np.linalg.norm(sums, axis=0)
        try:
            factors = nnls(sums / lengths, target, maxiter=30 * count)[0] / lengths
        except RuntimeError:  # It did not converge, which only leaves more people.
            break
        shares[rows] *= np.repeat(factors, np.diff(starts, append=len(rows)))
        if factors.all():
            break
    return shares * total / shares.sum()
