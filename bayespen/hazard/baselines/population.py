"""The baseline that gives a whole population, carriers included, a registry's rates.

Let w be the population's shares of the states (genotype, covariates, polygene) at birth, and r
their relative hazards. λ0 is constant within each year of age, and solves at each year's end

    Σ w · exp(−∫ λ0 · r) = the registry's survival.

It has no parameters of its own. Its derivatives follow from the implicit function theorem.
"""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from bayespen.arrays import Floats, Ints, Parameters, blocks
from bayespen.data.rates.life_table import LifeTable
from bayespen.errors import DataError
from bayespen.hazard.baselines.form import FreeBaseline, Grid, Pullback
from bayespen.hazard.baselines.population_makeup import Makeup, study_strata
from bayespen.hazard.baselines.table import TabledBaseline
from bayespen.hazard.polygene import NO_POLYGENE, Polygene
from bayespen.hazard.ratio import HazardRatio
from bayespen.inference.priors import Priors
from bayespen.storable import storable

# The baseline reaches the first age if the table does, for people outside the study.
_USUAL_AGE, _OLDEST_AGE = 110, 150
# Newton's method doubles the digits, so a step this small leaves an error of about 1e-14.
_LAST_STEP, _MOST_STEPS = 1e-7, 200


@storable("population_baseline")
@dataclass(frozen=True, eq=False)
class PopulationBaseline(TabledBaseline):
    """One baseline for each level of the table, a function of β(t), γ and the polygene's SD."""

    # The whole ages and the table's own edges, between which λ0 is constant.
    edges: Floats
    makeup: Makeup
    polygene: Polygene
    # β's basis in the middle of each year, and `HazardRatio.contrasts`.
    splines: Floats
    contrasts: Floats

    @classmethod
    def build(
        cls,
        table: LifeTable,
        ratio: HazardRatio,
        genotype_shares: Floats,
        polygene: Polygene | None,
        oldest: float,
    ) -> "PopulationBaseline":
        """Tie the baseline to a population that holds the genotypes in these shares."""
        if oldest > _OLDEST_AGE:
            raise DataError(
                f"{table.name} has rates by year of age, but the data have an age of {oldest:g}. "
                "Give ages in years, and name codes for unknown in na_values."
            )
        table.bands_of(np.array([0, oldest]))
        end = min(max(np.ceil(oldest), _USUAL_AGE), table.edges[-1])
        edges = np.unique([*np.arange(end), *table.edges[table.edges < end], end])
        table, members = study_strata(table, ratio.covariates)
        makeup = Makeup.build(members, ratio, genotype_shares)
        splines = ratio.splines((edges[1:] + edges[:-1]) / 2)
        return cls(table, edges, makeup, polygene or NO_POLYGENE, splines, ratio.contrasts)

    @property
    def breaks(self) -> Floats:
        return self.edges

    def describe(self) -> str:
        whose = (
            "the whole population's" if self.makeup.shares[:, 1:].any() else "non-carriers' mean"
        )
        split = f", by {', '.join(self.table.by)}" if self.table.by else ""
        return f"{whose} rates fixed to a table{split}"

    def cumulative(self, parameters: Parameters, ages: Floats) -> Floats:
        year, totals = self.year_of(ages), self._totals(parameters)
        passed = (ages - self.edges[year]) / np.diff(self.edges)[year]
        return totals[:, :, year] * (1 - passed) + totals[:, :, year + 1] * passed

    def hazard(self, parameters: Parameters, ages: Floats) -> Floats:
        year, totals = self.year_of(ages), self._totals(parameters)
        return (totals[:, :, year + 1] - totals[:, :, year]) / np.diff(self.edges)[year]

    def year_of(self, ages: Floats) -> Ints:
        """The cell of `edges` that each age lies in or ends."""
        return np.searchsorted(self.edges[1:-1], ages)

    def to_numpy(self, grid: Grid) -> FreeBaseline:
        return _Tied(self, grid)

    def to_pymc(self, grid: Grid, priors: Priors) -> tuple[Any, Any]:
        from bayespen.hazard.baselines.population_op import tie_to_population
        from bayespen.inference.compat import pm

        model, years = pm.modelcontext(None), _Years(self, grid)
        log_by_year = np.zeros((len(self.contrasts), years.count))
        for gene, contrast in enumerate(self.contrasts.T):
            beta = pm.Data(f"year_splines_{gene}", years.splines) @ model["log_ratio"][gene]
            log_by_year = beta * contrast[:, None] + log_by_year
        relative = years.makeup.to_pymc()
        if len(self.polygene.levels) > 1:
            relative = relative[:, None] * pm.math.exp(
                model["polygene_sd"] * model["polygene_levels"]
            )
        shares = pm.Data("population_shares", years.shares)
        registry = pm.Data("population_hazard", years.registry)
        by_year = pm.math.exp(log_by_year)
        yearly = tie_to_population(
            by_year, relative.reshape(shares.shape), shares, registry
        ).ravel()
        increments = yearly[pm.Data("cell_year", years.of_cells)] * pm.Data(
            "cell_part", years.parts
        )
        rates = yearly[pm.Data("onset_year", years.of_onsets)] / pm.Data(
            "year_length", years.lengths
        )
        return increments, pm.math.log(rates + years.unused_zeros)

    @cached_property
    def registry(self) -> Floats:
        """The table's cumulative hazard within each year: (strata, years)."""
        return self.table.hazard(self.edges[1:], self.table.levels) * np.diff(self.edges)

    @cached_property
    def _solved(self) -> dict[bytes, Floats]:
        return {}

    def _totals(self, parameters: Parameters) -> Floats:
        """Λ0 at the edges. Every table asks several times for the same draws, so some are kept."""
        names = [name for name in ("log_ratio", "coefficient", "polygene_sd") if name in parameters]
        key = hashlib.sha256(b"".join(parameters[name].tobytes() for name in names)).digest()
        if key not in self._solved:
            if len(self._solved) > 3:
                del self._solved[next(iter(self._solved))]
            shares = _with_levels(self.makeup.shares, self.polygene.shares)
            draws = max((len(parameters[name]) for name in names), default=1)
            totals = np.zeros((draws, self.n_strata, len(self.edges)))
            for part in blocks(draws, 30_000 // shares.size + 1):
                some: Parameters = {name: parameters[name][part] for name in names}
                factors = self.polygene.factors(some)[:, None, None, None]
                relative = _with_levels(self.makeup.relative(some.get("coefficient")), factors)
                by_year = np.ones((1, len(self.contrasts), len(self.splines)))
                if self.contrasts.size:
                    by_year = np.exp(self.contrasts @ some["log_ratio"] @ self.splines.T)
                yearly = _year_by_year(shares, relative, by_year, self.registry)
                totals[part, :, 1:] = np.cumsum(yearly, axis=2)
            self._solved[key] = totals
        return self._solved[key]


def _with_levels(values: Floats, by_level: Floats) -> Floats:
    """Each value times each of the polygene's, along the last axis."""
    product = values[..., None] * by_level
    return product.reshape(*product.shape[:-2], -1)


def _year_by_year(shares: Floats, relative: Floats, by_year: Floats, registry: Floats) -> Floats:
    """Λ0's increments (draws, strata, years), as each year thins the survivors of the last.

    `relative` is (draws, strata, genotypes, the rest), and `by_year` (draws, genotypes, years).
    """
    increments = []
    for year, target in enumerate(registry.T):
        rates = relative * by_year[:, None, :, year, None]
        increments.append(_solve(shares, rates, target))
        shares = shares * np.exp(target[:, None, None] - increments[-1][..., None, None] * rates)
        shares /= shares.sum(axis=(-2, -1), keepdims=True)
    return np.stack(increments, axis=-1)


def _solve(shares: Floats, rates: Floats, target: Floats) -> Floats:
    """The x at which −log Σ shares · exp(−x · rates) = target, summing the last two axes.

    The left side is concave, so Newton's steps from 0 rise to the root and never pass it.
    """
    weighted, total = shares * rates, "...gj,...gj->..."
    mean = weighted.sum(axis=(-2, -1))
    x = target / mean
    for _ in range(_MOST_STEPS):
        change = np.expm1(-x[..., None, None] * rates)
        lost = np.einsum(total, shares, change)
        step = (target + np.log1p(lost)) * (1 + lost) / np.einsum(total, weighted, 1 + change)
        x = x + step
        if not (step > _LAST_STEP * x).any():
            break
    return x


@np.errstate(all="ignore")
def _all_years(shares: Floats, relative: Floats, by_year: Floats, registry: Floats) -> Floats:
    """`_year_by_year` for one draw, by Newton's method on all the years at once, which is quicker.

    These steps can overshoot where the hazard ratio changes wildly with age.
    """
    weighted, targets = shares * relative, np.cumsum(registry, axis=1)
    yearly = registry / (weighted.sum(axis=2) @ by_year)
    for _ in range(20):
        change = np.expm1(
            -relative[..., None] * np.cumsum(yearly[:, None] * by_year, 2)[:, :, None]
        )
        lost = np.einsum("sgj,sgjy->sy", shares, change)
        gaps = (targets + np.log1p(lost)) * (1 + lost)
        slopes = np.einsum("sgj,sgjy->syg", weighted, 1 + change)
        steps = [
            linalg.blas.dtrsv(s @ by_year, gap, lower=1)
            for s, gap in zip(slopes, gaps, strict=True)
        ]
        step = np.where(registry > 0, steps, 0)
        yearly += step
        if (np.abs(step) <= _LAST_STEP * yearly).all() and np.isfinite(yearly).all():
            return yearly
    return _year_by_year(shares, relative[None], by_year[None], registry)[0]


class _Years:
    """The part of the baseline that a likelihood needs, and where its grid reads that."""

    def __init__(self, baseline: PopulationBaseline, grid: Grid) -> None:
        in_cells, at_onsets = baseline.year_of(grid.edges[1:]), baseline.year_of(grid.onset_ages)
        self.count, lengths = in_cells[-1] + 1, np.diff(baseline.edges)
        self.makeup = baseline.makeup.first(grid.strata)
        self.shares = _with_levels(self.makeup.shares, baseline.polygene.shares)
        self.splines = baseline.splines[: self.count]
        self.registry = baseline.registry[: grid.strata, : self.count].copy()
        offsets = self.count * np.arange(grid.strata)[:, None]
        self.of_cells, self.of_onsets = (offsets + in_cells).ravel(), (offsets + at_onsets).ravel()
        self.parts = np.tile(np.diff(grid.edges) / lengths[in_cells], grid.strata)
        self.lengths = np.tile(lengths[at_onsets], grid.strata)
        # 1 where a stratum has a rate of 0 at another's onset age, to keep the logarithm finite.
        self.unused_zeros = 1.0 * (baseline.rates_at_onsets(grid) == 0)


class _Tied(FreeBaseline):
    """Reads β's coefficients, γ and any estimated SD, in that order."""

    def __init__(self, baseline: PopulationBaseline, grid: Grid) -> None:
        super().__init__({})
        self.contrasts, self.polygene = baseline.contrasts, baseline.polygene
        self.years = _Years(baseline, grid)
        n_splines = self.contrasts.shape[1] * baseline.splines.shape[1]
        self.splits = np.cumsum([n_splines, baseline.makeup.design.shape[1]])
        self.reads = self.splits[-1] + self.polygene.is_estimated

    def evaluate(self, free: Floats) -> tuple[Floats, Floats, float, Pullback]:
        years, shares = self.years, self.years.shares
        beta, gamma, sd = np.split(free, self.splits)
        beta = beta.reshape(self.contrasts.shape[1], years.splines.shape[1])
        by_year = np.exp(self.contrasts @ beta @ years.splines.T)
        factors = self.polygene.factors({"polygene_sd": sd})[0]
        pooled = years.makeup.relative(gamma[None])[0]
        relative = _with_levels(pooled, factors)
        yearly = _all_years(shares, relative, by_year, years.registry)
        rates = yearly.ravel()[years.of_onsets] / years.lengths + years.unused_zeros

        def pullback(cells: Floats, onsets: Floats) -> Floats:
            d_yearly: Any = np.bincount(years.of_cells, cells * years.parts, yearly.size)
            d_yearly += np.bincount(years.of_onsets, onsets / rates / years.lengths, yearly.size)
            d_logs, d_relative = _implicit(
                d_yearly.reshape(yearly.shape), yearly, by_year, relative, shares
            )
            by_level = d_relative.reshape(*pooled.shape, -1) * factors
            d_sd = (pooled.ravel() @ by_level.reshape(pooled.size, -1)) @ self.polygene.levels
            d_gamma = years.makeup.pullback(gamma, by_level.sum(axis=-1))
            d_beta = self.contrasts.T @ d_logs @ years.splines
            return np.concatenate([d_beta.ravel(), d_gamma, [d_sd] * len(sd)])

        return yearly.ravel()[years.of_cells] * years.parts, np.log(rates), 0.0, pullback


def _implicit(
    d_yearly: Floats, yearly: Floats, by_year: Floats, relative: Floats, shares: Floats
) -> tuple[Floats, Floats]:
    """From the derivatives by the solution, those by log `by_year` and by `relative`."""
    d_logs, d_relative = np.zeros_like(by_year), np.zeros_like(relative)
    for stratum, increments in enumerate(yearly):
        cumulative = np.cumsum(increments * by_year, axis=1)
        # Genotypes by the rest by years.
        survivors = shares[stratum, :, :, None] * np.exp(
            -relative[stratum, :, :, None] * cumulative[:, None]
        )
        slopes = np.einsum("gj,gjy->gy", relative[stratum], survivors)
        # Year y's equation holds the increments up to y, so the Jacobian is triangular.
        adjoint = linalg.blas.dtrsv(by_year.T @ slopes, d_yearly[stratum])
        later = np.cumsum((adjoint * slopes)[:, ::-1], axis=1)[:, ::-1]
        d_logs -= later * increments * by_year
        d_relative[stratum] = -np.einsum("gjy,gy->gj", survivors, adjoint * cumulative)
    return d_logs, d_relative
