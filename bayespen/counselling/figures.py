"""A paper's hazard ratios, risks or rates, from however they were typed to one checked table."""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from bayespen.arrays import Bools, Floats, Ints, distinct_rows
from bayespen.data.rates.headers import parse_bands, units_in
from bayespen.data.table.frames import as_dataframe, is_table
from bayespen.data.table.origin import as_published
from bayespen.data.table.problems import Problems
from bayespen.data.table.values import SEXES, key_of, parse_numbers, squashed, text_of
from bayespen.errors import DataError, listing
from bayespen.hazard.genotypes import Genotypes
from bayespen.inference.published import Published
from bayespen.storable import storable

Quantity = Literal["hazard_ratio", "risk", "rates"]
Typed: TypeAlias = float | Published | pd.DataFrame | Mapping[Any, Any]

# A risk of 1 would be an infinite hazard.
HIGHEST_RISK = 1 - 1e-9

_SEXES = SEXES | {"females": "F", "women": "F", "males": "M", "men": "M"}
# What a header may say that its column holds. The first that matches decides.
_HEADERS = {
    "age": r"ages?( (groups?|bands?|range|in years|years|yrs?|y))?|by age",
    "lower": r"(.* )?(lower|low|lcl|lci|ll|lo)( .*)?",
    "upper": r"(.* )?(upper|high|ucl|uci|ul|hi)( .*)?",
    "interval": r"(\d+ )?(ci|cri|(confidence |credible )?interval|limits)",
    "group": r"group|genotype|gene",
    "disease": r"disease|cancer( site| type)?|site",
    "aside": r"se|conditional on|source|reference|doi|notes?|comments?|n|cases|p( value)?",
    "hazard_ratio": r"(.* )?(hazard ratios?|relative risks?|risk ratios?|hr|rr|sir)( .*)?|ratio",
    "risk": r"(.* )?(risks?|penetrance|cumulative incidence)( .*)?",
    "rates": r"(.* )?(rates?|incidence|hazard)( .*)?",
    "estimate": r"estimate|value",
}
_NUMBER = r"(\d*\.?\d+(?:e-?\d+)?) ?%?"
_INTERVAL = rf"[(\[]?(?:\d+ ?% ?cr?i[:,]? ?)?{_NUMBER} ?(?:[-–—,;]|to) ?{_NUMBER}[)\]]?"


@storable("typed_figures")
@dataclass(frozen=True, eq=False)
class Figures:
    """One disease's typed figures, sorted by level, genotype and age.

    A ratio or a rate holds from `start` to `end`. A risk is that by `end`, and `start` is the age
    of the one before. A trait without ages has a single span from 0 to 1.
    """

    quantity: Quantity
    # The columns that split the figures, such as sex, and each figure's row among them.
    levels: pd.DataFrame
    level: Ints
    genotype: Ints
    start: Floats
    end: Floats
    # The estimates and their lower and upper limits, which are NaN if none were given.
    values: Floats
    # The probability inside each figure's limits.
    ci_prob: Floats
    has_ages: bool = True
    # Whether the hazard ratio that gives the last risk also holds at all later ages.
    open_ended: bool = False

    def __len__(self) -> int:
        return len(self.end)

    @property
    def uncertain(self) -> Bools:
        """The figures that have limits."""
        return self.values[2] > self.values[1]

    @property
    def last_age(self) -> float:
        """The age to which every group and level has figures."""
        if self.open_ended:
            return np.inf
        return float(min(self.end[rows][-1] for rows in self.series()))

    def series(self) -> Iterator[Ints]:
        """The rows of each level and genotype."""
        index = distinct_rows(self.level, self.genotype)[1]
        return (np.flatnonzero(index == at) for at in range(index.max() + 1))

    def moved(self, deviates: Floats) -> Floats:
        """The figures at standard normal `deviates` (draws, figures), which meet the limits.

        Each side of an estimate is normal for the log of the ratio, rate or cumulative hazard.
        """
        values = np.where(np.isnan(self.values), self.values[0], self.values)
        if self.quantity == "risk":
            values = -np.log1p(-np.minimum(values, HIGHEST_RISK))
        reach = np.abs(deviates) / ndtri((1 + self.ci_prob) / 2)
        estimate, limit = values[0], np.where(deviates < 0, values[1], values[2])
        with np.errstate(divide="ignore", invalid="ignore"):
            moved = estimate * (limit / estimate) ** reach
        # 0 has no logarithm.
        linear = np.maximum(estimate + (limit - estimate) * reach, 0)
        moved = np.where(np.minimum(estimate, limit) > 0, moved, linear)
        if self.quantity != "risk":
            return moved
        for rows in self.series():
            moved[:, rows] = np.maximum.accumulate(moved[:, rows], axis=1)
        return -np.expm1(-moved)

    def table(self, genotypes: Genotypes) -> pd.DataFrame:
        """The figures as they were understood, for people to check."""
        table = self.levels.iloc[self.level].reset_index(drop=True)
        table.insert(0, "group", np.array(genotypes.labels, dtype=object)[self.genotype])
        if self.has_ages and self.quantity == "risk":
            table["age"] = [f"by {age:g}" for age in self.end]
        elif self.has_ages:
            table["age"] = list(map(_band, self.start, self.end))
        name = self.quantity.removesuffix("s")
        return table.assign(**dict(zip((name, "lower", "upper"), self.values, strict=True)))


