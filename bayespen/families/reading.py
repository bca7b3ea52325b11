"""The one reader of a table of relatives, for fits and for counselling."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayespen.arrays import Bools, Floats, Ints
from bayespen.data.formulas.formula import formula_variables, start_ages
from bayespen.data.formulas.reading import read_covariates
from bayespen.data.table.columns import Columns
from bayespen.data.table.roles import header_key
from bayespen.errors import DataError, warn
from bayespen.families.birth_years import estimate_birth_years, read_birth_years
from bayespen.families.conventions import Conventions, Sex
from bayespen.families.histories import DiseaseHistory, mid_year, read_histories
from bayespen.families.kinship import Kinship, read_kinship
from bayespen.genetics.family_genotypes import FamilyGenotypes
from bayespen.genetics.pedigree import Labels, Pedigree

_LONGEST_LIFE, _FIRST_YEAR = 125, 1700
# A study is of one sex if it has this many of their histories, and hardly any of unknown sex.
_ONE_SEX_HISTORIES, _UNKNOWN_SHARE = 10, 0.05


@dataclass(frozen=True, eq=False)
class FamilyTable:
    """Every array is by person, in the pedigree's order. A parent without a row is blank."""

    columns: Columns
    # Those that the table was read by, with what it showed of its tests, sexes and unit.
    conventions: Conventions
    genotypes: FamilyGenotypes
    # Each person's row in the data, or -1.
    row: Ints
    diseases: list[DiseaseHistory]
    covariates: pd.DataFrame
    # People by genes: the test results as read, NaN if untested.
    results: Floats
    # "F", "M" or None.
    sex: Labels
    proband: Bools
    marked: Bools
    died: Bools
    # The age from which each was followed forward: 0 for birth.
    entry: Floats
    # Blank years are estimated from the relatives', if any has one. `estimated_year` marks those
    # on which a hazard depends.
    birth_year: Floats
    estimated_year: Bools
    weights: Floats
    # `family` and `id` as they were typed, so that results merge with the data.
    labels: pd.DataFrame

    @property
    def pedigree(self) -> Pedigree:
        return self.genotypes.pedigree

    @cached_property
    def listed(self) -> Ints:
        """The people who have a row, in the order of the rows."""
        people = np.flatnonzero(self.row >= 0)
        return people[np.argsort(self.row[people])]

    def from_rows(self, values: NDArray[Any], blank: Any) -> NDArray[Any]:
        """A value for each row of the data as one for each person."""
        return _by_person(values, self.row, blank)

    def to_rows(self, values: NDArray[Any]) -> NDArray[Any]:
        """A value for each person as one for each row that is in a pedigree."""
        return values[self.listed]

    def rows(self, people: Bools, *roles: str) -> str:
        """Name people's rows for a message."""
        return self.columns.rows(np.isin(np.arange(len(self.columns)), self.row[people]), *roles)


def read_families(
    columns: Columns,
    conventions: Conventions,
    variables: Sequence[Sequence[str]],
    formulas: Sequence[str],
    *,
    needs_tests: bool = True,
    kinship: Kinship | None = None,
    wanted: list[Bools] | None = None,
) -> FamilyTable:
    """Read and check the table, then put its rows in the pedigree's order.

    `variables` are each disease's covariates, which its entry of `formulas` uses or which split its
    rates. A caller that has no use for some histories reads the `kinship` first, and marks the
    `wanted` rows of each disease: gaps in the others do no harm.
    """
    kinship = kinship or read_kinship(columns, conventions, needs_tests=needs_tests)
    wanted = wanted or [kinship.placed] * len(variables)
    histories = read_histories(columns, kinship, conventions, wanted)
    needed = [history.known & rows for history, rows in zip(histories, wanted, strict=True)]
    required = _required(variables, needed)
    year_key = header_key(conventions.headers.get("birth_year", "birth_year"))
    names = [name for name in required if header_key(name) == year_key]
    years = read_birth_years(columns, needed=bool(names))
    by_year = {name: required.pop(name) for name in names if years is not None}
    covariates = _read_covariates(columns, required, formulas, kinship, conventions)
    flags = {x: columns.flags(x, required=False) == 1 for x in ("proband", "ascertained", "died")}
    entry = _read_entry(columns, histories, conventions.age_rounding)
    kept = columns.finish()
    old_age = _check_unit(histories, conventions.old_age)

    with_history = np.any([history.known for history in histories], axis=0) & kept
    genotypes = kinship.genotypes(needs_sex=with_history)
    row = np.append(np.flatnonzero(kinship.placed), -1)[genotypes.pedigree.row]
    diseases = [history.only(kept).take(row) for history in histories]
    sex = _by_person(kinship.sex, row, None)
    stated = np.full(len(row), np.nan) if years is None else _by_person(years, row, np.nan)
    birth_year = stated if years is None else estimate_birth_years(genotypes.pedigree, stated)
    covariates = covariates.reindex(row).reset_index(drop=True)
    needs_year = np.any([np.zeros_like(kept), *by_year.values()], axis=0) & kept
    studied = {d.disease.name: only for d in diseases if (only := _only_sex(sex[d.known]))}
    texts = {"family": np.asarray(kinship.family), "id": kinship.id}
    labels = {x: _as_typed(columns.data[columns.column(x)], text) for x, text in texts.items()}
    table = FamilyTable(
        columns=columns,
        conventions=replace(
            conventions,
            headers={name: str(header) for name, header in columns.used.items()},
            counts_copies=kinship.tests.counts_copies,
            studied=studied,
            old_age=old_age,
        ),
        genotypes=genotypes,
        row=row,
        diseases=diseases,
        covariates=covariates.assign(**dict.fromkeys(by_year, birth_year)),
        results=_by_person(kinship.tests.results, row, np.nan),
        sex=sex,
        proband=_by_person(flags["proband"], row, False),
        marked=_by_person(flags["ascertained"], row, False),
        died=_by_person(flags["died"], row, False),
        entry=_by_person(entry, row, 0.0),
        birth_year=birth_year,
        estimated_year=np.isnan(stated) & _by_person(needs_year, row, False),
        weights=_by_person(kinship.weights, row, 0.0),
        labels=_labels(labels, row, genotypes.pedigree),
    )
    _report_estimated_years(table)
    return table


