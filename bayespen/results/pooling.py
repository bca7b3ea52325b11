"""Tables for the levels of a pooled term: thousands at once, and one that the study did not see."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from bayespen.arrays import Floats, Parameters, distinct_rows
from bayespen.data.formulas.pooled import NEW_LEVEL
from bayespen.data.formulas.strata import Stratum, find_level
from bayespen.data.table.roles import header_key
from bayespen.errors import DataError
from bayespen.results.averaging import count_draws, representatives
from bayespen.results.curves import Curves, Kind
from bayespen.results.spread import DrawnSpread, NoSpread, Spread
from bayespen.results.uncertainty import Posterior, Quantity, Uncertainty, one_draw

By = str | Sequence[str] | None
At = Mapping[str, object] | None
# A fit's strata of one group, for some `by` and `at`.
Strata = Callable[[By, At], list[Stratum]]

# The most values, over all draws, and the most rows of covariates in one block of levels.
_MOST_VALUES, _MOST_ROWS = 10_000_000, 200_000
# How many new levels are drawn where there is no posterior, and the most pooled terms they serve.
_NEW_LEVELS, _MOST_TERMS = 4000, 16


@dataclass(frozen=True)
class Block:
    """Curves that are computed together.

    With several, `weights` has a row for each, and `profiles` holds their people in turn.
    """

    labels: list[dict[str, Any]]
    profiles: pd.DataFrame
    weights: Floats
    # Each curve's place among its group's, if blocks do not come in the table's order.
    places: Sequence[int] = ()

    @classmethod
    def of(cls, stratum: Stratum) -> "Block":
        """The block of a single curve."""
        return cls([stratum.labels], stratum.profiles, stratum.weights)


def pooled_variables(curves: Curves) -> dict[str, tuple[str, ...]]:
    """The levels of each variable of a pooled term."""
    covariates = curves.covariates
    return {name: covariates.levels[name] for name in covariates.pooled} if covariates else {}


def requests(
    curves: Curves, by: By, at: At, new_levels: bool
) -> list[tuple[list[str], dict[str, Any], dict[str, Any]]]:
    """The `by` and `at` of the curves that a table shows, each with labels to add to them."""
    pooled = pooled_variables(curves)
    if new_levels and not pooled:
        raise ValueError("new_levels=True needs a pooled term, such as (0 + carrier | variant).")
    spelt = {header_key(name): name for name in pooled}
    split = [by] if isinstance(by, str) else list(by or [])
    split = [spelt.get(header_key(name), name) for name in split]
    fixed = {spelt.get(header_key(name), name): value for name, value in dict(at or {}).items()}
    for name in pooled.keys() & fixed.keys():
        asked: Any = fixed[name]
        known = [_level(name, level, pooled[name], new_levels) for level in np.ravel(asked)]
        fixed[name] = known if np.ndim(asked) else known[0]
    if not new_levels or (pooled.keys().isdisjoint(split) and pooled.keys() & fixed.keys()):
        return [(split, fixed, {})]
    if pooled.keys().isdisjoint(split):
        new = dict.fromkeys(pooled, NEW_LEVEL)
        return [(split, fixed | new, new)]
    finest = max((name for name in split if name in pooled), key=lambda name: len(pooled[name]))
    new = {finest: NEW_LEVEL}
    return [(split, fixed, {}), ([name for name in split if name != finest], fixed | new, new)]


def _level(name: str, level: object, levels: Sequence[str], may_be_new: bool) -> str:
    if isinstance(level, str) and level == NEW_LEVEL:
        return NEW_LEVEL
    try:
        return levels[find_level(name, level, levels)]
    except DataError as error:
        if may_be_new:
            return NEW_LEVEL
        raise DataError(f"{error} For one that the study lacks, pass new_levels=True.") from None


def blocks(
    strata: Strata,
    by: list[str],
    at: dict[str, Any],
    curves: Curves,
    draws: Parameters,
    group: str,
    ages: Floats,
    size: int,
) -> Iterator[Block]:
    """The curves of every level in `by`, in blocks of at most `size`.

    The other covariates have the same rows at every level, so they are thinned only once.
    """
    pooled = pooled_variables(curves)
    finest = max((name for name in by if name in pooled), key=lambda name: len(pooled[name]))
    others = [name for name in by if name != finest]
    first = strata(others, at | {finest: pooled[finest][0]})[0]
    free = first.profiles.loc[:, first.profiles.nunique() > 1]
    # Fixing the numbers keeps each level's table of people small. Only its first row is read.
    numbers = {name: v.iloc[0] for name, v in free.items() if v.dtype.kind == "f"}
    levels = strata(by, at | numbers)
    shared = [name for name in first.profiles if name not in free]
    values = pd.DataFrame(
        {name: [level.profiles[name].iat[0] for level in levels] for name in shared}
    )

    def at_some_levels(parameters: Parameters, ages: Floats, people: pd.DataFrame) -> Floats:
        some = values.iloc[np.unique(np.linspace(0, len(values) - 1, 4).astype(int))]
        rows = (people.assign(**row) for row in some.to_dict("records"))
        return np.concatenate([curves.risk(parameters, ages, group, row) for row in rows], axis=2)

    first_age, last_age = curves.ages_of("risk")
    spanned = np.linspace(max(first_age, min(ages.min(), last_age) / 2), last_age, 40)[1:]
    rows, weights = representatives(at_some_levels, draws, spanned, free, first.weights, 4, 100)
    people = free.iloc[rows].reset_index(drop=True)
    size = max(1, min(size, _MOST_ROWS // len(people)))
    # The people behind a curve are judged by its other covariates, which must agree in a block.
    judged = [name for name in shared if name not in pooled]
    codes = [pd.factorize(values[name])[0] for name in judged]
    cell = distinct_rows(np.zeros(len(levels), dtype=int), *codes)[1]
    for run in (np.flatnonzero(cell == number) for number in range(cell.max() + 1)):
        for chosen in np.split(run, np.arange(size, len(run), size)):
            profiles = values.iloc[chosen].merge(people.assign(_row=0), how="cross")
            labels, shares = [levels[k].labels for k in chosen], np.tile(weights, (len(chosen), 1))
            yield Block(labels, profiles[first.profiles.columns], shares, chosen.tolist())


def block_size(uncertainty: Uncertainty, ages: int) -> int:
    """How many levels' draws fit in memory at once."""
    return max(1, _MOST_VALUES // (uncertainty.evaluations * ages))


def has_new_level(curves: Curves, profiles: pd.DataFrame) -> bool:
    """Whether some of these people have a level that the study did not see."""
    names = [name for name in pooled_variables(curves) if name in profiles]
    return any((profiles[name] == NEW_LEVEL).any() for name in names)


def with_new_level(
    spread_of: Callable[[Quantity], Spread],
    quantity: Quantity,
    kind: Kind,
    curves: Curves,
    estimate: Parameters,
    uncertainty: Uncertainty,
) -> Spread:
    """The mean over the levels that may come, and an interval that holds the next one's value."""

    def at_levels(parameters: Parameters, scores: Floats) -> Floats:
        return quantity(parameters | {"new_level": scores})

    if isinstance(uncertainty, Posterior):
        return spread_of(lambda draws: at_levels(draws, ndtri(_shares(count_draws(draws)))))
    typical, shares = spread_of(quantity), _shares(_NEW_LEVELS)
    fixed = {
        k: np.broadcast_to(v, (_NEW_LEVELS, *v.shape[1:])) for k, v in one_draw(estimate).items()
    }
    mean = at_levels(fixed, ndtri(shares)).mean(axis=0)
    mean = np.where(np.isnan(typical.estimate), np.nan, mean)
    if not len(draws := typical.draws()):
        return replace(NoSpread(mean), arbitrary=typical.arbitrary)
    # Student's t allows for the error of the SD, as in a meta-analysis's prediction interval.
    spare = max(min(map(len, pooled_variables(curves).values())) - 2, 1)
    varied = at_levels(fixed, np.clip(stdtrit(spare, shares), -20, 20))
    values = [np.resize(draws, varied.shape), varied, typical.estimate]
    with np.errstate(all="ignore"):
        error, level, centre = (-np.log1p(-v) if kind == "probability" else v for v in values)
        joint = np.where(centre > 0, np.nan_to_num(error * level / centre), error)
    joint = -np.expm1(-joint) if kind == "probability" else joint
    return DrawnSpread(mean, joint, kind, arbitrary=typical.arbitrary)


def _shares(count: int) -> Floats:
    """Evenly spread probabilities, shuffled for each term, and the same at every call."""
    even = np.tile((np.arange(count)[:, None] + 0.5) / count, _MOST_TERMS)
    return np.random.default_rng(2).permuted(even, axis=0)
