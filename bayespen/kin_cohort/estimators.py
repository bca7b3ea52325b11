"""The papers' estimators with their bootstrap over families."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bayespen.arrays import Floats, Parameters
from bayespen.errors import check_choice, check_count, warn
from bayespen.inference.resampling import replicate, resampling_weights
from bayespen.kin_cohort.cure import two_step_rates
from bayespen.kin_cohort.pava import Pava
from bayespen.kin_cohort.reference import Solver
from bayespen.kin_cohort.relatives import Relatives
from bayespen.results.uncertainty import Bootstrap, Uncertainty, stack_draws

# From family weights to a replicate's parameters, and whether they converged.
Refit = Callable[[Floats], tuple[Parameters, bool]]
Estimate = tuple[Parameters, dict[str, Any], Refit]


def sieve(solver: Solver, starts: int, random_seed: Any, cured: Relatives | None) -> Estimate:
    """The maximum-likelihood fit, with the two-step cure rates of `cured` if it is given."""
    optimum = solver.solve(starts, np.random.default_rng(random_seed) if starts > 1 else None)
    parameters = solver.parameters(optimum.point) | _cure_rates(cured, None)
    return (
        parameters,
        solver.diagnostics(optimum),
        partial(_refit_sieve, solver, optimum.point, cured),
    )


def _refit_sieve(
    solver: Solver, estimate: Floats, cured: Relatives | None, weights: Floats
) -> tuple[Parameters, bool]:
    optimum = solver.resolve(estimate, weights)
    return solver.parameters(optimum.point) | _cure_rates(cured, weights), optimum.converged


def _cure_rates(cured: Relatives | None, weights: Floats | None) -> Parameters:
    return {} if cured is None else {"cure_rates": two_step_rates(cured, weights)}


def em_pava(pava: Pava) -> Estimate:
    """The comparator's fit. It maximises no likelihood of the ages."""
    parameters, iterations, converged = pava.solve()
    diagnostics = {"converged": converged, "iterations": iterations, "log_likelihood": np.nan}
    return parameters, diagnostics, partial(_refit_pava, pava)


def _refit_pava(pava: Pava, weights: Floats) -> tuple[Parameters, bool]:
    parameters, _, converged = pava.solve(weights)
    return parameters, converged


@dataclass(frozen=True)
class Resampling:
    """The user's bootstrap settings, checked."""

    count: int
    scheme: Any
    random_seed: Any
    n_jobs: int | None
    progressbar: bool

    def __post_init__(self) -> None:
        check_count("bootstrap", self.count)
        check_choice("resampling", self.scheme, ("resample", "exponential"))

    def run(self, refit: Refit, relatives: Relatives) -> Uncertainty:
        """Refit under random family weights. No replicate is dropped, however it ended."""
        if not self.count:
            return Uncertainty()
        people = relatives.people
        results = replicate(
            partial(_replicate, refit, len(people.family_labels), self.scheme),
            self.count,
            random_seed=self.random_seed,
            n_jobs=self.n_jobs,
            progressbar=self.progressbar,
            description="Bootstrap",
        )
        failures = sum(not converged for _, converged in results)
        if failures:
            warn(
                f"{failures} of {self.count} bootstrap replicates did not converge. They are kept, "
                "so the intervals may be off; a simpler model would help."
            )
        drawn = "resamples" if self.scheme == "resample" else "exponential weightings"
        units = "families" if people.has_families else "people"
        return Bootstrap(
            stack_draws([parameters for parameters, _ in results]), f"{drawn} of {units}"
        )


def _replicate(
    refit: Refit, families: int, scheme: Any, rng: np.random.Generator
) -> tuple[Parameters, bool]:
    return refit(resampling_weights(rng, families, scheme))
