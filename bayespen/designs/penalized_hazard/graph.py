"""The PyMC model: equation 1 of Joly 1998 as the likelihood, and the penalty as the prior.

It shares the spline bases with the reference solver, and nothing else.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayespen.designs.penalized_hazard.knots import polynomial_pieces
from bayespen.designs.penalized_hazard.records import Records, Regression
from bayespen.designs.penalized_hazard.smoothness import smooth_coefficients
from bayespen.inference.compat import pm
from bayespen.inference.graph import Graph, target_accept
from bayespen.inference.priors import Priors
from bayespen.inference.pymc_model import observe
from bayespen.splines import SplineBasis

# The mode can lie where two profiles tie for the lowest risk, and an optimiser needs that kink
# rounded, over this share of the typical rate.
_TIE_WIDTH = 1e-6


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
        eta = pm.Data("design", records.design - centre) @ beta
        shift = pm.Data("baseline_covariates", baseline - centre) @ beta
        if regression == "additive":
            # θ is then the hazard of the profile at lowest risk, so θ ≥ 0 covers everyone.
            blur = pm.Data("tie_width", _TIE_WIDTH * records.typical_rate)
            lowest = eta.min() - blur * pt.log(pt.exp((eta.min() - eta) / blur).sum())
            theta, eta = theta + (shift - lowest) * pm.Data("widths", basis.widths), eta - lowest
        elif regression == "proportional":
            theta, birth = theta * pt.exp(shift), birth * pt.exp(shift)
        eta = eta[pm.Data("profile", records.profile)]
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
