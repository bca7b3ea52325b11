"""The same log-likelihoods as part of a PyMC model, with their priors."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayespen.arrays import Floats
from bayespen.genotype_hazard.baselines import SplineBaseline, StepBaseline, WeibullBaseline
from bayespen.genotype_hazard.curves import VaryingRatio
from bayespen.genotype_hazard.likelihood import known_rates, pooled_jumps
from bayespen.genotype_hazard.model import BOUND, LARGEST_SHAPE, HazardModel
from bayespen.genotype_hazard.records import Records
from bayespen.inference import log_spline
from bayespen.inference.compat import pm
from bayespen.inference.graph import HALF_ONSET
from bayespen.inference.priors import Priors

_WALK_TO_TREND = 0.5


@dataclass(frozen=True)
class HazardBlock:
    """For each genotype a vector over the records, and what `Graph` needs to know."""

    log_likelihood: list[Any]
    # The cumulative hazard over the time known to be unaffected.
    exposure: list[Any]
    parameters: tuple[str, ...]
    bounds: dict[str, tuple[Any, Any]]


def add_hazard(
    hazard: HazardModel, records: Records, priors: Priors, counts: Floats | None = None
) -> HazardBlock:
    """Add the parameters to the open model. `counts` are as for `Likelihood`.

    Parts that the study does not need are left out of the graph, which keeps it quick.
    """
    if not priors.flat:
        hazard.warn_about_far_zeros()
    increments, log_hazard, parameters = _baseline(hazard, records, priors, counts)
    coefficient = priors.vector("coefficient", hazard.coefficient_names, "term")
    parameters += ("coefficient",)
    limit = BOUND / hazard.spans
    bounds: dict[str, tuple[Any, Any]] = {"coefficient": (-limit, limit)}
    bounds["baseline_shape"] = (0, LARGEST_SHAPE)
    ratio = hazard.curves.ratio
    if ratio is not None:
        log_ratios = [_log_ratio(hazard, ratio, gene, priors) for gene in hazard.varying_genes]
        pm.modelcontext(None).add_coord("gene", hazard.varying_genes)
        pm.Deterministic("log_ratio", pt.stack(log_ratios), dims=("gene", "spline"))
        parameters += ("log_ratio",)
        bounds |= {f"{gene}_splines": (-BOUND, BOUND) for gene in hazard.varying_genes}
        in_cells = _at_ages("cell_splines", ratio, records.cell_ages, records.strata, log_ratios)
        at_onsets = in_cells
        if hazard.curves.steps is None:
            at_onsets = _at_ages(
                "onset_splines", ratio, records.onset_ages, records.strata, log_ratios
            )

    if hazard.curves.has_birth_hazard:
        at_birth = _birth_hazard(hazard, priors)
        parameters += ("birth_hazard",)
        bounds["birth_level"] = (-BOUND, BOUND)

    stop, onset = pm.Data("stop", records.stop), pm.Data("onset", records.onset)
    start = pm.Data("start", records.start) if records.start.any() else None
    if hazard.coefficient_names:
        profile, exact = (
            pm.Data("profile", records.profile),
            pm.Data("exact", 1.0 * (records.onset > 0)),
        )
    if records.has_periods:
        record = pm.Data("record", records.record)
    if len(records.windowed):
        windowed, closes = (
            pm.Data("windowed", records.windowed),
            pm.Data("closes", records.window_end),
        )

    log_likelihoods, exposures = [], []
    for genotype, contrast in enumerate(hazard.curves.contrasts):
        cells, onsets = increments, log_hazard
        if contrast.any():
            cells = increments * pt.exp(_combine(contrast, in_cells))
            onsets = log_hazard + _combine(contrast, at_onsets)
        if hazard.curves.has_birth_hazard:
            cells = pt.concatenate([at_birth[genotype : genotype + 1], cells])
        totals = _from_zero(pt.cumsum(cells))
        exposure = totals[stop] if start is None else totals[stop] - totals[start]
        value = _from_zero(onsets)[onset]
        if hazard.coefficient_names:
            linear = pm.Data(f"design_{genotype}", hazard.design[genotype]) @ coefficient
            relative = pt.exp(linear)[profile]
            exposure *= relative
            value += exact * linear[profile[: onset.shape[0]] if records.has_periods else profile]
        if records.has_periods:
            exposure = pt.zeros(onset.shape)[record].inc(exposure)
        if len(records.windowed):
            window = totals[closes] - totals[stop[windowed]]
            window *= relative[windowed] if hazard.coefficient_names else 1
            # A window that underflows would make the gradient 0 · inf for an impossible genotype.
            value = value[windowed].inc(pt.log1mexp(-window - 1e-300))
        log_likelihoods.append(value - exposure)
        exposures.append(exposure)
    return HazardBlock(log_likelihoods, exposures, parameters, bounds)


def _birth_hazard(hazard: HazardModel, priors: Priors) -> Any:
    model, classes = pm.modelcontext(None), hazard.birth_classes
    labels = np.array(hazard.curves.genotypes.labels)
    model.add_coords({"genotype": labels, "birth_class": labels[classes.argmax(axis=0)]})
    level = pm.Data("birth_classes", classes) @ priors.variable("birth_level", dims="birth_class")
    crude = pm.Data("share_at_birth", hazard.share_at_birth)
    return pm.Deterministic("birth_hazard", crude * pt.exp(level), dims="genotype")


def _from_zero(values: Any) -> Any:
    return pt.concatenate([pt.zeros(1), values])


def _combine(contrast: Floats, curves: list[Any]) -> Any:
    return sum(float(times) * curve for times, curve in zip(contrast, curves, strict=True) if times)


def _at_ages(
    name: str, ratio: VaryingRatio, ages: Floats, strata: int, rows: list[Any]
) -> list[Any]:
    splines = pm.Data(name, np.tile(ratio.splines(ages), (strata, 1)))
    return [splines @ row for row in rows]


def _log_ratio(hazard: HazardModel, ratio: VaryingRatio, gene: str, priors: Priors) -> Any:
    """β's coefficients: their mean over the onsets, plus a departure that shrinks towards it."""
    model, size = pm.modelcontext(None), ratio.basis.size
    model.add_coord("spline", np.arange(size))
    if priors.is_flat(gene) and priors.is_flat(f"{gene}_scale"):
        return pm.Flat(f"{gene}_splines", dims="spline")
    level = priors.variable(gene) * pm.Data(f"{gene}_ones", np.ones(size))
    if size == 1:
        return level
    ages, shares = hazard.onsets.distribution
    steps = _departures(ratio, ages, shares)
    if priors.is_flat(f"{gene}_scale"):
        model.add_coord("step", np.arange(size - 1))
        return level + pm.Data(f"{gene}_steps", steps) @ pm.Flat(f"{gene}_deviation", dims="step")
    # Were all genotypes known, an onset would carry at most 1/4 of a unit; typically it is less.
    seen = ratio.splines(ages) * np.sqrt(0.1 * len(hazard.onsets) * shares)[:, None]
    scale = priors.variable(f"{gene}_scale")
    return level + log_spline.deviation(gene, steps, scale, seen, np.ones((size, 1)))


