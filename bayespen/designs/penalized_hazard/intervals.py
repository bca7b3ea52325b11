"""The reference fit's bands: approximate Bayesian (Joly 1998, section 2.5), or by bootstrap."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayespen.arrays import Bools, Floats, Parameters
from bayespen.designs.penalized_hazard.cohort import Cohort
from bayespen.designs.penalized_hazard.knots import with_midpoints
from bayespen.designs.penalized_hazard.likelihood import Likelihood
from bayespen.designs.penalized_hazard.newton import Solution
from bayespen.designs.penalized_hazard.reference import PenalizedSolver
from bayespen.inference.bootstrap import Bootstrapping
from bayespen.inference.information import sandwich, widened
from bayespen.inference.resampling import resampling_weights
from bayespen.results.uncertainty import Bootstrap, Gaussian, Uncertainty
from bayespen.splines import SplineBasis

# A log ratio with this SD across its covariate's range is one that the data do not bound.
_UNBOUNDED_SD = 30.0
# A coefficient that rests on its bound in this share of the replicates is stuck there.
_STUCK = 0.9
# So many onsets under a spline whose coefficient is 0 show that the bound distorts the fit.
_PRESSING_ONSETS = 3


@dataclass(frozen=True)
class Bands:
    """The uncertainty of the `solution` at `kappa`."""

    cohort: Cohort
    solver: PenalizedSolver
    kappa: float
    solution: Solution

    @cached_property
    def _errors(self) -> Floats:
        covariance = self.solver.covariance(self.kappa, self.solution)
        return Gaussian.from_covariance({"x": self.solution.x}, covariance).loadings["x"]

    @property
    def _sd(self) -> Floats:
        return np.linalg.norm(self._errors, axis=0)

    def unbounded(self) -> Bools:
        """The terms that ran off towards infinity, as at a level without onsets."""
        likelihood = self.solver.likelihood
        across = self._sd[likelihood.size :] * np.ptp(likelihood.design, axis=0)
        return (across > _UNBOUNDED_SD) & (likelihood.regression != "additive")

    def normal(self, with_bias: bool) -> tuple[Gaussian, dict[str, float]]:
        """The normal approximation, a sandwich under weights or families, and its diagnostics."""
        cohort, errors, diagnostics = self.cohort, self._errors, {}
        source, weighted = "approximate Bayesian intervals", cohort.records.squares is not None
        if weighted or cohort.people.has_families:
            scores = self.solver.likelihood.row_scores(self.solution.x)
            by_person = cohort.by_person(cohort.weight) @ scores
            if weighted:
                person = cohort.people.person[cohort.used]
                weights = np.bincount(person, cohort.weight) / np.maximum(np.bincount(person), 1)
                information = self.solver.information(self.solution)
                errors = sandwich(errors, information, by_person, weights)
                source += ", allowing for the weights"
            if cohort.people.has_families:
                errors = widened(errors, self._errors, cohort.units.counts @ scores, by_person)
                source += ", widened for resemblance within families"
            diagnostics["design_effect"] = float(np.median((errors**2).sum(axis=0) / self._sd**2))
        if with_bias:
            errors = np.vstack([errors, *self._bias()])
        return Gaussian(self.solver.likelihood.parameters(errors), source), diagnostics

    def _bias(self) -> list[Floats]:
        """One more error, where the hazard rises from zero faster than the knots can follow.

        A coefficient then rests on its bound although onsets lie under its spline. The error is
        the change in the cumulative hazard when there are twice the knots.
        """
        records, basis = self.cohort.records, self.solver.likelihood.basis
        (ages, count), x = records.later_onsets, self.solution.x
        resting = x[: basis.size] == 0
        if not resting.any() or (count @ basis.b_splines(ages))[resting].max() < _PRESSING_ONSETS:
            return []
        finer = SplineBasis(with_midpoints(basis.knots))
        solver = PenalizedSolver(Likelihood(records, finer, self.solver.likelihood.regression))
        theta = solver.regress(solver.smooth(self.kappa)).x[: finer.size]
        grid = np.linspace(basis.knots[0], basis.knots[-1], 4 * finer.size)
        columns = basis.i_splines(grid)
        fitted = columns @ x[: basis.size]
        # A cumulative hazard's variance grows with it.
        weights = 1 / np.sqrt(fitted + 0.01 * fitted.mean())
        change = finer.i_splines(grid) @ theta - fitted
        error = np.linalg.lstsq(columns * weights[:, None], change * weights)[0]
        return [np.pad(error, (0, len(x) - basis.size))]

    def bootstrap(self, bootstrapping: Bootstrapping) -> Uncertainty:
        """Refit at the same κ to resamples of the families or people.

        No resample has an onset where the study has none, so the hazard there would be 0 in all
        of them. Those coefficients get the errors of the normal approximation instead.
        """
        units = self.cohort.units
        if units.counts.shape[0] < 2:
            raise ValueError(f"The bootstrap needs more than one {units.name} to resample.")
        scheme = f"resamples of {'families' if units.name == 'family' else 'people'}"
        found = bootstrapping.run(self._refit, scheme, units.counts.sum(axis=1))
        if not isinstance(found, Bootstrap):
            return found
        x, resting = found.draws["x"], found.draws["resting"]
        stuck = resting * (resting.mean(axis=0) >= _STUCK)
        errors, size = np.random.default_rng(0).normal(0, self._sd, x.shape), stuck.shape[1]
        x[:, :size] += stuck * np.maximum(errors[:, :size], 0)
        if self.solver.likelihood.regression == "additive":
            # A hazard of 0 in two groups also pins their difference.
            pinned = (np.abs(x - self.solution.x) < 1e-6 * self._sd).mean(axis=0) >= _STUCK
            x[:, size:] += (pinned * errors)[:, size:]
        return replace(found, draws=self.solver.likelihood.parameters(x))

    def _refit(self, rng: np.random.Generator) -> tuple[Parameters | None, bool]:
        counts = self.cohort.units.counts
        problem = self.solver.problem(resampling_weights(rng, counts.shape[0]) @ counts)
        solution = problem.solve(self.kappa, self.solution.x)
        return {"x": solution.x, "resting": problem.resting(solution.x) * 1.0}, solution.converged
