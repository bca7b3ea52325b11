"""From π and the conditional distribution F0 to the risk, for steps and for splines."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from bayespen.arrays import Floats, Parameters
from bayespen.results.curves import Curves, SummaryRow
from bayespen.splines import SplineBasis
from bayespen.storable import storable


@dataclass(frozen=True, eq=False, kw_only=True)
class OnsetCurves(Curves):
    """The risk is π·F0, or F0/F0(`onset_by`) among those who have onset by that age."""

    onset_by: float | None = None
    # An age before the oldest, if hardly any case enrolled after it.
    informed_until: float | None = None

    def conditional(self, age: float) -> Self:
        """The same curves, given onset by `age`."""
        return replace(self, onset_by=age, conditional_on=f"onset by {age:g}")

    def ages_of(self, quantity: str) -> tuple[float, float]:
        return self.first_age, (
            self.informed_until or self.last_age if self.onset_by is None else self.onset_by
        )

    @abstractmethod
    def distribution(self, parameters: Parameters, ages: Floats) -> Floats:
        """F0, with shape (draws, ages)."""

    def risk(
        self, parameters: Parameters, ages: Floats, group: str, profiles: pd.DataFrame
    ) -> Floats:
        f0 = self.distribution(parameters, ages)
        if self.onset_by is None:
            return (parameters["pi"][:, None] * f0)[:, None]
        at_end = self.distribution(parameters, np.array([self.onset_by]))
        with np.errstate(invalid="ignore"):  # NaN in a resample without an onset by then
            return (f0 / at_end)[:, None]

    def terms(self, parameters: Parameters) -> list[SummaryRow]:
        if "pi" not in parameters:
            return []
        return [
            SummaryRow("pi", parameters["pi"], f"risk by {self.last_age:g}", kind="probability")
        ]


@storable("onset_step_curves")
@dataclass(frozen=True, eq=False, kw_only=True)
class StepCurves(OnsetCurves):
    """`distribution` holds F0 at each of `onset_ages`, or at the parameters' own `ages`.

    The one-step estimator is linear in its correction to π, which `excess` holds apart.
    """

    onset_ages: Floats

    @property
    def steps(self) -> Floats:
        return self.onset_ages

    @property
    def zero_until(self) -> float:
        return float(self.onset_ages[0])

    def _at(self, parameters: Parameters, name: str, ages: Floats) -> Floats:
        known = parameters["ages"][0] if "ages" in parameters else self.onset_ages
        step = np.searchsorted(known, ages, side="right") - 1
        return np.where(step >= 0, parameters[name][:, step], 0.0)

    def distribution(self, parameters: Parameters, ages: Floats) -> Floats:
        return self._at(parameters, "distribution", ages)

    def risk(
        self, parameters: Parameters, ages: Floats, group: str, profiles: pd.DataFrame
    ) -> Floats:
        risk = super().risk(parameters, ages, group, profiles)
        if "excess" in parameters and not self.conditional_on:
            risk = risk + self._at(parameters, "excess", ages)[:, None]
        return risk


@storable("onset_spline_curves")
@dataclass(frozen=True, eq=False, kw_only=True)
class SplineCurves(OnsetCurves):
    """The density of F0 is a mixture of M-splines in shares `weights`, and 0 before them.

    Where some onsets are at birth, F0 starts at `birth_share`.
    """

    basis: SplineBasis

    def distribution(self, parameters: Parameters, ages: Floats) -> Floats:
        integrals = self.basis.i_splines(np.maximum(ages, self.basis.knots[0]))
        at_birth = parameters.get("birth_share", np.zeros(1))[:, None]
        return np.minimum(at_birth + parameters["weights"] @ integrals.T, 1.0)  # against rounding

    def hazard(
        self, parameters: Parameters, ages: Floats, group: str, profiles: pd.DataFrame
    ) -> Floats:
        if self.conditional_on:
            raise ValueError(
                f"A curve conditional on {self.conditional_on} ends at 1, so its hazard grows "
                "without limit. Take hazard() from the unconditional fit."
            )
        density = parameters["weights"] @ np.nan_to_num(self.basis.m_splines(ages)).T
        unaffected = 1 - self.risk(parameters, ages, group, profiles)
        with np.errstate(divide="ignore", invalid="ignore"):
            return (parameters["pi"][:, None] * density)[:, None] / unaffected
