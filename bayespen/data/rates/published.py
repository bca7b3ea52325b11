"""Find the rates in a published table: which columns give them, and in what unit."""

import re
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from bayespen.arrays import Bools, Floats, Ints
from bayespen.data.rates.headers import events_in, kind_of, parse_bands, split_band, units_in, words
from bayespen.data.rates.sheet import MEASURES, Sheet, numbers
from bayespen.data.table.values import text_of
from bayespen.errors import DataError, listing, warn

# Rates are judged, and summarised, by the risk that they imply by this age.
SUMMARY_AGE = 80
_USUAL_UNITS = (1.0, 1e3, 1e5)
_ALL_UNITS = (1.0, 1e2, 1e3, 1e4, 1e5, 1e6)
# No disease strikes half of a population by 80. Death strikes more, at rates that stay below 0.1.
_MOST_ONSETS = 0.7
_ABSURD_HAZARD, _ABSURD_RATE = 10.0, 0.25
# A registry's many bands describe a real population, of which 95% do not fall ill by 80.
_MANY_BANDS, _ABSURD_ONSETS = 10, 3.0
# Registries withhold small counts below the first age, and run out of people above the second.
_YOUTH, _EXTREME_AGE = 30, 95
_WHAT = {"onset": "incidence", "death": "mortality"}


@dataclass(frozen=True, eq=False)
class Bands:
    """Each row's level, and the ages that it covers. An open band is infinitely wide."""

    level: Ints
    start: Floats
    width: Floats

    def hazard_by_80(self, rates: Floats) -> float:
        """The cumulative hazard of the level that has the highest."""
        years = np.clip(SUMMARY_AGE - self.start, 0, self.width)
        return float(np.bincount(self.level, np.nan_to_num(rates) * years).max())

    def next_of(self, values: Floats) -> Floats:
        """The value in each row's next band, or NaN."""
        order = np.lexsort((self.start, self.level))
        following = np.full(len(values), np.nan)
        same = self.level[order[1:]] == self.level[order[:-1]]
        following[order[:-1][same]] = values[order[1:][same]]
        return following


@dataclass(frozen=True, eq=False)
class Reading:
    """Rates from one column, or from counts. They are per `unit` person-years, if that is known."""

    header: Any
    source: str
    values: Floats
    unit: float | None
    # How far each value may be from the truth by rounding alone.
    rounding: Floats | float
    is_rate: bool = True
    # Whether the table itself states the unit.
    stated: bool = False

    @property
    def rates(self) -> Floats:
        return self.values / (self.unit or 1)

    def describe(self) -> str:
        return self.source + (f", {_per(self.unit or 1)}" if self.is_rate else "")


def read_rates(sheet: Sheet, bands: Bands, events: str) -> tuple[Floats, str]:
    """Each row's rate per person-year, NaN for a closing row that has none, and their source."""
    readings = _readings(sheet, bands, _columns_for(sheet, events), events)
    if not readings:
        counts = "Counts need the population or person-years beside them. "
        sheet.refuse_columns(counts if sheet.of_kind("count", "value") else "")
    # A column that states its unit is trusted most, then one whose unit is known by its nature.
    first, *others = sorted(readings, key=lambda reading: (not reading.stated, not reading.unit))
    if first.unit is None:
        first = _with_unit(sheet, bands, first, events)
    rates = first.rates
    for other in others:
        other = _checked_against(sheet, bands, first, other)
        rates = np.where(np.isnan(rates) & (other.unit is not None), other.rates, rates)
    rates = _filled(sheet, bands, first, rates)
    early = rates[(bands.start < SUMMARY_AGE) & ~np.isnan(rates)]
    real = events == "onset" and len(set(bands.start)) >= _MANY_BANDS
    most = _ABSURD_ONSETS if real else _ABSURD_HAZARD
    if bands.hazard_by_80(rates) > most or early.max(initial=0) > _ABSURD_RATE:
        warn(
            f"the rates of {sheet.name} ({first.describe()}) are far above those of "
            f"{'death itself' if events == 'onset' else 'any population'}. If they are in another "
            "unit, name it in the header, as in 'rate_per_100000'."
        )
    return rates, first.describe()