def _band(start: float, end: float) -> str:
    if end < np.inf:
        return f"{start:g} to {end:g}"
    return f"from {start:g}" if start else "all"


def diseases_in(typed: object) -> list[str]:
    """The names in a table's column of diseases."""
    if not is_table(typed):
        return []
    table = as_dataframe(typed)
    columns = [column for header, column in table.items() if _meaning(header) == "disease"]
    return list(map(text_of, columns[0].dropna().unique())) if columns else []


def of_disease(typed: Any, name: str, names: Collection[str]) -> Any:
    """One disease's part of figures that may be split by disease, or None if it has none."""
    if isinstance(typed, Mapping) and set(typed) & set(names):
        if strays := set(typed) - set(names):
            raise ValueError(f"{listing(strays)} is not among the diseases, {listing(names)}.")
        return typed.get(name)
    if not diseases_in(typed):
        return typed
    table = as_dataframe(typed)
    header = next(header for header in table if _meaning(header) == "disease")
    rows = table[header].map(key_of) == key_of(name)
    return table[rows] if rows.any() else None


def read_figures(
    quantity: Quantity, typed: object, genotypes: Genotypes, ci_prob: float
) -> Figures:
    """Check a number, a `Published`, a mapping of them, or a table."""
    if is_table(typed) and not isinstance(typed, Mapping):
        table = as_dataframe(typed, quantity)
        if any(name is not None and name not in table for name in table.index.names):
            table = table.reset_index()
        return _Table(quantity, table).read(genotypes, ci_prob)
    rows = list(_as_rows(quantity, typed, {}))
    quantities = {row.pop("quantity") for row in rows}
    if len(quantities) != 1:
        raise ValueError(f"{quantity} must hold figures of one kind, not {typed!r}.")
    table = pd.DataFrame(rows)
    inside = table.pop("inside").fillna(ci_prob).to_numpy(float)
    published = table.pop("published").all()
    figures = _Table(quantities.pop(), table).read(genotypes, inside)
    return replace(figures, open_ended=bool(published) and figures.quantity == "risk")


def _as_rows(quantity: Quantity, typed: object, labels: dict[str, Any]) -> Iterator[dict[str, Any]]:
    row = labels | {"quantity": quantity, "inside": np.nan, "published": False}
    if isinstance(typed, Published):
        row |= dict(typed.at or {}) | ({"group": typed.group} if typed.group else {})
        if typed.risk is not None:
            row |= {"quantity": "risk", "age": typed.age, "estimate": typed.risk}
        elif quantity == "hazard_ratio":
            row["estimate"] = typed.hazard_ratio
        else:
            raise ValueError(f"{quantity} cannot be a {typed}. Pass that as hazard_ratio=.")
        # A discounted study's limits hold less of the probability.
        inside = 2 * ndtr(ndtri((1 + typed.ci_prob) / 2) * typed.weight**0.5) - 1
        lower, upper = typed.interval
        yield row | {"lower": lower, "upper": upper, "inside": inside, "published": True}
    elif isinstance(typed, Mapping | pd.Series):
        for key, value in typed.items():
            is_age = not np.isnan(parse_bands([key])[0][0])
            column = "age" if is_age else "sex" if key_of(key) in _SEXES else "group"
            yield from _as_rows(quantity, value, labels | {column: key})
    elif isinstance(typed, Sequence) and typed and all(isinstance(x, Published) for x in typed):
        for item in typed:
            yield from _as_rows(quantity, item, labels)
    elif isinstance(typed, Real | str) and not isinstance(typed, bool):
        yield row | {"estimate": typed}
    else:
        raise ValueError(
            "give a number, a bp.Published, a table, or a dict by age, sex or "
            f"group, not {typed!r}."
        )


