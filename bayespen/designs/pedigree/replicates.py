"""Replicates of a study of pedigrees, with its trees, its ages and its ascertainment.

What the families were chosen for is kept. Everyone's state is drawn given that, and then the other
histories, beside each person's own test result. A relative whose history is kept, as under
"retrospective", gets a new test result instead.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayespen.arrays import Bools, Floats, Ints, Parameters
from bayespen.designs.pedigree.families import Families, Phenotype
from bayespen.designs.pedigree.likelihood import JointLikelihood
from bayespen.families.ascertainment import FamilySum
from bayespen.families.sums import PlannedSum
from bayespen.inference.replicates import Outcomes, ages_reaching, censoring_ages

_GRID = 200
# Draws times covariate profiles whose curves are held at once.
_CURVES = 5_000
_GROUPS = np.array(["none", "negative", "positive", "positive, drawn given the history"])
_RETESTED = 3


@dataclass(frozen=True)
class _Entries:
    """The people whose outcome of one disease is modelled."""

    disease: Phenotype
    person: Ints
    age: Floats
    affected: Bools

    @classmethod
    def of(cls, disease: Phenotype, modelled: Bools) -> "_Entries":
        person = np.flatnonzero(modelled & (disease.history >= 0))
        own = disease.histories.take(disease.history[person])
        age = np.where(own.affected, (own.lower + own.upper) / 2, own.lower)
        return cls(disease, person, age, own.affected)

    def followed_to(self, draws: int, rng: np.random.Generator) -> Floats:
        """Draws by entries. A case's current age is drawn if it is not known."""
        known = self.disease.current_ages[self.disease.history[self.person]]
        drawn = np.tile(known, (draws, 1))
        if np.isnan(known).any():
            drawn = censoring_ages(self.age, self.affected, None, draws, rng)
        ages = np.where(np.isnan(known), drawn, known)
        return np.minimum(ages, self.disease.hazard.curves.last_age)

    def cumulative(self, draws: Parameters) -> tuple[Floats, Floats]:
        """The grid, and on it the hazards at z = 0: draws by (class, profile) by ages."""
        curves = self.disease.hazard.curves
        grid, profiles = np.linspace(0, curves.last_age, _GRID + 1), curves.covariates.profiles
        classes = range(len(curves.genotypes))
        parts = [curves.cumulative_given(draws, grid, g, profiles) for g in classes]
        shape = (len(next(iter(draws.values()))), len(profiles), len(grid))
        return grid, np.concatenate([np.broadcast_to(part, shape) for part in parts], axis=1)


