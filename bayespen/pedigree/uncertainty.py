"""Normal intervals on the scale of the log hazard, where few onsets still give sound limits."""

from dataclasses import dataclass

import numpy as np

from bayespen.arrays import Floats, Parameters
from bayespen.results.curves import Kind
from bayespen.results.spread import NormalSpread, Spread
from bayespen.results.uncertainty import Gaussian, Quantity
from bayespen.storable import storable


@dataclass(frozen=True)
class _LogSpread(NormalSpread):
    """Errors that are normal for the log of a rate, or of a risk's cumulative hazard."""

    def shifted(self, errors: Floats) -> Floats:
        with np.errstate(all="ignore"):
            if self.kind == "rate":
                moved = self.estimate * np.exp(errors / self.estimate)
            else:
                cumulative = -np.log1p(-self.estimate)
                change = errors / ((1 - self.estimate) * cumulative)
                moved = -np.expm1(-cumulative * np.exp(change))
        # An estimate of exactly 0 or 1, as at birth, has no error.
        return np.where(np.isnan(moved), self.estimate, moved)


@storable("log_gaussian")
@dataclass(frozen=True, eq=False)
class LogGaussian(Gaussian):
    """The delta method, with limits that keep risks inside (0, 1) and rates above 0."""

    def spread(self, quantity: Quantity, estimate: Parameters, kind: Kind, ages: Floats) -> Spread:
        spread = super().spread(quantity, estimate, kind, ages)
        if kind not in ("probability", "rate") or not isinstance(spread, NormalSpread):
            return spread
        return _LogSpread(spread.estimate, spread.loadings, kind)
