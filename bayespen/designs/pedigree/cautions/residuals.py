"""Observed less expected, person by person, and the tests that are made from it.

A person's residual is the derivative of the log-likelihood in their own log hazard. That is their
onsets less those expected, given the family's data and allowing for how the family was chosen.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.special import stdtrit

from bayespen.arrays import Bools, Floats, Parameters
from bayespen.data.table.follow_up import FollowUp
from bayespen.designs.pedigree.cautions.kinship import relationship_root, steps_from
from bayespen.designs.pedigree.families import DiseaseModel, Families
from bayespen.families.ascertainment import FamilySum
from bayespen.hazard.likelihood import Likelihood
from bayespen.hazard.records import make_records
from bayespen.inference.replicates import censoring_ages

# A table has a block of rows for each: the whole history, the history up to entry, and staying
# unaffected to the age that the person reached.
WHOLE, TO_ENTRY, UNAFFECTED = range(3)
# The step of derivatives by differences.
_STEP = 1e-5
_PROBES, _CENSORING_DRAWS = 4, 15
# Tests further than this from the proband are predicted together.
_MOST_STEPS = 8
# Fewer families than this, besides one for each fitted direction, cannot show their own spread.
_FEWEST_FAMILIES = 8

Peel = Callable[[Floats], tuple[Floats, Floats]]


@dataclass(frozen=True)
class Residuals:
    """Cases or positive tests, by person. Only the `judged` people count."""

    fitted: "FittedFamilies"
    what: str
    judged: Bools
    observed: Floats
    residual: Floats
    # Families by directions: the scores of the parameters that were fitted.
    absorbed: Floats

    @property
    def birth_year(self) -> Floats:
        return self.fitted.families.birth_year

    def _totals(self, people: Bools) -> tuple[float, float]:
        weights = self.fitted.families.weights[self.fitted.pedigree.family] * people
        return float(weights @ self.observed), float(weights @ (self.observed - self.residual))

    def ratio(self, people: Bools) -> float:
        """Observed over expected, or NaN if none are expected."""
        observed, expected = self._totals(people)
        return observed / expected if expected > 0 else np.nan

    def counts(self, people: Bools) -> str:
        observed, expected = self._totals(people)
        return f"{observed:,.0f} {self.what} for {expected:,.0f} expected"

    @cached_property
    def _design(self) -> tuple[Bools, Floats]:
        """The families that take part, and for them a constant beside the absorbed scores."""
        families = self.fitted.families
        taking_part = np.isin(
            np.arange(len(families.weights)), self.fitted.pedigree.family[self.judged]
        )
        absorbed = (families.weights[:, None] * self.absorbed)[taking_part]
        return taking_part, np.column_stack([np.ones(len(absorbed)), absorbed])

    @property
    def _freedom(self) -> int:
        return int(np.subtract(*self._design[1].shape))

    def deviate(self, along: Any, besides: Floats | None = None) -> float:
        """Student's t for the sum of residuals times `along`, from the spread among families.

        What the fitted parameters could have absorbed is regressed out (Neyman's C(α) test). So is
        a trend along `besides`, as if it had been fitted too.
        """
        if self._freedom < _FEWEST_FAMILIES:
            return 0.0
        totals, design = self._sums(along), self._design[1]
        if besides is not None:
            design = np.column_stack([design, self._sums(besides)])
        solver = np.linalg.pinv(design)
        coefficients = solver @ totals
        left = totals - design @ coefficients
        size = max(float(np.linalg.norm(left)), 1e-2)
        t = coefficients[0] * np.sqrt(self._freedom) / (np.linalg.norm(solver[0]) * size)
        # Counts of rare cases are skewed. Hall's (1992) transformation keeps both tails right.
        skew = np.sum((left / size) ** 3)
        return float(t + skew * t**2 / 3 + skew**2 * t**3 / 27 + skew / 6)

    def _sums(self, along: Floats | float) -> Floats:
        sums = self.fitted.by_family(self.judged * self.residual * along)
        return (self.fitted.families.weights * sums)[self._design[0]]

    def critical(self, level: float) -> float:
        """The deviate that chance exceeds so often."""
        return float(stdtrit(max(self._freedom, 1), 1 - level))


class FittedDisease:
    """One disease at the fitted parameters. Its tables are blocks by people by columns."""

    def __init__(self, families: Families, position: int, parameters: Parameters) -> None:
        model, read = families.diseases[position], families.table
        # A case without a usable age still counts towards a rule. A pilot has fewer rows.
        reported = read.pedigree.to_rows(read.diseases[position].reported == 1)
        self.reported = families.genotypes.pedigree.from_rows(reported, False)
        self.hazard, self.subject, self.counts = model.hazard, model.subject, model.counts
        self.known, history = model.history >= 0, model.history
        ages, levels = model.histories, len(families.genotypes.model.levels)
        self.affected = self.known & ages.affected[history]
        end = np.where(ages.affected, ages.upper, ages.lower)
        counted = np.isin(np.arange(len(end)), history[families.terms[-1].counted])
        reached = np.where(counted & model.counts, model.current_ages, _ages_reached(model, end))
        stops = [ages.lower, end, np.minimum(ages.lower, model.entry), reached]
        follow_up = FollowUp(
            np.zeros(5 * len(end)),
            np.concatenate([ages.lower, *stops]),
            np.append(ages.upper, np.full(4 * len(end), np.inf)),
        )
        records, record, _ = make_records(self.hazard, follow_up, np.tile(model.profile, 5))
        likelihood = Likelihood(self.hazard, records)
        table = likelihood.evaluate(likelihood.point(parameters)).log_likelihood.T
        if not self.hazard.options.polygene:  # Another disease may have one.
            table = np.repeat(table, levels, axis=1)
        table = np.where(self.known[:, None], table[record.reshape(5, -1)[:, history]], 0)
        table = table.reshape(5, len(history), -1, levels)
        self._whole, self._cumulative = table[0], -table[1:]
        # A window that opens at birth holds the hazard at birth too.
        self._cumulative[0, self.affected & (ages.lower[history] == 0)] = 0
        self.ended_by_entry = (ages.lower <= model.entry)[history]

    def within(self, table: Floats) -> Floats:
        """Without the block of being unaffected, if the rule does not count this disease."""
        return table if self.counts else table * (np.arange(3) != UNAFFECTED)[:, None, None]

    def _blocks(self, whole: Floats, cumulative: Floats) -> Floats:
        to_entry = np.where(self.ended_by_entry[:, None, None], whole, -cumulative[2])
        blocks = np.stack([whole, to_entry, -cumulative[3]])
        return blocks.reshape(*blocks.shape[:2], -1)

    @cached_property
    def log_likelihood(self) -> Floats:
        return self._blocks(self._whole, self._cumulative)

    def _derivative(self, at_onset: Floats | float, cumulative: Floats) -> Floats:
        """From the derivatives of the log hazard at an onset, and of the cumulative hazards."""
        affected = self.affected
        window = (self._cumulative[1] - self._cumulative[0])[affected]
        with np.errstate(all="ignore"):
            inside = (cumulative[1] - cumulative[0])[affected] / np.expm1(window)
        whole = -cumulative[0]
        whole[affected] += np.where(window > 1e-9, inside, at_onset)
        return self._blocks(whole, cumulative)

    @cached_property
    def by_level(self) -> Floats:
        """The log-likelihood's derivative in the log hazard."""
        return self._derivative(1.0, self._cumulative)

    @cached_property
    def by_shape(self) -> Floats:
        """The same in a slope with age, for which the log cumulative hazard is a handy clock."""
        middle = self._cumulative.shape[-1] // 2
        clock = np.log(np.maximum(self._cumulative[..., middle, None], 1e-12))
        return self._derivative(clock[1, self.affected], self._cumulative * (clock - 1))


def _ages_reached(model: DiseaseModel, end: Floats) -> Floats:
    """The age to which each history would have run without an onset.

    For a case it is a typical age. Their own would not do, since the disease may have shortened
    their life.
    """
    rng = np.random.default_rng(0)
    drawn = censoring_ages(end, model.histories.affected, None, _CENSORING_DRAWS, rng)
    return np.minimum(np.median(drawn, axis=0), model.hazard.last_age)


class FittedFamilies:
    """The families at the fitted parameters, with rows of the table for each person."""

    def __init__(self, families: Families, parameters: Parameters) -> None:
        self.families, self.pedigree = families, families.genotypes.pedigree
        self.rule = families.rules[self.pedigree.family]
        self.diseases = [
            FittedDisease(families, at, parameters) for at in range(len(families.diseases))
        ]
        self._levels = len(families.genotypes.model.levels)
        self._nobody = np.zeros(len(self.pedigree), dtype=bool)
        self.relationships = relationship_root(self.pedigree)
        self._absorbed: dict[FittedDisease, Floats] = {}

    def by_family(self, values: Floats | Bools) -> Floats:
        return np.bincount(self.pedigree.family, values, len(self.families.weights)).astype(float)

    @cached_property
    def condition(self) -> FamilySum:
        """What the families were chosen for, which under "none" is nothing."""
        last, nobody = self.families.terms[-1], self._nobody
        return last if last.sign < 0 else replace(last, sign=-1, histories=nobody, tests=nobody)

    def table(self, counting: list[FittedDisease] | None = None) -> Floats:
        """All diseases' log-likelihood. Being unaffected means having none of `counting`."""
        counting = counting or [disease for disease in self.diseases if disease.counts]
        table = np.sum([disease.log_likelihood for disease in self.diseases], axis=0)
        table[UNAFFECTED] = np.sum([d.log_likelihood[UNAFFECTED] for d in counting], axis=0)
        return table

    def plan(self, term: FamilySum) -> Peel:
        """From a table to each family's log-sum, and to its derivatives in the table."""
        people, weights = np.arange(len(self.pedigree)), np.ones(len(self.families.weights))
        if term is self.families.terms[0]:  # This sum has been planned by person already.
            peel = partial(self.families.genotypes.posterior, record=people)
        else:
            rows = people + len(people) * np.where(term.to_entry, TO_ENTRY, WHOLE)
            planned = self.families.plan(term, rows, people + len(people) * UNAFFECTED)
            peel = partial(planned.sum_and_gradient, weight=weights)

        def by_block(table: Floats) -> tuple[Floats, Floats]:
            sums, some = peel(table.reshape(-1, table.shape[-1]))
            gradient = np.zeros(table.shape)
            gradient.reshape(-1, table.shape[-1])[: len(some)] = some
            return sums, gradient

        return by_block

    @cached_property
    def sums(self) -> list[tuple[Peel, Floats, Floats]]:
        """Each of the likelihood's sums, with what it gives at the fitted parameters."""
        peels, table = [self.plan(term) for term in self.families.terms], self.table()
        return [(peel, *peel(table)) for peel in peels]

    @cached_property
    def gradient(self) -> Floats:
        pairs = zip(self.families.terms, self.sums, strict=True)
        return np.sum([term.sign * gradient for term, (_, _, gradient) in pairs], axis=0)

    def directions(self, disease: FittedDisease, gradient: Floats) -> Floats:
        """Families by directions: derivatives along each level and slope that the fit is free in.

        They stand for the model's own parameters. Any that they miss makes a test err on the safe
        side.
        """
        free_baseline, columns = disease.hazard.options.table is None, []
        sloped = free_baseline or disease.hazard.options.hazard_ratio == "spline"
        for derivative in [disease.by_level, *([disease.by_shape] if sloped else [])]:
            by_column = np.einsum("bpc,bpc->pc", gradient, derivative)
            by_class = by_column.reshape(len(by_column), -1, self._levels).sum(axis=2)
            columns += [self.by_family(scores) for scores in by_class.T[not free_baseline :]]
        return np.column_stack(columns)

    def scores(self, disease: FittedDisease) -> Floats:
        """The likelihood's own derivatives along `directions`."""
        if disease not in self._absorbed:
            self._absorbed[disease] = self.directions(disease, disease.within(self.gradient))
        return self._absorbed[disease]

    def _informative_scores(self, diseases: list[FittedDisease]) -> Floats:
        scores = np.hstack([self.scores(disease) for disease in diseases])
        return scores[:, informative(scores)]

    def cases(self, disease: FittedDisease, people: Bools) -> Residuals:
        """The onsets of those among `people` whose history is not taken as given."""
        judged = people & disease.known & ~self.condition.histories
        residual = np.einsum("bpc,bpc->p", self.gradient, disease.within(disease.by_level))
        onset = disease.affected & ~(self.condition.to_entry & disease.ended_by_entry)
        return Residuals(
            self, "cases", judged, 1.0 * onset, residual, self._informative_scores([disease])
        )

    def test_results(self, people: Bools) -> Residuals:
        """Each test against its prediction from all histories and the tests nearer the proband.

        Testing spreads from carrier to carrier, so who is tested depends on those nearer results.
        """
        proband, genotypes = self.condition.tests, self.families.genotypes
        judged = people & genotypes.tested & ~proband
        steps = np.minimum(steps_from(self.pedigree, proband), _MOST_STEPS)
        untested = genotypes.without_tests(judged)
        histories = untested.by_state(self.table()[WHOLE], np.arange(len(judged)))
        with np.errstate(divide="ignore"):
            results = np.log(genotypes.evidence).repeat(self._levels, axis=1)
        at_risk = (genotypes.model.genotype_class > 0).repeat(self._levels)

        def carries(up_to: float) -> Floats:
            known = (judged & (steps <= up_to))[:, None]
            return untested.state_posterior(histories + np.where(known, results, 0))[1] @ at_risk

        observed, expected = np.zeros((2, len(judged)))
        before = carries(0) if judged.any() else observed
        for step in np.unique(steps[judged]):
            after, now = carries(step), judged & (steps == step)
            observed[now], expected[now], before = after[now], before[now], after
        scores = self._informative_scores(self.diseases)
        return Residuals(self, "carriers", judged, observed, observed - expected, scores)

    def clustering(self, disease: FittedDisease) -> Residuals:
        """The score of a polygene's variance, in families that were found through someone.

        With M = onsets less cumulative hazard, each sum's score is the total over pairs of people
        of their relationship times E[Mi·Mj], given what the sum holds.
        """
        judged = ~np.isin(self.rule, ["none", "retrospective"])
        scores, residual, table = (
            np.zeros(len(judged)),
            disease.within(disease.by_level),
            self.table(),
        )
        root = self.relationships
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(judged), _PROBES))
        for term, (peel, _, gradient) in zip(self.families.terms, self.sums, strict=True):
            members = term.histories | term.counted | term.to_entry
            if self.by_family(judged & disease.known & members).max() < 2:
                continue
            mean, square = (np.einsum("bpc,bpc->p", gradient, residual**k) for k in (1, 2))
            part = (root.T @ mean) ** 2 - (root * root).sum(axis=1) * square
            # What unknown genotypes add is a trace, which random probes find without any pair's
            # covariance: tilting the likelihood along a probe moves the means by that covariance.
            for probe in (root @ signs).T:
                tilted = peel(table + _STEP * probe[:, None] * residual)[1]
                moved = np.einsum("bpc,bpc->p", tilted, residual) - mean
                part += probe * moved / (_STEP * _PROBES)
            scores += term.sign * part
        return Residuals(self, "", judged, scores, scores, self._informative_scores([disease]))


def informative(scores: Floats) -> Bools:
    """The directions on which the families have at least an onset's worth of information."""
    return (scores**2).sum(axis=0) >= 1
