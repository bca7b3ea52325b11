"""Replicates of a study of pedigrees, with its trees, its ages and its ascertainment.

What the families were chosen for is kept. Everyone's state is drawn given that, and then the other
histories, beside each person's own test result. A relative whose history is kept, as under
"retrospective", gets a new test result instead. Someone who entered late keeps their history until
then.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayespen.arrays import Bools, Floats, Ints, Parameters
from bayespen.designs.pedigree.families import DiseaseModel, Families
from bayespen.designs.pedigree.likelihood import JointLikelihood
from bayespen.families.sums import PlannedSum
from bayespen.hazard.terms.polygene import NO_POLYGENE
from bayespen.inference.replicates import Outcomes, ages_reaching, censoring_ages

_GRID = 200
# Draws times covariate profiles whose curves are held at once.
_CURVES = 5_000
_GROUPS = np.array(["none", "negative", "positive", "positive, drawn given the history"])
_RETESTED = 3


@dataclass(frozen=True)
class _Modelled:
    """The people whose outcome of one disease is modelled, from their age at `entry`."""

    disease: DiseaseModel
    person: Ints
    entry: Floats
    age: Floats
    affected: Bools

    @classmethod
    def of(cls, disease: DiseaseModel, people: Bools, entered: Bools) -> "_Modelled":
        ages, entry = disease.histories.take(disease.history), disease.entry[disease.history]
        people = people & (disease.history >= 0) & ~(entered & (ages.lower <= entry))
        age = np.where(ages.affected, (ages.lower + ages.upper) / 2, ages.lower)
        return cls(
            disease,
            np.flatnonzero(people),
            (entry * entered)[people],
            age[people],
            ages.affected[people],
        )

    def followed_to(self, draws: int, rng: np.random.Generator) -> Floats:
        """Draws by people. A case's current age is drawn if it is not known."""
        known = self.disease.current_ages[self.disease.history[self.person]]
        drawn = np.tile(known, (draws, 1))
        if np.isnan(known).any():
            drawn = censoring_ages(self.age, self.affected, self.entry, draws, rng)
        ages = np.where(np.isnan(known), drawn, known)
        return np.minimum(ages, self.disease.hazard.last_age)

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
        self.families, last, genotypes = families, families.terms[-1], families.genotypes
        given, proband = last.histories & (last.sign < 0), last.tests & (last.sign < 0)
        self.retested = given & genotypes.tested & ~proband
        self.term = replace(last, name="replicate", sign=1, histories=given, tests=~self.retested)
        self.group = np.where(self.retested, _RETESTED, 1 * genotypes.tested + genotypes.positive)
        self.modelled = [
            _Modelled.of(disease, ~given | self.retested, last.to_entry)
            for disease in families.diseases
        ]

    @cached_property
    def outcomes(self) -> Outcomes:
        """By disease, then by person."""
        families, parts = self.families, self.modelled
        ages, statuses = [part.age for part in parts], [part.affected for part in parts]
        age, affected = self._shown(ages, statuses, families.genotypes.positive)
        labels = [
            np.array([f"{part.disease.name}, {g}".lstrip(", ") for g in _GROUPS], dtype=object)
            for part in parts
        ]
        group = [names[self.group[part.person]] for names, part in zip(labels, parts, strict=True)]
        family = families.genotypes.pedigree.family[np.concatenate([p.person for p in parts])]
        entry = np.concatenate([part.entry for part in parts])
        return Outcomes(
            age,
            affected,
            family,
            np.concatenate(group),
            entry if entry.any() else None,
            group_name="test",
            weights=families.weights[family] if families.weighted else None,
        )

    def draw(
        self, likelihood: JointLikelihood, draws: Parameters, rng: np.random.Generator
    ) -> tuple[Floats, Bools]:
        """Draws by outcomes: ages, and who is affected."""
        count = len(next(iter(draws.values())))
        profiles = max(len(d.hazard.ratio.covariates.profiles) for d in self.families.diseases)
        size = max(_CURVES // profiles, 1)
        with np.errstate(all="ignore"):  # A prior's draws may be absurd.
            parts = [
                self._draw(likelihood, {k: v[at : at + size] for k, v in draws.items()}, rng)
                for at in range(0, count, size)
            ]
        return np.concatenate([age for age, _ in parts]), np.concatenate([on for _, on in parts])

    @cached_property
    def _sum(self) -> PlannedSum:
        # Everyone needs a state, so the tests are taken out of the genotypes and not of the sum.
        families = replace(
            self.families, genotypes=self.families.genotypes.without_tests(self.retested)
        )
        return families.plan(replace(self.term, tests=np.ones_like(self.retested)))

    def _draw(
        self, likelihood: JointLikelihood, draws: Parameters, rng: np.random.Generator
    ) -> tuple[Floats, Bools]:
        points = [
            likelihood.point(dict(zip(draws, values, strict=True)))
            for values in zip(*draws.values(), strict=True)
        ]
        drawn = [self._sum.draw(likelihood.evaluate(point).log_likelihood, rng) for point in points]
        state, case = (np.array(values) for values in zip(*drawn, strict=True))
        genotype, level = self.families.genotypes.model.split(state)

        risks = [_AtRisk.of(part, draws, genotype, level, rng) for part in self.modelled]
        # The chance of escaping each disease that counts and all later ones, as a hazard.
        later = np.zeros(case.shape)
        for part, risk in zip(self.modelled, risks, strict=True):
            later[:, part.person] += part.disease.counts * risk.hazard
        owed, onsets = case.copy(), []
        for part, risk in zip(self.modelled, risks, strict=True):
            chance = -np.expm1(-risk.hazard)
            if part.disease.counts:
                # A case must have one of these diseases, and the others who are counted none.
                boosted = chance / -np.expm1(-later[:, part.person])
                spared = self.term.counted[part.person] & ~case[:, part.person]
                chance = np.select([owed[:, part.person], spared], [boosted, 0.0], chance)
                later[:, part.person] -= risk.hazard
            affected = rng.random(chance.shape) < chance
            owed[:, part.person] &= ~(affected & part.disease.counts)
            onsets.append(np.where(affected, risk.onset(rng), np.inf))

        first = np.full(case.shape, np.inf)
        if self.families.ends_at_first:
            for part, onset in zip(self.modelled, onsets, strict=True):
                first[:, part.person] = np.minimum(first[:, part.person], onset)
        ages, statuses = [], []
        for part, risk, onset in zip(self.modelled, risks, onsets, strict=True):
            end = np.minimum(risk.end, first[:, part.person])
            affected, kept = onset <= end, self.retested[part.person]
            # As many onsets as in the study are known only to precede the current age.
            histories = part.disease.histories
            undated = rng.random(onset.shape) < 1 - histories.exact.sum() / histories.affected.sum()
            age = np.where(affected, np.where(undated, (part.entry + end) / 2, onset), end)
            ages.append(np.where(kept, part.age, age))
            statuses.append(np.where(kept, part.affected, affected))
        genotypes = self.families.genotypes
        positive = np.array([genotypes.draw_positive(each, rng) for each in state])
        return self._shown(ages, statuses, positive)

    def _shown(
        self, ages: list[Floats], affected: list[Bools], positive: Bools
    ) -> tuple[Floats, Bools]:
        """Of those whose test is drawn, the check shows the positive. The others leave at birth."""
        person = np.concatenate([part.person for part in self.modelled])
        shown = ~self.retested[person] | positive[..., person]
        return np.concatenate(ages, axis=-1) * shown, np.concatenate(affected, axis=-1) & shown


@dataclass(frozen=True)
class _AtRisk:
    """Draws by people: their follow-up, and their cumulative hazard."""

    entry: Floats
    end: Floats
    grid: Floats
    curves: Floats
    curve: Ints
    factor: Floats

    @classmethod
    def of(
        cls,
        part: _Modelled,
        draws: Parameters,
        genotype: Ints,
        level: Ints,
        rng: np.random.Generator,
    ) -> "_AtRisk":
        hazard, count = part.disease.hazard, len(genotype)
        profile = part.disease.profile[part.disease.history[part.person]]
        curve = genotype[:, part.person] * len(hazard.ratio.covariates.profiles) + profile
        factors = (hazard.options.polygene or NO_POLYGENE).factors(
            hazard.curves.without_prefix(draws)
        )
        factors = np.broadcast_to(factors, (count, max(factors.shape[1], level.max() + 1)))
        factor = np.take_along_axis(factors, level[:, part.person], axis=1)
        return cls(part.entry, part.followed_to(count, rng), *part.cumulative(draws), curve, factor)

    def _cumulative(self, ages: Floats) -> Floats:
        position = np.broadcast_to(ages / self.grid[1], self.end.shape)
        cell, draw = np.minimum(position.astype(int), _GRID - 1), np.arange(len(self.end))[:, None]
        low, high = (self.curves[draw, self.curve, cell + step] for step in (0, 1))
        return low + (position - cell) * (high - low)

    @cached_property
    def _at_entry(self) -> Floats | float:
        return self._cumulative(self.entry) * (self.entry > 0) if self.entry.any() else 0.0

    @cached_property
    def hazard(self) -> Floats:
        """From entry to the end of follow-up."""
        hazard = self.factor * (self._cumulative(self.end) - self._at_entry)
        return np.nan_to_num(hazard, nan=np.inf)

    def onset(self, rng: np.random.Generator) -> Floats:
        """An age at onset, given that there is one by the end."""
        level = -np.log1p(rng.random(self.end.shape) * np.expm1(-self.hazard)) / self.factor
        ages = ages_reaching(self.curves, self.grid, self.curve, self._at_entry + level)
        return np.fmin(ages, self.end)
