"""The PyMC model: equation 1 of Joly 1998 as the likelihood, and the penalty as the prior.

It shares the spline bases with the reference solver, and nothing else.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from bayespen.arrays import Floats
from bayespen.designs.penalized_hazard.knots import penalty_root, polynomial_pieces
from bayespen.designs.penalized_hazard.records import Records, Regression
from bayespen.inference import log_spline
from bayespen.inference.compat import pm
from bayespen.inference.graph import HALF_ONSET, Graph, target_accept
from bayespen.inference.priors import Priors
from bayespen.inference.pymc_model import flat, observe
from bayespen.splines import SplineBasis

# The mode can lie where two profiles tie for the lowest risk, and an optimiser needs that kink
# rounded, over this share of the typical rate.
_TIE_WIDTH = 1e-6
# From here on a gradient is costly, and the posterior is close to normal around its mode.
_MANY_ROWS, _MANY_ONSETS = 3000, 500
# In units of the typical rate, the hazard below which the sampler's scale turns logarithmic.
_FLOOR_WIDTH = 0.1
# The same for the prior with a sampled κ. A sharper corner makes trajectories diverge.
_CORNER = 0.5
# What the exposure alone says about a spline's coefficient, in onsets.
_EXPOSURE_INFORMATION = 0.5
# How far the log of the total cumulative hazard may stray below 0 when κ is sampled.
_ANCHOR_SD = 0.25


def build_graph(
    records: Records,
    basis: SplineBasis,
    regression: Regression,
    terms: Sequence[str],
    kappa: float | None,
    priors: Priors,
) -> Graph:
    """The model at a fixed `kappa`, or with κ as a parameter if that is None."""
    with pm.Model(coords={"spline": np.arange(basis.size)}) as model:
        beta = priors.vector("beta", terms, "term") if terms else None
        birth = records.birth_share and (
            pm.Data("birth_share", records.birth_share) * pt.exp(priors.variable("birth_level"))
        )
        theta = smooth_coefficients(records, basis, kappa, priors, birth)  # λ0 = Σ θj·Mj
        eta = _linear_predictor(records, basis, regression, kappa, theta, birth, beta)
        hazard, at_risk, in_window = _hazards(records, basis, regression, theta, birth, eta)

        # S(lower) / S(entry), times λ at an exact onset. The chance of an onset in a window
        # multiplies that for a censoring interval, and divides it for right truncation.
        rows = pt.inc_subtensor((-at_risk)[pm.Data("exact_row", records.exact)], pt.log(hazard))
        window_rows, _, _, sign = records.windows
        windows = pm.Data("window_sign", sign) * pt.log1mexp(-in_window)
        rows = pt.inc_subtensor(rows[pm.Data("window_row", window_rows)], windows)
        observe(rows, records.count)

    has = {
        "theta": True,
        "beta": terms,
        "birth_hazard": records.birth_share,
        "kappa": kappa is None,
    }
    parameters = tuple(filter(has.get, has))
    # A spline with few onsets has a lopsided posterior, which needs short steps.
    ages, count = records.later_onsets
    fewest = (count @ basis.b_splines(ages)).min()
    accept = target_accept(fewest, {30: 0.99}, otherwise=0.9 if kappa is None else 0.95)
    if len(records.count) >= _MANY_ROWS and records.onsets >= _MANY_ONSETS and kappa is None:
        # The short steps are needed only if the hazard falls back to zero, as divergences show.
        cautious = accept if accept > 0.9 else None
        return Graph(model, parameters, rows, many_rows=True, cautious_accept=cautious)
    # With κ sampled, the variables are nearly uncorrelated already.
    return Graph(model, parameters, rows, target_accept=accept, low_rank=kappa is not None)


def _linear_predictor(
    records: Records,
    basis: SplineBasis,
    regression: Regression,
    kappa: float | None,
    theta: Any,
    birth: Any,
    beta: Any,
) -> Any:
    """Each row's η, or None without covariates. Also names the baseline that a fit reports."""
    eta = None
    if beta is not None:
        baseline = records.baseline_covariates(regression)
        # A sampled κ describes the average person, whose hazard is least entangled with β.
        centre = (
            records.mean_covariates if kappa is None and regression != "accelerated" else baseline
        )
        # With a continuous covariate nearly every row has a profile of its own.
        by_row = regression != "additive" and 2 * len(records.design) > len(records.count)
        design = records.design[records.profile] if by_row else records.design
        eta = pm.Data("design", design - centre) @ beta
        shift = pm.Data("baseline_covariates", baseline - centre) @ beta
        if regression == "additive":
            # θ is then the hazard of the profile at lowest risk, so θ ≥ 0 covers everyone.
            blur = pm.Data("tie_width", _TIE_WIDTH * records.typical_rate)
            lowest = eta.min() - blur * pt.log(pt.exp((eta.min() - eta) / blur).sum())
            theta, eta = theta + (shift - lowest) * pm.Data("widths", basis.widths), eta - lowest
        elif regression == "proportional":
            theta, birth = theta * pt.exp(shift), birth * pt.exp(shift)
        eta = eta if by_row else eta[pm.Data("profile", records.profile)]
    pm.Deterministic("theta", theta, dims="spline")
    if records.birth_share:
        pm.Deterministic("birth_hazard", birth)
    return eta


def _hazards(
    records: Records, basis: SplineBasis, regression: Regression, theta: Any, birth: Any, eta: Any
) -> tuple[Any, Any, Any]:
    """λ at the exact onsets, and its integrals over each row's time at risk and each window."""
    count, (window_rows, start, end, _) = len(records.count), records.windows
    # Both kinds of integral, as one list of stretches of age.
    owner = pm.Data("stretch_row", np.concatenate([np.arange(count), window_rows]))
    with_birth = np.concatenate([records.unaffected_at_birth, start == 0])
    start, end = np.concatenate([records.entry, start]), np.concatenate([records.lower, end])
    exact, onset_ages = pm.Data("onset_row", records.exact), records.lower[records.exact]
    birth = records.birth_share and birth * pm.Data("includes_birth", with_birth * 1.0)

    if regression == "accelerated":  # λ0(t·exp(η))·exp(η)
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
    integral += birth
    if regression == "additive":  # λ0(t) + η
        integral += eta[owner] * pm.Data("stretch_length", end - start)
        hazard += eta[exact]
    elif regression == "proportional" and eta is not None:  # λ0(t)·exp(η)
        ratio = pt.exp(eta)
        integral, hazard = integral * ratio[owner], hazard * ratio[exact]
    split = pm.Data("row_count", np.int64(count))
    return hazard, integral[:split], integral[split:]


def _piecewise(knots: Any, coefficients: list[Any], ages: Any) -> Any:
    """At each age, the polynomial in the distance from the knot before it."""
    piece = pt.ge(ages[:, None], knots[None, 1:]).sum(axis=1)
    distance, value = ages - knots[piece], coefficients[-1][piece]
    for coefficient in coefficients[-2::-1]:
        value = value * distance + coefficient[piece]
    return value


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

    # These curves have the prior's covariance at κ = 1/2. Their straight-line part is removed, so
    # that the level and the slope keep their meaning.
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
        # With κ sampled the prior does not favour a small total, so a gentle floor is enough.
        shortfall = pt.minimum(pt.log(total), 0) / _ANCHOR_SD
    else:
        shortfall = pt.minimum(total - 1, 0) * pm.Data("stiffness", np.sqrt(records.anchor))
    pm.Potential("anchor", -(shortfall**2) / 2)
