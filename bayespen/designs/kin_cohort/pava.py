"""EM-PAVA (Qin et al. 2014), the estimator that Wang 2015 compares with.

At each age t, "onset by t" is binomial. The E-step imputes genotypes, and outcomes hidden by
censoring; the M-step is a weighted isotonic regression of each genotype's risk on age.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayespen.arrays import Floats, Ints, Parameters, distinct_rows
from bayespen.designs.kin_cohort.relatives import Relatives
from bayespen.hazard.genotypes import Genotypes
from bayespen.results.curves import Curves
from bayespen.storable import storable

_TOLERANCE, _MAX_ITERATIONS, _TINY = 1e-6, 5000, 1e-300
_MAX_CELLS = 5_000_000


@storable("pava_curves")
@dataclass(frozen=True, eq=False, kw_only=True)
class PavaCurves(Curves):
    """The parameter `risks` holds each genotype's risk at `ages`."""

    genotypes: Genotypes
    ages: Floats

    def risk(
        self, parameters: Parameters, ages: Floats, group: str, profiles: pd.DataFrame
    ) -> Floats:
        risks = np.pad(parameters["risks"][:, self.genotypes.labels.index(group)], ((0, 0), (1, 0)))
        return risks[:, None, np.searchsorted(self.ages, ages, side="right")]

    @property
    def steps(self) -> Floats:
        return self.ages


@dataclass(frozen=True, eq=False)
class Pava:
    """The relatives, placed in a table of distinct probabilities by distinct ages."""

    curves: PavaCurves
    prior: Floats
    cell: Ints
    relatives: Relatives

    @classmethod
    def build(cls, relatives: Relatives, genotypes: Genotypes) -> "Pava":
        """Refuse what the estimator does not cover."""
        relatives.require_exact_onsets("EM-PAVA")
        follow_up = relatives.follow_up
        if follow_up.entry.any() or len(relatives.covariates.columns):
            raise ValueError("EM-PAVA takes neither covariates nor delayed entry.")
        ages, age = np.unique(follow_up.lower, return_inverse=True)
        example, group = distinct_rows(*relatives.prior.T)
        if len(example) * len(ages) > _MAX_CELLS:
            raise ValueError(
                "EM-PAVA needs fewer distinct ages or carrier probabilities. Round them."
            )
        curves = PavaCurves(
            first_age=0.0,
            last_age=float(ages[-1]),
            groups=genotypes.groups,
            genotypes=genotypes,
            ages=ages,
        )
        return cls(curves, relatives.prior[example], group * len(ages) + age, relatives)

    def solve(self, family_weights: Floats | None = None) -> tuple[Parameters, bool, int]:
        """The risks, whether they converged, and the iterations."""
        from scipy.optimize import isotonic_regression

        weights, affected = self.relatives.weights, self.relatives.follow_up.affected
        if family_weights is not None:
            weights = weights * family_weights[self.relatives.people.family]
        prior, shape = self.prior, (len(self.prior), len(self.curves.ages))
        onsets, censored = (
            np.bincount(self.cell, weights * rows, shape[0] * shape[1]).reshape(shape)
            for rows in (affected, ~affected)
        )
        left = np.cumsum(onsets + censored, axis=1)
        size = left[:, -1:]
        # Any start strictly between 0 and 1 will do; one at either end could never move.
        risks = np.tile((left.sum(axis=0) + 1) / (size.sum() + 2) / 2, (prior.shape[1], 1))
        for iteration in range(1, _MAX_ITERATIONS + 1):
            risk, survival = prior @ risks, np.maximum(prior @ (1 - risks), _TINY)
            # Those censored by t are still unaffected at t with probability S(t)/S(their age).
            well = size - left + survival * np.cumsum(censored / survival, axis=1)
            ill = risks * (prior.T @ (np.maximum(size - well, 0) / np.maximum(risk, _TINY)))
            total = ill + (1 - risks) * (prior.T @ (np.maximum(well, 0) / survival)) + _TINY
            previous = risks
            rows = zip(ill / total, total, strict=True)
            risks = np.array([isotonic_regression(share, weights=n).x for share, n in rows])
            risks = risks.clip(0, 1)
            if np.abs(risks - previous).max() < _TOLERANCE:
                return {"risks": risks}, True, iteration
        return {"risks": risks}, False, _MAX_ITERATIONS
