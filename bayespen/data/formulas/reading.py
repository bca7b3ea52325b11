"""Read a formula's columns. Exposures' ages and pooled levels may be blank, unlike covariates."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayespen.arrays import Bools, Floats, Ints
from bayespen.data.formulas.formula import (
    genes_behind,
    optional_levels,
    pooled_variables,
    start_ages,
)
from bayespen.data.formulas.pooled import NO_LEVEL
from bayespen.data.table.columns import Columns
from bayespen.data.table.follow_up import unround
from bayespen.data.table.values import text_of
from bayespen.errors import listing, warn


def read_covariates(
    columns: Columns,
    formulas: Iterable[str],
    names: Iterable[str],
    required: bool | Bools = True,
    age_rounding: str | None = None,
    family: Ints | None = None,
    may_carry: Mapping[str, Bools] | None = None,
) -> pd.DataFrame:
    """The columns `names`, as these formulas need them.

    An exposure that never starts has the age infinity. With each row's `family`, someone without
    a pooled level, such as a variant, takes the one that the family has. `may_carry` marks each
    gene's possible carriers. Only they need a covariate that acts through that gene alone.
    """
    formulas = list(formulas)
    exposures, pooled, optional = (
        {name for formula in formulas for name in find(formula)}
        for find in (start_ages, pooled_variables, optional_levels)
    )
    frame: dict[str, Any] = {}
    for name in (names := list(names)):
        if name in exposures:
            frame[name] = _start_ages(columns, name, age_rounding)
        elif name in pooled:
            column = columns.covariates([name], name not in optional and required)[name]
            frame[name] = _levels(column, family if name in optional else None)
        elif may_carry and (genes := genes_behind(name, formulas, may_carry)):
            carriers = np.any([may_carry[gene] for gene in genes], axis=0)
            column = columns.covariates([name], required & carriers)[name]
            frame[name] = _of_carriers(column, carriers)
    plain = columns.covariates([name for name in names if name not in frame], required)
    return plain.assign(**frame)[names] if frame else plain


def _of_carriers(column: pd.Series, carriers: Bools) -> Any:
    """Non-carriers' blanks, and levels such as "none" that only they have, are no values.

    Curves average over everyone, so a blank number takes one of the carriers'.
    """
    if column.dtype.kind == "f":
        values, known = column.to_numpy(copy=True), np.sort(column[carriers].dropna())
        if len(known):
            blank = np.isnan(values) & ~carriers
            values[blank] = known[np.linspace(0, len(known) - 1, blank.sum()).round().astype(int)]
        return values
    lacking = ~column.isin(column[carriers].dropna().unique()) & ~carriers
    return column.cat.add_categories(NO_LEVEL).mask(lacking, NO_LEVEL) if lacking.any() else column


def _start_ages(columns: Columns, name: str, age_rounding: str | None) -> Floats:
    problem = f"column {name!r} must hold the age at which the exposure starts"
    fix = "Leave it blank for those who were never exposed."
    column = columns.covariates([name], required=False)[name]
    if column.dtype.kind != "f":
        columns.problem(f"{problem}, but has {listing(column.dropna().unique())}. {fix}")
        return np.full(len(column), np.inf)
    ages = column.to_numpy()
    if (negative := ages < 0).any():
        columns.problem(f"{problem}, but has negative numbers ({columns.rows(negative)}). {fix}")
    elif set(ages[ages > 0]) == {1}:
        columns.problem(f"{problem}, but marks people with a 1 ({columns.rows(ages == 1)}). {fix}")
    elif (years := (ages > 1700) & (ages < 2200)).any() and years[ages > 0].all():
        columns.problem(f"{problem}, but holds calendar years ({columns.rows(years)}). {fix}")
    elif (ages == 0).any() and np.isnan(ages).any():
        warn(
            f"column {name!r} has both blanks and zeros ({columns.rows(ages == 0)}), and "
            "both are read as never exposed. For an exposure from birth, write 0.01."
        )
    return unround(np.where(ages > 0, ages, np.inf), age_rounding)


def _levels(column: pd.Series, family: Ints | None) -> pd.Categorical:
    """Numbers name levels too, since a pooled term has no use for their size."""
    codes, distinct = pd.factorize(column, sort=True)
    if family is not None and (codes < 0).any():
        known = pd.Series(codes).where((codes >= 0) & (family >= 0)).groupby(family)
        lowest, highest = known.transform("min"), known.transform("max")
        codes = np.where((codes < 0) & (lowest == highest), lowest, codes).astype(np.int64)
    return pd.Categorical.from_codes(codes + 1, [NO_LEVEL, *map(text_of, distinct)])
