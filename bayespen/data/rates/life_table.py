"""A population's rates by age, of death or of onset, as a piecewise constant hazard."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayespen.arrays import Floats, Ints, distinct_rows
from bayespen.data.rates.bands import parse_bands
from bayespen.data.rates.published import LAYOUT, SEX_WORDS, refuse, tidy_rates
from bayespen.data.table.frames import as_dataframe, is_table
from bayespen.data.table.roles import header_key
from bayespen.data.table.values import key_of, parse_numbers
from bayespen.errors import DataError, listing, warn
from bayespen.storable import storable

# Before the age of 80, the hazard of death itself adds up to about 1, and stays below 0.1.
_MOST_CUMULATIVE, _MOST_RATE = 10, 0.25


@storable("life_table")
@dataclass(frozen=True, eq=False)
class LifeTable:
    """`rates[i, k]` holds on ages (`edges[k]`, `edges[k + 1]`] for the people in `levels.iloc[i]`.

    Examples
    --------
    >>> table = LifeTable.from_frame(pd.DataFrame({"age": ["0-49", "50+"], "rate": [0.001, 0.02]}))
    >>> table.cumulative_hazard(np.array([60.0])).round(3)
    array([[0.25]])
    """

    edges: Floats
    rates: Floats
    levels: pd.DataFrame
    # How messages refer to the table.
    name: str = "the life table"

    @classmethod
    def from_frame(
        cls,
        table: pd.DataFrame,
        name: str = "the life table",
        known: Collection[object] | None = None,
    ) -> "LifeTable":
        """Check a user's table. Its last band is as wide as the one before, unless it says more.

        With `known`, the headers of the study's data, a column that the data lack and that has
        one value is only a label.
        """
        if not is_table(table) or (isinstance(table, pd.DataFrame) and table.empty):
            raise DataError(f"{name} must be a DataFrame with at least one row. {LAYOUT}")
        ages, rate, covariates = tidy_rates(as_dataframe(table, name), name, known)
        start, end = parse_bands(ages)
        if not len(ages):
            raise DataError(f"{name} has no rates by age. {LAYOUT}")
        # Of the bands 75-, 80- and 85-, only the last has no end.
        dashed = [key_of(age).endswith(("-", "–")) for age in ages]
        end[dashed & (start < start.max())] = np.nan
        refuse(np.isnan(start), ages, name, "hold ages, or bands such as 40-44 and 85+")
        refuse(end < start, ages, name, "hold bands that end after they start")
        for _, column in covariates.items():
            refuse(column.isna(), column, name, "have no blanks")
        keys = [_keys(column) for _, column in covariates.items()]
        example, level = distinct_rows(np.zeros(len(ages)), *keys)
        by_level = [np.flatnonzero(level == at) for at in range(len(example))]
        by_level = [rows[np.argsort(start[rows])] for rows in by_level]

        starts = np.unique(start)
        for rows in by_level:
            # Countries may band their ages differently, if their labels show that none is lost.
            whole = start[rows[0]] == starts[0] and not np.isnan(end[rows[1:]]).any()
            stated = whole and not np.isnan(end[rows[-1]])
            if (np.diff(start[rows]) == 0).any() or (len(rows) < len(starts) and not stated):
                split = f" for each level of {listing(covariates)}" if keys else ""
                raise DataError(f"{name} must list each of its ages exactly once{split}. {LAYOUT}")
        last = min(_last_edge(start[r], end[r], ages.iloc[r], name) for r in by_level)
        edges = np.append(starts[starts < last], last)
        rates = [rate[r][np.searchsorted(start[r], edges[:-1], "right") - 1] for r in by_level]
        years = np.diff(np.minimum(edges, 80))
        if np.max(rates @ years) > _MOST_CUMULATIVE or np.max(rates * (years > 0)) > _MOST_RATE:
            warn(
                f"the rates of {name} are far above those of death itself. If they are not "
                "per person-year, name their unit in the header, as in 'rate_per_100000'."
            )
        return cls(edges, np.array(rates), covariates.iloc[example].reset_index(drop=True), name)

    @property
    def by(self) -> tuple[str, ...]:
        """The covariates that split the table."""
        return tuple(self.levels.columns)

    def rows_of(self, profiles: pd.DataFrame | None) -> Ints:
        """The row of `rates` for each profile.

        Levels match whatever their case and spaces, and a number matches a band such as 1940-1949.
        """
        profiles = pd.DataFrame(index=[0]) if profiles is None else profiles
        if not self.by:
            return np.zeros(len(profiles), dtype=int)
        columns = {header_key(column): column for column in profiles.columns}
        absent = [name for name in self.by if header_key(name) not in columns]
        if absent:
            raise DataError(
                f"{self.name} is split by {listing(absent)}, which is neither in the model's "
                "formula nor fixed. Add it to the formula, or give the table for one level."
            )
        asked = [profiles[columns[header_key(name)]] for name in self.by]
        keys = [
            _as_levels(column, self.levels[n]) for column, n in zip(asked, self.by, strict=True)
        ]
        known = pd.MultiIndex.from_arrays([_keys(self.levels[name]) for name in self.by])
        rows = known.get_indexer(pd.MultiIndex.from_arrays(keys))
        if (rows < 0).any():
            lacking = ", ".join(f"{column.name} = {column[rows < 0].iloc[0]}" for column in asked)
            has = listing(", ".join(map(str, row)) for row in self.levels.to_numpy())
            raise DataError(f"{self.name} has no rates for {lacking}. It has them for {has}.")
        return rows

    def hazard(self, ages: Floats, profiles: pd.DataFrame | None = None) -> Floats:
        """The rate at each age: (profiles, ages). At an edge, it is that of the band that ends."""
        return self.rates[:, self.bands_of(ages)][self.rows_of(profiles)]

    def cumulative_hazard(self, ages: Floats, profiles: pd.DataFrame | None = None) -> Floats:
        """The integral of the rate from the table's first age: (profiles, ages)."""
        band = self.bands_of(ages)
        whole_bands = np.cumsum(self.rates[:, :-1] * np.diff(self.edges[:-1]), axis=1)
        at_starts = np.pad(whole_bands, ((0, 0), (1, 0)))
        total = at_starts[:, band] + self.rates[:, band] * (ages - self.edges[band])
        return total[self.rows_of(profiles)]

    def bands_of(self, ages: Floats) -> Ints:
        """The band of each age. An age outside the table is refused."""
        first, last = self.edges[0], self.edges[-1]
        if len(ages) and (np.min(ages) < first or np.max(ages) > last):
            raise DataError(
                f"{self.name} covers ages {first:g} to {last:g}, but ages {np.min(ages):g} to "
                f"{np.max(ages):g} are needed. Add rows for them; a last band written as "
                f"'{self.edges[-2]:g}+' has no end."
            )
        return np.maximum(np.searchsorted(self.edges, ages, side="left") - 1, 0)


