"""The PyMC models: the Bayesian bootstrap over families, and the shared frailty model."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayespen.arrays import Floats
from bayespen.designs.case_control_family.families import Families
from bayespen.designs.case_control_family.members import TAU_BOUNDS, Members
from bayespen.inference import log_spline
from bayespen.inference.compat import pm, support
from bayespen.inference.graph import Graph, target_accept
from bayespen.inference.priors import Priors
from bayespen.inference.pymc_model import flat, observe
from bayespen.splines import SplineBasis


def bootstrap_graph(families: Families) -> Graph:
    """Each family is counted once by a Poisson variable with rate w, and log w has a flat prior.

    The mode is equal weights, and the posterior makes them independent exponentials.
    """
    with pm.Model(coords={"family": families.labels}) as model:
        log_weight = flat("log_weight", dims="family")
        # log w − w, plus 1 to put the peak at 0, where rounding does not hide the last steps.
        observe(log_weight - pt.expm1(log_weight))
    return Graph(model, ("log_weight",), low_rank=False)


def frailty_graph(
    members: Members, basis: SplineBasis, crude: Floats, law: str, priors: Priors
) -> Graph:
    """Σ δ·log H'(age) + log G_(e+D)(H(proband's age) + Σ H(age)) − log G_e(H(proband's age))."""
    onsets = members.ages[members.onset_age]
    with pm.Model(coords={"spline": np.arange(basis.size)}) as model:
        log_rates = log_spline.log_rates("hazard", basis, priors, onsets[onsets > 0])
        crude_weights = pm.Data("crude_weights", crude[: basis.size])
        weights = pm.Deterministic(
            "hazard_weights", crude_weights * pt.exp(log_rates), dims="spline"
        )
        if members.has_birth_onsets:
            jump = pm.Data("crude_birth_share", crude[-1]) * pt.exp(priors.variable("birth_level"))
            weights = pt.concatenate([weights, pm.Deterministic("birth_hazard", jump)[None]])
        tau = priors.variable("kendall_tau")

        hazard = pm.Data("m_splines", members.hazard_columns(basis)) @ weights  # λ
        cumulative = pm.Data("i_splines", members.cumulative_columns(basis)) @ weights  # Λ
        family = FamilySums(members)
        log_gain, log_g = (gamma_law if law == "gamma" else stable_law)(family, cumulative, tau)

        # H' = λ·gain, G_0(H) = exp(−Λ) and G_1(H) = exp(−Λ)/gain.
        proband = -family.of_proband(cumulative) - family.is_case * family.of_proband(log_gain)
        rows = family.over_onsets(pt.log(hazard) + log_gain) + log_g - proband
        observe(rows, members.weight)

    names = ("hazard_weights", "kendall_tau") + ("birth_hazard",) * members.has_birth_onsets
    bounds = {"kendall_tau": tuple(np.clip(support(tau), *TAU_BOUNDS))}
    return Graph(model, names, rows, bounds, target_accept(len(onsets), below={5000: 0.97}))


class FamilySums:
    """Turns values at each distinct age into values by family, in the open model."""

    def __init__(self, members: Members) -> None:
        self._members, self.counts = members, members.affected_count
        self.affected = pm.Data("affected_members", members.affected_count)
        self.is_case = pm.Data("is_case", members.is_case.astype(float))
        self._proband = pm.Data("proband_age", members.proband_age)

    def of_proband(self, values: Any) -> Any:
        """The value at the proband's age."""
        return values[self._proband]

    def over_onsets(self, values: Any) -> Any:
        """The sum over the affected relatives."""
        family = pm.Data("onset_family", self._members.onset_family)
        age = pm.Data("onset_age", self._members.onset_age)
        return pt.zeros_like(self.is_case)[family].inc(values[age])

    def log_sum(self, logs: Any, factors: Any = None) -> Any:
        """log(exp(logs) of the oldest member + Σ factors·exp(logs) of the others)."""
        largest = logs[pm.Data("oldest_age", self._members.oldest_age)]
        family = pm.Data("other_family", self._members.other_family)
        age = pm.Data("other_age", self._members.other_age)
        others = pt.exp(logs[age] - largest[family])
        if factors is not None:
            others *= factors[age]
        return largest + pt.log1p(pt.zeros_like(largest)[family].inc(others))


def gamma_law(families: FamilySums, cumulative: Any, tau: Any) -> tuple[Any, Any]:
    """log(H'/λ) by age, and log G by family."""
    theta = 2 * tau / (1 - tau)
    scaled = theta * cumulative
    log_total = families.log_sum(scaled, -pt.expm1(-scaled))
    steps = pm.Data("earlier_onsets", np.maximum(np.arange(families.counts.max() + 1.0) - 1, 0))
    log_rising = pt.cumsum(pt.log1p(steps * theta))
    return scaled, log_rising[families.affected] - (1 / theta + families.affected) * log_total


def stable_law(families: FamilySums, cumulative: Any, tau: Any) -> tuple[Any, Any]:
    """log(H'/λ) by age, and log G by family."""
    alpha = 1 - tau
    log_cumulative = pt.log(cumulative)
    log_s = families.log_sum(log_cumulative / alpha)
    log_y = alpha * log_s

    # A family with d affected members has the terms c[d, k]·y^k for k = 1, …, d, or else just 1.
    family = np.repeat(np.arange(len(families.counts)), np.maximum(families.counts, 1))
    d = families.counts[family]
    k = np.arange(len(family)) - np.searchsorted(family, family) + (d > 0)
    most = int(families.counts.max())
    pairs, pair = np.unique(d * (most + 1) + k, return_inverse=True)
    polynomials = _stable_polynomials(most).reshape(-1, most + 1)[pairs]
    powers = pm.Data("powers", np.arange(most + 1.0))
    log_c = pt.log(pm.Data("polynomials", polynomials) @ pt.exp(powers * pt.log(tau / alpha)))
    log_c += pm.Data("degrees", (pairs // (most + 1)).astype(float)) * pt.log(alpha)
    term_family = pm.Data("term_family", family)
    log_terms = log_c[pm.Data("term", pair)]
    log_terms += pm.Data("term_power", k.astype(float)) * log_y[term_family]
    log_sum = pt.log(pt.zeros_like(log_y)[term_family].inc(pt.exp(log_terms)))
    log_g = log_sum - families.affected * log_s - pt.exp(log_y)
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
