"""The records as data of a PyMC model, and the indexing that leads from a hazard to each record."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayespen.arrays import Floats
from bayespen.hazard.ratio import HazardRatio
from bayespen.hazard.records import Records
from bayespen.inference.compat import pm


class Histories:
    """What the study does not need is None and stays out of the graph, which keeps it quick."""

    def __init__(self, records: Records, ratio: HazardRatio, polygene: Any) -> None:
        """`polygene` is a column of log hazard ratios, which gives every result a row for each."""

        def data(name: str, values: Any, needed: Any = True) -> Any:
            return pm.Data(name, values) if needed else None

        self._records, self._ratio, self._polygene = records, ratio, polygene
        self._start = data("start", records.start, records.start.any())
        self._stop, self._onset = data("stop", records.stop), data("onset", records.onset)
        self._profile = data("profile", records.profile, ratio.names)
        self._exact = data("exact", 1.0 * (records.onset > 0), ratio.names or polygene is not None)
        self._record = data("record", records.record, records.has_periods)
        self._windowed = data("windowed", records.windowed, len(records.windowed))
        self._window_end = data("window_end", records.window_end, len(records.windowed))

    def log_ratios(self, beta: list[Any], gamma: Any) -> Iterator[tuple[Any, Any, Any]]:
        """For each genotype: x·β(t) in the cells and at the onset ages, and z'γ by profile."""
        records, ratio = self._records, self._ratio
        in_cells = at_onsets = self._curves("cell_splines", records.cell_ages, beta)
        if records.onset_ages is not records.cell_ages:
            at_onsets = self._curves("onset_splines", records.onset_ages, beta)
        for genotype, contrast in enumerate(ratio.contrasts):
            design = ratio.design[genotype]
            linear = pm.Data(f"design_{genotype}", design) @ gamma if ratio.names else None
            yield _combine(contrast, in_cells), _combine(contrast, at_onsets), linear

    def cumulative_hazards(self, increments: Any, linear: Any) -> tuple[Any, Any]:
        """Over each record's time unaffected, and over each window."""
        totals = _from_zero(pt.cumsum(increments))
        relative: Any = 1.0 if linear is None else pt.exp(linear)[self._profile]
        exposure = totals[self._stop] - (0.0 if self._start is None else totals[self._start])
        exposure *= relative
        if self._record is not None:
            exposure = pt.zeros(self._onset.shape)[self._record].inc(exposure)
        factor = 1.0 if self._polygene is None else pt.exp(self._polygene)
        if self._windowed is None:
            return exposure * factor, None
        window = totals[self._window_end] - totals[self._stop[self._windowed]]
        window *= 1.0 if linear is None else relative[self._windowed]
        return exposure * factor, window * factor

    def at_onset(self, log_hazard: Any, linear: Any) -> Any:
        """Each record's log hazard at its exact onset, or 0."""
        value = _from_zero(log_hazard)[self._onset]
        if linear is not None:
            last = self._profile if self._record is None else self._profile[: self._onset.shape[0]]
            value += self._exact * linear[last]
        return value if self._polygene is None else value + self._exact * self._polygene

    def with_windows(self, log_likelihood: Any, window: Any) -> Any:
        """Add the log probability of an onset within each window."""
        if window is None:
            return log_likelihood
        # A window that underflows would make the gradient 0 · inf for an impossible genotype.
        return log_likelihood[..., self._windowed].inc(pt.log1mexp(-window - 1e-300))

    def _curves(self, name: str, ages: Floats, beta: list[Any]) -> list[Any]:
        by_age = np.tile(self._ratio.splines(ages), (self._records.strata, 1))
        splines = pm.Data(name, by_age) if beta else None
        return [splines @ coefficients for coefficients in beta]


def _from_zero(values: Any) -> Any:
    return pt.concatenate([pt.zeros(1), values])


def _combine(contrast: Floats, curves: list[Any]) -> Any:
    terms = [float(times) * curve for times, curve in zip(contrast, curves, strict=True) if times]
    return pt.add(*terms) if terms else np.zeros(())