def _per(unit: float) -> str:
    return "per person-year" if unit == 1 else f"per {unit:,.7g} person-years"


def _columns_for(sheet: Sheet, events: str) -> list[Any]:
    """The columns of numbers that are about `events`, where a table has incidence and mortality."""
    columns = sheet.of_kind(*MEASURES)
    other = "death" if events == "onset" else "onset"
    ours = [header for header in columns if events in events_in(header)]
    theirs = [header for header in columns if events_in(header) == {other}]
    if ours and theirs:
        # An unmarked rate could be either's, so it is used only if nothing else will do.
        sizes = [header for header in sheet.of_kind("person_years") if header not in theirs]
        if sizes or any(kind_of(header) != "count" for header in ours):
            return list(dict.fromkeys(ours + sizes))
    if ours:
        return [header for header in columns if header not in theirs]
    if events == "onset" and any(re.search(r"\bn?[mql] ?x\b", words(h)) for h in theirs):
        sheet.refuse_columns("That is a life table, which belongs in death=. ")
    # 'Cases' may count deaths too, and a plain 'rate' beside 'deaths' is the user's own.
    marked = [header for header in theirs if events == "onset" or "inciden" in words(header)]
    if not sheet.of_kind("person_years") and any(words(header) == "rate" for header in columns):
        marked = [header for header in marked if kind_of(header) != "count"]
    if marked or (not theirs and events_in(sheet.caption) == {other}):
        where = sheet.called(marked[0]) if marked else "its title"
        warn(
            f"{sheet.name} should hold {_WHAT[events]}, but going by {where} it holds "
            f"{_WHAT[other]}. It is used as it is. If that is meant, give the column a plain name "
            f"such as '{_WHAT[events]}_per_100000'."
        )
    return columns


def _readings(sheet: Sheet, bands: Bands, columns: list[Any], events: str) -> list[Reading]:
    """Every way in which the columns give the rates."""
    kinds: dict[str, list[Any]] = {kind: [] for kind in MEASURES}
    for header in columns:
        kinds[kind_of(header)].append(header)
    title = words(sheet.caption)
    # A column called 'Value', 'Female' or '40-44' is what the title says it is.
    if len(kinds["value"]) == 1 and not kinds["rate"] + kinds["probability"]:
        kind = "rate"
        if re.search(r"\b(probabilit\w+|probdeath|n?qx)\b", title):
            kind = "probability"
        elif not (units_in(sheet.caption) or re.search(r"\b(rates?|n?mx)\b", title)):
            kind = "count" if re.search(r"\b(numbers?|counts?|cases|deaths)\b", title) else kind
        kinds[kind] += kinds["value"]
    readings = [_from_rate(sheet, bands, header) for header in kinds["rate"]]
    if len(kinds["person_years"]) == 1:
        readings += [_from_counts(sheet, bands, h, *kinds["person_years"]) for h in kinds["count"]]
    readings += [_from_probability(sheet, bands, h, events) for h in kinds["probability"]]
    if not readings and events == "death":
        readings += [_from_survivors(sheet, bands, header) for header in kinds["survivors"]]
    # Within one band of ages, standardising a rate for age changes next to nothing.
    return readings or [_from_rate(sheet, bands, header) for header in kinds["adjusted"]]


def _values(sheet: Sheet, bands: Bands, header: Any, whole: bool = False) -> Floats:
    """A column's numbers, with NaN where it has a blank, a word or a mark such as `<5`."""
    values = numbers(sheet.cells[header], whole)
    unread = np.isnan(values)
    unread[unread] = [bool(re.match(r"[^<]*\d", text_of(c))) for c in sheet.cells[header][unread]]
    bad = unread | (values < 0) | np.isinf(values)
    sheet.refuse(bad, header, "hold numbers that are not negative")
    # Read with a decimal point, 950 followed by 1.050 falls a thousandfold.
    pairs = np.sort([values, bands.next_of(values)], axis=0)
    falls = (pairs[0] >= 1) & (pairs[1] > 150 * pairs[0]) & (pairs[1] % 1 == 0)
    fractional = values % 1 > 0
    if falls.any() and np.nanmax(values) < 1000 and np.all(values[fractional] >= 1):
        fix = 'If their points separate thousands, read the file with decimal=",".'
        suspect = fractional & (np.nanmax(values[fractional], initial=0) < np.nanmax(values) / 3)
        sheet.refuse(suspect, header, "change smoothly with age", fix)
    return values


