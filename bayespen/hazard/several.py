"""Several diseases, independent given the genotype and the polygene, and the first of them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayespen.arrays import Bools, Floats, Parameters, blocks
from bayespen.data.formulas.covariates import Covariates
from bayespen.data.formulas.pooled import NO_LEVEL
from bayespen.data.table.roles import header_key
from bayespen.hazard.curves import GenotypeCurves, without_prefix
from bayespen.hazard.disease import ANY
from bayespen.hazard.terms.polygene import NO_POLYGENE
from bayespen.results.curves import Curves, SummaryRow
from bayespen.storable import storable

# Within each of this many slices of age, the diseases' hazards are taken to keep their ratios.
_SLICES = 100


@storable("several_curves")
@dataclass(frozen=True, eq=False, kw_only=True)
class SeveralCurves(Curves):
    """The curves of the first onset of any disease, among those who can have one.

    If `disease` names one of them, the risk is instead that of its coming before the others.
    """

    diseases: dict[str, GenotypeCurves]
    # Every disease's covariates, and the sex if that limits one.
    covariates: Covariates
    sex: str = "sex"
    # For each disease of one sex, the values of the covariate `sex` that can have it.
    limited: dict[str, list[Any]]

    @classmethod
    def of(
        cls,
        diseases: Mapping[str, GenotypeCurves],
        people: pd.DataFrame,
        sex: pd.Series,
        only: Mapping[str, str],
        weights: Floats | None = None,
    ) -> "SeveralCurves":
        """Join the diseases' curves, of which `only` limits some to "F" or "M".

        `people` has the covariates of everyone with a history of some disease, blank where none
        needs them. `sex` has their sex as F, M or blank, under the name of its column.
        """
        weights = np.ones(len(people)) if weights is None else weights
        people, letters = people.reset_index(drop=True), sex.to_numpy()
        column = next((v for v in people if header_key(v) == header_key(sex.name)), str(sex.name))
        if only:
            people = people if column in people else people.assign(**{column: letters})
            sexes = [only.get(name, letter) for name in diseases for letter in "FM"]
            kept = pd.Series(letters).isin(sexes).to_numpy() & people[column].notna().to_numpy()
            people, letters, weights = people[kept], letters[kept], weights[kept]
        people = _filled(people, diseases, column if only else None)
        covariates, profile = Covariates.build(
            None, people, latent={}, weights=weights, carried=list(people)
        )
        values = covariates.profiles.get(column)
        limited = {
            name: values.iloc[profile[letters == only[name]]].unique().tolist() for name in only
        }
        given = {name: f"sex = {letter}" for name, letter in only.items()}
        shared = {given.get(name, "") for name in diseases}
        formulas = dict.fromkeys(curves.covariates.formula for curves in diseases.values())
        special: dict[str, Any] = {
            kind: tuple({x: 0 for c in diseases.values() for x in getattr(c.covariates, kind)})
            for kind in ("start_ages", "pooled")
        }
        return cls(
            first_age=0.0,
            last_age=min(curves.last_age for curves in diseases.values()),
            groups=next(iter(diseases.values())).groups,
            conditional_on=shared.pop() if len(shared) == 1 else "",
            diseases={k: replace(v, conditional_on=given.get(k, "")) for k, v in diseases.items()},
            covariates=replace(covariates, formula="; ".join(formulas), **special),
            sex=column,
            limited=limited,
        )

    def parts(self) -> Mapping[str, Curves]:
        return {"": self} if self.disease else {**self.diseases, ANY: self.competing}

    @property
    def competing(self) -> "SeveralCurves":
        return replace(self, disease=ANY)

    def condition_of(self, quantity: str) -> str:
        conditions = {
            curves.condition_of(quantity) for curves in self.diseases.values() if curves.polygene
        }
        return (
            conditions.pop() if quantity == "hazard_ratio" and conditions else self.conditional_on
        )

    def coming_first(self, name: str) -> "SeveralCurves":
        """The curves of an onset of this disease before any other."""
        given = self.diseases[name].conditional_on if name in self.diseases else self.conditional_on
        condition = "; ".join(filter(None, ["free of every disease", given]))
        return replace(
            self, disease=name, covariates=self.people_of(name), conditional_on=condition
        )

    def can_have(self, name: str, profiles: pd.DataFrame) -> Bools:
        """The profiles whose sex can have the disease."""
        if name not in self.limited:
            return np.ones(len(profiles), dtype=bool)
        return profiles[self.sex].isin(self.limited[name]).to_numpy()

    def people_of(self, name: str) -> Covariates:
        """The covariates of those who can have the disease."""
        everyone, kept = self.covariates, self.can_have(name, self.covariates.profiles)
        profiles = everyone.profiles[kept].reset_index(drop=True)
        levels = {
            k: tuple(x for x in v if x in set(profiles[k])) for k, v in everyone.levels.items()
        }
        return replace(everyone, profiles=profiles, weights=everyone.weights[kept], levels=levels)

    def risk(
        self, parameters: Parameters, ages: Floats, group: str, profiles: pd.DataFrame
    ) -> Floats:
        if self.disease not in self.diseases:
            levels = self._by_level(parameters, ages, group, profiles)
            return np.asarray(sum(-share * np.expm1(-sum(each.values())) for share, each in levels))
        grid = np.union1d(ages, np.linspace(0, ages.max(), _SLICES + 1))
        parts = (profiles.iloc[part] for part in blocks(len(profiles), 4))
        risks = [
            self._first(parameters, grid, group, part)[:, :, np.searchsorted(grid, ages)]
            for part in parts
        ]
        return np.concatenate(risks, axis=1)

    def hazard(
        self, parameters: Parameters, ages: Floats, group: str, profiles: pd.DataFrame
    ) -> Floats:
        totals = self._by_level(parameters, ages, group, profiles)
        rates = self._by_level(parameters, ages, group, profiles, hazards=True)
        density, survival = np.zeros((2, 1))
        for (share, cumulative), (_, hazard) in zip(totals, rates, strict=True):
            left = share * np.exp(-sum(cumulative.values()))
            density, survival = density + left * sum(hazard.values()), survival + left
        with np.errstate(invalid="ignore"):
            return density / survival

    def log_hazard_ratio(
        self, parameters: Parameters, ages: Floats, group: str, profiles: pd.DataFrame
    ) -> Floats:
        raise ValueError("Each disease has a hazard ratio of its own, but any of them has none.")

    def terms(self, parameters: Parameters) -> list[SummaryRow]:
        return [
            replace(term, name=f"{name}::{term.name}")
            for name, curves in ({} if self.disease else self.diseases).items()
            for term in curves.terms(parameters)
        ]

    def _first(
        self, parameters: Parameters, grid: Floats, group: str, profiles: pd.DataFrame
    ) -> Floats:
        """Each slice's first onsets are shared among the diseases as its cumulative hazard is."""
        onsets = np.zeros(1)
        for share, cumulative in self._by_level(parameters, grid, group, profiles):
            total = sum(cumulative.values())
            this, every = np.diff(cumulative[self.disease], prepend=0), np.diff(total, prepend=0)
            first = np.diff(-np.expm1(-total), prepend=0)
            onsets = onsets + share * first * this / np.where(every > 0, every, 1)
        return np.cumsum(onsets, axis=2)

    def _by_level(
        self,
        parameters: Parameters,
        ages: Floats,
        group: str,
        profiles: pd.DataFrame,
        hazards: bool = False,
    ) -> Iterator[tuple[float, dict[str, Floats]]]:
        """Each polygene level's share, and each disease's cumulative hazard or hazard at it."""
        at_zero, factors, shares = {}, {}, NO_POLYGENE.shares
        for name, curves in self.diseases.items():
            polygene, rows = curves.polygene or NO_POLYGENE, self.can_have(name, profiles)
            shares = max(shares, polygene.shares, key=len)
            factors[name] = polygene.factors(without_prefix(name, parameters)).T[:, :, None, None]
            at_zero[name] = np.zeros((1, len(profiles), len(ages)))
            if rows.any():
                curve = curves.hazard_given if hazards else curves.cumulative_given
                values = curve(
                    parameters, ages, curves.genotypes.labels.index(group), profiles[rows]
                )
                at_zero[name] = at_zero[name].repeat(len(values), axis=0)
                at_zero[name][:, rows] = values
        for level, share in enumerate(shares):
            yield share, {k: v * factors[k][level % len(factors[k])] for k, v in at_zero.items()}


def _filled(
    people: pd.DataFrame, diseases: Mapping[str, GenotypeCurves], sex: str | None
) -> pd.DataFrame:
    """Fill each covariate's blanks, and its levels that a disease lacks, from the other rows.

    These rows serve only to average over, and a disease needs its covariates in all of them.
    """
    people = people.copy()
    for name, column in people.items():
        usable = column.notna().to_numpy(copy=True)
        for curves in diseases.values():
            if name != sex and name in curves.covariates.levels:
                usable &= column.isin([*curves.covariates.levels[name], NO_LEVEL]).to_numpy()
        source = np.arange(len(people))
        source[~usable] = np.resize(source[usable], np.count_nonzero(~usable))
        people[name] = column.array[source]
    return people
