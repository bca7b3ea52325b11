"""Solve for the terms of the hazard ratio that give published results their stated priors."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayespen.arrays import Bools, Floats, distinct_rows
from bayespen.errors import check_choice, listing, warn
from bayespen.hazard.baselines.form import GivenTerms
from bayespen.hazard.model import HazardModel
from bayespen.hazard.records import Records
from bayespen.inference.compat import pm
from bayespen.inference.priors import label_of
from bayespen.inference.published import Published

# After a first step that is exact for one kind of person, a mixture of them takes these. Fewer
# are taken where each must solve a population's baseline again.
_NEWTON_STEPS, _TIED_STEPS = 7, 4

# The terms' values in the open model, by the names of their parameters.
Values = Mapping[str, Any]


def with_published(
    values: Values,
    published: Mapping[str, Published],
    targets: Mapping[str, Any],
    hazard: HazardModel,
    records: Records,
    baseline: GivenTerms,
) -> Values:
    """`values`, in which the `published` priors stand at 0, with those priors solved for.

    `targets` holds the log of each result's ratio or cumulative hazard, as a random variable.
    A log ratio is linear in the terms, and so is one person's log cumulative hazard. An average of
    risks is not, and a baseline tied to a population moves with the terms, so those take steps.
    """
    if not published:
        return values
    directions = {
        name: (term.parameter, direction)
        for term in hazard.ratio.terms
        for name, direction in term.directions().items()
    }
    moves = [directions[name] for name in published]
    results = [
        _Result(name, result, targets[name], directions[name], hazard, records)
        for name, result in published.items()
    ]
    pairs = list(zip(published, moves, strict=True))
    slopes = np.array([[result.slope(*pair) for pair in pairs] for result in results])
    if np.linalg.matrix_rank(slopes) < len(published):
        raise ValueError(
            f"{listing(published)} cannot give the published results their values. Give each "
            "result to a term that holds the gene and applies to that group= and at=, and to no "
            "two terms the same people's."
        )

    def moved(solution: Any) -> Values:
        shifted = dict(values)
        for index, (parameter, direction) in enumerate(moves):
            shifted[parameter] = shifted[parameter] + solution[index] * direction
        return shifted

    inverse = pm.Data("published_slopes", np.linalg.inv(slopes))
    solution = pt.zeros(len(results))
    steps = _TIED_STEPS if hazard.baseline.follows else _NEWTON_STEPS
    for step in range(1 + steps * any(result.takes_steps for result in results)):
        current = moved(solution)
        increments = baseline(current)[0]
        gaps = [result.gap(current, increments, is_first=step == 0) for result in results]
        solution = solution + inverse @ pt.stack(gaps)
    for index, name in enumerate(published):
        pm.Deterministic(label_of(name), solution[index])
    return moved(solution)


class _Result:
    """A published result, and those to whom it refers: one genotype, and a mix of profiles."""

    def __init__(
        self,
        name: str,
        result: Published,
        target: Any,
        move: tuple[str, Floats],
        hazard: HazardModel,
        records: Records,
    ) -> None:
        self._name, self._result, self._hazard = name, result, hazard
        self._target = target
        ratio, self._is_risk = hazard.ratio, result.risk is not None
        _check_age(result, hazard, records)
        (stratum,) = ratio.covariates.strata(None, result.at)
        self._profiles, shares = stratum.profiles, stratum.weights
        self._ages = np.array([result.age], dtype=float)
        if self._is_risk:
            _check_risk(hazard, self._profiles)
            studied = hazard.baseline.strata_of(self._profiles) < records.strata
            _check_strata(studied, result)
            self._profiles, shares = self._profiles[studied], shares[studied]
            # One age on each side of every jump shows whether a term applies throughout.
            earlier = np.concatenate([[result.age / 2], ratio.breaks / 2, ratio.breaks])  # type: ignore[operator]
            self._ages = np.append(self._ages, earlier[earlier < result.age])
        self._shares = shares / shares.sum()
        self._genotype = self._find_genotype(move)
        self._difference = self._against_noncarriers(self._genotype)
        if self._is_risk:
            self._add_risk_data(records)
        else:
            columns = {k: self._shares @ v[:, 0] for k, v in self._difference.items() if v.size}
            self._columns = {k: self._data(k, column) for k, column in columns.items()}

    def slope(self, name: str, move: tuple[str, Floats]) -> float:
        """How far a unit of the prior `name` moves these people's log hazard ratio."""
        by_person_and_age = self._difference[move[0]] @ move[1]
        if self._is_risk and np.ptp(by_person_and_age) > 1e-9:
            raise ValueError(
                f"{name!r} applies to only some of the people or the ages in the {self._result}. "
                "Fix its covariates with at=, or give the result to a term that holds at all ages."
            )
        return float(self._shares @ by_person_and_age[:, 0])

    @property
    def takes_steps(self) -> bool:
        """Whether the first step leaves a gap."""
        is_mixed = len(self._shares) > 1 or self._hazard.options.polygene is not None
        moves = _frailty_variance() is not None or bool(self._hazard.baseline.follows)
        return self._is_risk and (is_mixed or moves)

    def gap(self, values: Values, increments: Any, is_first: bool) -> Any:
        """How far the log hazard ratio must move: at first roughly, and then by Newton's method."""
        if not self._is_risk:
            return self._target - sum(row @ values[name] for name, row in self._columns.items())
        ratio, by_cell = self._hazard.ratio, self._counted[None]
        if ratio.by_age:
            by_age = pt.concatenate([values[term.parameter] for term in ratio.by_age])
            by_cell = by_cell * pt.exp((self._loadings * by_age) @ self._basis)
        by_stratum = increments.reshape((-1, self._counted.shape[0]))
        cumulative = (by_stratum[self._stratum] * by_cell).sum(axis=1)[self._curve]
        if ratio.coefficients.size:
            cumulative *= pt.exp(self._design @ values["coefficient"])
        if "polygene_sd" in values:
            factors = pt.exp(values["polygene_sd"] * ratio.polygene.levels)
            cumulative = (factors[:, None] * cumulative).ravel()
        if is_first or not self.takes_steps:
            return self._target - pt.log(self._weights @ cumulative)
        growth, variance = cumulative, _frailty_variance()
        if variance is not None:
            growth = cumulative / (1 + variance * cumulative)
            cumulative = pt.log1p(variance * cumulative) / variance
        mean = -pt.log1p(pt.maximum(self._weights @ pt.expm1(-cumulative), 1e-15 - 1))
        slope = self._weights @ (growth * pt.exp(mean - cumulative)) / mean
        return (self._target - pt.log(mean)) / pt.maximum(slope, 0.05)

    def _find_genotype(self, move: tuple[str, Floats]) -> int:
        """By default, the group with the fewest variants to which the term applies."""
        genotypes = self._hazard.ratio.genotypes
        if self._result.group is not None:
            check_choice("A published result's group", self._result.group, genotypes.groups[:-1])
            return genotypes.labels.index(self._result.group)
        by_variants = np.argsort(genotypes.values.sum(axis=1), kind="stable").tolist()
        reached = (
            g for g in by_variants if (self._against_noncarriers(g)[move[0]] @ move[1]).any()
        )
        return next(reached, len(genotypes) - 1)

    def _against_noncarriers(self, genotype: int) -> dict[str, Floats]:
        of_group, of_noncarriers = (
            self._hazard.ratio.columns(self._ages, g, self._profiles) for g in (genotype, 0)
        )
        return {name: columns - of_noncarriers[name] for name, columns in of_group.items()}

    def _add_risk_data(self, records: Records) -> None:
        hazard, ratio, edges, age = self._hazard, self._hazard.ratio, records.edges, self._ages[0]
        if hazard.baseline.steps is None:
            counted = np.diff(edges.clip(hazard.first_age, age)) / np.diff(edges)
        else:
            counted = 1.0 * (edges[1:] <= age)
        loadings, shape = ratio.shapes([(self._genotype, self._profiles, 0)])
        stratum = hazard.baseline.strata_of(self._profiles)
        example, curve = distinct_rows(stratum, shape)
        self._counted, self._curve = self._data("cells", counted), self._data("curve", curve)
        self._stratum = self._data("stratum", stratum[example])
        if ratio.by_age:
            self._loadings = self._data("genes", loadings[shape[example]])
            self._basis = self._data("splines", ratio.basis(records.cell_ages).T)
        if ratio.coefficients.size:
            design = ratio.coefficients.design(self._genotype, self._profiles)
            self._design = self._data("design", design)
        self._weights = self._data("shares", np.outer(ratio.polygene.shares, self._shares).ravel())

    def _data(self, part: str, values: Any) -> Any:
        return pm.Data(f"{label_of(self._name)}_published_{part}", values)


