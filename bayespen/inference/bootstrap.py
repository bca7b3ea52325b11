"""Percentile intervals from refits, with one rule for the refits that go wrong."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bayespen.arrays import Floats, Parameters
from bayespen.errors import check_count, warn
from bayespen.inference.information import FEWEST_UNITS, effective_count
from bayespen.inference.resampling import Seed, replicate
from bayespen.results.uncertainty import Bootstrap, Uncertainty, stack_draws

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

    def run(self, refit: Refit, scheme: str, sizes: ArrayLike | None = None) -> Uncertainty:
        """Refit `count` times. `scheme` says what is drawn, as in "resamples of families".

        `sizes` holds the people, or the total weight, in each of the units that are drawn.
        Replicates that did not converge are kept: they are the extreme ones, and leaving them out
        would narrow the intervals.
        """
        if sizes is not None and not _can_resample(np.asarray(sizes, dtype=float), scheme):
            return Uncertainty()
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
        stacked = stack_draws(draws)
        if all(np.allclose(each, each[0], rtol=1e-7, atol=0) for each in stacked.values()):
            warn(
                f"The bootstrap's {scheme} ({len(draws)}) all gave one estimate, which does not "
                "make it certain, so there are no intervals. Use sample()."
            )
            return Uncertainty()
        return Bootstrap(stacked, scheme)


def _can_resample(sizes: Floats, scheme: str) -> bool:
    """Whether the units can show any uncertainty. Warns if they are too few to show it all."""
    units, count = scheme.rpartition(" of ")[2], np.count_nonzero(sizes)
    if count < 2:
        warn(
            f"The bootstrap needs several {units} and the data have one, so there are no "
            "intervals. Use sample(), or check the family column."
        )
        return False
    if count < FEWEST_UNITS:
        warn(
            f"The bootstrap has only {count:,} {units} to draw from. With fewer than "
            f"{FEWEST_UNITS} its intervals are too narrow. Use sample()."
        )
    elif (effective := effective_count(sizes)) < FEWEST_UNITS - 0.5:
        warn(
            f"The bootstrap's {count:,} {units} are so unequal in size or weight that they count "
            f"as {effective:.0f}. With fewer than {FEWEST_UNITS} its intervals are too narrow. "
            "Check the largest, and any weights."
        )
    return True