def _last_digit(values: Floats) -> float:
    """The size of the last decimal place that a column is written to."""
    known = values[~np.isnan(values)]
    places = (n for n in range(9) if np.allclose(known, known.round(n), rtol=1e-12, atol=0))
    return 10.0 ** -next(places, 9)


def _stated_unit(sheet: Sheet, header: Any) -> float | None:
    """The unit in a column's cells or its header, or else in the table's title."""
    if any(isinstance(cell, str) and cell.strip().endswith("%") for cell in sheet.cells[header]):
        return 100.0
    units = units_in(header) or units_in(sheet.caption)
    # Beside another unit, a '%' is about something else.
    units = units - {100.0} or units
    if len(units) > 1:
        raise DataError(
            f"{sheet.name} speaks of rates {' and '.join(map(_per, sorted(units)))}. Name the unit "
            f"of {sheet.called(header)} in the header, as in 'rate_per_100000'."
        )
    return units.pop() if units else None


def _from_rate(sheet: Sheet, bands: Bands, header: Any) -> Reading:
    values, unit = _values(sheet, bands, header), _stated_unit(sheet, header)
    reading = Reading(header, sheet.called(header), values, unit, _last_digit(values))
    per_person = not np.any((values > 2) & (bands.start < _EXTREME_AGE))
    if unit is None and per_person and re.search(r"\bn?m ?x\b", words(header)):
        return replace(reading, unit=1.0)
    return replace(reading, stated=unit is not None)


def _from_counts(sheet: Sheet, bands: Bands, events: Any, size: Any) -> Reading:
    counts, years = (_values(sheet, bands, header, whole=True) for header in (events, size))
    first, last = parse_bands(split_band(header)[0] for header in (events, size))
    summed = last > first
    yearly = re.search(r"\b(average|mean|annual|per year)\b", words(events))
    if summed[0] and not (summed[1] or yearly or re.search(r"\bp(erson|y)", words(size))):
        raise DataError(
            f"{sheet.called(events)} of {sheet.name} covers several years, but "
            f"{sheet.called(size)} seems to be one year's. Give the whole period's 'person_years'."
        )
    scale = re.search(r"\b(thousands?|1?,?000s?|1 000s?)\b|\b(millions?)\b", words(size))
    years = years * (1 if scale is None else 1e3 if scale[1] else 1e6)
    sheet.refuse((years == 0) & (bands.start < _EXTREME_AGE), size, "hold numbers above 0")
    years = np.where(years > 0, years, np.nan)
    blank = size if np.isnan(years).any() and not np.isnan(counts).any() else events
    source = f"{sheet.called(events)} over {sheet.called(size)}"
    return Reading(blank, source, counts / years, 1.0, 1 / years, is_rate=False)


