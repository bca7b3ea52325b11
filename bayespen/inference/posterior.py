"""From a design's graph to posterior or prior draws, with their checks and adjustments."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pytensor
import xarray as xr
from pymc.initial_point import make_initial_point_fn
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from scipy import sparse

from bayespen.arrays import Floats, Parameters
from bayespen.errors import listing, warn
from bayespen.inference.compat import python_function, without_c
from bayespen.inference.design import Design
from bayespen.inference.draws import Chains, draw_coords, labelled
from bayespen.inference.graph import HALF_ONSET, LIKELIHOOD, ONSETS, Graph, Units
from bayespen.inference.information import effective_count, hidden_variance
from bayespen.inference.predictive import compact
from bayespen.inference.pymc_model import is_flat
from bayespen.results.arviz_compat import r_hat_and_ess
from bayespen.results.curves import Curves
from bayespen.results.spread import stable_scale
from bayespen.results.uncertainty import ClusterAdjustment, Posterior

MAX_R_HAT, MIN_ESS = 1.01, 400
# Up to this many draws times units, `idata` holds the pointwise log-likelihood unasked.
MAX_POINTWISE = 20_000_000
_CHUNK = 4_000_000
_WATCHED_AGES = 12
_RIPPLE = 1e-10


def posterior_of(
    design: Design, graph: Graph, chains: Chains, pointwise: bool | None
) -> tuple[Posterior, dict[str, Any]]:
    """The draws as ArviZ groups, with their adjustment. Warns if sampling went badly."""
    groups = {
        "posterior": labelled(graph.model, chains.variables, chains.shape[0]),
        "sample_stats": chains.statistics,
    }
    posterior, units = Posterior(groups, graph.parameters), design._units
    watched = watched_curves(design._curves, posterior.draws)
    diagnostics = diagnose(chains, watched)
    if units is None or graph.rows is None:
        return posterior, diagnostics

    if pointwise is None:
        pointwise = len(chains) * len(units) <= MAX_POINTWISE
    integrated, widened_for = design._loo_scores, units.widened_for
    features = _whitened(watched) if widened_for else np.empty((len(chains), 0))
    by_unit = np.empty((len(chains), len(units) if pointwise else 0))
    influence = np.zeros((units.counts.shape[1], features.shape[1]))
    for part in slices(len(chains), max(units.counts.shape)):
        if widened_for or (pointwise and not integrated):
            rows = chains.rows(part)
            influence += rows.T @ features[part] / len(chains)
        if pointwise and integrated:
            by_unit[part] = integrated({name: v[part] for name, v in posterior.draws.items()})
        elif pointwise:
            by_unit[part] = rows @ units.counts.T
    # Without the pointwise log-likelihood a fit holds no labels, of which there may be millions.
    labels = {units.name: np.asarray(units.labels)} if pointwise else {}
    if pointwise:
        scores = (("chain", "draw", units.name), with_ripple(by_unit).reshape(*chains.shape, -1))
        groups["log_likelihood"] = xr.Dataset({ONSETS: scores}, draw_coords(*chains.shape) | labels)
    if (outcomes := design._outcomes) is not None:
        onsets = outcomes.onsets_by_unit(len(units), outcomes.affected)
        groups["observed_data"] = xr.Dataset({ONSETS: (units.name, compact(onsets))}, labels)
    if widened_for:
        adjustment = ClusterAdjustment(features, _excess_covariance(influence, units), widened_for)
        diagnostics["design_effect"] = float(np.median(adjustment.design_effect(watched)))
        posterior = replace(posterior, adjustment=adjustment)
    return posterior, diagnostics


def slices(count: int, width: int) -> list[slice]:
    """Runs of `count` draws, each short enough to hold with `width` values a draw."""
    size = max(1, _CHUNK // width)
    return [slice(start, start + size) for start in range(0, count, size)]


def with_ripple(scores: Floats) -> Floats:
    """Ruffle the constant columns in place. ArviZ 1 refuses a unit whose score never varies."""
    constant = np.flatnonzero(np.ptp(scores, axis=0) < _RIPPLE)
    scores[:, constant] += _RIPPLE * np.random.default_rng(0).random((len(scores), 1))
    return scores


def _excess_covariance(influence: Floats, units: Units) -> Floats:
    """The sandwich covariance by unit, less the one that the posterior assumes.

    A row's influence on a posterior mean is the posterior covariance of its log-likelihood with
    the quantity (the infinitesimal jackknife), so no derivatives are needed.
    """
    assert units.people is not None
    excess = _sum_of_squares(units.counts, influence) - _sum_of_squares(units.people, influence)
    if units.weighted and (size := len(excess)):
        # Many of the features follow the prior and use up no data, which the square allows for.
        lost = min(size / effective_count(units.counts.sum(axis=1)), 1.0) ** 2
        hidden = hidden_variance(1 + np.trace(excess) / size, lost, units.people.data**2)
        excess += hidden * np.eye(size)
    return excess


def _sum_of_squares(counts: sparse.csr_array, influence: Floats) -> Floats:
    """T'T for T = counts @ influence, without holding T."""
    pairs = np.square(np.diff(counts.indptr), dtype=float).sum()
    if min(pairs, counts.shape[1] ** 2) <= _CHUNK and pairs <= counts.nnz * influence.shape[1]:
        # With small families, counting which rows occur together first is the quicker way.
        return influence.T @ ((counts.T.tocsr() @ counts) @ influence)
    totals = (counts[part] @ influence for part in slices(counts.shape[0], influence.shape[1] or 1))
    return sum((total.T @ total for total in totals), np.zeros((influence.shape[1],) * 2))


