"""The PyMC models: the Bayesian bootstrap over families, and the shared frailty model."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayespen.arrays import Floats
from bayespen.case_control_family.families import Families
from bayespen.case_control_family.members import TAU_BOUNDS, Members
from bayespen.inference import log_spline
from bayespen.inference.compat import pm, support
from bayespen.inference.graph import Graph
from bayespen.inference.likelihood import observe
from bayespen.inference.priors import Priors
from bayespen.splines import SplineBasis


def bootstrap_graph(families: Families) -> Graph:
    """Each family is seen once from a Poisson count with rate w, and log w has a flat prior.

    The mode is equal weights, and the posterior makes them independent exponentials.
    """
    with pm.Model(coords={"family": families.labels}) as model:
        log_weight = pm.Flat("log_weight", dims="family")
        # log w − w, plus 1 to put the peak at 0, where rounding does not hide the last steps.
        pm.Potential("likelihood", pt.sum(log_weight - pt.expm1(log_weight)))
    return Graph(model, ("log_weight",), low_rank=False)


def frailty_graph(
    members: Members, basis: SplineBasis, crude: Floats, law: str, priors: Priors
) -> Graph:
    """The relatives' likelihood given their proband. `frailty_likelihood` has the formulas."""
    with pm.Model(coords={"spline": np.arange(basis.size)}) as model:
        onsets = members.ages[members.onset_age]
        log_rates = log_spline.log_rates("hazard", basis, priors, onsets[onsets > 0])
        flat = pm.Data("flat_weights", crude[: basis.size])
        weights = pm.Deterministic("hazard_weights", flat * pt.exp(log_rates), dims="spline")
        if members.has_birth_onsets:
            jump = pm.Data("crude_birth_share", crude[-1]) * pt.exp(priors.variable("birth_level"))
            weights = pt.concatenate([weights, pm.Deterministic("birth_hazard", jump)[None]])
        tau = priors.variable("kendall_tau")
        cumulative = pm.Data("i_splines", members.cumulative_columns(basis)) @ weights
        log_hazard = pt.log(pm.Data("m_splines", members.hazard_columns(basis)) @ weights)

        index = _Indices(members)
        log_gain, log_g = (_gamma if law == "gamma" else _stable)(index, cumulative, tau)
        rows = log_g + cumulative[index.proband] + index.is_case * log_gain[index.proband]
        rows = rows[index.onset_family].inc((log_hazard + log_gain)[index.onset])
        observe(rows, members.weight)
    lowest, highest = np.clip(support(tau), *TAU_BOUNDS)
    bounds = {"kendall_tau": (lowest, highest)}
    # Ages with few onsets skew the posterior, which then needs short steps.
    accept = 0.97 if len(members.onset_age) < 5000 else 0.9
    names = ("hazard_weights", "kendall_tau") + ("birth_hazard",) * members.has_birth_onsets
    return Graph(model, names, rows, bounds, accept)


class _Indices:
    """`Members` as data of the open model."""

    def __init__(self, members: Members) -> None:
        self.counts = members.affected_count
        self.count = pm.Data("affected_count", members.affected_count)
        self.is_case = pm.Data("is_case", members.is_case.astype(float))
        self.proband = pm.Data("proband_age", members.proband_age)
        self.oldest = pm.Data("oldest_age", members.oldest_age)
        self.onset = pm.Data("onset_age", members.onset_age)
        self.onset_family = pm.Data("onset_family", members.onset_family)
        self.other = pm.Data("other_age", members.other_age)
        self.other_family = pm.Data("other_family", members.other_family)

    def log_sum(self, logs: Any, factors: Any = None) -> Any:
        """By family, log(exp(logs) of the oldest member + Σ factors·exp(logs) of the others)."""
        largest = logs[self.oldest]
        others = pt.exp(logs[self.other] - largest[self.other_family])
        if factors is not None:
            others *= factors[self.other]
        return largest + pt.log1p(pt.zeros_like(largest)[self.other_family].inc(others))


def _gamma(index: _Indices, cumulative: Any, tau: Any) -> tuple[Any, Any]:
    """log(H'/λ) by age, and log G by family."""
    theta = 2 * tau / (1 - tau)
    scaled = theta * cumulative
    log_total = index.log_sum(scaled, -pt.expm1(-scaled))
    steps = pm.Data("earlier_onsets", np.maximum(np.arange(index.counts.max() + 1.0) - 1, 0))
    log_rising = pt.cumsum(pt.log1p(steps * theta))
    return scaled, log_rising[index.count] - (1 / theta + index.count) * log_total


def _stable(index: _Indices, cumulative: Any, tau: Any) -> tuple[Any, Any]:
    """log(H'/λ) by age, and log G by family."""
    alpha = 1 - tau
    log_cumulative = pt.log(cumulative)
    log_s = index.log_sum(log_cumulative / alpha)
    log_y = alpha * log_s

    # A family with d affected members has the terms c[d, k]·y^k for k = 1, …, d, or else just 1.
    family = np.repeat(np.arange(len(index.counts)), np.maximum(index.counts, 1))
    d = index.counts[family]
    k = np.arange(len(family)) - np.searchsorted(family, family) + (d > 0)
    most = int(index.counts.max())
    pairs, pair = np.unique(d * (most + 1) + k, return_inverse=True)
    polynomials = _stable_polynomials(most).reshape(-1, most + 1)[pairs]
    powers = pm.Data("powers", np.arange(most + 1.0))
    log_c = pt.log(pm.Data("polynomials", polynomials) @ pt.exp(powers * pt.log(tau / alpha)))
    log_c += pm.Data("degrees", (pairs // (most + 1)).astype(float)) * pt.log(alpha)
    term_family = pm.Data("term_family", family)
    log_terms = log_c[pm.Data("term", pair)]
    log_terms += pm.Data("term_power", k.astype(float)) * log_y[term_family]
    log_sum = pt.log(pt.zeros_like(log_y)[term_family].inc(pt.exp(log_terms)))
    log_g = log_sum - index.count * log_s - pt.exp(log_y)
    return log_cumulative * (tau / alpha) - pt.log(alpha), log_g


def _stable_polynomials(most: int) -> Floats:
    """A[d, k, j], such that c[d, k] = Σ A[d, k, j]·α^(d − j)·τ^j.

    As d − kα = (d − k)·α + d·τ, no coefficient is negative and the sum loses no digits.
    """
    table = np.zeros((most + 1,) * 3)
    table[0, 0, 0] = 1
    k = np.arange(most + 1)[:, None]
    for d in range(most):
        table[d + 1] = (d - k) * table[d]
        table[d + 1, 1:] += table[d, :-1]
        table[d + 1, :, 1:] += d * table[d, :, :-1]
    return table
