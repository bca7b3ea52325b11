"""How much likelier relatives' test results are if a variant is causal than if it is neutral.

With S for a sum over everyone's genotypes (Thompson, Easton and Goldgar 2003),

    B = [S(histories, tests) / S(histories, probands' tests)] / [S(tests) / S(probands' tests)].

Every table here comes from that ratio, with some results blanked or one added.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from bayespen.arrays import Bools, Floats, Ints, Parameters
from bayespen.counselling.counselees import Counselees, chosen, named
from bayespen.errors import DataError, check_choice, listing
from bayespen.genetics.family_genotypes import FamilyGenotypes
from bayespen.genetics.genes import Genes
from bayespen.hazard.curves import CurvesByGenotype
from bayespen.results.estimates import Estimates
from bayespen.results.spread import Spread
from bayespen.results.uncertainty import one_draw

Scale = Literal["clingen", "jarvik"]

ALL = "all"
# The least Bayes factor of each grade. Jarvik and Browning ask less of several families.
GRADES = ("supporting", "moderate", "strong", "very strong")
THRESHOLDS = {"clingen": (2.08, 4.3, 18.7, 350), "jarvik": (8, 16, 32), "several": (4, 8, 16)}
INCONCLUSIVE = "inconclusive"
_RESULTS = ("negative", "positive", "two_copies")
# Stands in for a probability of 0, whose logarithm could not be averaged.
_LEAST = 1e-300


def grades(bayes_factors: Floats, scale: Scale, several: bool = False) -> list[str]:
    """Words for each Bayes factor. Only ClinGen's scale grades evidence against."""
    thresholds = np.array(THRESHOLDS["several" if several and scale == "jarvik" else scale])
    words = []
    for factor in bayes_factors:
        # A factor of 8 that is computed as 7.999999 is still 8.
        level = np.sum(factor * (1 + 1e-6) >= thresholds)
        against = np.sum(factor * thresholds <= 1) * (scale == "clingen")
        grade = f"{GRADES[level - 1]} for" if level else f"{GRADES[against - 1]} against"
        words.append("" if np.isnan(factor) else grade if level or against else INCONCLUSIVE)
    return words


