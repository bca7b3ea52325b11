"""From parameters to curves, for the kernel estimator and for the frailty model."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayespen.arrays import Floats, Parameters
from bayespen.results.curves import Curves, SummaryRow
from bayespen.splines import SplineBasis
from bayespen.storable import storable


@dataclass(frozen=True, eq=False, kw_only=True)
class FamilyCurves(Curves):
    """Curves that also give a relative's risk, knowing the proband's status and age."""

    @abstractmethod
    def relatives_risk(
        self, parameters: Parameters, ages: Floats, proband_age: float, is_case: bool
    ) -> Floats:
        """1 − S1(age | proband's age) for a case's relative, or 1 − S0: (draws, ages)."""


@storable("case_control_kernel_curves")
@dataclass(frozen=True, eq=False, kw_only=True)
class KernelCurves(FamilyCurves):
    """A step at each proband age. The parameter "risk" holds the values there."""

    proband_ages: Floats
    onset_ages: Floats
    last_relative_age: float
    # The point estimates of S0 and S1: [controls or cases, onset age, proband age].
    # They are NaN where nobody within the kernel's reach is still followed.
    conditional_survival: Floats

    def risk(
        self, parameters: Parameters, ages: Floats, group: str, profiles: pd.DataFrame
    ) -> Floats:
        step = np.searchsorted(self.proband_ages, ages, side="right") - 1
        return parameters["risk"][:, None, step]

    def hazard(
        self, parameters: Parameters, ages: Floats, group: str, profiles: pd.DataFrame
    ) -> Floats:
        raise ValueError(
            "The kernel estimate is a step function, so it has no hazard curve. "
            "Use risk(), or CaseControlFrailty for a smooth hazard."
        )

    def relatives_risk(
        self, parameters: Parameters, ages: Floats, proband_age: float, is_case: bool
    ) -> Floats:
        column = np.searchsorted(self.proband_ages, proband_age, side="right") - 1
        survival = np.append(1, self.conditional_survival[int(is_case), :, column])
        return 1 - survival[None, np.searchsorted(self.onset_ages, ages, side="right")]

    def ages_of(self, quantity: str) -> tuple[float, float]:
        if quantity == "relatives_risk":
            return 0.0, self.last_relative_age
        return self.first_age, self.last_age

    @property
    def steps(self) -> Floats:
        return self.proband_ages


@storable("case_control_frailty_curves")
@dataclass(frozen=True, eq=False, kw_only=True)
class FrailtyCurves(FamilyCurves):
    """A marginal hazard with M-spline weights "hazard_weights", and "kendall_tau".

    Where some are affected at birth, the cumulative hazard starts at "birth_hazard".
    """

    basis: SplineBasis
    law: str

    def cumulative(self, parameters: Parameters, ages: Floats) -> Floats:
        """The population's cumulative hazard: (draws, ages)."""
        at_birth = parameters.get("birth_hazard", np.zeros(1))[:, None]
        return at_birth + parameters["hazard_weights"] @ self.basis.i_splines(ages).T

    def risk(
        self, parameters: Parameters, ages: Floats, group: str, profiles: pd.DataFrame
    ) -> Floats:
        return -np.expm1(-self.cumulative(parameters, ages))[:, None]

    def hazard(
        self, parameters: Parameters, ages: Floats, group: str, profiles: pd.DataFrame
    ) -> Floats:
        return (parameters["hazard_weights"] @ self.basis.m_splines(ages).T)[:, None]

    def relatives_risk(
        self, parameters: Parameters, ages: Floats, proband_age: float, is_case: bool
    ) -> Floats:
        """1 − G_e(H(proband's age) + H(age)) / G_e(H(proband's age))."""
        tau = parameters["kendall_tau"][:, None]
        relative = self.cumulative(parameters, ages)
        proband = self.cumulative(parameters, np.array([proband_age]))
        if is_case and proband_age == 0:
            proband = proband / 2  # halfway up the jump at birth, as in the likelihood
        if self.law == "gamma":
            theta = 2 * tau / (1 - tau)
            # log(1 + (exp(θΛ) − 1)/exp(θΛ at the proband's age)), without overflow.
            lead = np.maximum(theta * (relative - proband), 0)
            share = -np.expm1(-theta * relative) * np.exp(theta * (relative - proband) - lead)
            growth = lead + np.log1p(np.expm1(-lead) + share)
            return -np.expm1(-(1 / theta + is_case) * growth)
        alpha = 1 - tau
        with np.errstate(divide="ignore"):
            growth = np.logaddexp(0, np.log(relative / proband) / alpha)
        return -np.expm1(-proband * np.expm1(alpha * growth) - is_case * tau * growth)

    def terms(self, parameters: Parameters) -> list[SummaryRow]:
        return [
            SummaryRow(
                "kendall_tau", parameters["kendall_tau"], "Kendall's tau", kind="probability"
            )
        ]
