"""How far the posterior moves when the prior or the likelihood is raised to a power near 1."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from bayespen.arrays import Floats
from bayespen.inference.compat import pm, without_c
from bayespen.inference.draws import function_of, joined
from bayespen.inference.graph import LIKELIHOOD, Graph
from bayespen.results.arviz_compat import power_scaling
from bayespen.results.uncertainty import Posterior

# Kallioinen et al. (2024), and ArviZ.
_THRESHOLD = 0.05


def sensitivity_table(graph: Graph, posterior: Posterior, values: Floats) -> pd.DataFrame:
    """The sensitivity of each column of `values` to the prior and to the true likelihood.

    Only priors at the top of a hierarchy are scaled, and any penalty. Scaling the deviations under
    a sampled scale as well would count that scale's prior twice.
    """
    model, free = graph.model, set(graph.model.free_RVs)
    with without_c():
        terms = [
            pm.logp(rv, rv) for rv in model.free_RVs if free.isdisjoint(ancestors(rv.owner.inputs))
        ]
        terms += [term for term in model.potentials if term.name != LIKELIHOOD]
        outputs = [sum((term.sum() for term in terms), pt.zeros(())), model[LIKELIHOOD]]
    draws = joined(posterior.groups["posterior"])
    densities = function_of(model, draws, outputs)(slice(None))
    prior, likelihood = (power_scaling(values, density) for density in densities)
    leaning = np.where(likelihood > _THRESHOLD, "prior and data pull apart", "rests on the prior")
    diagnosis = np.where(prior > _THRESHOLD, leaning, "")
    return pd.DataFrame({"prior": prior, "likelihood": likelihood, "diagnosis": diagnosis})
