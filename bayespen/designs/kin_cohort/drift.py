"""Hazard ratios that maximum likelihood cannot pin down, and so get no limits.

When a group has no onsets, every bootstrap replicate has none either. All of them stop near the
same huge coefficient, and their agreement would pass for certainty.
"""

from dataclasses import dataclass

import numpy as np

from bayespen.arrays import Bools, Floats, Parameters
from bayespen.designs.kin_cohort.mixture import Mixture
from bayespen.errors import warn
from bayespen.hazard.ratio import RUNAWAY
from bayespen.results.curves import Kind
from bayespen.results.spread import Spread
from bayespen.results.uncertainty import Quantity, one_draw

# A log hazard ratio that follows the drift by more than this share is not estimated.
_FOLLOWS = 0.1


def find_drift(mixture: Mixture, parameters: Parameters) -> Parameters | None:
    """Two unit moves that leave the likelihood alone, along a leading axis; None without any.

    The first takes runaway coefficients further. The second moves the B-splines of ages at which
    carriers and non-carriers are never both at risk.
    """
    drift = {}
    for name, span in (("coefficient", mixture.hazard.ratio.spans), ("log_ratio", 1.0)):
        if name in parameters:
            scaled = parameters[name] * span
            further = np.sign(scaled) * (np.abs(scaled) > RUNAWAY) / span
            drift[name] = np.stack([further, np.zeros_like(further)])
    if "log_ratio" in drift:
        drift["log_ratio"][1] = _unobserved_splines(mixture)
    return drift if any(moves.any() for moves in drift.values()) else None


def _unobserved_splines(mixture: Mixture) -> Bools:
    """Genes by B-splines."""
    ratio, records = mixture.hazard.ratio, mixture.records
    last_cell = np.array(
        [records.stop[: len(records)][p > 0].max(initial=0) for p in mixture.prior.T]
    )
    ends = [
        min(last_cell[copies == copies[0]].max(), last_cell[copies != copies[0]].max())
        for copies in ratio.contrasts.T
    ]
    return np.array([~mixture.likelihood.cell_splines[:end].any(axis=0) for end in ends])


def withhold(
    spread: Spread, quantity: Quantity, kind: Kind, estimate: Parameters, drift: Parameters
) -> Spread:
    """Take the limits from the entries of `quantity` that move with the drift, and say so."""
    moved = {
        name: np.repeat(value, 2, axis=0) + drift.get(name, 0)
        for name, value in one_draw(estimate).items()
    }
    with np.errstate(all="ignore"):
        values = quantity(moved)
        change = np.log(values / spread.estimate) if kind == "ratio" else values - spread.estimate
    lost = ~(np.abs(change).max(axis=0) <= _FOLLOWS)
    if not lost.any():
        return spread
    warn(
        f"The data cannot estimate {lost.sum()} of these {len(lost)} values, because a group has "
        "no onsets, or nobody at risk, where they apply. Their size is arbitrary, and they have no "
        "limits. Use sample(), or a simpler hazard ratio."
    )
    return _Partial(spread.estimate, spread, lost)


@dataclass(frozen=True)
class _Partial(Spread):
    """A spread that says nothing of the entries that are `lost`."""

    whole: Spread
    lost: Bools

    @property
    def se(self) -> Floats:
        return np.where(self.lost, np.nan, self.whole.se)

    def limits(self, ci_prob: float, simultaneous: bool = False) -> tuple[Floats, Floats]:
        lower, upper = np.where(self.lost, np.nan, self.whole.limits(ci_prob, simultaneous))
        return lower, upper

    def draws(self) -> Floats:
        return self.whole.draws()[:0]