def _words(header: object) -> str:
    return " ".join(re.findall(r"[^\W_]+", key_of(header)))


def _meaning(header: object) -> str:
    return next((k for k in _HEADERS if re.fullmatch(_HEADERS[k], _words(header))), "level")


def _sexes_in_rows(table: pd.DataFrame) -> pd.DataFrame:
    """Undo a layout with columns such as `Women` and `Men`, or `Female risk` and `Male risk`."""
    by_sex: dict[str, dict[Any, str]] = {}
    for header in table:
        if sexes := [word for word in _words(header).split() if word in _SEXES and word.isalpha()]:
            rest = re.sub(rf"(?<![a-z]){sexes[0]}(?![a-z])", "", key_of(header))
            rest = rest if _meaning(rest) != "level" else f"estimate{' %' * ('%' in rest)}"
            by_sex.setdefault(_SEXES[sexes[0]], {})[header] = rest.strip(" _")
    if not by_sex:
        return table
    shared = table.drop(columns=[header for headers in by_sex.values() for header in headers])
    return pd.concat(
        shared.assign(sex=sex, **{new: table[old] for old, new in headers.items()})
        for sex, headers in by_sex.items()
    )


def _ages_in_rows(table: pd.DataFrame) -> pd.DataFrame:
    """Undo a layout with a column for each age, such as `By 50` and `By 80`."""
    ages = table.columns[~np.isnan(_parse_ages(map(key_of, table.columns))[0])]
    if len(ages) < 2 or "age" in map(_meaning, table.columns):
        return table
    return table.melt(table.columns.drop(ages), ages, "age", "estimate")


def _parse_ages(labels: Iterable[str]) -> tuple[Floats, Floats]:
    return parse_bands(re.sub(r"^by( age)?", "", label) for label in labels)


