"""Bring a table of rates, however a registry lays it out, to one row for each age and level."""

import re
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayespen.data.rates import headers as said
from bayespen.data.rates.headers import BOTH_SEXES, SEX_WORDS, kind_of, parse_bands, words
from bayespen.data.rates.sheet import LAYOUT, MEASURES, Sheet, numbers
from bayespen.data.table.origin import RowNames, as_published
from bayespen.data.table.roles import header_key
from bayespen.data.table.values import text_of
from bayespen.errors import DataError, listing

_OLDEST_BAND = 125
# Columns whose cells say what the numbers in their row are, as in WHO's and Eurostat's tables.
_NAMES_A_MEASURE = re.compile(
    r"(indicator|measure|metric|statistic|units?|element)( name| label| of measure)?|indic de"
)


def tidy(table: pd.DataFrame, name: str, known: Collection[object] | None, events: str) -> Sheet:
    """The table with one column of ages and one for each measure, in rows of one age and level.

    `known` holds the headers of the study's data, and `events` is "onset" or "death".
    """
    cells, caption = as_published(table)
    if any(kind_of(level) == "age" for level in cells.index.names if level):
        cells = cells.reset_index(allow_duplicates=True)
    cells = cells.reset_index(drop=True).set_axis(list(map(_one_line, cells.columns)), axis=1)
    cells = _with_lower_header(cells)
    sheet = Sheet(name, cells, RowNames(table, private=True), listing(table.columns, 12), caption)
    # pandas reads a second 'mx' as 'mx.1'.
    repeats = [re.fullmatch(r"(.*\D)\.\d", str(header)) for header in cells]
    if cells.columns.has_duplicates or any(found and found[1] in cells for found in repeats):
        sheet.refuse_columns("Some have the same name, so add what they are for, as in 'Male mx'. ")
    by_sex = known is None or any(said.SEX.fullmatch(words(header)) for header in known)
    keys = set(map(header_key, known if known is not None else ()))
    sheet = _sexes_in_rows(_bands_in_rows(sheet, keys), by_sex)
    sheet = _with_ages(_named_by_content(sheet, keys))
    sheet = _measures_in_columns(_rows_for(sheet, events, by_sex), keys)
    if sheet.cells.empty:
        raise DataError(f"{name} has no rates by age. {LAYOUT}")
    return sheet


def levels_of(
    sheet: Sheet, known: Collection[object] | None, birth_year: str | None
) -> pd.DataFrame:
    """The columns that split the table, with sexes and birth cohorts named as the data do.

    Any other, such as `Cancer: Breast` or a column of flags, is left out if the rows are distinct
    without it.
    """
    levels = sheet.cells[sheet.of_kind("level")]
    theirs = list(known) if known is not None else [h for h in levels if said.SEX.match(words(h))]
    keys = set(map(header_key, theirs))
    for header in [header for header in levels if header_key(header) not in keys]:
        for alike in said.BIRTH_YEAR, said.SEX:
            names = [other for other in theirs if alike.fullmatch(words(other))]
            if alike is said.BIRTH_YEAR and birth_year is not None:
                names = [birth_year]
            if alike.fullmatch(words(header)) and len(names) == 1 and names[0] not in levels:
                levels = levels.rename(columns={header: names[0]})

    def distinct(frame: pd.DataFrame) -> int:
        return len(frame.set_axis(range(frame.shape[1]), axis=1).assign(at=start).drop_duplicates())

    def expendable(header: Any) -> tuple[bool, bool, int]:
        named = any(kind.fullmatch(words(header)) for kind in (said.SEX, said.PERIOD))
        return not named, "code" in words(header).split(), levels[header].nunique(dropna=False)

    start = sheet.start
    for header in sorted(levels, key=expendable, reverse=True):
        others = levels.drop(columns=header)
        # Ages 0-49 of one sex and 50+ of the other are distinct, and yet not one set of rates.
        is_sex = said.SEX.fullmatch(words(header)) and levels[header].nunique() > 1
        one_period = said.PERIOD.fullmatch(words(header)) and levels[header].nunique() == 1
        matched = is_sex or (header_key(header) in keys and not one_period)
        if not matched and distinct(others) == distinct(levels):
            levels = others
    return levels


