"""The kin-cohort likelihood as a PyMC model, with each relative's genotype summed out."""

from functools import reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from bayespen.genotype_hazard.graph import add_hazard
from bayespen.inference.compat import pm
from bayespen.inference.graph import Graph
from bayespen.inference.priors import Priors
from bayespen.kin_cohort import frailty
from bayespen.kin_cohort.mixture import Mixture

_FEW_ONSETS, _MANY_ONSETS = 150, 600


def build_graph(mixture: Mixture, priors: Priors, has_frailty: bool) -> Graph:
    """Wang's likelihood (2), with Lee's covariates."""
    with pm.Model() as model:
        block = add_hazard(mixture.hazard, mixture.records, priors, mixture.counts)
        parameters, bounds = block.parameters, block.bounds
        joint = [
            pm.Data(f"log_prior_{genotype}", mixture.log_prior[genotype]) + log_likelihood
            for genotype, log_likelihood in enumerate(block.log_likelihood)
        ]
        if has_frailty:
            rows = _families(mixture, priors, joint, block.exposure)
            pm.Potential("likelihood", (pm.Data("count", mixture.family_weight) * rows).sum())
            parameters, bounds = (
                (*parameters, "frailty_variance"),
                bounds | {"frailty_sd": frailty.SD_RANGE},
            )
        else:
            rows = _log_sum(joint)
            pm.Potential("likelihood", (pm.Data("count", mixture.counts) * rows).sum())
    smooth = mixture.hazard.curves.steps is None
    # Ages or groups with few onsets make the posterior lopsided, which takes smaller steps.
    onsets = len(mixture.hazard.onsets)
    if smooth:
        accept = 0.99 if onsets < _MANY_ONSETS else 0.95
    else:
        accept = 0.95 if onsets < _FEW_ONSETS else 0.9
    return Graph(model, parameters, rows, bounds, target_accept=accept, low_rank=smooth)


def _log_sum(logs: list[Any]) -> Any:
    """log Σ exp, with a finite gradient where terms are minus infinity."""
    top = disconnected_grad(reduce(pt.maximum, logs))
    return top + pt.log(sum(pt.exp(term - top) for term in logs))


def _families(mixture: Mixture, priors: Priors, joint: list[Any], exposure: list[Any]) -> Any:
    """Each family's log-likelihood, with its frailty integrated over the nodes."""
    sd = priors.variable("frailty_sd")
    pm.Deterministic("frailty_variance", sd**2)
    logs = sd * frailty.NODES
    excess = pt.expm1(logs)
    log_weights = (logs - excess) / sd**2 + frailty.LOG_SPACING
    log_weights -= pm.math.logsumexp(log_weights, keepdims=False)
    by_record = _log_sum(
        [j[:, None] - e[:, None] * excess for j, e in zip(joint, exposure, strict=True)]
    )
    onsets = pm.Data("family_onsets", mixture.by_family @ np.sign(mixture.records.onset))
    by_node = onsets[:, None] * logs + log_weights
    members = by_record[pm.Data("member_record", mixture.record)]
    by_node = by_node[pm.Data("member_family", mixture.family)].inc(members)
    top = disconnected_grad(by_node.max(axis=1))
    return top + pt.log(pt.exp(by_node - top[:, None]).sum(axis=1))
