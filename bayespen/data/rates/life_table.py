"""A population's rates by age, of death or of onset, as a piecewise constant hazard."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayespen.arrays import Floats, Ints, distinct_rows
from bayespen.data.doubts.table import CALENDAR
from bayespen.data.rates import headers
from bayespen.data.rates.headers import SEX_WORDS, parse_bands, words
from bayespen.data.rates.layout import levels_of, tidy
from bayespen.data.rates.published import SUMMARY_AGE, Bands, percent, read_rates
from bayespen.data.rates.sheet import LAYOUT, Sheet
from bayespen.data.table.frames import as_dataframe, is_table
from bayespen.data.table.roles import header_key
from bayespen.data.table.values import key_of, parse_numbers
from bayespen.errors import DataError, listing, warn
from bayespen.storable import storable

# Calendar periods are followed up to the first age. An age above the second is not in years.
_LAST_FOLLOWED, _OLDEST_IN_YEARS = 110, 150
_MOST_LEVELS_SHOWN = 4
# A period's rate of 0 becomes this share of its band's mean over all periods.
_EMPTY_CELL = 1e-3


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
    # The columns and the unit that gave the rates.
    source: str = ""
    # The first and last calendar year of a table that is followed through the year of birth.
    years: tuple[int, int] | None = None

    @classmethod
    def from_frame(
        cls,
        table: pd.DataFrame,
        name: str = "the life table",
        known: Collection[object] | None = None,
        *,
        events: Literal["onset", "death"] = "onset",
        birth_year: str | None = None,
    ) -> "LifeTable":
        """Read a user's table of `events`. Its last band is as wide as the one before, unless it
        says more.

        `known` holds the headers on which people can be matched. If one of them, or `birth_year`,
        is a year of birth, a table by calendar period becomes one by year of birth.
        """
        if not is_table(table) or (isinstance(table, pd.DataFrame) and table.empty):
            raise DataError(f"{name} must be a DataFrame with at least one row. {LAYOUT}")
        if birth_year is None and known is not None:
            birth_year = next((str(h) for h in known if _names(headers.BIRTH_YEAR, h)), None)
        if birth_year is not None and known is not None:
            known = [header for header in known if not _names(headers.PERIOD, header)]
        sheet = tidy(as_dataframe(table, name), name, known, events)
        covariates = levels_of(sheet, known, birth_year)
        for header, column in covariates.items():
            if column.isna().any():
                named = replace(sheet, cells=covariates)
                named.refuse(column.isna().to_numpy(), header, "have no blanks")
        keys = [_keys(column) for _, column in covariates.items()]
        example, level = distinct_rows(np.zeros(len(covariates)), *keys)
        bands, by_level = _bands(sheet, level, list(covariates))
        rate, source = read_rates(sheet, bands, events)

        by_level = [rows[~np.isnan(rate[rows])] for rows in by_level]
        last = min(bands.start[rows[-1]] + bands.width[rows[-1]] for rows in by_level)
        edges = np.append(np.unique(bands.start[bands.start < last]), last)
        rates = [
            rate[rows][np.searchsorted(bands.start[rows], edges[:-1], "right") - 1]
            for rows in by_level
        ]
        levels = covariates.iloc[example].reset_index(drop=True)
        read = cls(edges, np.array(rates), levels, name, source)
        periods = [header for header in levels if _names(headers.PERIOD, header)]
        if periods and birth_year is not None and birth_year not in levels:
            return _by_year_of_birth(read, periods[0], birth_year)
        return read

    def describe(self) -> str:
        """Where the rates came from and the risk that they imply, so that a misreading shows."""
        first, age = self.edges[0], min(SUMMARY_AGE, self.edges[-1])
        risks = -np.expm1(-self._cumulative(np.array([age]))[:, 0])
        sex = next((header for header in self.by if _names(headers.SEX, header)), None)
        few = 1 < len(risks) <= _MOST_LEVELS_SHOWN
        groups: dict[str, list[float]] = {}
        for risk, (_, row) in zip(risks, self.levels.iterrows(), strict=True):
            label = ", ".join(map(str, row)) if few else "" if sex is None else str(row[sex])
            groups.setdefault(label and f" ({label})", []).append(risk)
        shown = [
            " to ".join(dict.fromkeys([percent(min(found)), percent(max(found))])) + label
            for label, found in groups.items()
        ]
        years = self.years and "years {} to {}, followed by year of birth".format(*self.years)
        span = f"by age {age:g}" if first == 0 else f"from age {first:g} to {age:g}"
        return "; ".join(filter(None, [self.source, years, f"risk {span}: {', '.join(shown)}"]))

    def check_ages(self, oldest: float) -> None:
        """Refuse a study whose ages are in months or days, since the table's are years."""
        if oldest > _OLDEST_IN_YEARS >= self.edges[-2]:
            message = (
                f"{self.name} has rates by year of age, but the data have an age of {oldest:g}. "
                "Give ages in years, not months or days, and name codes for unknown in na_values."
            )
            # With one band, nothing shows that its rate is not per month.
            if len(self.edges) > 2:
                raise DataError(message)
            warn(message)

    def share_outside(self, birth_years: Floats, start: Floats, end: Floats) -> float:
        """The share of the follow-up, from `start` to `end`, in years that the table lacks."""
        total = np.nansum(end - start)
        if self.years is None or not total > 0:
            return 0.0
        first, after = (year - np.floor(birth_years) for year in np.add(self.years, (0, 1)))
        return float(
            1 - np.nansum(np.clip(end, first, after) - np.clip(start, first, after)) / total
        )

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
        if periods := [name for name in absent if _names(headers.PERIOD, name)]:
            raise DataError(
                f"{self.name} is split by {periods[0]!r}. To follow people through those calendar "
                "periods, give each one's birth_year. Otherwise keep the rows of one period."
            )
        if absent:
            raise DataError(
                f"{self.name} is split by {listing(absent)}, which is neither in the model's "
                "formula nor fixed. Add it to the formula, or give the table for one level"
                f" ({listing(self.levels[absent[0]].unique(), 4)})."
            )
        asked = [profiles[columns[header_key(name)]] for name in self.by]
        if self.years is not None:
            born = parse_numbers(pd.unique(_keys(asked[-1])))
            if (odd := (born < CALENDAR[0]) | (born > CALENDAR[1])).any():
                raise DataError(
                    f"{self.name} is followed by year of birth, so {asked[-1].name!r} must hold "
                    f"years with four digits, and not {listing(np.unique(born[odd]), 3)}."
                )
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

    def hazard(
        self,
        ages: Floats,
        profiles: pd.DataFrame | None = None,
        side: Literal["left", "right"] = "left",
    ) -> Floats:
        """The rate at each age: (profiles, ages). At an edge it is that of the band on `side`."""
        return self.rates[:, self.bands_of(ages, side)][self.rows_of(profiles)]

    def cumulative_hazard(self, ages: Floats, profiles: pd.DataFrame | None = None) -> Floats:
        """The integral of the rate from the table's first age: (profiles, ages)."""
        return self._cumulative(ages)[self.rows_of(profiles)]

    def bands_of(self, ages: Floats, side: Literal["left", "right"] = "left") -> Ints:
        """The band of each age. An age outside the table is refused."""
        first, last = self.edges[0], self.edges[-1]
        if len(ages) and (np.min(ages) < first or np.max(ages) > last):
            fix = f"Add rows for them; a last band written as '{self.edges[-2]:g}+' has no end."
            if first <= 1 and 17 <= last <= 22 and (np.diff(self.edges) == 1).all():
                fix = "If its ages number the five-year bands, write the bands: 0-4, 5-9 and so on."
            raise DataError(
                f"{self.name} covers ages {first:g} to {last:g}, but ages {np.min(ages):g} to "
                f"{np.max(ages):g} are needed. {fix}"
            )
        return np.searchsorted(self.edges[1:-1], ages, side=side)

    def _cumulative(self, ages: Floats) -> Floats:
        band = self.bands_of(ages)
        whole_bands = np.cumsum(self.rates[:, :-1] * np.diff(self.edges[:-1]), axis=1)
        at_starts = np.pad(whole_bands, ((0, 0), (1, 0)))
        return at_starts[:, band] + self.rates[:, band] * (ages - self.edges[band])


