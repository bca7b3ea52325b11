"""Who is in each stratum of a registry's population: its genotypes and covariates.

A registry does not say how covariates are spread, so the study's people stand in for that.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayespen.arrays import Floats, Ints, distinct_rows
from bayespen.data.formulas.covariates import Covariates
from bayespen.data.rates.life_table import LifeTable
from bayespen.data.table.roles import header_key
from bayespen.hazard.ratio import HazardRatio
from bayespen.storable import storable

# The strata share out this many pools of similar covariate profiles, within limits for each.
# Pooling keeps the mean hazard, and misses only that the higher ones in a pool fall ill first.
_POOLS, _POOLS_EACH = 128, (8, 32)
_MOST_STAND_INS = 200

# For each stratum, its covariate profiles and their weights.
Members = list[tuple[pd.DataFrame, Floats]]


@storable("population_makeup")
@dataclass(frozen=True, eq=False)
class Makeup:
    """`shares` is strata by genotypes by pools of profiles, and sums to 1 in each stratum."""

    shares: Floats
    # A row for each genotype and profile: its terms, its place in `shares` and its part in that.
    design: Floats
    pool: Ints
    parts: Floats

    @classmethod
    def build(cls, members: Members, ratio: HazardRatio, genotype_shares: Floats) -> "Makeup":
        """Genotypes are independent of covariates at birth."""
        genotypes, strata = np.arange(len(genotype_shares)), []
        most = int(np.clip(_POOLS // len(members), *_POOLS_EACH))
        for profiles, weights in members:
            design = np.stack([ratio.design_of(int(g), profiles) for g in genotypes])
            terms = np.hstack([*design / ratio.spans])
            example, row = distinct_rows(np.zeros(len(terms)), *terms.T)
            share = np.bincount(row, weights) / weights.sum()
            strata.append((design[:, example], share, _pools(terms[example], share, most)))
        size = max(pool.max() for _, _, pool in strata) + 1
        shares, rows = np.zeros((len(strata), len(genotypes), size)), []
        for stratum, (design, share, pool) in enumerate(strata):
            pooled = np.bincount(pool, share, size)
            shares[stratum] = np.outer(genotype_shares, pooled)
            first = (stratum * len(genotypes) + genotypes) * size
            rows += [(design[g], first[g] + pool, share / pooled[pool]) for g in genotypes]
        return cls(shares, *map(np.concatenate, zip(*rows, strict=True)))

    def first(self, strata: int) -> "Makeup":
        """The first strata alone."""
        kept = self.pool < self.shares[:strata].size
        return Makeup(self.shares[:strata], self.design[kept], self.pool[kept], self.parts[kept])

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

    def to_pymc(self) -> Any:
        """`relative` as a vector, from the open model's `coefficient`."""
        from bayespen.inference.compat import pm

        if not self.design.size:
            return pm.math.ones(self.shares.size)
        linear = pm.Data("population_design", self.design) @ pm.modelcontext(None)["coefficient"]
        by_row = pm.Data("population_parts", self.parts) * pm.math.exp(linear)
        empty = pm.math.zeros(self.shares.size)
        return empty[pm.Data("population_pool", self.pool)].inc(by_row)


def study_strata(table: LifeTable, covariates: Covariates) -> tuple[LifeTable, Members]:
    """The table with the study's own strata first, and each stratum's members.

    Averages and new people can fall in a stratum that has nobody from the study. It gets the whole
    study's covariates, unless it is of a level, such as a country, that the fit does not know.
    """
    profiles, weights = covariates.profiles, covariates.weights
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
    rows = list(members)
    levels = table.levels.iloc[rows].reset_index(drop=True)
    return replace(table, rates=table.rates[rows], levels=levels), list(members.values())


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
