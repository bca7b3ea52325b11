"""Normal intervals on the scale of the log hazard, where few onsets still give sound limits."""

from dataclasses import dataclass

import numpy as np

from bayespen.arrays import Floats, Parameters
from bayespen.errors import listing, warn
from bayespen.hazard.model import HazardModel
from bayespen.hazard.ratio import RUNAWAY
from bayespen.results.curves import Kind
from bayespen.results.spread import NormalSpread, Spread
from bayespen.results.uncertainty import Gaussian, Quantity, one_draw
from bayespen.storable import storable

# A log hazard ratio with a standard error above this lies where the likelihood is flat.
_FLAT = 10.0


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


def check_bounded(
    hazard: HazardModel, parameters: Parameters, loadings: Parameters, resampling: bool
) -> bool:
    """Whether the data bound every hazard ratio, with a warning if they do not.

    Resamples of a group without onsets have none either, so they would all agree.
    """
    spans = {
        name: float(term.spans @ direction / direction.sum())
        for term in hazard.ratio.terms
        for name, direction in term.directions().items()
    }
    moved = {name: value + 1e-6 * loadings[name] for name, value in parameters.items()}
    flat, warned = [], True
    for term, other in zip(*map(hazard.curves.terms, (one_draw(parameters), moved)), strict=True):
        span = spans.get(term.name, 1.0)
        error = np.linalg.norm(other.values - term.values) / 1e-6
        if term.scale.startswith("log hazard ratio") and error * span > _FLAT:
            flat.append(term.name)
            warned &= abs(term.values[0]) * span > RUNAWAY
    if flat and (resampling or not warned):
        instead = " Resamples cannot show that, so none are drawn." * resampling
        warn(
            f"The data do not bound the hazard ratio of {listing(flat)}, as when a group has no "
            f"onsets or all in it are affected.{instead} Simplify the formula, or use sample()."
        )
    return not flat
