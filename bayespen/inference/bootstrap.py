"""Percentile intervals from refits, with one rule for the refits that go wrong."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayespen.arrays import Parameters
from bayespen.errors import check_count, warn
from bayespen.inference.resampling import Seed, replicate
from bayespen.results.uncertainty import Bootstrap, stack_draws

# From a generator to one replicate's parameters (None if it has none), and whether they converged.
Refit = Callable[[np.random.Generator], tuple[Parameters | None, bool]]


@dataclass(frozen=True)
class Bootstrapping:
    """The arguments that every `fit_reference` shares. It is false if no replicate is asked for."""

    count: int
    random_seed: Seed
    n_jobs: int | None
    progressbar: bool

    def __post_init__(self) -> None:
        check_count("bootstrap", self.count)

    def __bool__(self) -> bool:
        return bool(self.count)

    def run(self, refit: Refit, scheme: str) -> Bootstrap:
        """Refit `count` times. `scheme` says what is drawn, as in "resamples of families".

        Replicates that did not converge are kept: they are the extreme ones, and leaving them out
        would narrow the intervals.
        """
        results = replicate(
            refit,
            self.count,
            random_seed=self.random_seed,
            n_jobs=self.n_jobs,
            progressbar=self.progressbar,
            description="Bootstrap",
        )
        draws = [parameters for parameters, _ in results if parameters is not None]
        if not draws:
            raise ValueError(
                "No bootstrap replicate could be fitted. Use bootstrap=0, or sample()."
            )
        if lost := self.count - len(draws):
            warn(
                f"{lost} of {self.count} bootstrap replicates had no estimate and were left out, "
                "so the intervals may be too narrow. Use sample()."
            )
        if failed := sum(not converged for _, converged in results) - lost:
            warn(
                f"{failed} of {self.count} bootstrap replicates did not converge. They are kept, "
                "so the intervals may be off; a simpler model would help."
            )
        return Bootstrap(stack_draws(draws), scheme)