def _names(kind: Any, header: object) -> bool:
    return kind.fullmatch(words(header)) is not None


def _keys(column: pd.Series) -> NDArray[np.object_]:
    """Levels as text in which `1`, `1.0` and `"1"` agree, as do `"f"`, `" F"` and `"Women"`."""
    codes, levels = pd.factorize(column, use_na_sentinel=False)
    sexes = SEX_WORDS if _names(headers.SEX, column.name) else {}
    keys = [sexes.get(words(level), key_of(level)) if sexes else key_of(level) for level in levels]
    return np.array(keys, dtype=object)[codes]


def _as_levels(column: pd.Series, levels: pd.Series) -> NDArray[np.object_]:
    """The keys of `column`, with that of its band in place of each number that lies in one."""
    keys, known = _keys(column), pd.unique(_keys(levels))
    if np.isin(pd.unique(keys), known).all():
        return keys
    start, end = parse_bands(known)
    if np.isnan(end).all():
        return keys
    end = np.where(np.isnan(end), start, end)
    numbers = np.where(np.isin(keys, known), np.nan, np.floor(parse_numbers(keys)))
    for at in np.argsort(start):  # 1950 is in the later of 1940-1950 and 1950-1960
        keys[(start[at] <= numbers) & (numbers <= end[at])] = known[at]
    return keys


