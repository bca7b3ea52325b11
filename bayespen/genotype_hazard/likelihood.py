"""Each record's log-likelihood under each genotype, in NumPy, with derivatives written by hand.

This serves the reference solvers, and shares no arithmetic with the PyMC graph.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayespen.arrays import Floats, Parameters
from bayespen.genotype_hazard.baselines import SplineBaseline, StepBaseline, WeibullBaseline
from bayespen.genotype_hazard.model import BOUND, LARGEST_SHAPE, HazardModel
from bayespen.genotype_hazard.records import Records
from bayespen.inference import log_spline

# From derivatives by a baseline's cell increments and log hazards to those by its free vector.
Pullback = Callable[[Floats, Floats], Floats]


@dataclass(frozen=True)
class Evaluation:
    """The likelihood's parts at one point, each with shape (genotypes, records).

    The objective is a function of `log_likelihood`, less `penalty`.
    """

    log_likelihood: Floats
    # The cumulative hazard over the time known to be unaffected.
    exposure: Floats
    penalty: float
    _pullback: Callable[[Floats, Floats], Floats]

    def gradient(self, weights: Floats, exposure_weights: Floats | None = None) -> Floats:
        """The gradient of Σ weights·log_likelihood − penalty.

        With posterior genotype probabilities as weights, that is the score (Fisher's identity).
        `exposure_weights` replaces `weights` on the term −exposure, as a frailty needs.
        """
        return self._pullback(weights, weights if exposure_weights is None else exposure_weights)


class Likelihood:
    """A function of one vector.

    That holds the baseline's free values, β's coefficients, γ·spans, then
    the log hazards at birth over the crude one.
    """

    def __init__(self, hazard: HazardModel, records: Records, counts: Floats | None = None) -> None:
        """`counts`, how many people have each record, scale a step baseline's free values."""
        self.records = records
        self.contrasts = hazard.curves.contrasts
        self.spans = hazard.spans
        self.design = hazard.design / self.spans
        self.baseline = _baseline_for(hazard, records, counts)
        ratio = hazard.curves.ratio
        self.cell_splines, self.onset_splines = (
            np.tile(ratio.splines(ages) if ratio else np.empty((len(ages), 0)), (records.strata, 1))
            for ages in (records.cell_ages, records.onset_ages)
        )
        self.ratio_shape = (self.contrasts.shape[1], self.cell_splines.shape[1])
        self.splits = np.cumsum([self.baseline.size, np.prod(self.ratio_shape), len(self.spans)])
        self.birth_classes, self.share_at_birth = hazard.birth_classes, hazard.share_at_birth
        self.start = np.zeros(self.splits[-1] + self.birth_classes.shape[1])
        self.upper = np.where(np.arange(len(self.start)) < self.baseline.size, np.inf, BOUND)
        self.lower = -self.upper
        if isinstance(self.baseline, _Weibull):
            self.upper[1] = np.log(LARGEST_SHAPE)

    def parameters(self, point: Floats) -> Parameters:
        """The named parameters that the curves take."""
        free, log_ratio, scaled, at_birth = self._parts(point)
        parameters = self.baseline.parameters(free) | {"coefficient": scaled / self.spans}
        if log_ratio.size:
            parameters["log_ratio"] = log_ratio.reshape(self.ratio_shape)
        if at_birth.size:
            parameters["birth_hazard"] = self._birth_hazard(at_birth)
        return parameters

    def point(self, parameters: Parameters) -> Floats:
        """The inverse of `parameters`."""
        log_ratio = parameters.get("log_ratio", np.empty(0)).ravel()
        scaled = parameters["coefficient"] * self.spans
        parts = [self.baseline.free(parameters), log_ratio, scaled]
        if self.share_at_birth:
            at_birth = parameters["birth_hazard"][self.birth_classes.argmax(axis=0)]
            parts.append(np.log(at_birth / self.share_at_birth))
        return np.concatenate(parts)

    def _parts(self, point: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        first, second, third = self.splits
        return point[:first], point[first:second], point[second:third], point[third:]

    def _birth_hazard(self, free: Floats) -> Floats:
        return self.share_at_birth * np.exp(self.birth_classes @ free)

    def evaluate(self, point: Floats) -> Evaluation:
        """Everything at `point`."""
        records, count = self.records, len(self.records)
        free, log_ratio, scaled, at_birth = self._parts(point)
        increments, log_hazard, penalty, pull_baseline = self.baseline.evaluate(free)
        splines = self.contrasts @ log_ratio.reshape(self.ratio_shape)
        ratio = np.exp(splines @ self.cell_splines.T)
        cells = increments * ratio
        if at_birth.size:
            cells = np.column_stack([self._birth_hazard(at_birth), cells])
        totals = _from_zero(np.cumsum(cells, axis=1))
        linear = (self.design @ scaled)[:, records.profile]
        relative = np.exp(linear)
        by_segment = relative * (totals[:, records.stop] - totals[:, records.start])
        exposure = _sum_by(records.record, by_segment, count) if records.has_periods else by_segment
        exact = records.onset > 0
        at_onsets = _from_zero(log_hazard + splines @ self.onset_splines.T)
        value = at_onsets[:, records.onset] + exact * linear[:, :count] - exposure
        windowed, opens = records.windowed, records.stop[records.windowed]
        window = relative[:, windowed] * (totals[:, records.window_end] - totals[:, opens])
        window = np.maximum(window, 1e-300)
        value[:, windowed] += np.log(-np.expm1(-window))

        def pullback(weights: Floats, exposure_weights: Floats) -> Floats:
            d_segment = -exposure_weights[:, records.record]
            d_window = weights[:, windowed] * np.exp(-window) / -np.expm1(-window)
            d_linear = d_segment * by_segment
            d_linear[:, :count] += weights * exact
            d_linear[:, windowed] += d_window * window
            nodes = np.concatenate([records.stop, records.start, records.window_end, opens])
            along, across = d_segment * relative, d_window * relative[:, windowed]
            d_totals = _sum_by(nodes, np.hstack([along, -along, across, -across]), totals.shape[1])
            d_cells = np.cumsum(d_totals[:, :0:-1], axis=1)[:, ::-1]
            d_increments = d_cells[:, -len(increments) :] * ratio
            d_onsets = _sum_by(records.onset, weights, at_onsets.shape[1])[:, 1:]
            d_splines = (d_increments * increments) @ self.cell_splines
            d_splines += d_onsets @ self.onset_splines
            d_profiles = _sum_by(records.profile, d_linear, self.design.shape[1])
            return np.concatenate(
                [
                    pull_baseline(d_increments.sum(axis=0), d_onsets.sum(axis=0)),
                    (self.contrasts.T @ d_splines).ravel(),
                    np.einsum("gp,gpk->k", d_profiles, self.design),
                    (d_cells[:, 0] * cells[:, 0]) @ self.birth_classes,
                ]
            )

        return Evaluation(value, exposure, penalty, pullback)


def pooled_jumps(records: Records, counts: Floats) -> tuple[Floats, Floats]:
    """The onsets at each step, and the Nelson–Aalen jumps of everyone together."""
    size = len(records.edges)
    onsets = np.bincount(records.onset, counts, size)[1:]
    leaving = np.bincount(records.stop[: len(records)], counts, size)
    return onsets, onsets / np.cumsum(leaving[::-1])[::-1][1:]


def _from_zero(values: Floats) -> Floats:
    return np.hstack([np.zeros((len(values), 1)), values])


def _sum_by(index: Floats, values: Floats, size: int) -> Floats:
    return np.array([np.bincount(index, row, size) for row in values])


class _Known:
    """A baseline without parameters, and the interface of the others."""

    size = 0

    def __init__(self, hazard: HazardModel, records: Records) -> None:
        self.increments, self.log_hazard = known_rates(hazard, records)

    def parameters(self, free: Floats) -> Parameters:
        return {}

    def free(self, parameters: Parameters) -> Floats:
        return np.empty(0)

    def evaluate(self, free: Floats) -> tuple[Floats, Floats, float, Pullback]:
        return self.increments, self.log_hazard, 0.0, lambda *_: np.empty(0)


def known_rates(hazard: HazardModel, records: Records) -> tuple[Floats, Floats]:
    """A table's cumulative hazard in each cell, and its log hazard at each onset age."""
    baseline = hazard.curves.baseline
    increments = np.diff(baseline.cumulative({}, records.edges)[0]).ravel()
    rates = baseline.hazard({}, records.onset_ages)[0].ravel()
    impossible = np.intersect1d(np.flatnonzero(rates == 0), records.onset - 1)
    if len(impossible):
        age = records.onset_ages[impossible[0] % len(records.onset_ages)]
        raise ValueError(
            f"The table's rate is 0 at age {age:g}, where the data have an onset. Give that band "
            "a small positive rate."
        )
    return increments, np.log(np.where(rates > 0, rates, 1))


class _Steps(_Known):
    def __init__(self, records: Records, counts: Floats) -> None:
        onsets, jumps = pooled_jumps(records, counts)
        self.size, self.offset, self.unit = len(onsets), np.log(jumps), 1 / np.sqrt(onsets)

    def parameters(self, free: Floats) -> Parameters:
        return {"baseline_jumps": np.exp(self.offset + self.unit * free)}

    def free(self, parameters: Parameters) -> Floats:
        return (np.log(parameters["baseline_jumps"]) - self.offset) / self.unit

    def evaluate(self, free: Floats) -> tuple[Floats, Floats, float, Pullback]:
        log_jumps = self.offset + self.unit * free
        jumps = np.exp(log_jumps)
        return jumps, log_jumps, 0.0, lambda cells, onsets: self.unit * (cells * jumps + onsets)


class _Splines(_Known):
    def __init__(self, hazard: HazardModel, baseline: SplineBaseline, records: Records) -> None:
        basis = baseline.basis
        self.size, self.crude = basis.size, hazard.crude_rate * basis.widths
        self.cells = np.maximum(np.diff(basis.i_splines(records.edges), axis=0), 0)
        self.onsets = basis.m_splines(records.onset_ages)
        self.precision = log_spline.penalty(basis)

    def parameters(self, free: Floats) -> Parameters:
        return {"baseline_weights": self.crude * np.exp(free)}

    def free(self, parameters: Parameters) -> Floats:
        return np.log(parameters["baseline_weights"] / self.crude)

    def evaluate(self, free: Floats) -> tuple[Floats, Floats, float, Pullback]:
        weights, pull = self.crude * np.exp(free), self.precision @ free
        rates = self.onsets @ weights

        def pullback(cells: Floats, onsets: Floats) -> Floats:
            return weights * (cells @ self.cells + (onsets / rates) @ self.onsets) - pull

        return self.cells @ weights, np.log(rates), free @ pull / 2, pullback


class _Weibull(_Known):
    size = 2

    def __init__(self, hazard: HazardModel, baseline: WeibullBaseline, records: Records) -> None:
        self.pivot, self.crude = baseline.pivot, hazard.crude_rate * baseline.pivot
        self.log_edges = np.log(records.edges[1:] / baseline.pivot)
        self.log_onsets = np.log(records.onset_ages / baseline.pivot)

    def parameters(self, free: Floats) -> Parameters:
        return {"baseline_height": self.crude * np.exp(free[0]), "baseline_shape": np.exp(free[1])}

    def free(self, parameters: Parameters) -> Floats:
        return np.log([parameters["baseline_height"] / self.crude, parameters["baseline_shape"]])

    def evaluate(self, free: Floats) -> tuple[Floats, Floats, float, Pullback]:
        height, shape = self.parameters(free).values()
        totals = height * np.exp(shape * self.log_edges)
        increments = np.diff(totals, prepend=0)
        log_hazard = np.log(height * shape / self.pivot) + (shape - 1) * self.log_onsets

        def pullback(cells: Floats, onsets: Floats) -> Floats:
            by_shape = (
                cells @ np.diff(totals * self.log_edges, prepend=0) + onsets @ self.log_onsets
            )
            return np.array([cells @ increments, shape * by_shape]) + onsets.sum()

        return increments, log_hazard, 0.0, pullback


def _baseline_for(hazard: HazardModel, records: Records, counts: Floats | None) -> _Known:
    baseline = hazard.curves.baseline
    if isinstance(baseline, StepBaseline):
        return _Steps(records, np.ones(len(records)) if counts is None else counts)
    if isinstance(baseline, SplineBaseline):
        return _Splines(hazard, baseline, records)
    if isinstance(baseline, WeibullBaseline):
        return _Weibull(hazard, baseline, records)
    return _Known(hazard, records)
