"""The covariate rows behind each curve that `by`, `at` and `over` ask for."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayespen.arrays import Floats, Ints, distinct_rows
from bayespen.data.formulas.formula import Factor
from bayespen.data.formulas.pooled import MAX_POOLED_LEVELS, NEW_LEVEL, NO_LEVEL
from bayespen.data.formulas.reading import read_covariates
from bayespen.data.limits import MAX_LEVELS
from bayespen.data.table.columns import Columns
from bayespen.data.table.frames import as_dataframe
from bayespen.data.table.levels import level_keys
from bayespen.data.table.roles import header_key
from bayespen.data.table.values import key_of, parse_numbers, text_of
from bayespen.errors import DataError, listing, suggestion, warn

# Up to this many rows, everyone without a pooled level is paired with every level.
_MOST_PAIRS = 20_000


@dataclass(frozen=True, eq=False)
class Stratum:
    """The rows over which one curve is averaged, with weights that sum to 1.

    `labels` holds its level of each covariate in `by`, or listed in `at`.
    `source` gives each row's index in the sample's
    profiles. It is None if the rows are not the sample's: under `over`, and where `by` and `at` fix
    every covariate, which leaves one row.
    """

    labels: dict[str, Any]
    profiles: pd.DataFrame
    weights: Floats
    source: Ints | None


def find_level(name: str, value: object, levels: Sequence[str]) -> int:
    """The index of `value` among a covariate's levels, whatever its case and spacing."""
    if isinstance(value, str) and value in levels:
        return levels.index(value)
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
    start_ages, pooled
        The variables that hold the age at which an exposure starts, or levels that are pooled.
    """

    formula: str
    factors: tuple[Factor, ...]
    variables: tuple[str, ...]
    latent: tuple[str, ...]
    profiles: pd.DataFrame
    weights: Floats
    levels: dict[str, tuple[str, ...]]
    start_ages: tuple[str, ...] = field(default=(), kw_only=True)
    pooled: tuple[str, ...] = field(default=(), kw_only=True)

    def strata(
        self,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        over: pd.DataFrame | None = None,
    ) -> list[Stratum]:
        """One stratum per combination of the levels of `by`, with the covariates in `at` fixed.

        A list in `at` gives a stratum for each of its values. The other covariates are averaged
        over the whole sample, or over the rows of `over`. An exposure never starts unless one of
        the three says when, because the sample shows it only in those who stayed unaffected.
        """
        if at is not None and not isinstance(at, Mapping | pd.Series):
            raise ValueError(f"at must be a dict such as {{'sex': 'F'}}, not {at!r}.")
        fixed, listed = {}, {}
        for name, value in ({} if at is None else at).items():
            variable = _variable(self, "at", name)
            if not pd.api.types.is_list_like(value):
                fixed[variable] = _fixed_value(self, variable, value)
            elif len(value := list(value)):
                listed[variable] = list(
                    dict.fromkeys(_fixed_value(self, variable, v) for v in value)
                )
            else:
                raise ValueError(f"at has an empty list for {variable!r}.")
        asked: Any = [] if by is None else by if pd.api.types.is_list_like(by) else [by]
        split = {}
        for name in asked:
            variable = _variable(self, "by", name)
            if variable in fixed or variable in listed:
                raise ValueError(f"{variable!r} cannot be in both by and at.")
            split[variable] = _levels(self, variable)
        split |= listed
        # A variant has one gene, so asking for the variant settles the gene too.
        settled = _settled(self, [*fixed, *split])
        _check_count(self, {name: split[name] for name in split if name not in settled})

        over = None if over is None else as_dataframe(over, "over")
        given = {*fixed, *split, *settled}
        for name in set(self.start_ages) - given:
            if over is None or header_key(name) not in map(header_key, over.columns):
                fixed[name] = np.inf
        free = [name for name in self.variables if name not in given and name not in fixed]
        rows, weights, source = _rows_to_average(self, free, over)

        strata, shares = [], weights / weights.sum()
        for combination in itertools.product(*split.values()):
            labels = dict(zip(split, combination, strict=True))
            values = _with_settled(self, fixed | labels, settled)
            if values is None:
                continue
            profiles = rows
            if values:
                columns = {name: values.get(name, rows.get(name)) for name in self.variables}
                profiles = pd.DataFrame(columns, index=rows.index, copy=False)
            strata.append(Stratum(labels, profiles, shares, source))
        if not strata:
            raise ValueError(f"The levels in at={at!r} do not occur together in the study.")
        return strata


# For a variable, the pooled variable that settles it, and its value at each of that one's levels.
Settled = dict[str, tuple[str, dict[str, Any]]]


def _settled(sample: Sample, chosen: list[str]) -> Settled:
    """The variables that have a single value within each level of a chosen pooled variable."""
    settled: Settled = {}
    for inner in [name for name in chosen if name in sample.pooled]:
        known = (sample.profiles[inner] != NO_LEVEL).to_numpy()
        rows, n_levels = sample.profiles[known], len(sample.levels[inner])
        # With one person to a level, every variable would seem to be settled.
        if sample.weights[known].sum() < 2 * n_levels:
            continue
        for outer in sample.variables:
            pairs = rows[[inner, outer]].drop_duplicates() if outer != inner else ()
            is_coarser = len(sample.levels.get(outer, ())) < n_levels or outer not in sample.pooled
            if len(pairs) == n_levels and is_coarser:
                settled[outer] = inner, dict(zip(rows[inner], rows[outer], strict=True))
    return settled


def _with_settled(sample: Sample, values: dict[str, Any], settled: Settled) -> Any:
    """`values` with those that they settle, or None if they contradict each other."""
    for outer, (inner, value_at) in settled.items():
        if values[inner] in value_at:
            if values.setdefault(outer, value_at[values[inner]]) != value_at[values[inner]]:
                return None
        elif outer in sample.pooled:
            values.setdefault(outer, NEW_LEVEL)
        elif outer not in values:
            raise ValueError(
                f"Each level of {inner!r} has one value of {outer!r}, so a new level needs one "
                f"too. Give it with at={{{outer!r}: ...}}, or add {outer!r} to by."
            )
    return values


def _check_count(sample: Sample, split: Mapping[str, Sequence[Any]]) -> None:
    pooled = math.prod(len(split[name]) for name in split if name in sample.pooled)
    others = math.prod(len(split[name]) for name in split if name not in sample.pooled)
    limit = MAX_LEVELS if others > MAX_LEVELS else 10 * MAX_POOLED_LEVELS
    if others > MAX_LEVELS or pooled * others > limit:
        raise ValueError(
            f"by={listing(split)} asks for {pooled * others:,} curves, and the limit is {limit:,}. "
            "Fix a continuous covariate with at={...}."
        )


def _rows_to_average(
    sample: Sample, free: list[str], over: pd.DataFrame | None
) -> tuple[pd.DataFrame, Floats, Ints | None]:
    """Rows that hold the `free` variables, their weights, and their places in the sample."""
    rows, weights = sample.profiles, sample.weights
    if not free and (sample.variables or over is not None):
        return rows.iloc[:1], np.ones(1), None
    if over is not None:
        return *_population(sample, over, free), None
    optional = [n for n in free if n in sample.levels and (rows[n] == NO_LEVEL).any()]
    if optional:
        return *_with_levels(rows, weights, optional), None
    if set(sample.pooled) - set(free):
        example, index = distinct_rows(*(pd.factorize(rows[name])[0] for name in free))
        return rows.iloc[example], np.bincount(index, weights).astype(float), None
    return rows, weights, np.arange(len(rows))


def _with_levels(rows: pd.DataFrame, weights: Floats, names: list[str]) -> tuple[Any, Floats]:
    """Give those who have no level the levels of the others, in the others' proportions.

    Carriers' risk is so an average over the carriers' variants, though most people have none.
    """
    blank = (rows[names] == NO_LEVEL).all(axis=1).to_numpy()
    donors = rows.loc[~blank, names]
    example, index = distinct_rows(*(pd.factorize(donors[name])[0] for name in names))
    shares = np.bincount(index, weights[~blank]) / weights[~blank].sum()
    takers = np.flatnonzero(blank)
    if len(takers) * len(shares) <= max(_MOST_PAIRS, len(shares)):
        level, parts = np.tile(np.arange(len(shares)), len(takers)), np.tile(shares, len(takers))
        takers = takers.repeat(len(shares))
    else:
        # Multiples of the golden ratio spread evenly over any run of rows.
        places = np.arange(len(takers)) * (np.sqrt(5) - 1) / 2 % 1
        level, parts = np.searchsorted(np.cumsum(shares)[:-1], places), np.ones(len(takers))
    filled = rows.iloc[takers].assign(**{n: donors[n].to_numpy()[example[level]] for n in names})
    joined = pd.concat([rows[~blank], filled], ignore_index=True)
    return joined, np.concatenate([weights[~blank], weights[takers] * parts])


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
    if name in sample.start_ages and (pd.isna(value) or value in (0, np.inf)):
        return np.inf
    if name in sample.pooled and value in (NO_LEVEL, NEW_LEVEL):
        return value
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
    seen, values = (each[np.isfinite(each)] for each in (sample.profiles[name].to_numpy(), values))
    low, high = seen.min(), seen.max()
    # An exposure that starts later than any in the study only acts for fewer years.
    outside = values[(values < low) | ((values > high) & (name not in sample.start_ages))]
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
        frame = dict(read_covariates(columns, sample.formula.split("; "), free).items())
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
            found = [_fixed_value(sample, name, level) for level in distinct]
            profiles[name] = np.array(found, dtype=object)[codes]
        else:
            numbers = column.dtype.kind == "f"
            values = distinct.to_numpy() if numbers else parse_numbers([*map(key_of, distinct)])
            if np.isnan(values).any():
                raise DataError(f"in over, {name!r} must hold numbers, not {listing(distinct, 4)}.")
            profiles[name] = values[codes]
            _check_range(sample, "over", name, profiles[name])
    return pd.DataFrame(profiles), np.bincount(index).astype(float)
