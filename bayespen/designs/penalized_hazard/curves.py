"""From θ and β to the risk and the hazard of any profile of covariates."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayespen.arrays import Floats, Parameters
from bayespen.designs.penalized_hazard.knots import polynomial_pieces
from bayespen.designs.penalized_hazard.priors import EFFECT_SCALES
from bayespen.designs.penalized_hazard.records import Regression
from bayespen.errors import warn
from bayespen.results.curves import Curves, SummaryRow
from bayespen.splines import SplineBasis
from bayespen.storable import storable

# Given onset by the last age, the hazard grows without limit towards it. It is reported for this
# share of the range.
_CONDITIONAL_HAZARD_SHARE = 0.95
# The delta method steps a hazard of zero just below it, by far less than this share of its mean.
_NEGATIVE_HAZARD = 1e-2


@storable("penalized_hazard_curves")
@dataclass(frozen=True, eq=False, kw_only=True)
class HazardCurves(Curves):
    """λ0 = Σθⱼ·Mⱼ is the hazard at the covariates `baseline`, and β says how others differ."""

    basis: SplineBasis
    regression: Regression
    baseline: Floats
    # With right truncation alone, the curves are those of people with onset by `last_age`.
    only_cases: bool

    def risk(
        self, parameters: Parameters, ages: Floats, group: str, profiles: pd.DataFrame
    ) -> Floats:
        ends = np.concatenate([[self.first_age], ages, [self.last_age]])
        cumulative = self._evaluate(parameters, ends, profiles, integrated=True)
        since_start = cumulative[..., 1:] - cumulative[..., :1]
        if "birth_hazard" in parameters:
            eta = self._eta(parameters, profiles) * (self.regression == "proportional")
            since_start += parameters["birth_hazard"][:, None, None] * np.exp(eta)
        risk = -np.expm1(-since_start)
        return np.minimum(risk[..., :-1] / risk[..., -1:], 1) if self.only_cases else risk[..., :-1]

    def hazard(
        self, parameters: Parameters, ages: Floats, group: str, profiles: pd.DataFrame
    ) -> Floats:
        hazard = self._evaluate(parameters, ages, profiles, integrated=False)
        if not self.only_cases:
            return hazard
        ends = np.append(ages, self.last_age)
        cumulative = self._evaluate(parameters, ends, profiles, integrated=True)
        with np.errstate(divide="ignore", invalid="ignore"):
            return hazard / np.abs(np.expm1(cumulative[..., :-1] - cumulative[..., -1:]))

    def terms(self, parameters: Parameters) -> list[SummaryRow]:
        if self.covariates is None:
            return []
        scale, is_log = EFFECT_SCALES[self.regression], self.regression != "additive"
        columns = zip(self.covariates.terms, parameters["beta"].T, strict=True)
        return [SummaryRow(name, values, scale, is_log) for name, values in columns]

    def ages_of(self, quantity: str) -> tuple[float, float]:
        if quantity == "hazard" and self.only_cases:
            span = self.last_age - self.first_age
            return self.first_age, self.first_age + _CONDITIONAL_HAZARD_SHARE * span
        return self.first_age, self.last_age

    def _eta(self, parameters: Parameters, profiles: pd.DataFrame) -> Floats:
        """The linear predictor, with shape (draws, profiles, 1)."""
        if self.covariates is None:
            return np.zeros((len(parameters["theta"]), len(profiles), 1))
        design = self.covariates.matrix(profiles) - self.baseline
        return (parameters["beta"] @ design.T)[..., None]

    def _evaluate(
        self, parameters: Parameters, ages: Floats, profiles: pd.DataFrame, integrated: bool
    ) -> Floats:
        """The hazard or an integral of it, with shape (draws, profiles, ages)."""
        theta, eta = parameters["theta"], self._eta(parameters, profiles)
        if self.regression == "accelerated":
            return self._accelerated(theta, np.exp(eta), ages, integrated)
        columns = self.basis.i_splines(ages) if integrated else self.basis.m_splines(ages)
        baseline = (theta @ columns.T)[:, None]
        if self.regression != "additive":
            return baseline * np.exp(eta)
        heights = (theta / self.basis.widths)[:, None] + eta
        if (heights.min(axis=2) < -_NEGATIVE_HAZARD * np.abs(heights).mean(axis=2)).any():
            warn(
                "These covariates lie beyond those in the data, and the additive model gives them "
                "a negative hazard at some ages. Do not use their curves."
            )
        return baseline + eta * (ages if integrated else 1.0)

    def _accelerated(self, theta: Floats, speed: Floats, ages: Floats, integrated: bool) -> Floats:
        clock = speed * ages
        piece = np.searchsorted(self.basis.knots[1:], clock, side="right")
        distance, draw = clock - self.basis.knots[piece], np.arange(len(theta))[:, None, None]
        pieces = polynomial_pieces(self.basis)
        if not integrated:
            pieces = np.polynomial.polynomial.polyder(pieces)
        value = np.zeros_like(clock)
        for coefficients in pieces[::-1]:
            value = value * distance + (theta @ coefficients.T)[draw, piece]
        return value if integrated else value * speed
