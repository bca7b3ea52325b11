"""The PyMC models: the Bayesian bootstrap over families, and the shared frailty model."""

import numpy as np
import pytensor.tensor as pt

from bayespen.arrays import Floats
from bayespen.designs.case_control_family.families import Families
from bayespen.designs.case_control_family.frailty_terms import FamilySums, gamma_law, stable_law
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