class _Table:
    """Reads a table's columns, and collects the rows that break a rule."""

    def __init__(self, quantity: Quantity, table: pd.DataFrame) -> None:
        # The file's reader has made 20% into 0.2, which a header with % must not divide again.
        published, self.caption = as_published(table)
        self.problems = Problems(_ages_in_rows(_sexes_in_rows(table)), drop_missing=False)
        table = _ages_in_rows(_sexes_in_rows(published))
        self.quantity, self.table = quantity, table
        self.found: dict[str, list[int]] = {}
        for at, header in enumerate(table):
            self.found.setdefault(_meaning(header), []).append(at)
        named = self.found.get(quantity, []) + self.found.get("estimate", [])
        repeated = any(len(self.found.get(k, ())) > 1 for k in ("age", "lower", "upper", "group"))
        one_sided = ("lower" in self.found) != ("upper" in self.found)
        if len(named) != 1 or repeated or one_sided:
            other = [f"{k}=" for k in ("hazard_ratio", "risk", "rates") if k in self.found]
            hint = f" This one looks like a table for {other[0]}." if other and not named else ""
            raise DataError(
                f"The table for {quantity} has the columns "
                f"{listing(table.columns, 12)}. It needs one column "
                f"{quantity.removesuffix('s')!r}, and may have 'age', 'lower' with 'upper', 'sex', "
                f"'group' and 'disease'.{hint}"
            )
        self.value = named[0]

    def read(self, genotypes: Genotypes, ci_prob: float | Floats) -> Figures:
        values, genotype = self._values(), self._genotypes(genotypes)
        levels = self._levels()
        keys = (pd.factorize(column.map(key_of))[0] for _, column in levels.items())
        example, level = distinct_rows(np.zeros(len(genotype)), *keys)
        has_ages = "age" in self.found or self.quantity != "risk"
        start, end = self._ages()
        self.problems.settle(lambda lost: "")

        order = np.lexsort((start, genotype, level))
        series = distinct_rows(level, genotype)[1]
        for at in range(series.max() + 1):
            rows = order[series[order] == at]
            self._check_once_each(rows, start)
            if self.quantity == "risk":
                self._check_risks_rise(rows, values)
                end[rows] = start[rows] if has_ages else 1
                start[rows] = np.append(0, end[rows[:-1]])
            else:
                end[rows] = self._band_ends(rows, start[rows], end[rows])
        if self.quantity == "hazard_ratio":
            self._rule((genotype == 0) & (values[0] != 1), self.value, "be 1 for non-carriers")
        elif has_ages:
            self._rule((end == 0) & (values[0] > 0), self.value, "be 0 at age 0")
        self.problems.settle(lambda lost: "")

        is_reference = (genotype == 0) & (self.quantity == "hazard_ratio")
        order = order[((end > 0) & ~is_reference)[order]]
        if not (genotype[order] > 0).any():
            raise DataError(f"{self.quantity} has no figure for carriers.")
        return Figures(
            self.quantity,
            levels.iloc[example].reset_index(drop=True),
            level[order],
            genotype[order],
            start[order],
            end[order],
            values[:, order],
            np.broadcast_to(ci_prob, len(level))[order],
            has_ages,
        )

    def _rule(self, broken: Any, at: int | Sequence[int], rule: str, fix: str = "") -> None:
        self.problems.add_rule(broken, tuple(np.atleast_1d(at).tolist()), rule, fix)

    def _rows(self, rows: Ints) -> Bools:
        return np.isin(np.arange(len(self.table)), rows)

    def _cells(self, at: int) -> list[str]:
        return [key_of(cell).replace("·", ".") for cell in self.table.iloc[:, at]]

    def _values(self) -> Floats:
        """Estimates and limits, which may share a cell, as in `45% (38-53)`."""
        cells = self._cells(self.value)
        parts = [re.fullmatch(rf"{_NUMBER} ?(?=[(\[]){_INTERVAL}", cell) for cell in cells]
        values = np.full((3, len(cells)), np.nan)
        values[0] = parse_numbers([cell.rstrip("% ") for cell in cells])
        for row, found in enumerate(parts):
            values[:, row] = found.groups() if found else values[:, row]
        limits = self.found.get("lower", []) + self.found.get("upper", [])
        written = np.zeros(len(cells), dtype=bool)
        for side, at in enumerate(limits, 1):
            values[side] = parse_numbers([cell.rstrip("% ") for cell in self._cells(at)])
            written |= self.table.iloc[:, at].notna().to_numpy()
        for at in self.found.get("interval", [])[: not limits]:
            limits, written = [at], self.table.iloc[:, at].notna().to_numpy()
            for row, cell in enumerate(self._cells(at)):
                values[1:, row] = m.groups() if (m := re.fullmatch(_INTERVAL, cell)) else np.nan
        values /= self._unit(cells)

        columns, (estimate, lower, upper) = [self.value, *limits], values
        usable = np.isfinite(estimate) & (estimate >= 0)
        self._rule(~usable, self.value, "hold numbers that are not negative")
        ordered = (lower >= 0) & (lower <= estimate) & (estimate <= upper) & (upper < np.inf)
        rule = "have 0 <= lower <= estimate <= upper"
        self._rule((written | ~np.isnan(lower)) & usable & ~ordered, columns, rule)
        if self.quantity == "hazard_ratio":
            self._rule((estimate == 0) | (lower == 0), columns, "be above 0")
        elif self.quantity == "risk":
            fix = "If these are percentages, divide them by 100, or write them as in 45%."
            self._rule((values > 1).any(axis=0), columns, "hold probabilities, at most 1", fix)
        else:
            fix = "Name another unit in the header, as in 'rate_per_100000'."
            self._rule(estimate > 0.5, self.value, "be per person-year, at most 0.5", fix)
        return values

    def _unit(self, cells: list[str]) -> Floats:
        """What each row's figures are out of."""
        if self.quantity == "hazard_ratio":
            return np.ones(len(cells))
        header = self.table.columns[self.value]
        units = units_in(header) or units_in(self.caption)
        if len(units) > 1:
            raise DataError(
                f"The table names several units ({listing(sorted(units))}). Name one in the header "
                f"of column {header!r}."
            )
        signed = ["%" in re.split(r"[(\[]", cell)[0] for cell in cells]
        return np.where(signed, 100.0, min(units, default=1.0))

    def _genotypes(self, genotypes: Genotypes) -> Ints:
        """Each row's group, by its label in a fit's tables or by the name of its one gene."""
        names = {"noncarrier": 0} | {squashed(x): at for at, x in enumerate(genotypes.labels)}
        for gene, alone in zip(genotypes.genes, np.eye(len(genotypes.genes)), strict=True):
            index = int((genotypes.values == alone).all(axis=1).argmax())
            names |= {squashed(gene): index} | ({"carrier": index} if len(alone) == 1 else {})
        groups = listing(genotypes.groups)
        if "group" not in self.found:
            if "carrier" not in names:
                raise DataError(
                    f"{self.quantity} must say whose each figure is, in a column 'group' or as a "
                    f"dict. The groups are {groups}."
                )
            return np.full(len(self.table), names["carrier"])
        at = self.found["group"][0]
        keys = list(map(squashed, self.table.iloc[:, at]))
        found = np.array([names.get(key, names.get(key.removesuffix("s"), -1)) for key in keys])
        # A column that only repeats the name of the one gene is a label.
        if "carrier" in names and (found < 0).all() and len(set(keys)) == 1:
            return np.full(len(keys), names["carrier"])
        self._rule(found < 0, at, f"hold some of the groups {groups}")
        return found

    def _levels(self) -> pd.DataFrame:
        levels = pd.DataFrame(index=range(len(self.table)))
        for at in self.found.get("level", []) + self.found.get("disease", []):
            column = self.table.iloc[:, at].reset_index(drop=True)
            if _words(column.name) in ("sex", "gender"):
                levels["sex"] = [_SEXES.get(key_of(cell), "") for cell in column]
                self._rule((levels["sex"] == "").to_numpy(), at, "hold F or M")
            elif column.nunique() > 1:
                levels[str(column.name)] = column
                self._rule(column.isna().to_numpy(), at, "have no blanks")
        return levels

    def _ages(self) -> tuple[Floats, Floats]:
        """Where each row starts, and the end that it states, if any."""
        if "age" not in self.found:
            return np.zeros(len(self.table)), np.full(len(self.table), np.inf)
        at = self.found["age"][0]
        start, end = _parse_ages(self._cells(at))
        if self.quantity == "risk":
            fix = "Each risk is cumulative, from birth to one age."
            self._rule(np.isnan(start) | ~np.isnan(end), at, "hold single ages", fix)
        else:
            self._rule(np.isnan(start) | (end < start), at, "hold ages, or bands such as 40-49")
        self._rule(start > 150, at, "hold ages in years")
        return start, end

    def _check_once_each(self, rows: Ints, start: Floats) -> None:
        repeated = self._rows(rows[1:][np.diff(start[rows]) == 0])
        at = self.found.get("age", [self.value])
        self._rule(repeated, at, "have one row for each age, sex and group")

    def _check_risks_rise(self, rows: Ints, values: Floats) -> None:
        at = [*self.found.get("age", []), self.value]
        fix = "Each risk is cumulative, from birth to that age."
        self._rule(
            self._rows(rows[1:][np.diff(values[0, rows]) < 0]),
            at,
            "hold risks that never fall with age",
            fix,
        )

    def _band_ends(self, rows: Ints, start: Floats, stated: Floats) -> Floats:
        # Both 40-49 and 40-50 can be followed by 50. Of 40- and 50-, only the last has no end.
        gaps = start[1:] - np.where(np.isinf(stated[:-1]), np.nan, stated[:-1])
        slipped = self._rows(rows[:-1][~np.isnan(gaps) & (gaps != 0) & (gaps != 1)])
        self._rule(slipped, self.found.get("age", []), "hold bands without gaps or overlaps")
        last = stated[-1] + (0 if (gaps == 0).any() else 1)
        if np.isnan(last):
            # As in any table of rates, the last band is as wide as the one before.
            bounded = self.quantity == "rates" and len(start) > 1
            last = 2 * start[-1] - start[-2] if bounded else np.inf
        return np.append(start[1:], last)
