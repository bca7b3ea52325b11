"""How a posterior would change: without one family, or with the prior or likelihood at a power."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from scipy.special import logsumexp

from bayespen.arrays import Floats, Ints, Parameters
from bayespen.errors import about, listing
from bayespen.inference.compat import pm, without_c
from bayespen.inference.draws import Settings, function_of, joined
from bayespen.inference.graph import LIKELIHOOD, Graph, Units
from bayespen.inference.nuts import run_nuts
from bayespen.inference.posterior import diagnose, slices
from bayespen.inference.pymc_model import is_flat
from bayespen.results.arviz_compat import power_scaling
from bayespen.results.uncertainty import Posterior

# A baseline jump whose standardised log is this low is effectively zero.
_FAR_BELOW = -20.0
# The sensitivity above which a value leans on the prior: Kallioinen et al. (2024), and ArviZ.
_THRESHOLD = 0.05


def refit_scores(
    graph: Graph,
    units: Units,
    chosen: Ints,
    draws: Parameters,
    settings: Settings,
    integrated: Callable[[Parameters], Floats] | None,
) -> Iterator[float]:
    """Each chosen unit's log predictive density, under the posterior of all the others.

    Its rows are subtracted, so that a refit keeps the knots and priors of the whole study.
    """
    model = graph.model
    flat = [
        rv
        for rv in model.free_RVs
        if is_flat(rv) and rv.ndim == 1 and not model.rvs_to_transforms[rv]
    ]
    with model, without_c():
        left_out = pm.Data("left_out", np.zeros(units.counts.shape[1]))
        pm.Potential("without_one", -(left_out * graph.rows).sum())
        density = sum(potential.sum() for potential in model.potentials)
        held = {rv: pm.Data(f"{rv.name}_held", np.zeros(draws[rv.name].shape[1])) for rv in flat}
        for rv, mask in held.items():
            pm.Potential(f"{rv.name}_holding", -(mask * (rv - _FAR_BELOW) ** 2).sum() / 2)
    for unit in chosen:
        counts = units.counts[[unit]].toarray()[0]
        left_out.set_value(counts)
        for rv, mask in held.items():
            mask.set_value(_unsupported(model, density, draws, rv.name).astype(float))
        chains = run_nuts(graph, settings)
        parameters = {name: chains.variables[name] for name in graph.parameters}
        with about(f"Without {units.name} {listing(np.asarray(units.labels)[[unit]])}"):
            diagnose(chains, np.empty((len(chains), 0)))
        scores = np.concatenate(
            [
                chains.rows(part) @ counts
                if integrated is None
                else integrated({name: v[part] for name, v in parameters.items()})[:, unit]
                for part in slices(len(chains), max(units.counts.shape))
            ]
        )
        yield float(logsumexp(scores) - np.log(len(scores)))


def _unsupported(model: Any, density: Any, draws: Parameters, name: str) -> Any:
    """The entries of a flat variable that nothing bounds below: jumps whose onsets are gone."""
    size = draws[name].shape[1]
    points = {key: np.repeat(values[:1], size + 1, axis=0) for key, values in draws.items()}
    points[name][1:] += 2 * _FAR_BELOW * np.eye(size)
    (values,) = function_of(model, points, [density])(slice(None))
    return values[1:] > values[0] - 1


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
