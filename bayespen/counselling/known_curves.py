"""From typed figures and a population's rates to each genotype's hazard in each year of age.

Risks and rates in papers are averages over any polygene. So the averaged hazards are found first,
and then the hazards at a polygene of 0 that have those averages. Only a hazard ratio that is
conditional on the polygene goes the other way.
"""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from bayespen.arrays import Floats, Ints, Parameters, distinct_rows
from bayespen.counselling.figures import HIGHEST_RISK, Figures
from bayespen.data.rates.life_table import LifeTable
from bayespen.data.table.values import SEXES, key_of
from bayespen.errors import DataError, listing
from bayespen.hazard.baselines.population_equation import solve_increments
from bayespen.hazard.curves import CurvesByGenotype
from bayespen.hazard.terms.polygene import NO_POLYGENE
from bayespen.results.curves import Curves, SummaryRow
from bayespen.storable import storable

# Where the curves end if no table does.
OLDEST = 125.0
# Stands in for a year's hazard of 0, so that every ratio is defined.
LEAST_HAZARD = 1e-12
_MOST_ROUNDS = 50
_SOLUTIONS_KEPT = 64


@storable("known_curves")
@dataclass(frozen=True, eq=False, kw_only=True)
class KnownCurves(CurvesByGenotype):
    """The one parameter, `typed`, holds the figures. Hazards are constant between `edges`.

    A trait without ages has one cell, whose whole hazard falls at birth.
    """

    figures: Figures
    edges: Floats
    # The rates of non-carriers or of everyone. None if the figures include non-carriers'.
    table: LifeTable | None
    # The genotypes' shares of those whose rates the table gives, among women and among men.
    shares: Floats
    # Whether a typed hazard ratio compares people with the same polygene.
    conditional: bool = True

    def cumulative_given(
        self, parameters: Parameters, ages: Floats, genotype: int, profiles: pd.DataFrame
    ) -> Floats:
        hazards, stratum = self._by_stratum(parameters, genotype, profiles)
        if not self.figures.has_ages:
            return hazards[:, stratum].repeat(ages.shape[-1], axis=2)
        cell = np.searchsorted(self.edges[1:-1], ages)
        to_come = (self.edges[cell + 1] - ages) / np.diff(self.edges)[cell]
        at = slice(None), stratum[:, None], cell
        return np.cumsum(hazards, axis=2)[at] - hazards[at] * to_come

    def hazard_given(
        self, parameters: Parameters, ages: Floats, genotype: int, profiles: pd.DataFrame
    ) -> Floats:
        if not self.figures.has_ages:
            raise ValueError("A trait without ages has no hazard curve. Use risk().")
        hazards, stratum = self._by_stratum(parameters, genotype, profiles)
        return (hazards / np.diff(self.edges))[:, stratum[:, None], self._cell(ages)]

    def log_hazard_ratio(
        self, parameters: Parameters, ages: Floats, group: str, profiles: pd.DataFrame
    ) -> Floats:
        of_group, stratum = self._by_stratum(
            parameters, self.genotypes.labels.index(group), profiles
        )
        ratio = of_group / self._by_stratum(parameters, 0, profiles)[0]
        return np.log(ratio)[:, stratum[:, None], self._cell(ages)]

    def terms(self, parameters: Parameters) -> list[SummaryRow]:
        table, quantity = self.figures.table(self.genotypes), self.figures.quantity
        labels = table.iloc[:, :-3].astype(str).to_numpy()
        rows = []
        for (group, *where), values in zip(labels, self._typed(parameters).T, strict=True):
            where = [text for text in where if text != "all"]
            name = f"{group}[{', '.join(where)}]" if where else group
            if quantity == "hazard_ratio":
                rows.append(SummaryRow(name, np.log(values), "log hazard ratio", True))
            elif quantity == "risk":
                rows.append(SummaryRow(name, values, "risk", kind="probability"))
            else:
                rows.append(SummaryRow(name, values, "rate per year", kind="rate"))
        return rows

    def unmet(self, typed: Floats, profiles: pd.DataFrame) -> str:
        """Why the population's rates cannot hold these values of the figures, or "" if they can."""
        if self.figures.quantity == "hazard_ratio" or not self.shares[:, 1:].any():
            return ""
        strata = self._strata(profiles)
        for row in distinct_rows(*strata)[0]:
            level, table_row, sex = strata[:, row]
            mine = self.figures.level == level
            hazards = self._averaged(typed[None], level, table_row, sex)[0]
            by_edge = np.pad(np.cumsum(hazards, axis=1), ((0, 0), (1, 0)))
            for at in np.flatnonzero(mine & (self.figures.start < self.last_age)):
                start, end = self._cells(at)
                found = np.diff(by_edge[self.figures.genotype[at], [start, end]])[0]
                wanted = self._span_hazard(typed[None], at)[0]
                if abs(found - wanted) > 1e-3 * wanted + 1e-8:
                    ages = f" between ages {self.edges[start]:g} and {self.edges[end]:g}"
                    who = "".join(f", {k} = {v}" for k, v in profiles.iloc[row].items())
                    return (
                        "carriers alone would have more onsets than the whole population"
                        f"{ages * self.figures.has_ages}{who}"
                    )
        return ""

    def _typed(self, parameters: Parameters) -> Floats:
        return self.without_prefix(parameters)["typed"]

    def _cell(self, ages: Floats) -> Ints:
        """An onset at a band's first age is in that band; one at a risk's age is in that risk."""
        side: Literal["left", "right"] = "left" if self.figures.quantity == "risk" else "right"
        return np.searchsorted(self.edges[1:-1], ages, side)

    def _strata(self, profiles: pd.DataFrame) -> Ints:
        """Each profile's level of the figures, row of the table, and row of `shares`."""
        # Matching spellings is slow, and every sum asks about the same few people.
        columns = [profiles[name].tolist() for name in self.covariates.variables]
        keys = list(zip(*columns, strict=True)) or [()] * len(profiles)
        if new := {key: row for row, key in enumerate(keys) if key not in self._matched}:
            found = self._match(profiles.iloc[list(new.values())])
            self._matched.update(zip(new, found.T.tolist(), strict=True))
        return np.array([self._matched[key] for key in keys], dtype=np.int64).reshape(-1, 3).T

    @cached_property
    def _matched(self) -> dict[tuple[object, ...], list[int]]:
        return {}

    def _match(self, profiles: pd.DataFrame) -> Ints:
        strata = np.zeros((3, len(profiles)), dtype=np.int64)
        strata[0] = self._levels.rows_of(profiles)
        if self.table is not None:
            strata[1] = self.table.rows_of(profiles)
        if (self.shares[0] != self.shares[1]).any():
            strata[2] = [SEXES.get(key_of(sex)) == "M" for sex in profiles["sex"]]
        return strata

    @cached_property
    def _levels(self) -> LifeTable:
        """The figures' levels, matched to people by the same rules as a table of rates."""
        levels = self.figures.levels
        return LifeTable(self.edges[[0, -1]], np.zeros((len(levels), 1)), levels, "the penetrance")

    @cached_property
    def _solved(self) -> dict[tuple[object, ...], Floats]:
        return {}

    def _by_stratum(
        self, parameters: Parameters, genotype: int, profiles: pd.DataFrame
    ) -> tuple[Floats, Ints]:
        """The cumulative hazard within each cell (draws, strata, cells), and profiles' strata."""
        typed, strata = self._typed(parameters), self._strata(profiles)
        digest = hashlib.sha256(typed.tobytes()).digest()
        example, stratum = distinct_rows(*strata)
        hazards = []
        for indices in strata.T[example].tolist():
            if (key := (digest, *indices)) not in self._solved:
                if len(self._solved) >= _SOLUTIONS_KEPT:
                    del self._solved[next(iter(self._solved))]
                self._solved[key] = self._at_zero_polygene(typed, *indices)
            hazards.append(self._solved[key][:, genotype])
        return np.stack(hazards, axis=1), stratum

    def _at_zero_polygene(self, typed: Floats, level: int, table_row: int, sex: int) -> Floats:
        """(draws, genotypes, cells)."""
        polygene = self.polygene or NO_POLYGENE
        factors = polygene.factors({})
        if self.figures.quantity == "hazard_ratio" and self.conditional:
            ratios = self._typed_ratios(typed, level)
            shares = np.outer(self.shares[sex], polygene.shares)
            return ratios * self._baseline(ratios, shares, factors, self._table_hazard(table_row))
        averaged = self._averaged(typed, level, table_row, sex)
        return _with_average(averaged, polygene.shares, factors)

    def _averaged(self, typed: Floats, level: int, table_row: int, sex: int) -> Floats:
        """The hazards averaged over the polygene: (draws, genotypes, cells)."""
        shares, figures = self.shares[sex], self.figures
        mine = np.flatnonzero((figures.level == level) & (figures.start < self.last_age))
        if self.table is not None:
            target = self._table_hazard(table_row)
        else:
            target = np.full((len(typed), len(self.edges) - 1), LEAST_HAZARD)
            for at in mine[figures.genotype[mine] == 0]:
                start, end = self._cells(at)
                widths = np.diff(self.edges[start : end + 1])
                target[:, start:end] += np.outer(
                    self._span_hazard(typed, at), widths / widths.sum()
                )
        if figures.quantity == "hazard_ratio":
            ratios = self._typed_ratios(typed, level)
            return ratios * self._baseline(ratios, shares[:, None], np.ones((1, 1)), target)

        mine = mine[figures.genotype[mine] > 0]
        baseline = np.broadcast_to(target, (len(typed), target.shape[1]))
        ratios = self._ratios_over(np.cumsum(baseline, axis=1), typed, mine)
        for _ in range(_MOST_ROUNDS if shares[1:].any() else 0):
            # Non-carriers have the population's onsets that the carriers leave over.
            risks = -np.expm1(-np.cumsum(ratios * baseline[:, None], axis=2))
            left = (-np.expm1(-np.cumsum(target, axis=1)) - shares[1:] @ risks[:, 1:]) / shares[0]
            before = ratios
            ratios = self._ratios_over(-np.log1p(-np.minimum(left, HIGHEST_RISK)), typed, mine)
            baseline = self._baseline(ratios, shares[:, None], np.ones((1, 1)), target)[:, 0]
            if np.allclose(ratios, before, rtol=1e-7, atol=0):
                break
        return ratios * baseline[:, None]

    def _table_hazard(self, row: int) -> Floats:
        """The table's cumulative hazard within each cell: (1, cells)."""
        assert self.table is not None
        totals = self.table.cumulative_hazard(self.edges, self.table.levels.iloc[[row]])
        return np.maximum(np.diff(totals), LEAST_HAZARD)

    @staticmethod
    def _baseline(ratios: Floats, shares: Floats, factors: Floats, target: Floats) -> Floats:
        """Non-carriers' hazard (draws, 1, cells) that gives a population the hazard `target`."""
        if not shares[1:].any():
            return _with_average(target, shares[0], factors)[:, None]
        relative = np.broadcast_to(factors, shares.shape)[None, None]
        return solve_increments(shares[None], relative, ratios, target)

    def _cells(self, figure: int | np.integer) -> Ints:
        """The first cell of a figure's span, and the one after its last."""
        span = self.figures.start[figure], self.figures.end[figure]
        return np.searchsorted(self.edges, np.minimum(span, self.edges[-1]))

    def _span_hazard(self, typed: Floats, figure: int | np.integer) -> Floats:
        """The cumulative hazard that a risk or a rate puts into the part of its span in use."""
        start, end = self.figures.start[figure], self.figures.end[figure]
        years = min(end, self.edges[-1]) - start
        if self.figures.quantity == "rates":
            return typed[:, figure] * years
        totals = -np.log1p(-np.minimum(typed[:, figure + np.array([-1, 0])], HIGHEST_RISK))
        return (totals[:, 1] - totals[:, 0] * (start > 0)) * years / (end - start)

    def _typed_ratios(self, typed: Floats, level: int) -> Floats:
        ratios = np.ones((len(typed), len(self.genotypes), len(self.edges) - 1))
        for at in np.flatnonzero(self.figures.level == level):
            ratios[:, self.figures.genotype[at], slice(*self._cells(at))] = typed[:, at, None]
        return self._completed(ratios, level)

    def _ratios_over(self, baseline: Floats, typed: Floats, figures: Ints) -> Floats:
        """The ratios that meet risks or rates, given non-carriers' cumulative hazard by cell."""
        baseline = np.pad(baseline, ((0, 0), (1, 0)))
        ratios = np.ones((len(typed), len(self.genotypes), len(self.edges) - 1))
        for at in figures:
            start, end = self._cells(at)
            hazard = self._span_hazard(typed, at)[:, None]
            if self.figures.quantity == "rates":
                widths = np.diff(self.edges[start : end + 1])
                hazard, below = (
                    hazard * widths / widths.sum(),
                    np.diff(baseline[:, start : end + 1]),
                )
            else:
                below = baseline[:, [end]] - baseline[:, [start]]
            ratio = np.maximum(hazard, LEAST_HAZARD) / np.maximum(below, LEAST_HAZARD)
            # Later figures overwrite this, so the last one's ratio holds to the end.
            ratios[:, self.figures.genotype[at], start : None if ratio.shape[1] == 1 else end] = (
                ratio
            )
        return self._completed(ratios, self.figures.level[figures[0]])

    def _completed(self, ratios: Floats, level: int) -> Floats:
        """Give each genotype without a figure the product of its variants' ratios."""
        given = np.setdiff1d(self.figures.genotype[self.figures.level == level], 0)
        others = np.setdiff1d(np.arange(1, len(self.genotypes)), given)
        if not len(others):
            return ratios
        values = self.genotypes.values
        # Figures for one variant alone come first, where there is a choice.
        alone = given[values[given].sum(axis=1) == 1]
        basis = alone if len(alone) == values.shape[1] else given
        powers = values[others] @ np.linalg.pinv(values[basis])
        lacking = others[~np.isclose(powers @ values[basis], values[others]).all(axis=1)]
        if len(lacking):
            labels = [self.genotypes.labels[at] for at in lacking]
            named = [label for label in labels if label in self.groups] or labels
            raise DataError(
                f"The penetrance has no figure for {listing(named)}. For a group at no raised "
                "risk, give a hazard ratio of 1, or non-carriers' risk."
            )
        ratios[:, others] = np.exp(powers @ np.log(ratios[:, basis]))
        return ratios


def has_ages(curves: Curves) -> bool:
    """False for a trait of which only each group's risk is known."""
    return not isinstance(curves, KnownCurves) or curves.figures.has_ages


def _with_average(averaged: Floats, shares: Floats, factors: Floats) -> Floats:
    """The hazards at a polygene of 0 whose average over it is `averaged`, cell by cell."""
    if len(shares) == 1:
        return averaged
    totals = np.minimum(np.cumsum(averaged, axis=-1), -np.log1p(-HIGHEST_RISK))
    # Each cumulative hazard is the population equation for one genotype and a single year.
    shape = (totals.size, 1, len(shares))
    relative = np.broadcast_to(factors, shape)[None]
    solved = solve_increments(
        np.broadcast_to(shares, shape), relative, np.ones((1, 1, 1)), totals.reshape(-1, 1)
    )
    return np.maximum(np.diff(solved.reshape(totals.shape), prepend=0), LEAST_HAZARD)
