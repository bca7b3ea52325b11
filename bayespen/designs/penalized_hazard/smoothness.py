"""The prior on the spline's coefficients θ in PyMC: the roughness penalty, at a fixed or free κ."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from bayespen.arrays import Floats
from bayespen.designs.penalized_hazard.knots import penalty_root
from bayespen.designs.penalized_hazard.records import Records
from bayespen.inference import log_spline
from bayespen.inference.compat import pm
from bayespen.inference.graph import HALF_ONSET
from bayespen.inference.priors import Priors
from bayespen.inference.pymc_model import flat
from bayespen.splines import SplineBasis

# In units of the typical rate, the hazard below which the sampler's scale turns logarithmic.
_FLOOR_WIDTH = 0.1
# The same for the prior with a sampled κ. A sharper corner makes trajectories diverge.
_CORNER = 0.5
# What the exposure alone says about a spline's coefficient, in onsets.
_EXPOSURE_INFORMATION = 0.5
# How far the log of the total cumulative hazard may stray below 0 when κ is sampled.
_ANCHOR_SD = 0.25


def smooth_coefficients(
    records: Records, basis: SplineBasis, kappa: float | None, priors: Priors, birth: Any
) -> Any:
    """θ ≥ 0 with the prior exp(−κ·θ'Ωθ), where κ is sampled if it is None."""
    # The variables are the heights of B-splines, in typical rates.
    per_height = records.typical_rate * basis.widths
    root = penalty_root(basis, records) * per_height
    if kappa is None:
        heights = _hierarchical_heights(records, basis, root, priors)
    else:
        heights = flat("heights", dims="spline", positive=True, default_transform=_Softplus())
        curvature = pm.Data("roughness_root", np.sqrt(kappa) * root) @ heights
        pm.Potential("roughness", -(curvature**2).sum())
    theta = heights * pm.Data("weight_per_height", per_height)
    if records.only_cases:
        _anchor(records, theta.sum() + birth, kappa)
    elif kappa is None:
        # Half an onset before the first real one, as in Jeffreys's interval for a count. Without
        # it, the band lies too low at ages that happen to have no onsets yet.
        start, first = basis.i_splines([records.first_age, records.later_onsets[0].min()])
        pm.Potential(HALF_ONSET, 0.5 * pt.log(pm.Data("until_first_onset", first - start) @ theta))
    return theta


class _Softplus(Transform):
    """Linear above the floor, where the penalty is quadratic; exp would bend it into a banana."""

    name = "softplus"
    ndim_supp = 0

    def forward(self, value: Any, *inputs: Any) -> Any:
        return value + _FLOOR_WIDTH * pt.log1mexp(-value / _FLOOR_WIDTH)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return _FLOOR_WIDTH * pt.softplus(value / _FLOOR_WIDTH)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return -pt.softplus(-value / _FLOOR_WIDTH)


def _hierarchical_heights(
    records: Records, basis: SplineBasis, root: Floats, priors: Priors
) -> Any:
    """The same Gaussian prior with κ sampled, kept above zero by a softplus and not cut there.

    Cutting it would leave its constant an unknown function of κ, and would act like extra onsets
    at ages where the hazard is nil, so that early risks of a late disease came out far too high.
    """
    ages, count = records.later_onsets
    mean = np.average(ages, weights=count)
    spread = np.sqrt(np.average((ages - mean) ** 2, weights=count))
    spread = max(spread, (records.last_age - records.first_age) / 20)
    line = np.column_stack([np.ones(basis.size), (basis.centres - mean) / spread])
    design = basis.b_splines(ages) * np.sqrt(count)[:, None]

    # These have the prior's covariance at κ = 1/2, and are turned to leave the line its meaning.
    curves = np.linalg.pinv(root)
    curves = log_spline.less_line(curves, line, design)
    size = np.sqrt((curves**2).sum(axis=1).mean())
    scale = pm.Data("curvature_scale", size) / pt.sqrt(2 * priors.variable("kappa"))
    # Ages without onsets bound the hazard from above; NUTS diverges if the scaling ignores it.
    design = np.vstack([design, np.sqrt(_EXPOSURE_INFORMATION) * np.eye(basis.size)])
    heights = (
        priors.variable("hazard_level")
        + priors.variable("hazard_slope") * pm.Data("standard_ages", line[:, 1])
        + log_spline.deviation("hazard", curves / size, scale, design, line)
    )
    return _CORNER * pt.softplus(heights / _CORNER)


def _anchor(records: Records, total: Any, kappa: float | None) -> None:
    """The floor under the total cumulative hazard; see `Records.anchor`."""
    if kappa is None:
        # A normalised prior gains nothing from a small total, so a gentle floor is enough.
        shortfall = pt.minimum(pt.log(total), 0) / _ANCHOR_SD
    else:
        shortfall = pt.minimum(total - 1, 0) * pm.Data("stiffness", np.sqrt(records.anchor))
    pm.Potential("anchor", -(shortfall**2) / 2)
