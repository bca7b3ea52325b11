"""Solve for the terms of the hazard ratio that give published results their stated priors."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from bayespen.arrays import Bools, Floats
from bayespen.errors import check_choice, listing, warn
from bayespen.hazard.model import HazardModel
from bayespen.hazard.records import Records
from bayespen.inference.compat import pm
from bayespen.inference.published import Unsolved, unsolved_in

# After a first step that is exact for one kind of person, a mixture of them takes these.
_NEWTON_STEPS = 4


def solve_published(hazard: HazardModel, records: Records, baseline: Any, polygene: Any) -> None:
    """Fill the open model's waiting terms. `baseline` holds Λ0's increments, and `polygene` σz.

    A log ratio is linear in the terms, and so is one person's log cumulative hazard. An average of
    risks is not, and a baseline tied to a population moves with the terms, so those take steps.
    """
    waiting = unsolved_in(pm.modelcontext(None))
    if not waiting:
        return
    people = [_People.of(one, hazard, records) for one in waiting]
    slopes = np.array([[each.slope(one.name) for one in waiting] for each in people])
    if np.linalg.matrix_rank(slopes) < len(waiting):
        raise ValueError(
            f"{listing(one.name for one in waiting)} cannot give the published results their "
            "values. Give each result to a term that holds the gene and applies to that group= "
            "and at=, and to no two terms the same people's."
        )
    inverse = pm.Data("published_slopes", np.linalg.inv(slopes))
    gaps = [each.gaps(records, baseline, polygene) for each in people]
    rough, newton = (pt.stack(list(steps)) for steps in zip(*gaps, strict=True))
    values = pt.zeros(len(waiting))
    for gap in [rough] + [newton] * _NEWTON_STEPS * any(a is not b for a, b in gaps):
        slots = {one.slot: values[index] for index, one in enumerate(waiting)}
        values = values + inverse @ graph_replace(gap, slots, strict=False)
    for index, one in enumerate(waiting):
        # In place, because the model's other variables are already built on the term.
        FunctionGraph([one.slot], [one.term], clone=False).replace(
            one.slot, values[index], import_missing=True
        )
        del one.term.tag.unsolved


@dataclass(frozen=True)
class _People:
    """Those to whom a published result refers: one genotype, and a mix of covariate profiles."""

    waiting: Unsolved
    hazard: HazardModel
    genotype: int
    profiles: Any
    shares: Floats

    @classmethod
    def of(cls, waiting: Unsolved, hazard: HazardModel, records: Records) -> "_People":
        result, curves = waiting.result, hazard.curves
        group = result.group or curves.groups[0]
        check_choice("A published result's group", group, curves.compared_groups)
        first, last = curves.ages_of("hazard_ratio")
        if result.risk is not None:
            first, last = curves.zero_until, records.edges[-1]
            last = last if curves.steps is None else curves.last_age
            _check_risk(hazard)
        if (result.risk is not None or curves.ratio) and not first <= (result.age or 0) <= last:
            raise ValueError(
                f"The {result} lies outside the ages that this study can relate it to, "
                f"{first:g} to {last:g}. Give a result at one of those."
            )
        (stratum,) = curves.covariates.strata(None, result.at)
        profiles, weights = stratum.profiles, stratum.weights
        if result.risk is not None:
            studied = hazard.baseline.strata_of(profiles) < records.strata
            _check_strata(studied, waiting)
            profiles, weights = profiles[studied], weights[studied]
        genotype = curves.genotypes.labels.index(group)
        return cls(waiting, hazard, genotype, profiles, weights / weights.sum())

    def slope(self, term: str) -> float:
        """How far a unit of `term` moves these people's log hazard ratio."""
        ratio = self.hazard.ratio
        if term in ratio.varying_genes:
            return float(self._contrast[ratio.varying_genes.index(term)])
        column = self._difference[:, ratio.names.index(term)]
        if self.waiting.result.risk is not None and np.ptp(column):
            raise ValueError(
                f"{term!r} applies to only some of the people in the {self.waiting.result}. Fix "
                "its covariates with at=."
            )
        return float(self.shares @ column)

    def gaps(self, records: Records, baseline: Any, polygene: Any) -> tuple[Any, Any]:
        """How far the log hazard ratio must move: to a first approximation, and by Newton."""
        result, target, ratio = self.waiting.result, self.waiting.target, self.hazard.ratio
        age: Any = result.age
        if result.risk is None:
            gap = target - self._by_age(np.array([age]))[0]
            gap -= self._linear(self.shares[None] @ self._difference).sum()
            return gap, gap

        edges, first = records.edges, self.hazard.curves.first_age
        if self.hazard.baseline.steps is None:
            counted = np.diff(edges.clip(first, age)) / np.diff(edges)
        else:
            counted = 1.0 * (edges[1:] <= age)
        by_cell = self._data("cells", counted) * pt.exp(self._by_age(records.cell_ages))
        by_stratum = baseline.reshape((-1, by_cell.shape[0])) @ by_cell
        cumulative = by_stratum[
            self._data("stratum", self.hazard.baseline.strata_of(self.profiles))
        ]
        cumulative *= pt.exp(self._linear(ratio.design_of(self.genotype, self.profiles)))
        shares = self.shares
        if polygene is not None:
            cumulative = (pt.exp(polygene) * cumulative).ravel()
            shares = np.outer(self.hazard.polygene.shares, shares).ravel()
        weights = self._data("shares", shares)
        rough = target - pt.log(weights @ cumulative)

        variance = pm.modelcontext(None).root.named_vars.get("frailty_variance")
        is_tied = self.waiting.slot in ancestors([baseline])
        if len(shares) == 1 and variance is None and not is_tied:
            return rough, rough
        growth = cumulative
        if variance is not None:
            growth = cumulative / (1 + variance * cumulative)
            cumulative = pt.log1p(variance * cumulative) / variance
        mean = -pt.log1p(pt.maximum(weights @ pt.expm1(-cumulative), 1e-15 - 1))
        slope = weights @ (growth * pt.exp(mean - cumulative)) / mean
        return rough, (target - pt.log(mean)) / pt.maximum(slope, 0.05)

    @property
    def _contrast(self) -> Floats:
        return self.hazard.ratio.contrasts[self.genotype] - self.hazard.ratio.contrasts[0]

    @property
    def _difference(self) -> Floats:
        design = self.hazard.ratio.design_of
        return design(self.genotype, self.profiles) - design(0, self.profiles)

    def _by_age(self, ages: Floats) -> Any:
        if self.hazard.ratio.varying is None:
            return pt.zeros(1)
        beta = self._data("genes", self._contrast) @ pm.modelcontext(None)["log_ratio"]
        return self._data("splines", self.hazard.ratio.splines(ages)) @ beta

    def _linear(self, design: Floats) -> Any:
        if not self.hazard.ratio.names:
            return pt.zeros(())
        return self._data("design", design) @ pm.modelcontext(None)["coefficient"]

    def _data(self, part: str, values: Any) -> Any:
        label = pm.modelcontext(None).name_of(self.waiting.term.name)
        return pm.Data(f"{label}_published_{part}", values)


def _check_strata(studied: Bools, waiting: Unsolved) -> None:
    """The graph holds a baseline only for the levels of a rates table that the study has."""
    problem = f"The {waiting.result} refers to levels of the rates table that nobody is in"
    if not studied.any():
        raise ValueError(f"{problem}. Change its at=.")
    if not studied.all():
        warn(f"{problem}. It is taken as the mean risk over the other levels.")


def _check_risk(hazard: HazardModel) -> None:
    if hazard.ratio.reference:
        raise ValueError('A published risk needs baseline_group="noncarrier".')
    if hazard.birth:
        raise ValueError(
            "The share affected at birth could by itself exceed a published risk. Give a hazard "
            'ratio, or in KinCohort use baseline="step".'
        )
    if first := hazard.curves.first_age:
        warn(
            f"Nobody is followed before age {first:g}, so the published risk is taken as that of "
            "people who were unaffected then. If many fall ill earlier, convert it first."
        )