def _keys(column: pd.Series) -> NDArray[np.object_]:
    """Levels as text in which `1`, `1.0` and `"1"` agree, as do `"f"`, `" F"` and `"Women"`."""
    codes, levels = pd.factorize(column, use_na_sentinel=False)
    words = SEX_WORDS if header_key(column.name) in ("sex", "gender") else {}
    return np.array([words.get(key, key) for key in map(key_of, levels)], dtype=object)[codes]


def _as_levels(column: pd.Series, levels: pd.Series) -> NDArray[np.object_]:
    """The keys of `column`, with that of its band in place of each number that lies in one."""
    keys, known = _keys(column), pd.unique(_keys(levels))
    start, end = parse_bands(known)
    if np.isnan(end).all():
        return keys
    numbers = np.where(np.isin(keys, known), np.nan, np.floor(parse_numbers(keys)))
    for at in np.argsort(start):  # 1950 is in the later of 1940-1950 and 1950-1960
        keys[(start[at] <= numbers) & (numbers <= end[at])] = known[at]
    return keys


def _last_edge(start: Floats, end: Floats, labels: pd.Series, name: str) -> float:
    """Where one level's bands, in order, end."""
    # 40-44 and 40-45 can both be followed by 45.
    gap = np.append(start[1:], np.nan) - end
    slipped = ~np.isnan(gap) & (gap != 0) & (gap != 1)
    refuse(slipped, labels, name, "hold bands without gaps or overlaps")
    if not np.isnan(end[-1]):
        return float(end[-1]) + (0 if (gap == 0).any() else 1)
    if len(start) == 1:
        raise DataError(f"{name} has one age only. Write it as a band, such as '{start[0]:g}+'.")
    return float(2 * start[-1] - start[-2])
