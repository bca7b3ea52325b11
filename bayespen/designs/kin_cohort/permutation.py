"""Permutation tests that all genotypes have the same risk (Wang 2015, section 2.2)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayespen.arrays import Floats, Ints
from bayespen.designs.kin_cohort.mixture import Mixture, first_periods
from bayespen.designs.kin_cohort.reference import MaximumLikelihood
from bayespen.designs.kin_cohort.relatives import Relatives
from bayespen.errors import warn
from bayespen.inference.resampling import replicate
from bayespen.results.uncertainty import one_draw

Weight = Callable[[Floats], Floats] | None

_SMOOTH_AGES = 200


@dataclass(frozen=True, eq=False)
class Permutations:
    """Refits of one model after handing people one another's genotype probabilities."""

    relatives: Relatives
    mixture: Mixture
    by_family: bool
    weight: Weight

    def test(
        self, count: int, random_seed: Any, n_jobs: int | None, progressbar: bool
    ) -> pd.DataFrame:
        """Both statistics, with p-values that count the data as one of the permutations."""
        observed, converged = self._statistics(self.mixture)
        results = replicate(
            self._permuted,
            count,
            random_seed=random_seed,
            n_jobs=n_jobs,
            progressbar=progressbar,
            description="Permutations",
        )
        failures = (not converged) + sum(not ended_well for _, ended_well in results)
        if failures:
            warn(f"{failures} of {count + 1} fits did not converge; their statistics are kept.")
        as_large = sum(statistics >= observed * (1 - 1e-9) for statistics, _ in results)
        return pd.DataFrame(
            {
                "statistic": observed,
                "p_value": (1 + as_large) / (1 + count),
                "permutations": count,
                "permuted": "families" if self.by_family else "people",
            },
            index=pd.Index(["kolmogorov_smirnov", "integral"], name="test"),
        )

    @cached_property
    def _grid(self) -> tuple[Floats, Floats]:
        """Ages at which the curves are compared, and each one's ω(t)·dt."""
        curves = self.mixture.hazard.curves
        ages = curves.steps
        if ages is None:
            ages = np.linspace(curves.first_age, curves.last_age, _SMOOTH_AGES)
        widths = np.diff(ages, append=curves.last_age)
        if self.weight is None:
            return ages, widths
        # ω may vary within a long step, so it is averaged over several points of each.
        points = ages[:, None] + widths[:, None] * (np.arange(8) + 0.5) / 8
        weights = np.asarray(self.weight(points.ravel()), dtype=float)
        if weights.shape != (points.size,) or not (weights >= 0).all() or not weights.any():
            raise ValueError(
                "weight must give a number of 0 or more for each age of an array, and not only 0."
            )
        return ages, widths * weights.reshape(points.shape).mean(axis=1)

    @cached_property
    def _first_rows(self) -> Ints:
        first = first_periods(self.relatives.follow_up, self.relatives.people)
        return first[np.argsort(self.relatives.people.person[first])]

    def _statistics(self, mixture: Mixture) -> tuple[Floats, bool]:
        solver = MaximumLikelihood(mixture)
        optimum = solver.refit(mixture.likelihood.start)
        curves, parameters = mixture.hazard.curves, one_draw(solver.parameters(optimum.point))
        (everyone,) = curves.covariates.strata()
        ages, weights = self._grid
        risks = np.vstack(
            [
                curves.mean_risk(parameters, ages, group, everyone.profiles, everyone.weights)
                for group in curves.groups
            ]
        )
        gaps = np.ptp(risks, axis=0)
        return np.array([gaps.max(), gaps @ weights]), optimum.converged

    def _permuted(self, rng: np.random.Generator) -> tuple[Floats, bool]:
        relatives, people = self.relatives, self.relatives.people
        if self.by_family:
            donors = swap_families(rng, people.family[self._first_rows])
        else:
            donors = rng.permutation(people.n_people)
        prior = relatives.prior[self._first_rows[donors[people.person]]]
        hazard, profile = self.mixture.hazard, self.mixture.profile
        return self._statistics(
            Mixture.build(hazard, relatives.follow_up, people, profile, prior, relatives.weights)
        )


def swap_families(rng: np.random.Generator, family: Ints) -> Ints:
    """A permutation of people that moves whole families onto others of the same size.

    Relatives share both their carrier probabilities and their frailty. Keeping them together
    keeps the chance agreement between the two that shuffling people would destroy.
    """
    size = np.bincount(family)
    donors = np.empty(len(family), dtype=np.int64)
    shuffled = np.lexsort(
        (rng.random(len(family)), rng.permutation(len(size))[family], size[family])
    )
    donors[np.lexsort((family, size[family]))] = shuffled
    return donors