def _from_probability(sheet: Sheet, bands: Bands, header: Any, events: str) -> Reading:
    unit = _stated_unit(sheet, header) if units_in(header) or header == "value" else None
    values = _values(sheet, bands, header)
    chance = values / (unit or 1)
    closing = (chance == 1) & np.isnan(bands.next_of(chance)) & (bands.start >= SUMMARY_AGE)
    fix = "If they are per 1,000 or the like, say so in the header."
    sheet.refuse((chance >= 1) & ~closing, header, "hold probabilities below 1", fix)
    hazard = -np.log1p(-np.where(closing, np.nan, chance))
    years: Floats | float = 1.0
    span, finite = "a year", np.isfinite(bands.width)
    if stated := re.search(r"\b(\d+|five|ten) y(ea)?rs?\b(?! (age|band|group))", words(header)):
        years = float({"five": 5, "ten": 10}.get(stated[1], stated[1]))
        span = f"{years:g} years" if years != 1 else span
    elif events == "death" and np.any(bands.width[finite] > 1):
        # An abridged life table gives the chance of dying within the whole band.
        widths = np.where(finite, bands.width, np.nan)
        if _like_mortality(bands, hazard / widths) < _like_mortality(bands, hazard):
            if words(header) != "probability" or closing.any():
                years, span = widths, "its band of ages"
            elif len(set(bands.start)) >= _MANY_BANDS and _like_mortality(bands, hazard) > 3:
                warn(
                    f"{sheet.called(header)} of {sheet.name} is read as the chance within one "
                    "year, but looks like that within its whole band of ages. If so, call it 'nqx'."
                )
    source = f"{sheet.called(header)}, the probability within {span}"
    rounding = _last_digit(values) / (unit or 1)
    return Reading(header, source, hazard / years, 1.0, rounding, is_rate=False)


def _from_survivors(sheet: Sheet, bands: Bands, header: Any) -> Reading:
    alive = _values(sheet, bands, header, whole=True)
    alive = np.where(alive > 0, alive, np.nan)
    sheet.refuse(bands.next_of(alive) > alive, header, "fall with age")
    rates = np.log(alive / bands.next_of(alive)) / bands.width
    return Reading(header, f"{sheet.called(header)}, the survivors", rates, 1.0, 0.0, is_rate=False)


def _like_mortality(bands: Bands, rates: Floats) -> float:
    """The factor by which most adults' rates differ from a typical country's rates of death."""
    age = bands.start + np.minimum(bands.width, 10) / 2
    adults = (age >= 40) & (age <= 95) & (rates > 0)
    if not adults.any():
        return np.inf
    typical = 4e-5 * np.exp(0.092 * age[adults])
    return float(np.exp(np.quantile(np.abs(np.log(rates[adults] / typical)), 0.75)))


def _plausible_units(bands: Bands, values: Floats, events: str) -> list[float]:
    if events == "death":
        return [unit for unit in _USUAL_UNITS if _like_mortality(bands, values / unit) < 6]

    def units(total: float) -> list[float]:
        # Nobody scales rates to a unit in which they are still tiny.
        return [
            u
            for u in _USUAL_UNITS
            if total / u <= _MOST_ONSETS and (u == 1 or total > _MOST_ONSETS)
        ]

    # One mistyped number must not decide, so the verdict has to hold without the largest.
    early = np.sort(values[(bands.start < SUMMARY_AGE) & ~np.isnan(values)])
    trimmed = np.minimum(values, early[-2]) if len(early) > 5 else values
    return sorted({*units(bands.hazard_by_80(values)), *units(bands.hazard_by_80(trimmed))})


def _with_unit(sheet: Sheet, bands: Bands, reading: Reading, events: str) -> Reading:
    """A column that names no unit: a plain `rate` is per person-year, and others are judged."""
    header = reading.header
    if words(header) == "rate" and header not in sheet.gathered:
        # The rate of death passes 1 a year only among the very oldest.
        rule = "be per person-year, so at most 2 (or name its unit, as in 'rate_per_100000')"
        sheet.refuse((reading.values > 2) & (bands.start < _EXTREME_AGE), header, rule)
        return replace(reading, unit=1.0)
    units = _plausible_units(bands, reading.values, events)
    fix = "add a column that names the unit, as in table.assign(unit='per 100,000')"
    if len(units) != 1:
        risks = [(u, -np.expm1(-bands.hazard_by_80(reading.values / u))) for u in _USUAL_UNITS]
        implied = ", ".join(f"{percent(risk)} {_per(unit)}" for unit, risk in risks)
        raise DataError(
            f"{sheet.name} does not say what the rates in {reading.source} are per. The risk by "
            f"age {SUMMARY_AGE} would be {implied}. Use a header such as 'rate_per_100000', or "
            f"{fix}."
        )
    warn(
        f"{sheet.name} does not say what the rates in {reading.source} are per. They are taken to "
        f"be {_per(units[0])}, the only plausible unit. To confirm or correct that, {fix}."
    )
    return replace(reading, unit=units[0])