def watched_curves(curves: Curves, draws: Parameters) -> Floats:
    """The summary's terms, and each group's curves at a dozen ages, as columns that vary."""
    columns = [term.values[:, None] for term in curves.terms(draws)]
    for disease in curves.parts().values():
        columns += _at_a_dozen_ages(disease, draws)
    values = np.hstack(columns)
    return values[:, np.isfinite(values).all(axis=0) & (values.max(axis=0) > values.min(axis=0))]


def _at_a_dozen_ages(curves: Curves, draws: Parameters) -> list[Floats]:
    profile = pd.DataFrame(index=[0])
    if curves.covariates is not None:
        profile = curves.covariates.profiles.iloc[[np.argmax(curves.covariates.weights)]]
    if curves.steps is not None and len(curves.steps):
        shares = np.linspace(0.02, 1, _WATCHED_AGES)
        ages = np.quantile(curves.steps, shares, method="lower")
        ages = np.clip(ages, *curves.ages_of("risk"))
    else:
        ages = np.linspace(*curves.ages_of("risk"), _WATCHED_AGES + 1)[1:]
    columns = []
    for group in curves.groups:
        risk = curves.risk(draws, ages, group, profile)[:, 0]
        columns.append(stable_scale(risk, "probability")[0](risk))
        with suppress(ValueError):  # Step functions have no hazard.
            columns.append(np.sqrt(np.abs(curves.hazard(draws, ages, group, profile)[:, 0])))
    return columns


def _whitened(values: Floats) -> Floats:
    standard = (values - values.mean(axis=0)) / values.std(axis=0)
    variances, axes = np.linalg.eigh(standard.T @ standard / len(standard))
    kept = variances > 1e-3
    return standard @ (axes[:, kept] / np.sqrt(variances[kept]))


def diagnose(chains: Chains, watched: Floats) -> dict[str, Any]:
    """Divergences, R-hat and ESS over the variables and `watched`, with their warnings."""
    columns = np.hstack([watched, *(v.reshape(len(chains), -1) for v in chains.variables.values())])
    max_r_hat, min_ess = r_hat_and_ess(columns.reshape(*chains.shape, -1))
    divergences = int(np.sum(chains.statistics.get("diverging", 0)))
    if divergences:
        above = f" above {chains.target_accept:g}" if chains.target_accept else ""
        warn(
            f"{divergences} of {len(columns):,} draws diverged, so the credible intervals may be "
            f"wrong. Raise target_accept{above}, simplify the model or tighten the priors."
        )
    if not max_r_hat < MAX_R_HAT and (chains.shape[0] > 1 or not np.isnan(max_r_hat)):
        warn(
            f"R-hat reaches {max_r_hat:.3f}, above {MAX_R_HAT}: the chains disagree. "
            "Raise tune and draws."
        )
    if not min_ess >= MIN_ESS:
        warn(
            f"The effective sample size (ESS) falls to {min_ess:.0f}, below {MIN_ESS}, so the "
            "credible intervals are imprecise. Raise draws."
        )
    return {"divergences": divergences, "max_r_hat": float(max_r_hat), "min_ess": float(min_ess)}


def sample_prior(graph: Graph, draws: int, random_seed: Any) -> Posterior:
    """Draw from the priors. Variables with improper ones are held at their starting values."""
    model = graph.model
    improper = [rv for rv in model.free_RVs if is_flat(rv)]
    proper = [rv for rv in model.free_RVs if rv not in improper]
    extra = [
        potential.name
        for potential in model.potentials
        if potential.name not in (LIKELIHOOD, HALF_ONSET)
        and not set(proper).isdisjoint(ancestors([potential]))
    ]
    if extra:
        raise ValueError(
            f"Part of this model's prior is a penalty ({listing(extra)}), which cannot be drawn "
            "from."
        )
    if not proper:
        raise ValueError("This model's priors are flat, and cannot be drawn from.")
    named = [v for v in graph.variables if v not in improper or v.name in graph.parameters]
    with without_c():
        start = make_initial_point_fn(model=model, return_transformed=False)(0)
        held = {rv: pytensor.shared(np.asarray(start[rv.name])) for rv in improper}
        held = {rv: rv.type.filter_variable(value) for rv, value in held.items()}
        outputs = clone_replace([variable * 1.0 for variable in named], held)
        seed = int(np.random.default_rng(random_seed).integers(2**31))
        function = python_function([], outputs, random_seed=seed)
        values = zip(*(function() for _ in range(draws)), strict=True)
        variables = {v.name: np.array(drawn) for v, drawn in zip(named, values, strict=True)}
    if improper:
        warn(
            f"{listing(rv.name for rv in improper)} has a flat prior, so it is held at a value "
            "taken from the data. These curves show the other priors only."
        )
    return Posterior({"prior": labelled(model, variables, 1)}, graph.parameters, source="prior")