def _by_person(values: NDArray[Any], row: Ints, blank: Any) -> NDArray[Any]:
    taken = values[row]
    taken[row < 0] = blank
    return taken


def _labels(by_row: dict[str, Labels], row: Ints, pedigree: Pedigree) -> pd.DataFrame:
    """A parent without a row repeats a relative's labels, which keeps whole numbers whole."""
    some_row = np.zeros(len(pedigree.families), dtype=np.int64)
    some_row[pedigree.family[row >= 0]] = row[row >= 0]
    shown = np.where(row >= 0, row, some_row[pedigree.family])
    return pd.DataFrame({name: values[shown] for name, values in by_row.items()})


def _as_typed(column: pd.Series, text: Labels) -> Labels:
    return column.to_numpy() if column.dtype.kind in "iuf" else text


def _required(variables: Sequence[Sequence[str]], needed: list[Bools]) -> dict[str, Bools]:
    """Each covariate is required of those with a history of some disease that depends on it."""
    required: dict[str, Bools] = {}
    for names, rows in zip(variables, needed, strict=True):
        for name in names:
            required[name] = required.get(name, False) | rows
    return required


def _read_covariates(
    columns: Columns,
    required: dict[str, Bools],
    formulas: Sequence[str],
    kinship: Kinship,
    conventions: Conventions,
) -> pd.DataFrame:
    """Each covariate from its column, or from the role that the study filled with that column."""
    present, frames = set(map(header_key, columns.data.columns)), [columns.covariates([])]
    role_of = {header_key(header): role for role, header in conventions.headers.items()}
    exposures = {x for text in formulas for x in start_ages(text) if conventions.from_study}
    family, rounding = kinship.family.codes, conventions.age_rounding
    for name, rows in required.items():
        key = header_key(name)
        absent = key not in present
        if absent and name in exposures:
            warn(
                f"There is no column {name!r}, so nobody is taken to have had that exposure. To "
                "say so, add the column and leave it blank."
            )
            values = pd.Series(np.full(len(columns), np.inf))
        elif absent and key == "sex" and columns.has("sex"):
            columns.lacks(pd.isna(kinship.sex) & rows, "sex")
            values = pd.Series(pd.Categorical(kinship.sex))
        elif absent and columns.has(role_of.get(key, "")):
            values = columns.covariates([columns.column(role_of[key])], rows).iloc[:, 0]
        elif absent and not any(name in formula_variables(text) for text in formulas):
            raise DataError(f"there is no column {name!r}, by which the table of rates is split.")
        else:
            values = read_covariates(columns, formulas, [name], rows, rounding, family)[name]
        frames.append(values.to_frame(name))
    return pd.concat(frames, axis=1)


def _read_entry(columns: Columns, histories: list[DiseaseHistory], rounding: str | None) -> Floats:
    entry = np.nan_to_num(columns.ages("entry", required=False))
    if entry.any() and not any((history.reached > _LONGEST_LIFE).any() for history in histories):
        fix = "Subtract each person's year of birth, or pass entry=None."
        columns.check(entry > _FIRST_YEAR, "entry", "hold ages and not calendar years", fix)
    return np.where(entry > 0, mid_year(entry, rounding), 0.0)


def _report_estimated_years(table: FamilyTable) -> None:
    if not (estimated := table.estimated_year).any():
        return
    name = table.columns.column("birth_year")
    if (blank := estimated & np.isnan(table.birth_year)).any():
        raise DataError(
            f"column {name!r} is blank for {blank.sum():,} of the people and for all their "
            f"relatives ({table.rows(blank)}), so no year of birth can be estimated for them. Give "
            "one in each family, even if it is only approximate."
        )
    warn(
        f"column {name!r} is blank for {estimated.sum():,} of those with a history "
        f"({table.rows(estimated)}). Their years of birth are estimated from their relatives'."
    )


def _only_sex(sex: Labels) -> Sex | None:
    women, men = np.count_nonzero(sex == "F"), np.count_nonzero(sex == "M")
    if min(women, men) or max(women, men) < max(
        _ONE_SEX_HISTORIES, len(sex) * (1 - _UNKNOWN_SHARE)
    ):
        return None
    return "F" if women else "M"


def _check_unit(histories: list[DiseaseHistory], of_study: float | None) -> float | None:
    """This table's `old_age`, after a comparison with the study's."""
    ages = np.concatenate([np.fmax(h.follow_up.lower, h.reached)[h.known] for h in histories])
    if not len(ages):
        return None
    if of_study is not None and of_study <= _LONGEST_LIFE < np.median(ages):
        raise DataError(
            f"The study's ages were in years, but half of these are over {np.median(ages):g}. "
            "Give them in years, and name any code for unknown in na_values."
        )
    if of_study is not None and ages.max() <= _LONGEST_LIFE < of_study / 2:
        warn(
            f"The study's ages ran past {of_study:.0f}, as months or days do, but the oldest here "
            f"is {ages.max():g}. If these are years, convert them to the study's unit."
        )
    return float(np.quantile(ages, 0.9))
