"""A population's rates by age, of death or of onset, as a piecewise constant hazard."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayespen.arrays import Floats, Ints, distinct_rows
from bayespen.data.table.frames import as_dataframe, is_table
from bayespen.data.table.roles import header_key
from bayespen.data.table.values import key_of
from bayespen.errors import DataError, listing
from bayespen.storable import storable

_RATE_COLUMNS = ("rate", "rate_per_100000", "probability")
_NUMBER = r"(\d+(?:\.\d+)?)"
_BAND = rf"^\s*{_NUMBER}\s*(?:(\+)|[-–]\s*{_NUMBER})?\s*$"
_LAYOUT = (
    "It needs a column 'age', where each band starts (or bands such as 40-44 and 85+), and one of "
    "'rate' (per person-year), 'rate_per_100000' or 'probability' (within one year, qx). "
    "Any other column, such as sex, splits the table into one set of rates per level."
)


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
    def from_frame(cls, table: pd.DataFrame, name: str = "the life table") -> "LifeTable":
        """Check a user's table. Its last band is as wide as the one before, unless it says more."""
        if not is_table(table) or (isinstance(table, pd.DataFrame) and table.empty):
            raise DataError(f"{name} must be a DataFrame with at least one row. {_LAYOUT}")
        table = as_dataframe(table, name)
        roles = {column: str(column).strip().lower() for column in table.columns}
        table = table.rename(
            columns={k: v for k, v in roles.items() if v in {"age", *_RATE_COLUMNS}}
        )
        given = [column for column in _RATE_COLUMNS if column in table]
        if "age" not in table or len(given) != 1 or table.columns.has_duplicates:
            raise DataError(f"{name} has the columns {listing(roles)}. {_LAYOUT}")
        start, end = _bands(table["age"], name)
        rate = _rates(table[given[0]], name)

        covariates = table.drop(columns=["age", *given])
        for column in covariates:
            _refuse(covariates[column].isna(), covariates[column], name, "have no blanks")
        keys = [_keys(covariates[column]) for column in covariates]
        example, level = distinct_rows(np.zeros(len(table)), *keys)
        starts, band = np.unique(start, return_inverse=True)
        if (
            not len(np.unique(level * len(starts) + band))
            == len(table)
            == len(example) * len(starts)
        ):
            split = f" for each level of {listing(covariates)}" if keys else ""
            raise DataError(f"{name} must list each of its ages exactly once{split}. {_LAYOUT}")
        rates = np.empty((len(example), len(starts)))
        rates[level, band] = rate
        edges = np.append(starts, _last_edge(starts, band, end, table["age"], name))
        return cls(edges, rates, covariates.iloc[example].reset_index(drop=True), name)

    @property
    def by(self) -> tuple[str, ...]:
        """The covariates that split the table."""
        return tuple(self.levels.columns)

    def rows_of(self, profiles: pd.DataFrame | None) -> Ints:
        """The row of `rates` for each profile. Levels match whatever their case and spaces."""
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
        known = pd.MultiIndex.from_arrays([_keys(self.levels[name]) for name in self.by])
        rows = known.get_indexer(pd.MultiIndex.from_arrays([_keys(column) for column in asked]))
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


def _keys(column: pd.Series) -> Floats:
    """Levels as text in which `1`, `1.0` and `"1"` agree, as do `"f"` and `" F"`."""
    codes, levels = pd.factorize(column)
    return np.array([key_of(level) for level in levels], dtype=object)[codes]


def _refuse(bad: Floats, column: pd.Series, name: str, rule: str) -> None:
    wrong = column[np.asarray(bad)]
    if len(wrong):
        rows = ", ".join(f"row {row}: {value}" for row, value in wrong.head(3).items())
        count = "1 row does" if len(wrong) == 1 else f"{len(wrong)} rows do"
        raise DataError(f"column {column.name!r} of {name} must {rule}, but {count} not ({rows}).")


def _bands(ages: pd.Series, name: str) -> tuple[Floats, Floats]:
    """Each band's start, and the end that its label states: NaN for none, infinite for `85+`."""
    parts = ages.astype(str).str.extract(_BAND)
    _refuse(parts[0].isna(), ages, name, "hold ages, or bands such as 40-44 and 85+")
    start, end = (pd.to_numeric(parts[part]).to_numpy(dtype=float) for part in (0, 2))
    _refuse(end < start, ages, name, "hold bands that end after they start")
    return start, np.where(parts[1].notna(), np.inf, end)


def _last_edge(starts: Floats, band: Ints, end: Floats, labels: pd.Series, name: str) -> float:
    # 40-44 and 40-45 can both be followed by 45.
    gap = np.append(starts[1:], np.nan)[band] - end
    inner = ~np.isnan(gap)
    _refuse(inner & (gap != 0) & (gap != 1), labels, name, "hold bands without gaps or overlaps")
    stated = end[band == len(starts) - 1]
    if not np.isnan(stated).all():
        return float(np.nanmin(stated)) + (0 if (gap == 0).any() else 1)
    if len(starts) == 1:
        raise DataError(f"{name} has one age only. Write it as a band, such as '{starts[0]:g}+'.")
    return float(2 * starts[-1] - starts[-2])


def _rates(column: pd.Series, name: str) -> Floats:
    values = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    _refuse(~(values >= 0) | np.isinf(values), column, name, "hold numbers that are not negative")
    if column.name == "rate_per_100000":
        return values / 100_000
    if column.name == "probability":
        _refuse(values >= 1, column, name, "lie below 1 (leave out a closing row of 1)")
        return -np.log1p(-values)
    # The rate of death passes 1 a year only among the very oldest.
    rule = "be per person-year, so at most 2 (or be named 'rate_per_100000')"
    _refuse(values > 2, column, name, rule)
    return values