class Replicates:
    """The outcomes that the likelihood models, and new ones in their place."""

    def __init__(self, families: Families) -> None:
        self.families, last = families, families.terms[-1]
        given, proband = last.histories & (last.sign < 0), last.tests & (last.sign < 0)
        allowed = families.genotypes.allowed
        self.positive = allowed @ (families.genotype_class == 0) == 0
        tested = ~allowed.all(axis=1)
        self.retested = given & tested & ~proband
        self.term = FamilySum("replicate", 1, given, np.ones_like(given), last.counted, last.needed)
        self.group = np.where(self.retested, _RETESTED, 1 * tested + self.positive)
        self.entries = [_Entries.of(d, ~given | self.retested) for d in families.diseases]

    @cached_property
    def outcomes(self) -> Outcomes:
        """By disease, then by person."""
        age, affected = self._shown(
            [own.age for own in self.entries], [own.affected for own in self.entries], self.positive
        )
        labels = [
            pd.Categorical.from_codes(
                self.group[own.person], [f"{own.disease.name}, {g}".lstrip(", ") for g in _GROUPS]
            )
            for own in self.entries
        ]
        person = np.concatenate([own.person for own in self.entries])
        family = self.families.genotypes.pedigree.family[person]
        weights = self.families.weights[family] if self.families.weighted else None
        group = np.concatenate([np.asarray(own) for own in labels])
        return Outcomes(age, affected, family, group, group_name="test", weights=weights)

    def draw(
        self, likelihood: JointLikelihood, draws: Parameters, rng: np.random.Generator
    ) -> tuple[Floats, Bools]:
        """Draws by outcomes: ages, and who is affected."""
        count = len(next(iter(draws.values())))
        profiles = max(len(d.hazard.curves.covariates.profiles) for d in self.families.diseases)
        size = max(_CURVES // profiles, 1)
        with np.errstate(all="ignore"):  # A prior's draws may be absurd.
            parts = [
                self._draw(likelihood, {k: v[at : at + size] for k, v in draws.items()}, rng)
                for at in range(0, count, size)
            ]
        return np.concatenate([age for age, _ in parts]), np.concatenate([on for _, on in parts])

    @cached_property
    def _sum(self) -> PlannedSum:
        genotypes = self.families.genotypes
        genotypes = replace(genotypes, allowed=genotypes.allowed | self.retested[:, None])
        return replace(self.families, genotypes=genotypes).plan(self.term)

    def _draw(
        self, likelihood: JointLikelihood, draws: Parameters, rng: np.random.Generator
    ) -> tuple[Floats, Bools]:
        points = [
            likelihood.point(dict(zip(draws, values, strict=True)))
            for values in zip(*draws.values(), strict=True)
        ]
        drawn = [self._sum.draw(likelihood.evaluate(point).log_likelihood, rng) for point in points]
        state, case = (np.array(values) for values in zip(*drawn, strict=True))
        copies, level = np.divmod(state, len(self.families.genotypes.model.levels))
        genotype = self.families.genotype_class[copies]

        risks = [_AtRisk.of(own, draws, genotype, level, rng) for own in self.entries]
        # The chance of escaping each disease that counts and all later ones, as a hazard.
        later = np.zeros(case.shape)
        for own, risk in zip(self.entries, risks, strict=True):
            later[:, own.person] += own.disease.counts * risk.hazard
        owed, onsets = case.copy(), []
        for own, risk in zip(self.entries, risks, strict=True):
            chance = -np.expm1(-risk.hazard)
            if own.disease.counts:
                # A case must have one of these diseases, and the others who are counted none.
                boosted = chance / -np.expm1(-later[:, own.person])
                spared = self.term.counted[own.person] & ~case[:, own.person]
                chance = np.select([owed[:, own.person], spared], [boosted, 0.0], chance)
                later[:, own.person] -= risk.hazard
            affected = rng.random(chance.shape) < chance
            owed[:, own.person] &= ~(affected & own.disease.counts)
            onsets.append(np.where(affected, risk.onset(rng), np.inf))

        first = np.full(case.shape, np.inf)
        if self.families.ends_at_first:
            for own, onset in zip(self.entries, onsets, strict=True):
                first[:, own.person] = np.minimum(first[:, own.person], onset)
        ages, statuses = [], []
        for own, risk, onset in zip(self.entries, risks, onsets, strict=True):
            end = np.minimum(risk.end, first[:, own.person])
            affected, kept = onset <= end, self.retested[own.person]
            # As many onsets as in the study are known only to precede the current age.
            histories = own.disease.histories
            undated = rng.random(onset.shape) < 1 - histories.exact.sum() / histories.affected.sum()
            age = np.where(affected, np.where(undated, end / 2, onset), end)
            ages.append(np.where(kept, own.age, age))
            statuses.append(np.where(kept, own.affected, affected))
        return self._shown(ages, statuses, genotype > 0)

    def _shown(
        self, ages: list[Floats], affected: list[Bools], positive: Bools
    ) -> tuple[Floats, Bools]:
        """Of those whose test is drawn, the check shows the positive. The others leave at birth."""
        person = np.concatenate([own.person for own in self.entries])
        shown = ~self.retested[person] | positive[..., person]
        return np.concatenate(ages, axis=-1) * shown, np.concatenate(affected, axis=-1) & shown


@dataclass(frozen=True)
class _AtRisk:
    """Draws by entries: the end of follow-up, and each one's own cumulative hazard."""

    end: Floats
    grid: Floats
    curves: Floats
    curve: Ints
    factor: Floats

    @classmethod
    def of(
        cls, own: _Entries, draws: Parameters, genotype: Ints, level: Ints, rng: np.random.Generator
    ) -> "_AtRisk":
        hazard, count = own.disease.hazard, len(genotype)
        profile = own.disease.profile[own.disease.history[own.person]]
        curve = genotype[:, own.person] * len(hazard.curves.covariates.profiles) + profile
        factors = hazard.polygene.factors(hazard.curves.own(draws))
        factors = np.broadcast_to(factors, (count, max(factors.shape[1], level.max() + 1)))
        factor = np.take_along_axis(factors, level[:, own.person], axis=1)
        return cls(own.followed_to(count, rng), *own.cumulative(draws), curve, factor)

    @cached_property
    def hazard(self) -> Floats:
        """Up to the end of follow-up."""
        position = self.end / self.grid[1]
        cell, draw = np.minimum(position.astype(int), _GRID - 1), np.arange(len(self.end))[:, None]
        low, high = (self.curves[draw, self.curve, cell + step] for step in (0, 1))
        return np.nan_to_num(self.factor * (low + (position - cell) * (high - low)), nan=np.inf)

    def onset(self, rng: np.random.Generator) -> Floats:
        """An age at onset, given that there is one by the end."""
        level = -np.log1p(rng.random(self.end.shape) * np.expm1(-self.hazard)) / self.factor
        return np.fmin(ages_reaching(self.curves, self.grid, self.curve, level), self.end)
