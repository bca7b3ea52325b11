"""Each record's log-likelihood under each genotype, in NumPy, with derivatives written by hand.

This serves the reference solvers, and shares no arithmetic with the PyMC graph.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bayespen.arrays import Floats, Ints, Parameters
from bayespen.genetics.polygene import LARGEST_SD
from bayespen.hazard.model import HazardModel
from bayespen.hazard.ratio import BOUND
from bayespen.hazard.records import Records


@dataclass(frozen=True)
class Evaluation:
    """The likelihood's parts at one point. The objective subtracts `penalty`."""

    # States by records. Without a polygene the states are the genotypes.
    log_likelihood: Floats
    # Genotypes by records: the cumulative hazard over the time known to be unaffected.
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

    That holds the baseline's free values, β, γ·spans, `birth_level` and the polygene's SD.
    """

    def __init__(self, hazard: HazardModel, records: Records, counts: Floats | None = None) -> None:
        """`counts` are as for `HazardModel.grid`."""
        ratio, self.records, self.birth = hazard.ratio, records, hazard.birth
        self._curves, self.contrasts, self.spans = hazard.curves, ratio.contrasts, ratio.spans
        self.design = ratio.design / self.spans
        self.baseline = hazard.baseline.to_numpy(hazard.grid(records, counts))
        self.cell_splines, self.onset_splines = (
            np.tile(ratio.splines(ages), (records.strata, 1))
            for ages in (records.cell_ages, records.onset_ages)
        )
        self.ratio_shape = (self.contrasts.shape[1], self.cell_splines.shape[1])
        self.polygene, size = hazard.curves.polygene, self.baseline.size
        at_birth = self.birth.classes.shape[1] if self.birth else 0
        self.splits = np.cumsum([size, np.prod(self.ratio_shape), len(self.spans), at_birth])
        self.start = np.zeros(self.splits[-1] + hazard.polygene.is_estimated)
        self.lower = np.where(np.arange(len(self.start)) < size, -np.inf, -BOUND)
        self.upper = -self.lower
        if hazard.polygene.is_estimated:
            self.start[-1], self.lower[-1], self.upper[-1] = 1, 0, LARGEST_SD
        self._units = np.ones(len(self.start))
        self._units[self.splits[1] : self.splits[2]] = self.spans
        largest = dict.fromkeys(self.baseline.crude, np.inf) | hazard.baseline.largest
        self.upper[:size] = self.baseline.free(largest)

    def parameters(self, point: Floats) -> Parameters:
        """The named parameters that the curves take."""
        free, log_ratio, scaled, at_birth, sd = self._parts(point)
        parameters = self.baseline.parameters(free) | {"coefficient": scaled / self.spans}
        if log_ratio.size:
            parameters["log_ratio"] = log_ratio.reshape(self.ratio_shape)
        if self.birth:
            parameters["birth_hazard"] = self.birth.hazard(at_birth)
        if sd.size:
            parameters["polygene_sd"] = sd[0]
        return self._curves.named(parameters)

    def point(self, parameters: Parameters) -> Floats:
        """The inverse of `parameters`."""
        parameters = self._curves.own(parameters)
        log_ratio = parameters.get("log_ratio", np.empty(0)).ravel()
        scaled = parameters.get("coefficient", 0) * self.spans
        at_birth = self.birth.level(parameters["birth_hazard"]) if self.birth else np.empty(0)
        sd = np.ravel(parameters.get("polygene_sd", []))
        return np.concatenate([self.baseline.free(parameters), log_ratio, scaled, at_birth, sd])

    def _parts(self, point: Floats) -> list[Floats]:
        return [point[start:end] for start, end in pairwise([0, *self.splits, len(point)])]

    def evaluate(self, point: Floats) -> Evaluation:
        """Everything at `point`."""
        records, count = self.records, len(self.records)
        _, log_ratio, scaled, at_birth, sd = self._parts(point)
        read = slice(self.baseline.reads)
        units = self._units[read]
        increments, log_hazard, penalty, pull_baseline = self.baseline.evaluate(point[read] / units)
        splines = self.contrasts @ log_ratio.reshape(self.ratio_shape)
        ratio = np.exp(splines @ self.cell_splines.T)
        cells = increments * ratio
        if self.birth:
            cells = np.column_stack([self.birth.hazard(at_birth), cells])
        totals = _from_zero(np.cumsum(cells, axis=1))
        linear = (self.design @ scaled)[:, records.profile]
        relative = np.exp(linear)
        by_segment = relative * (totals[:, records.stop] - totals[:, records.start])
        exposure = _sum_by(records.record, by_segment, count) if records.has_periods else by_segment
        exact = records.onset > 0
        at_onsets = _from_zero(log_hazard + splines @ self.onset_splines.T)
        value: Floats = at_onsets[:, records.onset] + exact * linear[:, :count]
        windowed, opens = records.windowed, records.stop[records.windowed]
        window = relative[:, windowed] * (totals[:, records.window_end] - totals[:, opens])
        window = np.maximum(window, 1e-300)
        if self.polygene:
            value, pull_polygene = self.polygene.log_likelihood(
                sd, value, exact, exposure, window, windowed
            )
        else:
            value -= exposure
            value[:, windowed] += np.log(-np.expm1(-window))

        def pullback(weights: Floats, exposure_weights: Floats) -> Floats:
            if self.polygene:
                weights, exposure_weights, d_window, d_sd = pull_polygene(weights)
            else:
                d_window, d_sd = weights[:, windowed] * np.exp(-window) / -np.expm1(-window), 0.0
            d_segment = -exposure_weights[:, records.record]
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
            gradient = np.concatenate(
                [
                    np.zeros(self.baseline.size),
                    (self.contrasts.T @ d_splines).ravel(),
                    np.einsum("gp,gpk->k", d_profiles, self.design),
                    (d_cells[:, 0] * cells[:, 0]) @ self.birth.classes if self.birth else [],
                    np.full(len(sd), d_sd),
                ]
            )
            gradient[read] += pull_baseline(d_increments.sum(axis=0), d_onsets.sum(axis=0)) / units
            return gradient

        return Evaluation(value, exposure, penalty, pullback)


def _from_zero(values: Floats) -> Floats:
    return np.hstack([np.zeros((len(values), 1)), values])


def _sum_by(index: Ints, values: Floats, size: int) -> Floats:
    return np.array([np.bincount(index, row, size) for row in values])