def _one_line(header: Any) -> Any:
    """The parts of a header of several rows, joined."""
    if not isinstance(header, tuple):
        return header
    return " ".join(part for part in map(text_of, header) if not part.startswith("Unnamed:"))


def _with_lower_header(cells: pd.DataFrame) -> pd.DataFrame:
    """Add a first row of words, such as units or sexes, to the headers that stand above it."""
    first = ["" if pd.isna(cell) else text_of(cell) for cell in cells.iloc[0]]
    telling = any(said.units_in(c) or words(c) in SEX_WORDS or kind_of(c) != "level" for c in first)
    if len(cells) < 3 or not telling or not np.isnan(parse_bands(first)[0]).all():
        return cells
    if not np.isnan(numbers(pd.Series(first, dtype=object), whole=True)).all():
        return cells
    spans = pd.Series(list(map(str, cells.columns)), dtype=object)
    spans = spans.mask(spans.str.fullmatch(r"column_\d+|Unnamed: \d+")).ffill().fillna("")
    joined = [f"{span} {cell}".strip() for span, cell in zip(spans, first, strict=True)]
    return cells.iloc[1:].set_axis(joined, axis=1)


def _gather(sheet: Sheet, name: str, parts: dict[Any, tuple[str, str]], shared: list[Any]) -> Sheet:
    """Stack the columns in `parts`, each of which is one level of `name` and one measure."""
    by_level: dict[str, dict[str, Any]] = {}
    gathered = dict(sheet.gathered)
    for header, (level, measure) in parts.items():
        measure = measure if words(measure) else "value"
        if measure in by_level.setdefault(level, {}) or measure in shared:
            sheet.refuse_columns(f"Two of them seem to hold the same thing as {header!r}. ")
        by_level[level][measure] = sheet.cells[header]
        gathered[measure] = gathered.get(measure, []) + sheet.gathered.get(header, [header])
    blocks = [
        sheet.cells[shared].assign(**{name: level}, **measures).astype(object)
        for level, measures in by_level.items()
    ]
    return replace(sheet, cells=pd.concat(blocks).infer_objects(), gathered=gathered)


def _bands_in_rows(sheet: Sheet, known: Collection[str]) -> Sheet:
    """Undo a layout with a column for each band of ages, or for each calendar period."""
    parts = {header: said.split_band(header) for header in sheet.cells}
    starts = dict(zip(parts, parse_bands(band for band, _ in parts.values())[0], strict=True))
    ages = {h: part for h, part in parts.items() if starts[h] <= _OLDEST_BAND}
    years = {h: part for h, part in parts.items() if starts[h] > _OLDEST_BAND}
    by_age = len({band for band, _ in ages.values()}) > 1
    if by_age and not set(sheet.of_kind("age")) - set(ages):
        ages = {
            h: part for h, part in ages.items() if kind_of(part[1]) not in ("aside", "adjusted")
        }
        # Beside the bands, any other number sums them up, unless it is a year or the data have it.
        labels = [
            header
            for header in sheet.of_kind("level")
            if header not in ages
            and not said.NOT_AN_AGE.fullmatch(words(header))
            and (
                np.isnan(numbers(sheet.cells[header])).all()
                or header_key(header) in known
                or any(k.fullmatch(words(header)) for k in (said.SEX, said.PERIOD, said.BIRTH_YEAR))
            )
        ]
        return _gather(sheet, "age", ages, labels) if ages else sheet
    if len(years) > len({measure for _, measure in years.values()}):
        births = re.compile(r"\b(born|(year of )?birth|cohorts?)\b")
        born = births.search(words(f"{sheet.caption} {' '.join(map(str, years))}"))
        years = {h: (band, births.sub("", rest).strip()) for h, (band, rest) in years.items()}
        shared = [header for header in sheet.cells if header not in years]
        return _gather(sheet, "birth_year" if born else "year", years, shared)
    # With one period, 'Rate 2015-2019' is only the rate.
    if len(years) == 1 and not any(rest for _, rest in years.values()):
        cells = sheet.cells.rename(columns=dict.fromkeys(years, "value"))
        return replace(sheet, cells=cells, gathered={"value": list(years)})
    return sheet


