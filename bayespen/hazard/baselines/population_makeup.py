"""Who is in each stratum of a registry's population: its genotypes and covariates.

A registry does not say how covariates are spread, so the study's people stand in for that.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayespen.arrays import Floats, Ints, distinct_rows
from bayespen.data.formulas.covariates import Covariates
from bayespen.data.rates.life_table import LifeTable
from bayespen.data.table.roles import header_key
from bayespen.errors import DataError
from bayespen.hazard.baselines.table import table_of
from bayespen.hazard.ratio import HazardRatio
from bayespen.storable import storable

# The strata share out this many pools of similar covariate profiles, within limits for each.
# Pooling keeps the mean hazard, and misses only that the higher ones in a pool fall ill first.
_POOLS, _POOLS_EACH = 128, (8, 32)
_MOST_STAND_INS, _MOST_CLASSES = 200, 100

# For each stratum, its covariate profiles, and the people of each genotype who have each profile.
Members = list[tuple[pd.DataFrame, Floats]]


@storable("population_makeup")
@dataclass(frozen=True, eq=False)
class Makeup:
    """`shares` is strata by classes by pools of profiles, and sums to 1 in each stratum.

    A class is a genotype, split further if covariates change its ratio's course over age.
    """

    shares: Floats
    # A row for each genotype and profile: its terms, its place in `shares` and its part in that.
    design: Floats
    pool: Ints
    parts: Floats

    @classmethod
    def build(cls, members: Members, ratio: HazardRatio) -> tuple["Makeup", Floats]:
        """The population before any exposure, and each class's design for the terms in age."""
        profiles = pd.concat([profiles for profiles, _ in members], ignore_index=True)
        people = np.concatenate([people / people.sum() for _, people in members]).T
        stratum = np.repeat(np.arange(len(members)), [len(people) for _, people in members])
        genotypes = np.arange(len(people))
        design = np.stack([ratio.coefficients.design(int(g), profiles) for g in genotypes])
        loadings, shape = ratio.shapes([(int(g), profiles, 0) for g in genotypes])
        example, classes = distinct_rows(genotypes.repeat(len(profiles)), shape)
        if len(example) > _MOST_CLASSES:
            raise DataError(
                "A table of the population's rates cannot be solved for a formula that joins "
                "bands() or slope() to a continuous covariate. Group that covariate."
            )
        scaled = np.hstack([np.zeros((len(profiles), 1)), *design / ratio.coefficients.spans])
        pool, most = np.zeros_like(stratum), int(np.clip(_POOLS // len(members), *_POOLS_EACH))
        for at in range(len(members)):
            rows = np.flatnonzero(stratum == at)
            first, row = distinct_rows(*scaled[rows].T)
            weights: Any = np.bincount(row, people[:, rows].sum(axis=0))
            pool[rows] = _pools(scaled[rows[first]], weights, most)[row]

        sizes = len(members), len(example), pool.max() + 1
        place = np.ravel_multi_index((stratum, classes.reshape(people.shape), pool), sizes).ravel()
        design = design.reshape(len(place), -1)
        first, row = distinct_rows(place, *design.T)
        shares = np.bincount(place, people.ravel(), int(np.prod(sizes)))
        parts = np.bincount(row, people.ravel()) / np.where(shares > 0, shares, 1)[place[first]]
        makeup = cls(shares.reshape(sizes), design[first], place[first], parts)
        return makeup, loadings[shape[example]]

    def within(self, strata: Ints) -> "Makeup":
        """These strata alone, in their order."""
        position = np.full(len(self.shares), -1)
        position[strata] = np.arange(len(strata))
        stratum, inside = np.divmod(self.pool, self.shares[0].size)
        kept = position[stratum] >= 0
        pool = position[stratum] * self.shares[0].size + inside
        return Makeup(self.shares[strata], self.design[kept], pool[kept], self.parts[kept])

    def relative(self, coefficient: Floats | None) -> Floats:
        """Each pool's mean of exp(z'γ): draws by the shape of `shares`."""
        if coefficient is None:
            return np.ones((1, *self.shares.shape))
        pooled = self._pooling @ np.exp(self.design @ coefficient.T)
        return pooled.T.reshape(-1, *self.shares.shape)

    @cached_property
    def _pooling(self) -> sparse.csr_array:
        rows = np.arange(len(self.pool))
        return sparse.csr_array((self.parts, (self.pool, rows)), (self.shares.size, len(rows)))

    def pullback(self, coefficient: Floats, d_relative: Floats) -> Floats:
        """From the derivatives by one draw's `relative` to those by γ."""
        by_row = self.parts * np.exp(self.design @ coefficient)
        return (d_relative.ravel()[self.pool] * by_row) @ self.design

    def to_pymc(self) -> Callable[[Any], Any]:
        """`relative` as a vector in the open model, given the coefficients there."""
        from bayespen.inference.compat import pm

        if not self.design.size:
            return lambda coefficient: pm.math.ones(self.shares.size)
        design = pm.Data("population_design", self.design)
        parts, pool = pm.Data("population_parts", self.parts), pm.Data("population_pool", self.pool)
        empty = pm.math.zeros(self.shares.size)
        return lambda coefficient: empty[pool].inc(parts * pm.math.exp(design @ coefficient))


def study_strata(
    table: LifeTable, covariates: Covariates, genotype_shares: Floats
) -> tuple[LifeTable, Members]:
    """The table with the study's own strata first, and each stratum's members.

    `genotype_shares` is the study's profiles by genotypes, or one row for all.

    Averages and new people can fall in a stratum that has nobody from the study. It gets the whole
    study's covariates, unless it is of a level, such as a country, that the fit does not know.
    """
    profiles, weights = covariates.profiles, covariates.weights[:, None] * genotype_shares
    stratum = table.rows_of(profiles)
    members = {
        row: (profiles[stratum == row], weights[stratum == row]) for row in np.unique(stratum)
    }
    column_of = {header_key(name): name for name in profiles}
    spaced = slice(None, None, len(profiles) // _MOST_STAND_INS + 1)
    for row in np.setdiff1d(np.arange(len(table.levels)), stratum):
        stand_ins = profiles.iloc[spaced].copy()
        for name, levels in table.levels.items():
            column, levels = column_of[header_key(name)], levels.to_numpy()
            alike = np.flatnonzero(levels[stratum] == levels[row])
            if len(alike):
                stand_ins[column] = profiles[column].iloc[alike[len(alike) // 2]]
            elif column in covariates.levels:
                break
        else:
            members[row] = stand_ins, weights[spaced]
    return table_of(table, list(members)), list(members.values())


def _pools(terms: Floats, shares: Floats, most: int) -> Ints:
    """Group distinct rows, by halving the most varied group along its most varied term."""
    if len(terms) <= most:
        return np.arange(len(terms))
    pool = np.zeros(len(terms), dtype=np.int64)
    for count in range(1, most):
        weights = np.eye(count)[pool].T * shares
        means = weights @ terms / weights.sum(axis=1, keepdims=True)
        squares = weights @ (terms - means[pool]) ** 2
        widest, term = np.unravel_index(squares.argmax(), squares.shape)
        pool[(pool == widest) & (terms[:, term] > means[widest, term])] = count
    return pool
