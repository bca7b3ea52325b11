"""A cohort's hazard of dying before an onset, which competes with the disease."""

import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property

import numpy as np

from bayespen.data.table.follow_up import FollowUp
from bayespen.designs.kin_cohort.design import MixtureModel
from bayespen.designs.kin_cohort.fit import KinCohortFit
from bayespen.designs.kin_cohort.relatives import Relatives
from bayespen.errors import FitWarning, about, warn
from bayespen.hazard.options import HazardOptions
from bayespen.inference.bootstrap import Bootstrapping
from bayespen.results.deaths import Deaths, FittedDeaths
from bayespen.results.uncertainty import Posterior, Uncertainty

# Fewer deaths than the first of these cannot bear a model, and are pooled. From the second on, the
# posterior of their hazard is as good as normal, and is not sampled.
FEW_DEATHS, _MANY_DEATHS = 20, 1000
_DEATH = "The hazard of death"


class DeathModel(MixtureModel):
    """The same people's hazard of dying before an onset."""

    def __init__(self, rows: Relatives, options: HazardOptions) -> None:
        self._relatives, self._options, self._columns, self._age_rounding = rows, options, {}, None
        self._mixture, self.formula = rows.mixture(options), options.formula
        self.count = int(rows.follow_up.affected.sum())

    def fit_reference(self) -> KinCohortFit:
        """Maximum likelihood."""
        return self._fit_by_information(Bootstrapping(0, None, None, False))

    def fitted_like(self, of_onsets: KinCohortFit) -> FittedDeaths:
        """The fit that goes with one of the onsets, whose likelihood is a separate factor."""
        posterior = of_onsets.uncertainty
        with _about_deaths() as notes:
            if isinstance(posterior, Posterior) and self.count < _MANY_DEATHS:
                # The same seed for the onsets then gives the same draws here.
                seed = zlib.crc32(
                    b"".join(draws[0].tobytes() for draws in posterior.draws.values())
                )
                fit = self.sample(random_seed=seed, log_likelihood=False, progressbar=False)
            else:
                fit = self._reference
            notes += fit.notes
        uncertainty = Uncertainty() if of_onsets.method == "map" else fit.uncertainty
        return FittedDeaths(fit.curves, fit.parameters, uncertainty)

    @cached_property
    def _reference(self) -> KinCohortFit:
        return self.fit_reference()

    @property
    def _maximum(self) -> None:
        return None


def model_of_death(
    members: Relatives, options: HazardOptions, formula: str, age_rounding: str | None
) -> DeathModel | Deaths:
    """A model with these terms and the onsets' genotypes, or the counts if deaths are few."""
    rows = _until_death(members, age_rounding)
    follow_up = rows.follow_up
    if follow_up.affected.sum() < FEW_DEATHS:
        nobody = np.zeros(len(follow_up), dtype=bool)
        return Deaths.from_rows(
            follow_up.lower, nobody, follow_up.affected, follow_up.entry, rows.weights
        )
    baseline = "weibull" if options.baseline == "weibull" else "spline"
    options = HazardOptions(options.genotypes, formula, "constant", baseline=baseline)
    with _about_deaths():
        return DeathModel(rows, options)


@contextmanager
def _about_deaths() -> Iterator[list[str]]:
    """Name death in errors, and in the warnings that are put in the list. Others are dropped."""
    notes: list[str] = []
    with about(_DEATH), warnings.catch_warnings(action="ignore", category=FitWarning):
        yield notes
    # Death need not depend on the genes.
    for note in (note for note in notes if "null model" not in note):
        warn(note.replace("onset", "death"))


def _until_death(members: Relatives, age_rounding: str | None) -> Relatives:
    """The same people, with death as the event. An onset ends their follow-up.

    Everyone lived until entry, so that is where it starts. Prevalent cases add no time.
    """
    given, died = members.as_given, np.asarray(members.died)
    end = np.where(given.affected, (given.lower + given.upper) / 2, given.lower)
    end = np.maximum(np.floor(end) if age_rounding else end, given.entry)
    # Nobody is at risk of dying at the very age of entry, unless the ages were rounded.
    died = died & ((end > given.entry) | bool(age_rounding))
    given = FollowUp(given.entry, end, np.where(died, end, np.inf))
    weights = members.weights / (members.weights[died].mean() if died.any() else 1)
    return replace(
        members, as_given=given, follow_up=given.unrounded(age_rounding), weights=weights
    )
