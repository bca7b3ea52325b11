"""Bring a table of rates, as a registry publishes it, to one row for each age band and level."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from bayespen.arrays import Bools, Floats
from bayespen.data.rates.bands import parse_bands
from bayespen.data.table.roles import header_key
from bayespen.data.table.values import SEXES, key_of, parse_numbers, text_of
from bayespen.errors import DataError, listing, warn

LAYOUT = (
    "It needs a column 'age', where each band starts (or bands such as 40-44 and 85+), and one of "
    "'rate' (per person-year), 'rate_per_100000', 'probability' (within one year, qx), or 'cases' "
    "with 'person_years'. Any other column, such as sex, splits the table into one set of rates "
    "per level."
)
SEX_WORDS = SEXES | {"females": "F", "women": "F", "males": "M", "men": "M"}

# What a header may say that its column holds. The first that matches decides.
_KINDS = {
    "age": r"age( ?(groups?|grp|bands?|range|class|category|interval|at \w+|in years|years))?"
    r"|age (start|from|lower|min)|(start|from|lower|min) age",
    "age_end": r"age (end|to|upper|max)|(end|to|upper|max) age",
    "probability": r"probability",
    "aside": r".*\b(ci|lci|uci|se|lower|upper|error|asr|standardi[sz]ed|adjusted|cumulative)\b.*",
    "rate": r"(.* )?(rates?|incidence|per)( .*)?",
    "cases": r"(number of |new )?(cases|counts?|events|registrations|numbers?)",
    "deaths": r"(number of )?deaths",
    "person_years": r"person ?years( at risk)?|pyrs?|py|pop|population( at risk| size)?",
}
_PER = re.compile(r"per ?(?:(1[0 ]*)(k|m)?|(thousand|million))\b(?! ?\d)")
_SCALES = {"": 1, "k": 1e3, "thousand": 1e3, "m": 1e6, "million": 1e6}
_NOT_AN_AGE = re.compile(r"all( ages)?|total|unknown|unk|age unknown")
_BIRTH_YEAR = re.compile(r"(birth )?cohort|birth ?year|year of birth|yob|born")


def tidy_rates(
    table: pd.DataFrame, name: str, known: Collection[object] | None
) -> tuple[pd.Series, Floats, pd.DataFrame]:
    """Each row's age band, its rate per person-year, and the columns that split the table.

    `known` holds the headers of the study's data, if there are any to match.
    """
    headers = listing(table.columns)
    if not table.columns.has_duplicates:
        table = _sexes_in_rows(_ages_in_rows(table))
    kinds: dict[str, list[str]] = {}
    for header, column in table.items():
        kinds.setdefault(_kind(header, column), []).append(header)
    events = kinds.get("cases", []) + kinds.get("deaths", [])
    given = kinds.get("rate", []) + kinds.get("probability", [])
    counted = len(events) == len(kinds.get("person_years", [])) == 1
    has_rates = len(given) == 1 or counted
    if len(kinds.get("age", [])) != 1 or not has_rates or table.columns.has_duplicates:
        raise DataError(f"{name} has the columns {headers}. {LAYOUT}")

    table = table[[not _NOT_AN_AGE.fullmatch(key_of(age)) for age in table[kinds["age"][0]]]]
    ages = table[kinds["age"][0]]
    if "age_end" in kinds:
        ends = map(text_of, table[kinds["age_end"][0]])
        ages = ages.map(text_of) + [f"-{end}" if end[:1].isdigit() else "+" for end in ends]
    rates: Floats
    if counted and not (len(given) == 1 and _states_its_unit(given[0])):
        cases, years = (table[header] for header in (events[0], kinds["person_years"][0]))
        refuse(~(_numbers(years, True) > 0), years, name, "hold numbers above 0")
        rates = _amounts(cases, _numbers(cases, True), ages, name) / _numbers(years, True)
    else:
        rates = _rates(table[given[0]], ages, name)
    splits = kinds.get("level", []) + ([] if counted else kinds.get("deaths", []))
    return ages, rates, _matched(table[splits], known)


def refuse(bad: Bools, column: pd.Series, name: str, rule: str) -> None:
    """Raise if any row of a column of the table `name` breaks a rule."""
    wrong = column[np.asarray(bad)]
    if len(wrong):
        rows = ", ".join(f"row {row}: {value}" for row, value in wrong.head(3).items())
        count = "1 row does" if len(wrong) == 1 else f"{len(wrong)} rows do"
        raise DataError(f"column {column.name!r} of {name} must {rule}, but {count} not ({rows}).")


def _words(header: object) -> str:
    return " ".join(re.findall(r"[^\W_]+", key_of(header)))


def _kind(header: object, column: pd.Series) -> str:
    kind = next((kind for kind in _KINDS if re.fullmatch(_KINDS[kind], _words(header))), "level")
    # A column 'population' may as well name countries.
    return "level" if kind == "person_years" and np.isnan(_numbers(column, True)).all() else kind


def _ages_in_rows(table: pd.DataFrame) -> pd.DataFrame:
    """Undo a layout with a column for each age band."""
    bands = table.columns[~np.isnan(parse_bands(table.columns)[1])]
    if len(bands) < 2 or any(re.fullmatch(_KINDS["age"], _words(header)) for header in table):
        return table
    others = [header for header in table if header not in bands]
    levels = [
        h for h in others if _kind(h, table[h]) == "level" and not _NOT_AN_AGE.fullmatch(_words(h))
    ]
    return table.melt(levels, bands, "age", "rates", ignore_index=False)


def _sexes_in_rows(table: pd.DataFrame) -> pd.DataFrame:
    """Undo a layout with columns such as `Female cases` and `Male rates`."""
    by_sex: dict[str, dict[object, str]] = {}
    for header in table:
        words = _words(header).split()
        if sexes := [word for word in words if word in SEX_WORDS]:
            rest = " ".join(word for word in words if word != sexes[0]) or "rates"
            by_sex.setdefault(SEX_WORDS[sexes[0]], {})[header] = rest
    # Beside a column 'rate', one called 'male' is a level.
    if not by_sex or {"rate", "rate per 100000", "probability"} & set(map(_words, table)):
        return table
    both = [h for h in table if {"persons", "both", "total", "all"} & set(_words(h).split())]
    shared = table.drop(
        columns=[*both, *(h for own in by_sex.values() for h in own)], errors="ignore"
    )
    return pd.concat(
        shared.assign(sex=sex, **{new: table[old] for old, new in own.items()})
        for sex, own in by_sex.items()
    )


def _numbers(column: pd.Series, whole: bool = False) -> Floats:
    """A comma separates thousands among counts, and beside decimal points."""
    keys = [key_of(cell).replace(" ", "") for cell in column]
    if whole or any("." in key for key in keys):
        keys = [re.sub(r",(?=\d{3}\b)", "", key) for key in keys]
    return parse_numbers(keys)


def _amounts(column: pd.Series, values: Floats, ages: pd.Series, name: str) -> Floats:
    """`values`, with 0 for the cells that a registry withholds in youth, for too few cases."""
    start = parse_bands(ages)[0]
    withheld = np.isnan(values) & (start < 30) & (start < np.max(start[values > 0], initial=0))
    withheld &= [not re.search(r"\d", text_of(cell)) for cell in column]
    bad = (~(values >= 0) | np.isinf(values)) & ~withheld
    refuse(bad, column, name, "hold numbers that are not negative")
    if withheld.any():
        warn(
            f"column {column.name!r} of {name} has no number for the ages "
            f"{listing(ages[withheld].unique())}. Their rate is taken to be 0."
        )
    return np.where(withheld, 0.0, values)


def _states_its_unit(header: object) -> bool:
    return _words(header) == "probability" or _PER.search(_words(header)) is not None


def _rates(column: pd.Series, ages: pd.Series, name: str) -> Floats:
    values, words = _amounts(column, _numbers(column), ages, name), _words(column.name)
    if words == "probability":
        refuse(values >= 1, column, name, "lie below 1 (leave out a closing row of 1)")
        return -np.log1p(-values)
    if per := _PER.search(words):
        return values / float((per[1] or "1").replace(" ", "")) / _SCALES[per[2] or per[3] or ""]
    # The rate of death passes 1 a year only among the very oldest.
    if words != "rate" and np.max(values, initial=0) > 2:
        warn(
            f"{name} does not say what its rates are per, and they are taken to be per 100,000 "
            "person-years. To say so, or otherwise, use a header such as 'rate_per_100000'."
        )
        return values / 100_000
    rule = "be per person-year, so at most 2 (or name its unit, as in 'rate_per_100000')"
    refuse(values > 2, column, name, rule)
    return values


def _matched(levels: pd.DataFrame, known: Collection[object] | None) -> pd.DataFrame:
    """Name birth cohorts and sexes as the data do, and drop labels such as `Cancer: Breast`."""
    if known is None:
        return levels
    keys = set(map(header_key, known))
    for header in [header for header in levels if header_key(header) not in keys]:
        for alike in _BIRTH_YEAR, re.compile("sex|gender"):
            theirs = [other for other in known if alike.fullmatch(_words(other))]
            if alike.fullmatch(_words(header)) and len(theirs) == 1:
                levels = levels.rename(columns={header: theirs[0]})
        if header in levels and levels[header].nunique() <= 1:
            levels = levels.drop(columns=header)
    return levels