def percent(risk: float) -> str:
    """A risk to three figures, or two if it is under 1%."""
    return f"{100 * risk:.{3 if risk >= 0.01 else 2}g}%"


def _checked_against(sheet: Sheet, bands: Bands, first: Reading, other: Reading) -> Reading:
    """`other` in the unit that makes it agree with `first`, or without a unit if none does."""
    both = ~np.isnan(first.values + other.values) & (bands.start < _EXTREME_AGE)

    def apart(unit: float) -> Bools:
        a, b = first.rates, other.values / unit
        slack = first.rounding / (first.unit or 1) + other.rounding / unit + 0.1 * np.fmax(a, b)
        return both & (np.abs(a - b) > slack)

    def misfit(unit: float) -> float:
        totals = np.array([first.rates[both].sum(), other.values[both].sum() / unit]) + 1e-300
        return float(abs(np.log(totals[0]) - np.log(totals[1])))

    unit = other.unit or min(_ALL_UNITS, key=misfit)
    differ = apart(unit)
    if not differ.any() and (other.unit or misfit(unit) < 0.7):
        return replace(other, unit=unit)
    ratio = other.values[both].sum() / unit / max(first.rates[both].sum(), 1e-300)
    how = f"they are {ratio:.2g} times as high" if abs(ratio - 1) > 0.1 else "some differ"
    message = (
        f"{sheet.name} gives the rates in two ways that disagree. Compared with "
        f"{first.describe()}, by {replace(other, unit=unit).describe()} {how} "
        f"({sheet.rows(differ if differ.any() else both, sheet.age)})."
    )
    # Counts are often a yearly mean or a sum over years, so a rate that states its unit stands.
    if (first.stated and not other.stated) or 0 < 5 * differ.sum() <= both.sum():
        warn(f"{message} The first is used. Remove whichever column is wrong.")
        return replace(other, unit=None)
    raise DataError(
        f"{message} Counts and person-years must cover the same years. Keep only the columns that "
        "are right."
    )


def _filled(sheet: Sheet, bands: Bands, reading: Reading, rates: Floats) -> Floats:
    """The rates, with 0 where they are withheld in youth and the last one held in extreme age."""
    blank = np.isnan(rates)
    if not blank.any():
        return rates
    last_known = np.full(bands.level.max() + 1, -np.inf)
    np.maximum.at(last_known, bands.level[~blank], bands.start[~blank])
    beyond = (bands.start > last_known[bands.level]) & np.isfinite(last_known[bands.level])
    # The last row of a life table has no rate. The table then ends before it.
    closing = blank & beyond & (bands.start >= SUMMARY_AGE) & ~np.isnan(_written(sheet, reading))
    withheld = blank & (bands.start < min(_YOUTH, bands.start[rates > 0].max(initial=0)))
    extreme = blank & ~closing & (bands.start >= _EXTREME_AGE)
    bad = blank & ~(closing | withheld | extreme)
    sheet.refuse(bad, reading.header, "hold numbers that are not negative")
    rates = np.where(withheld, 0.0, rates)
    order = np.lexsort((bands.start, bands.level))
    for previous, row in pairwise(order) if extreme.any() else ():
        if extreme[row] and bands.level[row] == bands.level[previous]:
            rates[row] = rates[previous]
    sheet.refuse(np.isnan(rates) & ~closing, reading.header, "hold numbers that are not negative")
    for rows, taken in (withheld, "0"), (extreme, "that of the age before"):
        if rows.any():
            warn(
                f"{sheet.name} has no number in {sheet.called(reading.header)} for the ages "
                f"{listing(sheet.cells[sheet.age][rows].unique())}. Their rate is taken to be "
                f"{taken}."
            )
    return rates


def _written(sheet: Sheet, reading: Reading) -> Floats:
    """The numbers of a life table's column, which may have one where it gives no rate."""
    if kind_of(reading.header) in ("count", "person_years"):
        return np.full(len(sheet.cells), np.nan)
    return numbers(sheet.cells[reading.header], whole=True)
