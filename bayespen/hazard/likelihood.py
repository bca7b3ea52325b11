"""Each record's log-likelihood in each state, in NumPy, with derivatives written by hand.

This serves the reference solvers and counselling, and shares no arithmetic with the PyMC graph.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayespen.arrays import Bools, Floats, Ints, Parameters
from bayespen.data.table.follow_up import FollowUp
from bayespen.hazard.curves import CurvesByGenotype, prefixed, without_prefix
from bayespen.hazard.model import HazardModel
from bayespen.hazard.ratio import design_of
from bayespen.hazard.records import Records
from bayespen.hazard.terms.polygene import NO_POLYGENE
from bayespen.hazard.terms.term import BOUND


def history_log_likelihood(
    at_onset: Floats, exact: Bools, exposure: Floats, window: Floats, windowed: Ints, levels: Floats
) -> Floats:
    """A history's likelihood: exp(−Λ) while unaffected, times λ at an exact onset, or times
    1 − exp(−Λ) over the window that holds the onset.

    The log hazards `at_onset` and the cumulative hazards are (..., genotypes, histories), at a
    polygene of 0. `levels` are the polygene's log hazard ratios: (..., 1, levels, 1). The result is
    (..., genotypes, levels, histories).
    """
    factors = np.exp(levels)
    value = at_onset[..., None, :] - exposure[..., None, :] * factors
    if levels.any():
        value += levels * exact
    with np.errstate(divide="ignore"):
        value[..., windowed] += np.log(-np.expm1(-window[..., None, :] * factors))
    return value


def histories_by_state(
    curves: CurvesByGenotype, parameters: Parameters, follow_up: FollowUp, profiles: pd.DataFrame
) -> Floats:
    """Any people's log-likelihoods under a fit: (draws, people, genotypes, levels).

    `profiles` has a row for each person. The baseline hazard at an onset is the same in every
    state and may be 0 in youth, so it is left out.
    """
    lower, exact = follow_up.lower, follow_up.exact & (follow_up.upper > 0)
    windowed = np.flatnonzero(follow_up.affected & ~exact)
    ends = np.column_stack([lower, np.where(follow_up.affected, follow_up.upper, lower)])
    count = max(map(len, parameters.values()), default=1)
    at_onset, before, by_end = np.zeros((3, count, len(curves.genotypes), len(lower)))
    for genotype, label in enumerate(curves.genotypes.labels):
        totals = curves.cumulative_given(parameters, ends, genotype, profiles)
        before[:, genotype], by_end[:, genotype] = totals[..., 0], totals[..., 1]
        if genotype and exact.any():
            ratio = curves.log_hazard_ratio(parameters, lower[exact, None], label, profiles[exact])
            at_onset[:, genotype, exact] = ratio[..., 0]
    # An onset by some age may have been at birth, so nothing is known to come before it.
    before[..., windowed[lower[windowed] == 0]] = 0
    factors = (curves.polygene or NO_POLYGENE).factors(curves.without_prefix(parameters))
    window, levels = (by_end - before)[..., windowed], np.log(factors)[:, None, :, None]
    value = history_log_likelihood(at_onset, exact, before, window, windowed, levels)
    return np.moveaxis(value, -1, 1)


@dataclass(frozen=True)
class Evaluation:
    """The likelihood's parts at one point. The objective subtracts `penalty`."""

    # States by records. Without a polygene the states are the genotypes, or else just one if
    # everyone's is known.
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

    That holds the baseline's free values, each term's values times their spans, and `birth_level`.
    The designs here are divided by the same spans.
    """

    def __init__(self, hazard: HazardModel, records: Records, counts: Floats | None = None) -> None:
        """`counts` are as for `Records.grid`."""
        self.ratio = ratio = hazard.ratio
        self.records, self.birth, self._disease = records, hazard.birth, hazard.options.disease
        self.baseline = hazard.baseline.to_numpy(records.grid(hazard.onsets, counts))

        size = self.baseline.size
        largest = dict.fromkeys(self.baseline.crude, np.inf) | hazard.baseline.largest
        ranges = [np.array([np.full(size, -np.inf), np.zeros(size), self.baseline.free(largest)])]
        # Where each term's values are, by the name of its parameter.
        self.slices: dict[str, slice] = {}
        for term in ratio.terms:
            self.slices[term.parameter] = slice(size, size := size + term.size)
            ranges.append(np.outer(term.search_range, np.ones(term.size)))
        self._at_birth = slice(size, None)
        classes = self.birth.classes.shape[1] if self.birth else 0
        ranges.append(np.outer([-BOUND, 0, BOUND], np.ones(classes)))
        self.lower, self.start, self.upper = np.hstack(ranges)
        self.units = np.ones(len(self.start))
        for term in ratio.terms:
            self.units[self.slices[term.parameter]] = term.spans
        # The places of the terms in age, and of all that the baseline reads.
        self.by_age = self._places(term.parameter for term in ratio.by_age)
        followed = self._places(name for name in hazard.baseline.follows if name in self.slices)
        self._read = np.append(np.arange(self.baseline.size), followed)

        loadings, self.shape = records.loadings, records.shape
        cases = [case for state in records.states for case in state]
        self.loadings = loadings / self.units[self.by_age]
        self.cell_basis = ratio.basis(records.cell_ages)
        self.onset_basis = ratio.basis(records.onset_ages)
        self._designs = [
            (self.slices[term.parameter], design_of(term, cases) * (1 / term.spans))
            for term in ratio.by_person
        ]
        # Each genotype's segments and onsets, as places in the flattened tables of all shapes.
        nodes = records.strata * len(records.cell_ages) + 1 + bool(self.birth)
        shape = self.shape[:, records.profile]
        self._starts, self._stops = (shape * nodes + ends for ends in (records.start, records.stop))
        onsets = records.strata * len(records.onset_ages) + 1
        self._onsets = shape[:, : len(records)] * onsets + records.onset
        self._from_birth = records.from_birth
        self._exact = records.onset > 0

    @property
    def design(self) -> Floats:
        """Genotypes by rows by the formula's constant columns."""
        return np.asarray(self._designs[0][1]).reshape(
            *self.shape.shape, self.ratio.coefficients.size
        )

    def _places(self, names: Iterable[str]) -> Ints:
        everywhere = np.arange(len(self.start))
        return np.concatenate([everywhere[:0], *(everywhere[self.slices[name]] for name in names)])

    def parameters(self, point: Floats) -> Parameters:
        """The named parameters that the curves take."""
        parameters, values = (
            self.baseline.parameters(point[: self.baseline.size]),
            point / self.units,
        )
        for term in self.ratio.terms:
            if term.size or term is self.ratio.coefficients:
                parameters[term.parameter] = values[self.slices[term.parameter]].reshape(term.shape)
        if self.birth:
            parameters["birth_hazard"] = self.birth.hazard(point[self._at_birth])
        return prefixed(self._disease, parameters)

    def point(self, parameters: Parameters) -> Floats:
        """The inverse of `parameters`."""
        parameters = without_prefix(self._disease, parameters)
        values = [np.ravel(parameters[term.parameter]) for term in self.ratio.terms if term.size]
        at_birth: Any = self.birth.level(parameters["birth_hazard"]) if self.birth else []
        return np.concatenate([self.baseline.free(parameters), *values, at_birth]) * self.units

    def evaluate(self, point: Floats) -> Evaluation:
        """Everything at `point`."""
        records, count, polygene = self.records, len(self.records), self.ratio.polygene
        units = self.units[self._read]
        increments, log_hazard, penalty, pull_baseline = self.baseline.evaluate(
            point[self._read] / units
        )
        # Shapes by strata by cells, or by onset ages.
        by_shape = self.loadings * point[self.by_age]
        ratio = np.exp(by_shape @ self.cell_basis.T)[:, None]
        cells = increments.reshape(records.strata, -1) * ratio
        by_stratum = (
            log_hazard.reshape(records.strata, -1) + (by_shape @ self.onset_basis.T)[:, None]
        )
        totals = _after_zeros(np.cumsum(cells.reshape(len(cells), -1), 1), 1 + bool(self.birth))
        at_onsets = _after_zeros(by_stratum, 1)

        # Genotypes by segments.
        by_row = sum(design @ point[place] for place, design in self._designs)
        linear = np.reshape(by_row, self.shape.shape)[:, records.profile]
        relative = np.exp(linear)
        by_segment = totals.take(self._stops) - totals.take(self._starts)
        if self.birth:
            at_birth = self.birth.hazard(point[self._at_birth])
            by_segment += at_birth[records.genotype] * self._from_birth
        by_segment *= relative

        # Genotypes by records, and then by windows.
        sums: Floats = by_segment
        windowed, exact = records.windowed, self._exact
        if records.has_periods:
            sums = _sum_by(records.record, by_segment, count + len(windowed))
        exposure, window = sums[:, :count], np.maximum(sums[:, count:], 1e-300)
        at_onset = at_onsets.take(self._onsets) + exact * linear[:, :count]
        sd = point[self.slices.get("polygene_sd", slice(0))]
        factors = polygene.factors({"polygene_sd": sd})[0]
        levels = np.log(factors)[:, None]
        value = history_log_likelihood(at_onset, exact, exposure, window, windowed, levels)

        def pullback(weights: Floats, exposure_weights: Floats) -> Floats:
            gradient = np.zeros(len(point))
            weights, exposure_weights = (
                w.reshape(value.shape) for w in (weights, exposure_weights)
            )
            windows = window[:, None] * factors[:, None]
            d_windows = weights[:, :, windowed] * np.exp(-windows) / -np.expm1(-windows)
            if sd.size:
                by_level = weights.sum(axis=0) @ exact + (d_windows * windows).sum(axis=(0, 2))
                by_level -= factors * np.einsum("gkr,gr->k", exposure_weights, exposure)
                gradient[self.slices["polygene_sd"]] = by_level @ polygene.levels
            d_segment = np.hstack([-_over(factors, exposure_weights), _over(factors, d_windows)])
            d_segment = d_segment[:, records.record] if records.has_periods else d_segment
            weights = _over(np.ones(len(factors)), weights)

            d_linear = d_segment * by_segment
            d_linear[:, :count] += weights * exact
            d_rows = _sum_by(records.profile, d_linear, self.shape.shape[1]).ravel()
            for place, design in self._designs:
                gradient[place] = d_rows @ design
            d_segment *= relative
            if self.birth:
                genotype = np.broadcast_to(records.genotype, d_segment.shape)
                d_birth = _scatter(genotype, d_segment * self._from_birth, at_birth) * at_birth
                gradient[self._at_birth] = d_birth @ self.birth.classes

            d_totals = _scatter(self._stops, d_segment, totals)
            d_totals -= _scatter(self._starts, d_segment, totals)
            d_cells = np.cumsum(d_totals[:, ::-1], axis=1)[:, cells[0].size - 1 :: -1]
            d_cells = d_cells.reshape(cells.shape)
            d_onsets = _scatter(self._onsets, weights, at_onsets)[:, 1:]
            d_shapes = (d_cells * cells).sum(axis=1) @ self.cell_basis
            d_by_stratum = d_onsets.reshape(len(cells), records.strata, len(self.onset_basis))
            d_shapes += d_by_stratum.sum(axis=1) @ self.onset_basis
            gradient[self.by_age] = (self.loadings * d_shapes).sum(axis=0)
            d_increments = (d_cells * ratio).sum(axis=0).ravel()
            gradient[self._read] += pull_baseline(d_increments, d_onsets.sum(axis=0)) / units
            return gradient

        return Evaluation(value.reshape(-1, count), exposure, penalty, pullback)


def _after_zeros(values: Floats, count: int) -> Floats:
    """Each shape's values in one row, after `count` zeros."""
    return np.hstack([np.zeros((len(values), count)), values.reshape(len(values), -1)])


def _over(factors: Floats, values: Floats) -> Floats:
    """The sum over the polygene's levels, which are the middle axis."""
    return factors @ values if len(factors) > 1 else values[:, 0]


def _scatter(places: Ints, values: Floats, like: Floats) -> Floats:
    sums: Any = np.bincount(places.ravel(), values.ravel(), like.size)
    return sums.reshape(like.shape)


def _sum_by(index: Ints, values: Floats, size: int) -> Floats:
    return np.array([np.bincount(index, row, size) for row in values])
