"""The default priors, each on a scale taken from the data so that the unit of age is immaterial."""

from collections.abc import Sequence

import numpy as np

from bayespen.arrays import Floats
from bayespen.designs.penalized_hazard.knots import kappa_for
from bayespen.designs.penalized_hazard.records import Records, Regression
from bayespen.inference.priors import LogNormal, Normal, Prior

EFFECT_SCALES: dict[Regression, str] = {
    "proportional": "log hazard ratio",
    "additive": "hazard difference",
    "accelerated": "log acceleration factor",
}
# The prior SD of a coefficient, in its `_effect_units`.
_EFFECT_SD = 2.0


def baseline_priors(records: Records, kappa_is_free: bool) -> dict[str, Prior]:
    """The priors for κ, for the line that the penalty leaves free, and for onset at birth."""
    priors: dict[str, Prior] = {}
    if kappa_is_free:
        rate = records.typical_rate
        kappa = kappa_for(rate, records)
        centre = f"centred where the hazard departs from a line by its typical value, {rate:.3g}"
        level, slope = "the line at the mean onset age", "its rise per SD of the onset ages"
        priors["kappa"] = LogNormal(np.log(kappa), 1.5, about=centre, unit=kappa)
        priors["hazard_level"] = Normal(1, 3, about=f"{level}, in typical values")
        priors["hazard_slope"] = Normal(0, 3, about=f"{slope}, in typical values")
    if records.birth_share:
        priors["birth_level"] = Normal(0, 2.5, about="log hazard at birth, over the crude share")
    return priors


def _effect_units(records: Records, regression: Regression) -> Floats:
    """The size of each coefficient at which its covariate changes the hazard about e-fold."""
    design = records.design
    spread = np.ptp(design, axis=0)
    binary = ((design == design.min(axis=0)) | (design == design.max(axis=0))).all(axis=0)
    weights = np.bincount(records.profile, records.count, len(design)) / records.count.sum()
    spread = np.where(binary, spread, 2 * np.sqrt(weights @ (design - weights @ design) ** 2))
    if regression == "additive":
        return records.typical_rate / spread
    if regression == "accelerated":
        ages, count = records.later_onsets
        return max(float(np.sqrt(np.cov(np.log(ages), aweights=count, ddof=0))), 0.05) / spread
    return 1 / spread


def effect_priors(
    records: Records, regression: Regression, names: Sequence[str]
) -> dict[str, Prior]:
    """A normal prior for each term of the formula."""
    return {
        name: Normal(0, _EFFECT_SD * unit, about=EFFECT_SCALES[regression], unit=unit)
        for name, unit in zip(names, _effect_units(records, regression), strict=True)
    }