def _bands(sheet: Sheet, level: Ints, by: list[Any]) -> tuple[Bands, list[Ints]]:
    """Each row's band of ages, and each level's rows in order of age. Gaps are refused."""
    labels = sheet.cells[sheet.age]
    start, end = parse_bands(labels)
    # Of the bands 75-, 80- and 85-, only the last has no end.
    dashed = np.array([key_of(age).endswith(("-", "–")) for age in labels])
    end[dashed & (start < start.max())] = np.nan
    order = np.lexsort((start, level))
    by_level: list[Ints] = np.split(order, np.flatnonzero(np.diff(level[order])) + 1)
    starts, width = np.unique(start), np.empty(len(start))
    if len(starts) > 2 and np.isnan(end).all() and np.all(starts % 1 == 0.5):
        warn(
            f"{sheet.called(sheet.age)} of {sheet.name} is read as the ages at which bands start, "
            "but looks like their middles. If so, give the starts, or bands such as 40-44."
        )
    each = f" for each level of {listing(by)}" if by else ""
    for rows in by_level:
        twice = np.isin(np.arange(len(start)), rows[1:][np.diff(start[rows]) == 0])
        fix = "Leave out rows that sum others, and give each sex or period a column that names it."
        sheet.refuse(twice, sheet.age, f"list each age exactly once{each}", fix)
        # Countries may band their ages differently, if their labels show that none is lost.
        stated = start[rows[0]] == starts[0] and not np.isnan(end[[*rows[1:], rows[-1]]]).any()
        if len(rows) < len(starts) and not stated:
            raise DataError(f"{sheet.name} must list each of its ages exactly once{each}. {LAYOUT}")
        # 40-44 and 40-45 can both be followed by 45.
        gap = start[rows[1:]] - end[rows[:-1]]
        slipped = np.isin(np.arange(len(start)), rows[:-1][~np.isnan(gap) & ~np.isin(gap, (0, 1))])
        sheet.refuse(slipped, sheet.age, "hold bands without gaps or overlaps")
        if not np.isnan(end[rows[-1]]):
            last = end[rows[-1]] + (0 if (gap == 0).any() else 1)
        elif len(rows) > 1:
            last = 2 * start[rows[-1]] - start[rows[-2]]
        else:
            raise DataError(
                f"{sheet.name} has one age only. Write it as a band, such as '{starts[0]:g}+'."
            )
        width[rows] = np.diff(start[rows], append=last)
    return Bands(level, start, width), by_level


def _by_year_of_birth(table: LifeTable, period: str, birth_year: str) -> LifeTable:
    """The rates that each year's births meet as they age: those of the year b + a at age a.

    The first and last periods stand for the years before and after the table.
    """
    levels = table.levels
    start, end = _periods(table, period)
    first, last = int(start.min()), int(end.max())
    oldest = min(_LAST_FOLLOWED, table.edges[-1])
    edges = np.union1d(table.edges, np.arange(np.ceil(table.edges[0]), oldest))
    band, age = table.bands_of(edges[:-1], "right"), np.floor(edges[:-1]).astype(int)
    # All who were born by the first of these years meet the same rates, as do all from the last.
    births = np.arange(first - age.max(), last + 1)
    labels = [f"<={births[0]}", *map(str, births[1:-1]), f"{births[-1]}+"]
    years = np.clip(births[:, None] + age, first, last)

    others = levels.drop(columns=period)
    keys = [_keys(column) for _, column in others.items()]
    example, group = distinct_rows(np.zeros(len(levels)), *keys)
    rates, kept = [], []
    for at, row in enumerate(example):
        rows = np.flatnonzero(group == at)
        rows = rows[np.argsort(start[rows])]
        gaps = np.append(start[rows], last + 1) - np.append(first - 1, end[rows]) != 1
        if gaps.any():
            who = "".join(f" for {header} = {others[header].iloc[row]}" for header in others)
            raise DataError(
                f"{table.name} must cover the years {first} to {last} without gaps or overlaps"
                f"{who}, but its periods break at {np.append(first - 1, end[rows])[gaps][0]:g}. "
                f"Write column {period!r} as years, or as bands such as 1995-1999."
            )
        # A year without a case, by chance, must not make an onset in that year impossible.
        by_period = table.rates[rows]
        by_period = np.where(by_period > 0, by_period, _EMPTY_CELL * by_period.mean(axis=0))
        rates.append(by_period[np.searchsorted(start[rows], years, "right") - 1, band])
        kept.append(others.iloc[[row] * len(births)].assign(**{birth_year: labels}))
    levels = pd.concat(kept, ignore_index=True)
    return replace(table, edges=edges, rates=np.vstack(rates), levels=levels, years=(first, last))


def _periods(table: LifeTable, period: str) -> tuple[Floats, Floats]:
    """Each level's first and last calendar year. A year alone lasts until the next one."""
    column = table.levels[period]
    start, end = parse_bands(column)
    # 1998-02 ends in 2002.
    end = np.where(end < 100, start + (end - start) % 100, end)
    if (unread := ~((start >= CALENDAR[0]) & (start <= CALENDAR[1]))).any():
        raise DataError(
            f"column {period!r} of {table.name} must hold calendar years, or bands such as "
            f"1995-1999, but has {listing(column[unread].unique())}."
        )
    starts = np.unique(start)
    step = np.diff(starts)[-1] if len(starts) > 1 else 1
    following = np.append(starts[1:], starts[-1] + step)[np.searchsorted(starts, start)]
    # 1990-1995 followed by 1995-2000 ends before 1995.
    touching = np.isin(end[end > start], starts).any()
    return start, np.where(np.isfinite(end), end - touching, following - 1)
