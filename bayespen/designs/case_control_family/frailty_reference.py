"""The frailty model's maximum likelihood fit, without PyMC."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayespen.arrays import Floats, Parameters
from bayespen.designs.case_control_family.families import Families
from bayespen.designs.case_control_family.frailty_likelihood import FrailtyLikelihood
from bayespen.designs.case_control_family.members import TAU_BOUNDS, Members
from bayespen.inference import log_spline
from bayespen.inference.information import loadings, normal_errors
from bayespen.inference.optimize import Optimum, curvature, maximize, maximize_after
from bayespen.inference.resampling import resampling_weights
from bayespen.results.uncertainty import Gaussian
from bayespen.splines import SplineBasis

# A study of over three times this many families is first solved on about this many.
_PILOT_FAMILIES = 5000
# With fewer onsets than this, such a pilot says too little to start from.
_PILOT_ONSETS = 50
# Where the jump at birth stops falling in a resample without such onsets, on the log scale.
_LEAST_JUMP = -20.0


@dataclass(frozen=True, eq=False)
class Objective:
    """The penalized log-likelihood of the log rates, of any log jump at birth, and of tau.

    The rates and the jump are relative to `crude`, the hazard's weights at the crude rates.
    """

    members: Members
    basis: SplineBasis
    crude: Floats
    law: str

    @cached_property
    def _likelihood(self) -> FrailtyLikelihood:
        return FrailtyLikelihood(self.members, self.basis, self.law)

    @cached_property
    def _penalty(self) -> Floats:
        return np.pad(log_spline.penalty(self.basis), (0, len(self.crude) + 1 - self.basis.size))

    @cached_property
    def bounds(self) -> Floats:
        """The lower and the upper limits of a point."""
        jump = [(_LEAST_JUMP, np.inf)] * self.members.has_birth_onsets
        return np.array([(-np.inf, np.inf)] * self.basis.size + jump + [TAU_BOUNDS]).T

    def _natural(self, point: Floats) -> Floats:
        return np.append(self.crude * np.exp(point[:-1]), point[-1])

    def __call__(self, point: Floats) -> tuple[float, Floats]:
        natural, pull = self._natural(point), self._penalty @ point
        value, gradient = self._likelihood(natural)
        gradient[:-1] *= natural[:-1]
        return float(value - pull @ point / 2), gradient - pull

    def parameters(self, point: Floats) -> Parameters:
        """The point under the names that the curves take."""
        natural, size = self._natural(point), self.basis.size
        jump = {"birth_hazard": np.array(natural[size])} if self.members.has_birth_onsets else {}
        return {"hazard_weights": natural[:size], "kendall_tau": np.array(point[-1]), **jump}

    def log_likelihood(self, point: Floats) -> float:
        """The value without the penalty."""
        return self._likelihood(self._natural(point))[0]

    def normal_approximation(self, point: Floats) -> Gaussian:
        """From the observed information, in a sandwich by family if they are weighted."""
        weight, information = self.members.weight, curvature(self, point, self.bounds[1])
        scores = self._scores(point) * weight[:, None] if np.ptp(weight) else None
        errors = normal_errors(information, scores, self._penalty, weights=weight)
        source = "normal approximation" + ", allowing for the weights" * (scores is not None)
        return Gaussian(loadings(self.parameters, point, errors), source)

    def _scores(self, point: Floats) -> Floats:
        """Each family's gradient, by central differences that keep tau above 0."""
        step, by_family = TAU_BOUNDS[0] / 2, self._likelihood.by_family
        changes = [
            by_family(self._natural(point + move)) - by_family(self._natural(point - move))
            for move in step * np.eye(len(point))
        ]
        return np.column_stack(changes) / (2 * step)


def solve(objective: Objective, families: Families) -> Optimum:
    """Climb from a flat hazard with a little dependence."""
    share, pilot = _PILOT_FAMILIES / len(families.labels), None
    if share < 1 / 3:
        chosen = np.random.default_rng(0).random(len(families.labels)) < share
        part = Members.of(families.where(chosen))
        alike = part.has_birth_onsets == objective.members.has_birth_onsets
        if alike and len(part.onset_age) >= _PILOT_ONSETS:
            pilot = replace(objective, members=replace(part, weight=part.weight / chosen.mean()))
    start = np.append(np.zeros(len(objective.crude)), 0.2)
    return maximize_after(pilot, objective, start, *objective.bounds)


def refit(
    objective: Objective, start: Floats, rng: np.random.Generator
) -> tuple[Parameters | None, bool]:
    """The fit to one resample of families, and whether it converged."""
    members = objective.members
    weight = members.weight * resampling_weights(rng, len(members.weight), strata=members.is_case)
    if not weight[members.onset_family].any():
        return None, False
    resampled = replace(objective, members=replace(members, weight=weight))
    optimum = maximize(resampled, start, *objective.bounds)
    return objective.parameters(optimum.point), optimum.converged