@dataclass(frozen=True, eq=False)
class Segregation:
    """One variant in some families. The tests of any other genes are taken as given."""

    fit: Estimates
    families: Counselees
    gene: int
    proband: Bools
    scale: Scale

    @classmethod
    def of(
        cls, fit: Estimates, families: Counselees, probands: Any, gene: str | None, scale: Scale
    ) -> "Segregation":
        """Find the probands, and refuse a family that was not found through a carrier."""
        check_choice("scale", scale, ("clingen", "jarvik"))
        table, names = families.table, families.table.conventions.genes.names
        if gene is None and len(names) > 1:
            raise ValueError(f"Say which variant to grade, as in gene={names[0]!r}.")
        check_choice("gene", gene or names[0], names)
        index, pedigree = names.index(gene or names[0]), table.pedigree
        results = table.results[:, index]
        proband = table.proband if probands is None else chosen(table, probands, "probands")
        if probands is None and not table.columns.has("proband") and "target" in table.columns.data:
            # CanRisk's target is who came for advice. A family's only carrier is its proband.
            positives = np.bincount(pedigree.family, results > 0)[pedigree.family]
            proband = np.where(positives == 1, results > 0, chosen(table, "target", "probands"))
        fix = "The proband is the carrier in whom the family's variant was first found."
        if (lacking := np.bincount(pedigree.family, proband) == 0).any():
            raise DataError(
                f"There is no proband in family {listing(pedigree.families[lacking])}. {fix} Mark "
                "them in a column 'proband', or give their id as probands=..."
            )
        for wrong, what in ((results == 0, "tested negative"), (np.isnan(results), "has no test")):
            if (proband & wrong).any():
                raise DataError(
                    f"A proband {what} ({named(table, proband & wrong)}). {fix} Correct the "
                    "result, or name that person as probands=..."
                )
        return cls(fit, families, index, proband, scale)

    def bayes_factors(self, ci_prob: float) -> pd.DataFrame:
        """A row for each family, and one for all."""
        spread = self._spread([self._tested], self.families)
        factors = _exp(_log_mean(spread))
        total = f"{ALL} families" if ALL in self._labels else ALL
        table = pd.DataFrame({"family": [*self._labels, total], "bayes_factor": factors})
        table["evidence"] = grades(factors[:-1], self.scale) + self._grade_of_all(factors[-1:])
        if len(spread.draws()):
            table["lower"], table["upper"] = map(_exp, spread.limits(ci_prob))
        return self.fit._labelled(table)

    def contributions(self) -> pd.DataFrame:
        """A row for each tested relative of a proband."""
        table = self.families.table
        people = table.listed[(self._tested & ~self.proband)[table.listed]]
        people = people[np.lexsort((self._meioses[people], self._family[people]))]
        family = self._family[people]
        turn = np.zeros(len(table.row), dtype=np.int64)
        turn[people] = 1 + np.arange(len(people)) - np.searchsorted(family, family)
        last = turn.max()
        # One sum serves the k-th relative of every family.
        so_far = [self._tested & (turn <= k) for k in range(last + 1)]
        without = [self._tested & (turn != k) for k in range(1, last + 1)]
        logs = _log_mean(self._spread(so_far + without, self.families)).reshape(2 * last + 1, -1)
        left = _exp(logs[last + turn[people], family])
        return self._about(people).assign(
            result=table.results[people, self.gene].astype(int),
            factor=_exp(logs[turn[people], family] - logs[turn[people] - 1, family]),
            bayes_factor_without=left,
            evidence_without=grades(left, self.scale),
        )

    def next_tests(self) -> pd.DataFrame:
        """A row for each untested relative, the most informative first."""
        table, base = self.families.table, self._base
        people = table.listed[~self._tested[table.listed]]
        chances, family = self._result_chances()[people], self._family[people]
        tests = self._log_chances(self._tested & ~self.proband)

        def given(log_likelihood: Floats | None) -> tuple[Floats, Floats]:
            """The log chance of each family's results so far, and the chance of each new one."""
            total, states = base.state_posterior(self._by_state(log_likelihood, tests))
            total = total - base.by_person.sums(
                self._by_state(log_likelihood, np.zeros_like(tests))
            )
            states = states.reshape(*tests.shape, -1)[people].sum(axis=2)
            return total, np.einsum("ps,psr->pr", states / states.sum(axis=1)[:, None], chances)

        neutral, if_neutral = given(None)

        def quantity(draws: Parameters, log_likelihood: Floats) -> Floats:
            rows = [
                (total - neutral)[family, None] + np.log(np.maximum(new, _LEAST))
                for total, new in map(given, log_likelihood)
            ]
            return np.reshape(rows, (len(rows), if_neutral.size))

        # The Bayes factor so far, times the chance of each result if the variant is the cause.
        joint = _log_mean(self.families.spread(self.fit, quantity, "real")).reshape(
            if_neutral.shape
        )
        if_causal = np.exp(joint - logsumexp(joint, axis=1, keepdims=True))
        possible = if_neutral > 1e-12
        log_neutral = np.log(np.where(possible, if_neutral, np.nan))
        weights = np.log(np.maximum(if_causal, _LEAST)) - log_neutral
        points = np.nansum((if_causal - if_neutral) * weights, axis=1) / 2
        found = self._about(people).assign(
            died=table.died[people],
            expected_points=np.maximum(points / np.log(THRESHOLDS["clingen"][0]), 0),
            positive_if_causal=if_causal[:, 1:].sum(axis=1),
            positive_if_neutral=if_neutral[:, 1:].sum(axis=1),
        )
        for at in range(chances.shape[2]):
            found[f"if_{_RESULTS[at]}"] = _exp(joint[:, at] - log_neutral[:, at])
        # Rounding keeps siblings with equal histories in the order of their rows.
        order = np.argsort(-found["expected_points"].to_numpy().round(9), kind="stable")
        return found.iloc[order].reset_index(drop=True)

    def sensitivity(self, excess: Floats, frequencies: Floats | None) -> pd.DataFrame:
        """The Bayes factor of all families under other penetrances and allele frequencies."""
        given = self._frequencies[:, self.gene]
        choices = [given / 10, given, *[given * 10] * bool(given.max() < 0.05)]
        rows = []
        for times in excess:
            courses = [
                replace(x, curves=_Scaled.of(x.curves, times)) for x in self.families.courses
            ]
            families = replace(self.families, courses=courses)
            risk = _carriers_risk(courses[0].curves, self.fit.parameters, self._group)
            for frequency in choices if frequencies is None else frequencies[:, None]:
                spread = self._spread([self._tested], families, self._founders_at(frequency))
                factor = _exp(_log_mean(spread)[-1:])
                rows.append(
                    (times, risk, np.median(frequency), *factor, *self._grade_of_all(factor))
                )
        headers = ["excess_hazard", "carrier_risk", "allele_frequency", "bayes_factor", "evidence"]
        return pd.DataFrame(rows, columns=headers)

    def _grade_of_all(self, factor: Floats) -> list[str]:
        informative = np.count_nonzero(np.bincount(self._family, self._tested & ~self.proband))
        return grades(factor, self.scale, several=bool(informative > 1))

    @property
    def _group(self) -> str:
        """The group of those who have only this variant."""
        model, genotypes = self.families.genotypes.model, self.families.courses[0].curves.genotypes
        alone = (model.gene_class > 0).sum(axis=1) == 1
        labels = {
            genotypes.labels[x]
            for x in model.genotype_class[alone & (model.gene_class[:, self.gene] > 0)]
        }
        return next(
            group
            for group in sorted(genotypes.groups, key=lambda x: x != "heterozygote")
            if group in labels
        )

    @property
    def _family(self) -> Ints:
        return self.families.table.pedigree.family

    @property
    def _tested(self) -> Bools:
        return ~np.isnan(self.families.table.results[:, self.gene])

    @property
    def _labels(self) -> list[Any]:
        first = np.unique(self._family, return_index=True)[1]
        return self.families.table.labels["family"].iloc[first].tolist()

    @cached_property
    def _meioses(self) -> Floats:
        """The fewest steps between parent and child from a proband to each person."""
        pedigree = self.families.table.pedigree
        children = np.flatnonzero(pedigree.father >= 0)
        links = (
            np.tile(children, 2),
            np.append(pedigree.father[children], pedigree.mother[children]),
        )
        steps, before = np.where(self.proband, 0, np.inf), np.empty(0)
        while not np.array_equal(steps, before):
            before = steps.copy()
            np.minimum.at(steps, links[0], before[links[1]] + 1)
            np.minimum.at(steps, links[1], before[links[0]] + 1)
        return steps

    def _about(self, people: Ints) -> pd.DataFrame:
        """Who they are, and whether they have had any of the diseases."""
        table = self.families.table
        affected = np.fmax.reduce([history.reported for history in table.diseases])[people]
        return table.labels.iloc[people].reset_index(drop=True).assign(affected=affected)

    def _log_chances(self, kept: Bools) -> Floats:
        """People by states: the log chance of the results for this variant of those `kept`."""
        results = np.full_like(self.families.tests.results, np.nan)
        results[kept, self.gene] = self.families.tests.results[kept, self.gene]
        with np.errstate(divide="ignore"):
            return np.log(self._chances(results))

    def _chances(self, results: Floats, **changes: Any) -> Floats:
        tests = replace(self.families.tests, results=results, **changes)
        chances = self._genes.likelihood(tests, self.families.genotypes.pedigree.sex)
        return np.where(tests.tested[:, None], chances, 1.0)

    @property
    def _genes(self) -> Genes:
        return self.families.table.conventions.genes

    @cached_property
    def _base(self) -> FamilyGenotypes:
        """The families without relatives' results for this variant.

        Planning a sum costs more than running it. So this one is planned, and other results and
        frequencies enter as factors beside the histories.
        """
        results = self.families.tests.results.copy()
        results[~self.proband, self.gene] = np.nan
        return replace(self.families.genotypes, evidence=self._chances(results))

    def _by_state(self, log_likelihood: Floats | None, factors: Floats) -> Floats:
        """The table to sum: log `factors` by person and state, and any histories' likelihood."""
        table = factors.repeat(len(self._base.model.levels), axis=1)
        if log_likelihood is None:
            return table
        return table + self._base.by_state(log_likelihood, self.families.record)

    def _founders_at(self, frequency: Floats) -> Floats:
        """The log factors that give the founders another frequency of this variant, by family."""
        pedigree, frequencies = self._base.pedigree, self._frequencies.copy()
        frequencies[:, self.gene] = frequency
        new, old = (
            model.of_founders(pedigree.sex, pedigree.family)
            for model in (self._genes.model(frequencies), self._base.model)
        )
        return (
            np.log(np.divide(new, old, out=np.ones_like(old), where=old > 0))
            * pedigree.founder[:, None]
        )

    @cached_property
    def _frequencies(self) -> Floats:
        """Families by genes."""
        return pd.DataFrame(self.families.tests.frequency).groupby(self._family).max().to_numpy()

    def _spread(
        self, kept: Sequence[Bools], families: Counselees, founders: Floats | None = None
    ) -> Spread:
        """The log Bayes factor of each family and of all, for each choice of results kept."""
        nobody = np.zeros_like(self.proband)
        factors = [self._log_chances(people & ~self.proband) for people in (nobody, *kept)]
        factors = factors if founders is None else [each + founders for each in factors]

        def sums(log_likelihood: Floats | None) -> list[Floats]:
            return [self._base.by_person.sums(self._by_state(log_likelihood, x)) for x in factors]

        neutral = np.array(sums(None))

        def quantity(draws: Parameters, log_likelihood: Floats) -> Floats:
            logs = np.array(list(map(sums, log_likelihood))) - neutral
            if (lost := ~np.isfinite(logs[:, 0]).all(axis=0)).any():
                labels = listing(np.array(self._labels, dtype=object)[lost])
                raise DataError(f"The model gives the history of family {labels} no probability.")
            logs = np.maximum(logs[:, 1:] - logs[:, :1], np.log(_LEAST))
            return np.dstack([logs, logs.sum(axis=2)]).reshape(len(logs), -1)

        return families.spread(self.fit, quantity, "real")

    def _result_chances(self) -> Floats:
        """People by states by results: the chance of each result of a test for this variant."""
        tests = self.families.tests
        # Under a recessive model a heterozygote tells something too, and a laboratory would say so.
        copies = tests.counts_copies[self.gene] or self._genes.inheritance[self.gene] == "recessive"
        chances = []
        for result in range(2 + copies):
            results = np.full_like(tests.results, np.nan)
            results[:, self.gene] = result
            chances.append(self._chances(results, counts_copies=(copies,) * results.shape[1]))
        return np.stack(chances, axis=2)


