"""The kin-cohort likelihood as a PyMC model, with each relative's genotype summed out."""

from functools import reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.ops import view_op
from pytensor.gradient import disconnected_grad

from bayespen.designs.kin_cohort.frailty import LOG_SPACING, NODES, SD_RANGE
from bayespen.designs.kin_cohort.mixture import Mixture
from bayespen.hazard.graph import add_hazard
from bayespen.inference.compat import pm
from bayespen.inference.graph import Graph, target_accept
from bayespen.inference.priors import Priors
from bayespen.inference.pymc_model import observe


def build_graph(mixture: Mixture, priors: Priors, has_frailty: bool) -> Graph:
    """L = Σ P(x)·h(Y | x)^δ·exp(−H(Y | x)) over genotypes x: Wang's (2), with Lee's covariates."""
    with pm.Model() as model:
        if has_frailty:
            sd = priors.variable("frailty_sd")
            pm.Deterministic("frailty_variance", sd**2)
        hazard = add_hazard(mixture.hazard, mixture.records, priors, mixture.counts)
        joint = [
            pm.Data(f"log_genotype_prob_{x}", mixture.log_prior[x]) + given_genotype
            for x, given_genotype in enumerate(hazard.log_likelihood)
            if len(mixture.log_prior) > 1
        ]
        if has_frailty:
            rows = observe(
                _over_frailty(mixture, sd, joint, hazard.exposure), mixture.family_weight
            )
        else:
            rows = observe(_log_sum(joint) if joint else hazard.log_likelihood[0], mixture.counts)
    parameters = hazard.parameters + ("frailty_variance",) * has_frailty
    bounds = hazard.bounds | {"frailty_sd": SD_RANGE}
    return Graph(model, parameters, rows, bounds, **_effort(mixture, has_frailty))


def _effort(mixture: Mixture, has_frailty: bool) -> dict[str, Any]:
    """The sampler's defaults. A smooth baseline needs more onsets than steps do to be sure."""
    smooth, onsets = mixture.hazard.baseline.steps is None, len(mixture.hazard.onsets)
    enough, careful, usual = (600, 0.99, 0.95) if smooth else (150, 0.95, 0.9)
    # A smooth baseline and few pooled levels leave few enough parameters for a dense mass matrix.
    few_parameters = smooth and sum(term.size for term in mixture.hazard.ratio.terms) <= 500
    if few_parameters and onsets >= 500 and len(mixture.records) >= 3000:
        accept, cautious = (0.9, 0.95) if onsets >= 5000 else (0.95, 0.99)
        # With few people in each level, a pooled term's SD is skewed and needs longer chains.
        is_skewed = mixture.hazard.ratio.covariates.groups and len(mixture.records) < 100_000
        effort = {"target_accept": accept, "cautious_accept": cautious}
        return effort | {"many_rows": True, "draws": 2000 if is_skewed else 1000}
    return {
        "target_accept": target_accept(onsets, {enough: careful}, usual),
        "low_rank": smooth,
        # With few carriers, however many the onsets, a smooth baseline's mass matrix settles late.
        "well_informed": onsets >= enough and not smooth and not has_frailty,
    }


def _log_sum(logs: list[Any]) -> Any:
    """log Σ exp, with a finite gradient where terms are minus infinity."""
    top = disconnected_grad(reduce(pt.maximum, logs))
    # The view hides this sum from the rewrite that would shift it by its largest term once more.
    return top + pt.log(view_op(sum(pt.exp(term - top) for term in logs)))


def _over_frailty(mixture: Mixture, sd: Any, joint: list[Any], exposure: list[Any]) -> Any:
    """By family: log Σ P(z)·Π L(z) over the nodes z, where z multiplies each member's hazard."""
    log_z, excess = sd * NODES, pt.expm1(sd * NODES)
    log_prob = (log_z - excess) / sd**2 + LOG_SPACING
    log_prob -= pm.math.logsumexp(log_prob, keepdims=False)
    given_z = [j[:, None] - e[:, None] * excess for j, e in zip(joint, exposure, strict=True)]
    members = _log_sum(given_z)[pm.Data("member_record", mixture.record)]
    onsets = pm.Data("family_onsets", mixture.by_family @ np.sign(mixture.records.onset))
    families = onsets[:, None] * log_z + log_prob
    families = families[pm.Data("member_family", mixture.family)].inc(members)
    top = disconnected_grad(families.max(axis=1))
    return top + pt.log(pt.exp(families - top[:, None]).sum(axis=1))
