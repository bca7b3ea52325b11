"""The baseline that gives a whole population, carriers included, a registry's rates.

It has no parameters of its own, and follows the terms. The registry's people have no exposure, and
belong to a typical level of each pooled term.
"""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayespen.arrays import Floats, Ints, Parameters, blocks
from bayespen.data.rates.life_table import LifeTable
from bayespen.errors import DataError
from bayespen.hazard.baselines.form import FreeBaseline, GivenTerms, Grid, Pullback
from bayespen.hazard.baselines.population_equation import pull_back, solve_increments
from bayespen.hazard.baselines.population_makeup import Makeup, study_strata
from bayespen.hazard.baselines.table import TabledBaseline, table_of
from bayespen.hazard.ratio import HazardRatio
from bayespen.hazard.terms.polygene import Polygene
from bayespen.inference.priors import Priors
from bayespen.storable import storable

# The baseline reaches the first age if the table does, for people outside the study.
_USUAL_AGE, _OLDEST_AGE = 110, 150
_BY_AGE = ("log_ratio", "age_coefficient")
# How many solutions, and how many selections of strata, are kept for the next table.
_KEPT = 4


@storable("population_baseline")
@dataclass(frozen=True, eq=False)
class PopulationBaseline(TabledBaseline):
    """One baseline for each level of the table."""

    # The whole ages and the table's own edges, between which λ0 is constant.
    edges: Floats
    makeup: Makeup
    polygene: Polygene
    # Of the terms in age: their basis in the middle of each year, and each class's design.
    splines: Floats
    contrasts: Floats

    follows = (*_BY_AGE, "coefficient", "polygene_sd")

    @classmethod
    def build(
        cls, table: LifeTable, ratio: HazardRatio, genotype_shares: Floats, oldest: float
    ) -> "PopulationBaseline":
        """Tie the baseline to a population in which each profile has these shares of genotypes."""
        if oldest > _OLDEST_AGE:
            raise DataError(
                f"{table.name} has rates by year of age, but the data have an age of {oldest:g}. "
                "Give ages in years, and name codes for unknown in na_values."
            )
        table.bands_of(np.array([0, oldest]))
        end = min(max(np.ceil(oldest), _USUAL_AGE), table.edges[-1])
        inner = np.append(table.edges, ratio.breaks)
        edges = np.unique([*np.arange(end), *inner[inner < end], end])
        table, members = study_strata(table, ratio.covariates, genotype_shares)
        makeup, loadings = Makeup.build(members, ratio)
        basis = ratio.basis((edges[1:] + edges[:-1]) / 2)
        return cls(table, edges, makeup, ratio.polygene, basis, loadings)

    @property
    def breaks(self) -> Floats:
        return self.edges

    def describe(self) -> str:
        has_carriers = self.makeup.shares[:, 1:].any()
        whose = "the whole population's" if has_carriers else "non-carriers' mean"
        split = f", by {', '.join(self.table.by)}" if self.table.by else ""
        return f"{whose} rates fixed to a table{split}: {self.table.describe()}"

    def within(self, strata: Ints) -> "PopulationBaseline":
        if np.array_equal(strata, np.arange(self.n_strata)):
            return self
        if (key := strata.tobytes()) not in self._selections:
            table, makeup = table_of(self.table, strata), self.makeup.within(strata)
            _keep(self._selections, key, replace(self, table=table, makeup=makeup))
        return self._selections[key]

    def cumulative(self, parameters: Parameters, ages: Floats) -> Floats:
        year, totals = self.year_of(ages), self._totals(parameters)
        passed = (ages - self.edges[year]) / np.diff(self.edges)[year]
        return totals[:, :, year] * (1 - passed) + totals[:, :, year + 1] * passed

    def hazard(self, parameters: Parameters, ages: Floats) -> Floats:
        year, totals = self.year_of(ages), self._totals(parameters)
        return (totals[:, :, year + 1] - totals[:, :, year]) / np.diff(self.edges)[year]

    def year_of(self, ages: Floats) -> Ints:
        """The cell of `edges` that each age lies in or starts."""
        return np.searchsorted(self.edges[1:-1], ages, side="right")

    def to_numpy(self, grid: Grid) -> FreeBaseline:
        return _Tied(self, grid)

    def to_pymc(self, grid: Grid, priors: Priors) -> GivenTerms:
        from bayespen.hazard.baselines.population_op import tie_to_population
        from bayespen.inference.compat import pm

        years = _Years(self, grid)
        basis = pm.Data("year_splines", years.basis.T) if years.basis.size else None
        relative_given = years.makeup.to_pymc()
        shares = pm.Data("population_shares", years.shares)
        registry = pm.Data("population_hazard", years.registry)
        of_cells, parts = pm.Data("cell_year", years.of_cells), pm.Data("cell_part", years.parts)
        of_onsets = pm.Data("onset_year", years.of_onsets)
        lengths = pm.Data("year_length", years.lengths)

        def given(terms: Mapping[str, Any]) -> tuple[Any, Any]:
            by_year = np.ones((len(self.contrasts), years.count))
            if basis is not None:
                values = pm.math.concatenate([terms[name] for name in _BY_AGE if name in terms])
                by_year = pm.math.exp((self._loadings * values) @ basis)
            relative = relative_given(terms.get("coefficient"))
            if "polygene_sd" in terms:
                levels = terms["polygene_sd"] * self.polygene.levels
                relative = relative[:, None] * pm.math.exp(levels)
            yearly = tie_to_population(by_year, relative.reshape(shares.shape), shares, registry)
            rates = yearly.ravel()[of_onsets] / lengths
            return yearly.ravel()[of_cells] * parts, pm.math.log(rates + years.unused_zeros)

        return given

    @cached_property
    def registry(self) -> Floats:
        """The table's cumulative hazard within each year: (strata, years)."""
        return self.rates_at(self.edges[:-1]) * np.diff(self.edges)

    @property
    def _loadings(self) -> Floats:
        """Classes by the values of the terms in age. Some saved fits have one column for all."""
        return np.broadcast_to(self.contrasts, (len(self.contrasts), self.splines.shape[1]))

    @cached_property
    def _solved(self) -> dict[bytes, Floats]:
        return {}

    @cached_property
    def _selections(self) -> dict[bytes, "PopulationBaseline"]:
        return {}

    def _totals(self, parameters: Parameters) -> Floats:
        """Λ0 at the edges. Every table asks several times for the same draws, so some are kept."""
        names = [name for name in self.follows if name in parameters]
        key = hashlib.sha256(b"".join(parameters[name].tobytes() for name in names)).digest()
        if key in self._solved:
            return self._solved[key]
        shares = _with_levels(self.makeup.shares, self.polygene.shares)
        draws = max((len(parameters[name]) for name in names), default=1)
        totals = np.zeros((draws, self.n_strata, len(self.edges)))
        for part in blocks(draws, 2_000 // shares.size + 1):
            some: Parameters = {name: parameters[name][part] for name in names}
            factors = self.polygene.factors(some)[:, None, None, None]
            relative = _with_levels(self.makeup.relative(some.get("coefficient")), factors)
            by_age = [
                some[name].reshape(len(some[name]), 1, -1) for name in _BY_AGE if name in some
            ]
            values = np.concatenate(by_age or [np.zeros((1, 1, 0))], axis=2)
            by_year = np.exp((self._loadings * values) @ self.splines.T)
            yearly = solve_increments(shares, relative, by_year, self.registry)
            totals[part, :, 1:] = np.cumsum(yearly, axis=2)
        return _keep(self._solved, key, totals)


def _keep(cache: dict[bytes, Any], key: bytes, value: Any) -> Any:
    if len(cache) >= _KEPT:
        del cache[next(iter(cache))]
    cache[key] = value
    return value


def _with_levels(values: Floats, by_level: Floats) -> Floats:
    """Each value times each of the polygene's, along the last axis."""
    product = values[..., None] * by_level
    return product.reshape(*product.shape[:-2], -1)


class _Years:
    """The part of the baseline that a likelihood needs, and where its grid reads that."""

    def __init__(self, baseline: PopulationBaseline, grid: Grid) -> None:
        in_cells, at_onsets = map(baseline.year_of, (grid.edges[:-1], baseline.onset_ages(grid)))
        self.count, lengths = at_onsets.max(initial=in_cells[-1]) + 1, np.diff(baseline.edges)
        self.makeup = baseline.makeup.within(np.arange(grid.strata))
        self.shares = _with_levels(self.makeup.shares, baseline.polygene.shares)
        self.basis = baseline.splines[: self.count]
        self.registry = baseline.registry[: grid.strata, : self.count].copy()
        offsets = self.count * np.arange(grid.strata)[:, None]
        self.of_cells, self.of_onsets = (offsets + in_cells).ravel(), (offsets + at_onsets).ravel()
        self.parts = np.tile(np.diff(grid.edges) / lengths[in_cells], grid.strata)
        self.lengths = np.tile(lengths[at_onsets], grid.strata)
        # 1 where a stratum has a rate of 0 at another's onset age, to keep the logarithm finite.
        self.unused_zeros = 1.0 * (baseline.rates_at_onsets(grid) == 0)


class _Tied(FreeBaseline):
    def __init__(self, baseline: PopulationBaseline, grid: Grid) -> None:
        super().__init__({})
        self.loadings, self.polygene = baseline._loadings, baseline.polygene
        self.years = _Years(baseline, grid)
        self.splits = np.cumsum([self.loadings.shape[1], baseline.makeup.design.shape[1]])

    def evaluate(self, free: Floats) -> tuple[Floats, Floats, float, Pullback]:
        years, shares = self.years, self.years.shares
        by_age, coefficient, sd = np.split(free, self.splits)
        by_year = np.exp((self.loadings * by_age) @ years.basis.T)
        factors = self.polygene.factors({"polygene_sd": sd})[0]
        pooled = years.makeup.relative(coefficient[None])[0]
        relative = _with_levels(pooled, factors)
        yearly = solve_increments(shares, relative, by_year[None], years.registry)[0]
        rates = yearly.ravel()[years.of_onsets] / years.lengths + years.unused_zeros

        def pullback(cells: Floats, onsets: Floats) -> Floats:
            d_yearly: Any = np.bincount(years.of_cells, cells * years.parts, yearly.size)
            d_yearly += np.bincount(years.of_onsets, onsets / rates / years.lengths, yearly.size)
            d_logs, d_relative = pull_back(
                d_yearly.reshape(yearly.shape), yearly, shares, relative, by_year
            )
            by_level = d_relative.reshape(*pooled.shape, -1) * factors
            d_sd = (pooled.ravel() @ by_level.reshape(pooled.size, -1)) @ self.polygene.levels
            d_coefficient = years.makeup.pullback(coefficient, by_level.sum(axis=-1))
            d_by_age = (self.loadings * (d_logs @ years.basis)).sum(axis=0)
            return np.concatenate([d_by_age, d_coefficient, [d_sd] * len(sd)])

        return yearly.ravel()[years.of_cells] * years.parts, np.log(rates), 0.0, pullback