def _log_mean(spread: Spread) -> Floats:
    """The log of the mean, over the penetrance's uncertainty, of a quantity held as logs."""
    draws = spread.draws()
    if not len(draws):
        return spread.estimate
    return np.where(
        np.isnan(spread.estimate), np.nan, logsumexp(draws, axis=0) - np.log(len(draws))
    )


def _exp(logs: Floats) -> Floats:
    """Thousands of families can pass the largest float, and then have an infinite factor."""
    with np.errstate(over="ignore"):
        return np.exp(logs)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Scaled(CurvesByGenotype):
    """Other curves, with carriers' hazard in excess of non-carriers' multiplied by `times`."""

    curves: CurvesByGenotype
    times: float

    @classmethod
    def of(cls, curves: CurvesByGenotype, times: float) -> CurvesByGenotype:
        shared = {name: getattr(curves, name) for name in CurvesByGenotype.__dataclass_fields__}
        return curves if times == 1 else cls(**shared, curves=curves, times=times)

    def cumulative_given(
        self, parameters: Parameters, ages: Floats, genotype: int, profiles: pd.DataFrame
    ) -> Floats:
        each = (self.curves.cumulative_given(parameters, ages, x, profiles) for x in (0, genotype))
        return self._scaled(*each)

    def hazard_given(
        self, parameters: Parameters, ages: Floats, genotype: int, profiles: pd.DataFrame
    ) -> Floats:
        each = (self.curves.hazard_given(parameters, ages, x, profiles) for x in (0, genotype))
        return self._scaled(*each)

    def log_hazard_ratio(
        self, parameters: Parameters, ages: Floats, group: str, profiles: pd.DataFrame
    ) -> Floats:
        ratio = np.exp(self.curves.log_hazard_ratio(parameters, ages, group, profiles))
        return np.log(self._scaled(np.ones(1), ratio))

    def _scaled(self, of_noncarriers: Floats, of_carriers: Floats) -> Floats:
        """A protective effect cannot be made so strong that the hazard falls below 0."""
        scaled = of_noncarriers + self.times * (of_carriers - of_noncarriers)
        return np.maximum(scaled, of_carriers / max(self.times, 1) * (self.times > 1))


def risk_age(curves: CurvesByGenotype) -> float:
    """The age by which the sensitivity table gives carriers' risk."""
    return min(70.0, curves.last_age)


def _carriers_risk(curves: CurvesByGenotype, estimate: Parameters, group: str) -> float:
    (everyone,) = curves.covariates.strata(None, None)
    ages = np.array([risk_age(curves)])
    risk = curves.mean_risk(one_draw(estimate), ages, group, everyone.profiles, everyone.weights)
    return float(risk[0, 0])
