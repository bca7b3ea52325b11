"""Years of birth, with the blank ones estimated from those of relatives."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from bayespen.arrays import Floats
from bayespen.data.table.columns import Columns
from bayespen.genetics.pedigree import NOBODY, Pedigree

# A father's and a mother's age at a child's birth, unless the table shows enough of its own.
_USUAL_AGES, _ENOUGH_BIRTHS = (31.0, 28.0), 20
# Identical twins are tied together this much more firmly than a parent and a child.
_TWIN_WEIGHT = 100.0
_EARLIEST, _LATEST = 1700, 2100


def read_birth_years(columns: Columns, needed: bool) -> Floats | None:
    """By row, or None if no column holds years: one named birth_year may hold "1940-1949".

    Unless they are `needed` or the user named their column, a faulty year is only a blank.
    """
    if not columns.has("birth_year"):
        return None
    cells = columns.data[columns.column("birth_year")].dropna()
    numbers = pd.to_numeric(cells.astype(str), errors="coerce")
    is_year = numbers.between(_EARLIEST, _LATEST)
    sound = (is_year | (numbers == 0)).all()
    if sound or columns.named("birth_year") or (needed and is_year.mean() > 0.5):
        return columns.years("birth_year", required=False)
    if needed or not is_year.any():
        return None
    years = np.full(len(columns), np.nan)
    years[columns.data[columns.column("birth_year")].notna().to_numpy()] = numbers.where(is_year)
    return years


def estimate_birth_years(pedigree: Pedigree, years: Floats) -> Floats:
    """Fill the blanks so that parents are as near as can be to the usual age at each birth.

    That is a least-squares fit over all pairs of parent and child, through which siblings and
    partners inform each other too. Whoever has no relative with a year stays blank.
    """
    people = np.arange(len(pedigree))
    twins = np.flatnonzero(~pedigree.has_own_genotype)
    younger, older = [twins], [pedigree.same_as[twins]]
    gaps, weights = [np.zeros(len(twins))], [np.full(len(twins), _TWIN_WEIGHT)]
    for parent, usual in zip((pedigree.father, pedigree.mother), _USUAL_AGES, strict=True):
        child = people[parent != NOBODY]
        seen = years[child] - years[parent[child]]
        seen = seen[~np.isnan(seen)]
        younger.append(child)
        older.append(parent[child])
        gaps.append(np.full(len(child), np.median(seen) if len(seen) >= _ENOUGH_BIRTHS else usual))
        weights.append(np.ones(len(child)))
    one, gap, weight = sparse.eye_array(len(people), format="csr"), *map(np.hstack, (gaps, weights))
    pairs = sparse.diags_array(weight) @ (one[np.hstack(younger)] - one[np.hstack(older)])

    known = ~np.isnan(years)
    kin = connected_components(pairs.T @ pairs, directed=False)[1]
    blank = np.flatnonzero(~known & np.isin(kin, kin[known]))
    filled = years.copy()
    if len(blank):
        free, rest = pairs.tocsc()[:, blank], weight * gap - pairs @ np.nan_to_num(years)
        filled[blank] = np.round(spsolve((free.T @ free).tocsc(), free.T @ rest))
    return filled
