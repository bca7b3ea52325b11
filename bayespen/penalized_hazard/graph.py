"""The PyMC model: equation 1 of Joly 1998 as the likelihood, and the penalty as the prior.

It shares the spline bases with the reference solver, and nothing else.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from bayespen.inference import log_spline
from bayespen.inference.compat import pm
from bayespen.inference.graph import HALF_ONSET, Graph
from bayespen.inference.priors import Priors
from bayespen.penalized_hazard.knots import penalty_root, polynomial_pieces
from bayespen.penalized_hazard.records import Records, Regression
from bayespen.splines import SplineBasis

# In units of the typical rate, the hazard below which the sampler's scale turns logarithmic.
_FLOOR_WIDTH = 0.1
# The same for the prior with a sampled κ. A sharper corner makes trajectories diverge.
_CORNER = 0.5
# The mode can lie where two profiles tie for the lowest risk, and an optimiser needs that kink
# rounded, over this share of the typical rate.
_TIE_WIDTH = 1e-6
# With this many onsets under every spline, no part of the hazard comes near that corner.
_AMPLE_ONSETS = 30
# What the exposure alone says about a spline's coefficient, in onsets.
_WALL_INFORMATION = 0.5
# How far the log of the total cumulative hazard may stray below 0 when κ is sampled.
_ANCHOR_SD = 0.25


def build_graph(
    records: Records,
    basis: SplineBasis,
    regression: Regression,
    names: Sequence[str],
    kappa: float | None,
    priors: Priors,
) -> Graph:
    """The model at a fixed `kappa`, or with κ as a parameter if that is None."""
    baseline = records.baseline_covariates(regression)
    # A sampled κ describes the average person, whose hazard is least entangled with β.
    centre = records.mean_covariates if kappa is None else baseline
    with pm.Model(coords={"spline": np.arange(basis.size)}) as model:
        beta = priors.vector("beta", names, "term") if names else None
        eta = pm.Data("design", records.design - centre) @ beta if names else None
        heights = (
            _hierarchical_heights(records, basis, priors)
            if kappa is None
            else _penalized_heights(records, basis, kappa)
        )
        theta = heights * pm.Data("weight_per_height", records.typical_rate * basis.widths)
        birth = 0.0
        if records.birth_share:
            birth = pm.Data("birth_share", records.birth_share) * pt.exp(
                priors.variable("birth_level")
            )
        if records.only_cases:
            _anchor(records, theta.sum() + birth, kappa)
        elif kappa is None:
            _half_onset(records, basis, theta)

        reported, at_birth = theta, birth
        if eta is not None:
            shift = pm.Data("baseline_covariates", baseline - centre) @ beta
            if regression == "additive":
                # θ is then the hazard of the profile at lowest risk, so θ ≥ 0 covers everyone.
                blur = pm.Data("tie_width", _TIE_WIDTH * records.typical_rate)
                lowest = eta.min() - blur * pt.log(pt.exp((eta.min() - eta) / blur).sum())
                reported = theta + (shift - lowest) * pm.Data("widths", basis.widths)
                eta = eta - lowest
            else:
                reported = theta * pt.exp(shift)
                at_birth = birth * pt.exp(shift) if regression == "proportional" else birth
            eta = eta[pm.Data("profile", records.profile)]
        pm.Deterministic("theta", reported, dims="spline")
        if records.birth_share:
            pm.Deterministic("birth_hazard", at_birth)
        rows = _log_likelihood(records, basis, regression, theta, birth, eta)
        pm.Potential("likelihood", rows @ pm.Data("count", records.count))
    parameters = ("theta", "beta") if names else ("theta",)
    parameters += ("birth_hazard",) * bool(records.birth_share)
    # Ages with few onsets are a wall to the sampler, which then needs short steps.
    ages, count = records.later_onsets
    onsets = count @ basis.b_splines(ages)
    ample = onsets.min() > _AMPLE_ONSETS
    if kappa is not None:
        return Graph(model, parameters, rows, target_accept=0.95 if ample else 0.99)
    # With κ sampled, the variables are nearly uncorrelated already.
    accept = 0.9 if ample else 0.99
    return Graph(model, (*parameters, "kappa"), rows, target_accept=accept, low_rank=False)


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


def _penalized_heights(records: Records, basis: SplineBasis, kappa: float) -> Any:
    """B-spline coefficients over the typical rate, with the prior exp(−κ·θ'Ωθ) on θ ≥ 0."""
    heights = pm.HalfFlat("heights", dims="spline", default_transform=_Softplus())
    root = np.sqrt(kappa) * penalty_root(basis, records) * records.typical_rate * basis.widths
    pm.Potential("roughness", -((pm.Data("roughness_root", root) @ heights) ** 2).sum())
    return heights


def _hierarchical_heights(records: Records, basis: SplineBasis, priors: Priors) -> Any:
    """The same Gaussian prior with κ sampled, bent away from zero by a softplus and not cut there.

    Cutting it would leave its constant an unknown function of κ, and would act like extra onsets
    at ages where the hazard is nil, so that early risks of a late disease came out far too high.
    """
    ages, count = records.later_onsets
    mean = np.average(ages, weights=count)
    spread = np.sqrt(np.average((ages - mean) ** 2, weights=count))
    spread = max(spread, (records.last_age - records.first_age) / 20)
    line = np.column_stack([np.ones(basis.size), (basis.centres - mean) / spread])
    seen = basis.b_splines(ages) * np.sqrt(count)[:, None]

    # These have the prior's covariance at κ = 1/2, and are turned to leave the line its meaning.
    bends = np.linalg.pinv(penalty_root(basis, records) * records.typical_rate * basis.widths)
    bends = log_spline.less_line(bends, line, seen)
    size = np.sqrt((bends**2).sum(axis=1).mean())
    scale = pm.Data("bend_size", size) / pt.sqrt(2 * priors.variable("kappa"))
    # Ages without onsets inform too, as a wall; NUTS diverges there if the scaling ignores it.
    seen = np.vstack([seen, np.sqrt(_WALL_INFORMATION) * np.eye(basis.size)])
    curve = (
        priors.variable("hazard_level")
        + priors.variable("hazard_slope") * pm.Data("standard_ages", line[:, 1])
        + log_spline.deviation("hazard", bends / size, scale, seen, line)
    )
    return _CORNER * pt.softplus(curve / _CORNER)


def _half_onset(records: Records, basis: SplineBasis, theta: Any) -> None:
    """Half an onset before the first real one, as in Jeffreys's interval for a count.

    Without it, the band lies too low at ages that happen to have no onsets yet.
    """
    ages = np.array([records.first_age, records.later_onsets[0].min()])
    until_first = pm.Data("until_first_onset", np.diff(basis.i_splines(ages), axis=0)[0])
    pm.Potential(HALF_ONSET, 0.5 * pt.log(until_first @ theta))


def _anchor(records: Records, total: Any, kappa: float | None) -> None:
    """The floor under the total cumulative hazard; see `Records.anchor`."""
    if kappa is None:
        # A normalised prior gains nothing from a small total, so a gentle floor is enough.
        shortfall = pt.minimum(pt.log(total), 0) / _ANCHOR_SD
    else:
        shortfall = pt.minimum(total - 1, 0) * pm.Data("stiffness", np.sqrt(records.anchor))
    pm.Potential("anchor", -(shortfall**2) / 2)


def _log_likelihood(
    records: Records, basis: SplineBasis, regression: Regression, theta: Any, birth: Any, eta: Any
) -> Any:
    """Equation 1 for each distinct row, whose linear predictor is `eta`, or None if it has none."""
    count = len(records.count)
    window_rows, start, end, sign = records.windows
    # Each row's time at risk and the windows, as one list of stretches of age.
    owner = pm.Data("stretch_row", np.concatenate([np.arange(count), window_rows]))
    start, end = np.concatenate([records.entry, start]), np.concatenate([records.lower, end])
    exact, onset_ages = pm.Data("exact_row", records.exact), records.lower[records.exact]

    if eta is not None and regression == "accelerated":
        speed = pt.exp(eta)
        knots = pm.Data("knots", basis.knots)
        pieces = [pm.Data(f"power_{k}", p) @ theta for k, p in enumerate(polynomial_pieces(basis))]
        slopes = [power * piece for power, piece in enumerate(pieces)][1:]
        integral = _piecewise(knots, pieces, pm.Data("stretch_end", end) * speed[owner])
        integral -= _piecewise(knots, pieces, pm.Data("stretch_start", start) * speed[owner])
        clock = pm.Data("onset_age", onset_ages) * speed[exact]
        hazard = _piecewise(knots, slopes, clock) * speed[exact]
    else:
        integral = pm.Data("stretch_basis", basis.i_splines(end) - basis.i_splines(start)) @ theta
        hazard = pm.Data("onset_basis", basis.m_splines(onset_ages)) @ theta
        if eta is not None and regression == "additive":
            integral += eta[owner] * pm.Data("stretch_length", end - start)
            hazard += eta[exact]
        elif eta is not None:
            ratio = pt.exp(eta)
            integral, hazard = integral * ratio[owner], hazard * ratio[exact]
    if records.birth_share:
        with_birth = np.concatenate([records.unaffected_at_birth, start[count:] == 0])
        if eta is not None and regression == "proportional":
            birth = birth * ratio[owner]
        integral += pm.Data("includes_birth", with_birth * 1.0) * birth

    split = pm.Data("row_count", np.int64(count))
    rows = pt.inc_subtensor((-integral[:split])[exact], pt.log(hazard))
    windows = pm.Data("window_sign", sign) * pt.log1mexp(-integral[split:])
    return pt.inc_subtensor(rows[owner[split:]], windows)


def _piecewise(knots: Any, coefficients: list[Any], ages: Any) -> Any:
    """At each age, the polynomial in the distance from the knot before it."""
    piece = pt.ge(ages[:, None], knots[None, 1:]).sum(axis=1)
    distance, value = ages - knots[piece], coefficients[-1][piece]
    for coefficient in coefficients[-2::-1]:
        value = value * distance + coefficient[piece]
    return value
