"""The frailty model's maximum likelihood fit, without PyMC."""

from dataclasses import dataclass, replace

import numpy as np

from bayespen.arrays import Floats, Parameters
from bayespen.case_control_family.families import Families
from bayespen.case_control_family.frailty_likelihood import FrailtyLikelihood
from bayespen.case_control_family.members import TAU_BOUNDS, Members
from bayespen.inference import log_spline
from bayespen.inference.optimize import Optimum, curvature, maximize
from bayespen.inference.resampling import resampling_weights
from bayespen.results.uncertainty import Gaussian
from bayespen.splines import SplineBasis

# A study of over three times this many families is first solved on about this many.
_PILOT_FAMILIES = 5000
# With fewer onsets than this, such a pilot says too little to start from.
_PILOT_ONSETS = 50


class Objective:
    """The penalized log-likelihood of the log rates followed by Kendall's tau."""

    def __init__(self, members: Members, basis: SplineBasis, rate: float, law: str) -> None:
        self._settings = basis, rate, law
        self._likelihood = FrailtyLikelihood(members, basis, law)
        self._flat_weights = rate * basis.widths
        self._penalty = log_spline.penalty(basis)
        self._lower, self._upper = np.array([(-np.inf, np.inf)] * basis.size + [TAU_BOUNDS]).T

    def __call__(self, point: Floats) -> tuple[float, Floats]:
        weights, pull = self._flat_weights * np.exp(point[:-1]), self._penalty @ point[:-1]
        value, gradient = self._likelihood(np.append(weights, point[-1]))
        gradient[:-1] = gradient[:-1] * weights - pull
        return value - pull @ point[:-1] / 2, gradient

    def on(self, families: Families) -> "Objective":
        """The same model for other families."""
        return Objective(Members.of(families), *self._settings)

    def solve(self, start: Floats | None = None) -> Optimum:
        """Climb from `start`, or from a flat hazard with a little dependence."""
        neutral = np.append(np.zeros(len(self._flat_weights)), 0.2)
        return maximize(self, neutral if start is None else start, self._lower, self._upper)

    def solve_after(self, pilot: "Objective", share: float) -> Optimum:
        """Climb from the peak of a `share` of the families, in axes where that peak is round."""
        start = pilot.solve().point
        penalty = np.pad(self._penalty, (0, 1))
        information = (curvature(pilot, start, self._upper) - penalty) / share + penalty
        if not np.linalg.eigvalsh(information)[0] > 0:
            return self.solve()
        # The axes are triangular, so tau moves with the last coordinate alone and keeps its bounds.
        axes = np.linalg.inv(np.linalg.cholesky(information)).T

        def turned(move: Floats) -> tuple[float, Floats]:
            value, gradient = self(start + axes @ move)
            return value, gradient @ axes

        lower, upper = ((end - start) / np.diag(axes) for end in (self._lower, self._upper))
        optimum = maximize(turned, np.zeros(len(start)), lower, upper)
        return replace(optimum, point=start + axes @ optimum.point)

    def parameters(self, point: Floats) -> Parameters:
        """The point under the names that the curves take."""
        weights = self._flat_weights * np.exp(point[:-1])
        return {"hazard_weights": weights, "kendall_tau": np.array(point[-1])}

    def log_likelihood(self, point: Floats) -> float:
        """The value without the penalty."""
        return self._likelihood(np.hstack(list(self.parameters(point).values())))[0]

    def normal_approximation(self, point: Floats) -> Gaussian:
        """The inverse of the observed information, carried from log rates to weights."""
        values, axes = np.linalg.eigh(curvature(self, point, self._upper))
        parameters = self.parameters(point)
        # With tau on its bound the surface need not be concave. Its bend still sets the scale.
        root = np.append(parameters["hazard_weights"], 1)[:, None] * axes / np.sqrt(np.abs(values))
        return Gaussian.from_covariance(parameters, root @ root.T, "normal approximation")


def solve(objective: Objective, families: Families) -> Optimum:
    """The fit to all the families."""
    count = len(families.labels)
    if count <= 3 * _PILOT_FAMILIES:
        return objective.solve()
    chosen = np.random.default_rng(0).random(count) < _PILOT_FAMILIES / count
    pilot = families.repeated(chosen.astype(np.int64))
    if pilot.affected.sum() < _PILOT_ONSETS:
        return objective.solve()
    return objective.solve_after(objective.on(pilot), chosen.mean())


@dataclass(frozen=True)
class Resampler:
    """Called with a generator: the fit to one resample of families, and whether it converged."""

    families: Families
    objective: Objective
    start: Floats

    def __call__(self, rng: np.random.Generator) -> tuple[Parameters | None, bool]:
        times = resampling_weights(rng, len(self.families.labels), strata=self.families.is_case)
        resample = self.families.repeated(times.astype(np.int64))
        if not resample.affected.any():
            return None, False
        objective = self.objective.on(resample)
        optimum = objective.solve(self.start)
        return objective.parameters(optimum.point), optimum.converged