def _sexes_in_rows(sheet: Sheet, by_sex: bool) -> Sheet:
    """Undo a layout with columns such as `Female cases` and `Male rates`."""
    sexes = "|".join(sorted(SEX_WORDS, key=len, reverse=True))
    parts = {}
    for header in sheet.cells:
        text = said.plain(header).replace("_", " ")
        # A letter after a number or before a bracket is not a sex: 'per 1 M' and 'm(x)'.
        found = re.finditer(rf"\b({sexes})\b(?<!\d [mt])(?! ?\(?x\b)(?! (ages|races|causes))", text)
        if sex := min(found, key=lambda word: SEX_WORDS[word[0]] == BOTH_SEXES, default=None):
            rest = f"{text[: sex.start()]} {text[sex.end() :]}"
            parts[header] = SEX_WORDS[sex[0]], " ".join(rest.split()).strip(" ,:-")
    both = {header: part for header, part in parts.items() if part[0] == BOTH_SEXES}
    shared = [header for header in sheet.cells if header not in parts]
    rates = set(sheet.of_kind("rate", "probability", "count")) & set(shared)
    # Beside a column 'rate', one of 0 and 1 called 'male' is a level.
    flags = all(sheet.cells[header].isin([0, 1]).all() for header in parts)
    if len(both) == len(parts) or (rates and flags):
        return sheet
    if both and not by_sex:
        parts = both
    else:
        parts = {header: part for header, part in parts.items() if header not in both}
    # A rate or a population without a sex in its header is that of both sexes.
    repeated = {kind_of(measure) for _, measure in parts.values()} & set(MEASURES)
    if "value" in repeated:
        repeated = set(MEASURES)
    shared = [header for header in shared if kind_of(header) not in repeated | {"person_years"}]
    return _gather(sheet, "sex", parts, shared)


def _named_by_content(sheet: Sheet, known: Collection[str]) -> Sheet:
    """Name the columns of sexes, measures or rates whose headers do not say what they are."""
    names, cells = {}, sheet.cells
    levels = [header for header in sheet.of_kind("level") if header_key(header) not in known]
    for header in levels:
        held = cells[header].dropna().unique()
        if {"F", "M"} <= {SEX_WORDS.get(words(value)) for value in held[:10]}:
            names[header] = "sex"
        elif len(held) > 1 and all(kind_of(value) in MEASURES for value in held):
            names[header] = "measure"
    rates = [header for header in levels if _is_number(cells[header])]
    if len(rates) == 1 and said.units_in(sheet.caption) and not sheet.of_kind(*MEASURES):
        names[rates[0]] = "value"
    taken = set(map(words, cells))
    names = {old: new for old, new in names.items() if new not in taken and words(old) != "gender"}
    if len(set(names.values())) < len(names):
        return sheet
    gathered = sheet.gathered | {new: [old] for old, new in names.items()}
    return replace(sheet, cells=cells.rename(columns=names), gathered=gathered)


def _with_ages(sheet: Sheet) -> Sheet:
    """Find the column of ages, and leave out the rows for all ages, unknown ages and notes."""
    cells = sheet.cells

    def stated(header: Any) -> float:
        start, end = parse_bands(cells[header])
        return float(np.mean(~np.isnan(end) & (start <= _OLDEST_BAND)))

    found = sheet.of_kind("age") or [h for h in sheet.of_kind("level") if stated(h) > 0.5]
    if not found:
        sheet.refuse_columns()
    # Beside the bands' labels there may be their codes, middles or widths.
    age = max(found, key=lambda h: (stated(h), cells[h].min() == 0 if _is_number(cells[h]) else 0))
    ends = sheet.of_kind("age_end")
    unread = np.isnan(parse_bands(cells[age])[0])
    summary = unread.copy()
    summary[unread] = [bool(said.NOT_AN_AGE.fullmatch(words(cell))) for cell in cells[age][unread]]
    empty = cells[sheet.of_kind(*MEASURES)].isna().to_numpy().all(axis=1) & unread
    cells = cells[~(summary | empty)].copy()
    if ends:
        last = [f"-{end}" if end[:1].isdigit() else "+" for end in map(text_of, cells[ends[0]])]
        cells[age] = [text_of(first) + end for first, end in zip(cells[age], last, strict=True)]
    cells = cells.drop(columns=[*ends, *(header for header in found if header != age)])
    notes = sheet.cells[age][empty].dropna().map(text_of)
    sheet = replace(sheet, cells=cells, age=age, caption="\n".join([sheet.caption, *notes]))
    start, end = parse_bands(cells[age])
    odd = " ".join(map(text_of, cells[age][np.isnan(start)]))
    dates = re.search(r"(?i)apr|may|sep|oct|jan|\d{4}-\d\d-\d\d", odd)
    fix = "A spreadsheet seems to have turned bands such as 5-9 into dates." if dates else ""
    sheet.refuse(np.isnan(start), age, "hold ages, or bands such as 40-44 and 85+", fix)
    sheet.refuse(end < start, age, "hold bands that end after they start")
    return sheet