def _departures(ratio: VaryingRatio, ages: Floats, shares: Floats) -> Floats:
    """Directions whose standard normal mixture has mean 0 and variance 1 over the onsets.

    Most of that variance is a trend in log age, as between two Weibull hazards, and the rest is a
    random walk in log age. A walk alone flattens the ratio at young ages, where onsets are few.
    """
    size, splines = ratio.basis.size, ratio.splines(ages)
    weighted_splines = splines * np.sqrt(shares)[:, None]

    def standard(directions: Floats) -> Floats:
        centred = directions - ratio.at_onsets @ directions
        return centred / (np.linalg.norm(weighted_splines @ centred) or 1)

    # The spline nearest to log age at the onsets; the ridge settles what they leave open.
    youngest = ages[0] or ages[1] / 2  # Birth has no logarithm.
    rough = np.log(np.maximum(ratio.basis.centres, youngest))
    shortfall = np.sqrt(shares) * (np.log(np.maximum(ages, youngest)) - splines @ rough)
    ridge = weighted_splines.T @ weighted_splines + 1e-3 * np.eye(size)
    trend = standard((rough + np.linalg.solve(ridge, weighted_splines.T @ shortfall))[:, None])
    strides = np.maximum(np.diff(rough), np.diff(rough).mean() / 20 or 1)
    walk = standard(np.tri(size, size - 1, k=-1) * np.sqrt(strides))
    axes, lengths, _ = np.linalg.svd(np.hstack([trend, _WALK_TO_TREND * walk]))
    return standard(axes[:, :-1] * lengths[:-1])