def _frailty_variance() -> Any:
    return pm.modelcontext(None).root.named_vars.get("frailty_variance")


def _check_age(result: Published, hazard: HazardModel, records: Records) -> None:
    spline, steps = hazard.ratio.spline, hazard.baseline.steps
    if result.risk is not None:
        first, last = (hazard.first_age, records.edges[-1])
        first, last = (first, last) if steps is None else (steps[0], hazard.last_age)
    elif spline:
        knots = spline.varying.basis.knots
        first, last = max(hazard.first_age, knots[0]), min(hazard.last_age, knots[-1])
    else:
        return
    if not first <= (result.age or 0) <= last:
        raise ValueError(
            f"The {result} lies outside the ages that this study can relate it to, "
            f"{first:g} to {last:g}. Give a result at one of those."
        )


def _check_strata(studied: Bools, result: Published) -> None:
    """The graph holds a baseline only for the levels of a rates table that the study has."""
    problem = f"The {result} refers to levels of the rates table that nobody is in"
    if not studied.any():
        raise ValueError(f"{problem}. Change its at=.")
    if not studied.all():
        warn(f"{problem}. It is taken as the mean risk over the other levels.")


def _check_risk(hazard: HazardModel, profiles: Any) -> None:
    if hazard.ratio.reference:
        raise ValueError('A published risk needs baseline_group="noncarrier".')
    if hazard.birth:
        raise ValueError(
            "The share affected at birth could by itself exceed a published risk. Give a hazard "
            'ratio, or in KinCohort use baseline="step".'
        )
    if len(list(hazard.ratio.periods(profiles))) > 1:
        raise ValueError("A published risk must be that of the unexposed. Change its at=.")
    if first := hazard.first_age:
        warn(
            f"Nobody is followed before age {first:g}, so the published risk is taken as that of "
            "people who were unaffected then. If many fall ill earlier, convert it first."
        )