def _is_number(column: pd.Series) -> bool:
    return bool(column.dtype.kind in "iuf")


def _rows_for(sheet: Sheet, events: str, by_sex: bool) -> Sheet:
    """The rows for the wanted events, and for both sexes together if the data have no sex."""
    cells = sheet.cells
    for header in sheet.of_kind("level"):
        column = cells[header]
        levels = column.dropna().unique()
        if said.SEX.fullmatch(words(header)):
            both = column.isin([v for v in levels if SEX_WORDS.get(words(v)) == BOTH_SEXES])
            if both.all() or (both.any() and not by_sex):
                cells = cells[both.to_numpy()].drop(columns=header)
            else:
                cells = cells[~both.to_numpy()]
        elif len(levels) <= 10:
            named = {level: said.events_in(level) for level in levels}
            if {"onset"} in named.values() and {"death"} in named.values():
                cells = cells[column.isin([v for v in levels if named[v] == {events}]).to_numpy()]
    return replace(sheet, cells=cells)


def _measures_in_columns(sheet: Sheet, known: Collection[str]) -> Sheet:
    """Undo a layout with one column of values, in which a row's cells say what its value is."""
    cells, levels = sheet.cells, sheet.of_kind("level")
    naming = [
        header
        for header in levels
        if header_key(header) not in known
        and (_NAMES_A_MEASURE.fullmatch(words(header)) or _names_events(cells[header]))
    ]
    throughout = [header for header in naming if cells[header].nunique() == 1]
    caption = "\n".join([sheet.caption, *(text_of(cells[h].dropna().iloc[0]) for h in throughout)])
    varying = [header for header in naming if cells[header].nunique() > 1]
    values = sheet.of_kind("value")
    if not varying or len(values) != 1:
        return replace(sheet, cells=cells.drop(columns=throughout), caption=caption)
    measure = cells[varying].map(text_of).agg(" ".join, axis=1).to_numpy()
    shared = [sheet.age, *(h for h in levels if h not in naming)]
    # Codes and footnotes that follow the measure must not keep one age's rows apart.
    shared = [
        header
        for header in shared
        if header == sheet.age or _in_every_measure(cells[header], measure)
    ]
    row = cells.groupby(shared, dropna=False, sort=False, observed=True).ngroup().to_numpy()
    twice = pd.DataFrame({"row": row, "measure": measure}).duplicated().to_numpy()
    sheet.refuse(twice, sheet.age, "list each age once for each measure and level")
    first = np.unique(row, return_index=True)[1]
    wide = cells[shared].iloc[first].copy()
    for name in pd.unique(measure):
        column = pd.Series(cells[values[0]].to_numpy()[measure == name], row[measure == name])
        if kind_of(name) in MEASURES:
            wide[name] = column.reindex(row[first]).to_numpy()
    gathered = {name: [name] for name in pd.unique(measure)}
    return replace(sheet, cells=wide, caption=caption, gathered=sheet.gathered | gathered)


def _names_events(column: pd.Series) -> bool:
    """Whether a column says only `Incidence`, `Mortality` or the like."""
    return column.nunique() == 1 and bool(said.events_in(column.dropna().iloc[0]))


def _in_every_measure(column: pd.Series, measure: Any) -> bool:
    by_measure = pd.Series(column.map(text_of).to_numpy()).groupby(measure).agg(frozenset)
    return bool(frozenset.intersection(*by_measure))