def _baseline(
    hazard: HazardModel, records: Records, priors: Priors, counts: Floats | None
) -> tuple[Any, Any, tuple[str, ...]]:
    """The cumulative hazard in each cell, the log hazard at each onset age, and their names."""
    model, baseline = pm.modelcontext(None), hazard.curves.baseline
    if isinstance(baseline, StepBaseline):
        onsets, pooled = pooled_jumps(records, np.ones(len(records)) if counts is None else counts)
        model.add_coord("onset_age", baseline.ages)
        free = pm.Flat("baseline", dims="onset_age") * pm.Data("jump_sd", onsets**-0.5)
        log_jumps = pm.Data("pooled_log_jumps", np.log(pooled)) + free
        if not priors.flat:
            # Half an onset on the first jump gives every cumulative hazard Jeffreys's interval
            # for a count. Without it, bands that rest on a few onsets lie too low.
            pm.Potential(HALF_ONSET, 0.5 * free[0])
        jumps = pm.Deterministic("baseline_jumps", pt.exp(log_jumps), dims="onset_age")
        return jumps, log_jumps, ("baseline_jumps",)
    if isinstance(baseline, SplineBaseline):
        basis = baseline.basis
        model.add_coord("baseline_spline", np.arange(basis.size))
        onsets = hazard.onsets.ages
        rates = pt.exp(log_spline.log_rates("baseline", basis, priors, onsets, power=True))
        weights = pm.Data("crude_weights", hazard.crude_rate * basis.widths) * rates
        weights = pm.Deterministic("baseline_weights", weights, dims="baseline_spline")
        cells = np.maximum(np.diff(basis.i_splines(records.edges), axis=0), 0)
        at_onsets = pm.Data("m_splines", basis.m_splines(records.onset_ages)) @ weights
        return pm.Data("i_splines", cells) @ weights, pt.log(at_onsets), ("baseline_weights",)
    if isinstance(baseline, WeibullBaseline):
        shape = priors.variable("baseline_shape")
        log_crude = pm.Data("log_crude_rate", np.log(hazard.crude_rate))
        log_rate = log_crude + priors.variable("baseline_level")
        height = pm.Deterministic(
            "baseline_height", pm.Data("pivot", baseline.pivot) * pt.exp(log_rate)
        )
        log_edges = pm.Data("log_edges", np.log(records.edges[1:] / baseline.pivot))
        log_onsets = pm.Data("log_onsets", np.log(records.onset_ages / baseline.pivot))
        totals = _from_zero(height * pt.exp(shape * log_edges))
        log_hazard = log_rate + pt.log(shape) + (shape - 1) * log_onsets
        return totals[1:] - totals[:-1], log_hazard, ("baseline_height", "baseline_shape")
    increments, log_hazard = known_rates(hazard, records)
    return pm.Data("table_increments", increments), pm.Data("table_log_hazard", log_hazard), ()
