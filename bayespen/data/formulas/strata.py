"""The covariate rows behind each curve that `by`, `at` and `over` ask for."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayespen.arrays import Floats, Ints, distinct_rows
from bayespen.data.formulas.formula import Factor
from bayespen.data.limits import MAX_LEVELS
from bayespen.data.table.columns import Columns
from bayespen.data.table.frames import as_dataframe
from bayespen.data.table.levels import level_keys
from bayespen.data.table.roles import header_key
from bayespen.data.table.values import key_of, parse_numbers, text_of
from bayespen.errors import DataError, listing, suggestion, warn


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


@dataclass(frozen=True, eq=False)
class Sample:
    """The values that a formula's variables take in a study.

    Attributes
    ----------
    formula, factors
        The formula's text, and the expressions in it.
    variables, latent
        The observed columns in it, and the variables that the design sets, such as `carrier`.
    profiles, weights
        The sample's distinct rows of `variables`, sorted, and their counts.
    levels
        The levels of each variable that holds text.
    """

    formula: str
    factors: tuple[Factor, ...]
    variables: tuple[str, ...]
    latent: tuple[str, ...]
    profiles: pd.DataFrame
    weights: Floats
    levels: dict[str, tuple[str, ...]]

    def strata(
        self,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        over: pd.DataFrame | None = None,
    ) -> list[Stratum]:
        """One stratum per combination of the levels of `by`, with the covariates in `at` fixed.

        The other covariates are averaged over the whole sample, or over the rows of `over`.
        """
        if at is not None and not isinstance(at, Mapping | pd.Series):
            raise ValueError(f"at must be a dict such as {{'sex': 'F'}}, not {at!r}.")
        fixed = {}
        for name, value in ({} if at is None else at).items():
            variable = _variable(self, "at", name)
            fixed[variable] = _fixed_value(self, variable, value)
        asked: Any = [] if by is None else by if pd.api.types.is_list_like(by) else [by]
        split = {}
        for name in asked:
            variable = _variable(self, "by", name)
            if variable in fixed:
                raise ValueError(f"{variable!r} cannot be in both by and at.")
            split[variable] = _levels(self, variable)
        n_curves = math.prod(map(len, split.values()))
        if n_curves > MAX_LEVELS:
            raise ValueError(
                f"by={by!r} asks for {n_curves:,} curves, and the limit is {MAX_LEVELS}. "
                "Fix a continuous covariate with at={...}."
            )

        free = [name for name in self.variables if name not in fixed and name not in split]
        rows, weights = self.profiles, self.weights
        source: Ints | None = np.arange(len(rows))
        if over is not None:
            over = as_dataframe(over, "over")
        if over is not None and free:
            rows, weights, source = *_population(self, over, free), None
        elif not free and (self.variables or over is not None):
            rows, weights, source = rows.iloc[:1], np.ones(1), None

        strata = []
        for combination in itertools.product(*split.values()):
            labels = dict(zip(split, combination, strict=True))
            profiles = rows
            if labels or fixed:
                given = fixed | labels
                profiles = pd.DataFrame(
                    {name: given[name] if name in given else rows[name] for name in self.variables},
                    index=rows.index,
                )
            strata.append(Stratum(labels, profiles, weights / weights.sum(), source))
        return strata


def _variable(sample: Sample, argument: str, name: object) -> str:
    for variable in sorted(sample.variables, key=lambda variable: variable != name):
        if header_key(variable) == header_key(name):
            return variable
    if name in sample.latent:
        raise ValueError(
            f"{argument} cannot name {name!r}: the column 'group' already separates genotypes."
        )
    known = f"Its covariates are {listing(sample.variables)}."
    raise ValueError(
        f"{argument} names {name!r}, which is not in the formula {sample.formula!r}."
        f"{suggestion(name, sample.variables)} "
        + (known if sample.variables else "Add it to the model's formula and fit again.")
    )


def _levels(sample: Sample, name: str) -> Sequence[Any]:
    if name in sample.levels:
        return sample.levels[name]
    values = np.unique(sample.profiles[name])
    whole = np.all((values == np.floor(values)) & (np.abs(values) < 2**53))
    return (values.astype(np.int64) if whole else values).tolist()


def _fixed_value(sample: Sample, name: str, value: Any) -> Any:
    if pd.api.types.is_list_like(value):
        raise ValueError(f"at takes one value for {name!r}. For a curve per level, use by.")
    if name in sample.levels:
        return sample.levels[name][find_level(name, value, sample.levels[name])]
    value = int(value) if isinstance(value, bool | np.bool_) else value
    numbers = parse_numbers([key_of(value)], percent=True)
    if not np.isfinite(numbers[0]):
        raise DataError(f"at needs a number for {name!r}, not {value!r}.")
    _check_range(sample, "at", name, numbers)
    return float(numbers[0])


def _check_range(sample: Sample, argument: str, name: str, values: Floats) -> None:
    for factor in sample.factors:
        if factor.levels is not None and factor.expression.bare_column == name:
            for value in np.unique(values):
                find_level(name, value, factor.levels)
    low, high = sample.profiles[name].min(), sample.profiles[name].max()
    outside = values[(values < low) | (values > high)]
    if len(outside):
        warn(
            f"{argument} has {name} = {outside[0]:g}, outside the sample's range of {low:g} to "
            f"{high:g}. The result extrapolates the formula."
        )


def _population(sample: Sample, over: pd.DataFrame, free: list[str]) -> tuple[pd.DataFrame, Floats]:
    """The distinct rows of `over`, spelt as in the sample, and their counts."""
    try:
        # A level such as NA is one here too.
        spelt = {name: {x: x for x in sample.levels.get(name, ())} for name in free if name in over}
        columns = Columns(over, {}, codes=spelt)
        frame = dict(columns.covariates(free).items())
        columns.finish()
    except DataError as error:
        # These are a model's options, which a fit's tables do not take.
        advice = r""", or pass missing=[^.]*| ?If [^\n]*(codes|na_values)=[^\n]*"""
        message = re.sub(advice, "", str(error))
        raise DataError(f"in over, {message}") from None
    example, index = distinct_rows(*(pd.factorize(item, sort=True)[0] for item in frame.values()))
    profiles = {}
    for name, column in frame.items():
        codes, distinct = pd.factorize(column.iloc[example])
        if name in sample.levels:
            levels = sample.levels[name]
            found = [levels[find_level(name, level, levels)] for level in distinct]
            profiles[name] = np.array(found, dtype=object)[codes]
        else:
            numbers = column.dtype.kind == "f"
            values = distinct.to_numpy() if numbers else parse_numbers([*map(key_of, distinct)])
            if np.isnan(values).any():
                raise DataError(f"in over, {name!r} must hold numbers, not {listing(distinct, 4)}.")
            profiles[name] = values[codes]
            _check_range(sample, "over", name, profiles[name])
    return pd.DataFrame(profiles), np.bincount(index).astype(float)
