"""The covariate rows behind each curve that `by`, `at` and `over` ask for."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayespen.arrays import Floats, Ints, distinct_rows
from bayespen.data.limits import MAX_LEVELS
from bayespen.data.table.columns import Columns
from bayespen.data.table.frames import as_dataframe
from bayespen.data.table.levels import level_keys
from bayespen.data.table.roles import header_key
from bayespen.data.table.values import key_of, parse_numbers, text_of
from bayespen.errors import DataError, listing, suggestion, warn

if TYPE_CHECKING:
    from bayespen.data.formulas.covariates import Covariates


@dataclass(frozen=True, eq=False)
class Stratum:
    """The rows over which one curve is averaged, with weights that sum to 1.

    `labels` holds its level of each `by` covariate. `source` gives each row's index in the sample's
    profiles. It is None if the rows are not the sample's: under `over`, and where `by` and `at` fix
    every covariate, which leaves one row.
    """

    labels: dict[str, Any]
    profiles: pd.DataFrame
    weights: Floats
    source: Ints | None


def find_level(name: str, value: object, levels: Sequence[str]) -> int:
    """The index of `value` among a covariate's levels, whatever its case and spacing."""
    keys = [key_of(level) for level in levels]
    if key_of(value) in keys:
        return keys.index(key_of(value))
    *meanings, meant = level_keys([*levels, text_of(value)])
    if meanings.count(meant) == 1:  # female for F
        return meanings.index(meant)
    same_number = np.flatnonzero(parse_numbers(keys) == parse_numbers([key_of(value)]))
    if len(same_number) == 1:  # 1 for '01'
        return int(same_number[0])
    raise DataError(
        f"{text_of(value)!r} is not a level of {name!r}.{suggestion(value, levels)} "
        f"Its levels are {listing(levels, 20)}."
    )


def make_strata(
    covariates: "Covariates",
    by: str | Sequence[str] | None,
    at: Mapping[str, Any] | None,
    over: pd.DataFrame | None,
) -> list[Stratum]:
    """See `Covariates.strata`."""
    if at is not None and not isinstance(at, Mapping | pd.Series):
        raise ValueError(f"at must be a dict such as {{'sex': 'F'}}, not {at!r}.")
    fixed = {}
    for name, value in ({} if at is None else at).items():
        variable = _variable(covariates, "at", name)
        fixed[variable] = _fixed_value(covariates, variable, value)
    asked: Any = [] if by is None else by if pd.api.types.is_list_like(by) else [by]
    split = {}
    for name in asked:
        variable = _variable(covariates, "by", name)
        if variable in fixed:
            raise ValueError(f"{variable!r} cannot be in both by and at.")
        split[variable] = _levels(covariates, variable)
    n_curves = math.prod(map(len, split.values()))
    if n_curves > MAX_LEVELS:
        raise ValueError(
            f"by={by!r} asks for {n_curves:,} curves, and the limit is {MAX_LEVELS}. "
            "Fix a continuous covariate with at={...}."
        )

    free = [name for name in covariates.variables if name not in fixed and name not in split]
    rows, weights = covariates.profiles, covariates.weights
    source: Ints | None = np.arange(len(rows))
    if over is not None:
        over = as_dataframe(over, "over")
    if over is not None and free:
        rows, weights, source = *_population(covariates, over, free), None
    elif not free and (covariates.variables or over is not None):
        rows, weights, source = rows.iloc[:1], np.ones(1), None

    strata = []
    for combination in itertools.product(*split.values()):
        labels = dict(zip(split, combination, strict=True))
        profiles = rows
        if labels or fixed:
            given = fixed | labels
            profiles = pd.DataFrame(
                {
                    name: given[name] if name in given else rows[name]
                    for name in covariates.variables
                },
                index=rows.index,
            )
        strata.append(Stratum(labels, profiles, weights / weights.sum(), source))
    return strata


def _variable(covariates: "Covariates", argument: str, name: object) -> str:
    for variable in sorted(covariates.variables, key=lambda variable: variable != name):
        if header_key(variable) == header_key(name):
            return variable
    if name in covariates.latent:
        raise ValueError(
            f"{argument} cannot name {name!r}: the column 'group' already separates genotypes."
        )
    known = f"Its covariates are {listing(covariates.variables)}."
    raise ValueError(
        f"{argument} names {name!r}, which is not in the formula {covariates.formula!r}."
        f"{suggestion(name, covariates.variables)} "
        + (known if covariates.variables else "Add it to the model's formula and fit again.")
    )


def _levels(covariates: "Covariates", name: str) -> Sequence[Any]:
    if name in covariates.levels:
        return covariates.levels[name]
    values = np.unique(covariates.profiles[name])
    whole = np.all((values == np.floor(values)) & (np.abs(values) < 2**53))
    return (values.astype(np.int64) if whole else values).tolist()


def _fixed_value(covariates: "Covariates", name: str, value: Any) -> Any:
    if pd.api.types.is_list_like(value):
        raise ValueError(f"at takes one value for {name!r}. For a curve per level, use by.")
    if name in covariates.levels:
        return covariates.levels[name][find_level(name, value, covariates.levels[name])]
    value = int(value) if isinstance(value, bool | np.bool_) else value
    numbers = parse_numbers([key_of(value)], percent=True)
    if not np.isfinite(numbers[0]):
        raise DataError(f"at needs a number for {name!r}, not {value!r}.")
    _check_range(covariates, "at", name, numbers)
    return float(numbers[0])


def _check_range(covariates: "Covariates", argument: str, name: str, values: Floats) -> None:
    for factor in covariates.factors:
        if factor.levels is not None and factor.expression.bare_column == name:
            for value in np.unique(values):
                find_level(name, value, factor.levels)
    low, high = covariates.profiles[name].min(), covariates.profiles[name].max()
    outside = values[(values < low) | (values > high)]
    if len(outside):
        warn(
            f"{argument} has {name} = {outside[0]:g}, outside the sample's range of {low:g} to "
            f"{high:g}. The result extrapolates the formula."
        )


def _population(
    covariates: "Covariates", over: pd.DataFrame, free: list[str]
) -> tuple[pd.DataFrame, Floats]:
    """The distinct rows of `over`, spelt as in the sample, and their counts."""
    try:
        columns = Columns(over, {})
        frame = dict(columns.covariates(free).items())
        columns.finish()
    except DataError as error:
        message = str(error).replace(', or pass missing="drop" to leave such rows out', "")
        raise DataError(f"in over, {message}") from None
    example, index = distinct_rows(*(pd.factorize(item, sort=True)[0] for item in frame.values()))
    profiles = {}
    for name, column in frame.items():
        codes, seen = pd.factorize(column.iloc[example])
        if name in covariates.levels:
            levels = covariates.levels[name]
            spelt = [levels[find_level(name, level, levels)] for level in seen]
            profiles[name] = np.array(spelt, dtype=object)[codes]
        else:
            numbers = column.dtype.kind == "f"
            values = seen.to_numpy() if numbers else parse_numbers([*map(key_of, seen)])
            if np.isnan(values).any():
                raise DataError(f"in over, {name!r} must hold numbers, not {listing(seen, 4)}.")
            profiles[name] = values[codes]
            _check_range(covariates, "over", name, profiles[name])
    return pd.DataFrame(profiles), np.bincount(index).astype(float)
