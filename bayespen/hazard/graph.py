"""The hazard by genotype as part of a PyMC model."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayespen.arrays import Floats
from bayespen.hazard.model import HazardModel
from bayespen.hazard.published import with_published
from bayespen.hazard.ratio import HazardRatio, design_of
from bayespen.hazard.records import Records
from bayespen.hazard.terms.polygene import Polygene
from bayespen.inference.compat import pm
from bayespen.inference.priors import Priors


@dataclass(frozen=True)
class HazardBlock:
    """Each genotype's part, and what `Graph` needs to know."""

    # A vector over the records; with a polygene, its levels by the records.
    log_likelihood: list[Any]
    # The cumulative hazard over the time known to be unaffected.
    exposure: list[Any]
    parameters: tuple[str, ...]
    bounds: dict[str, tuple[Any, Any]]

    @property
    def by_state(self) -> Any:
        """The log-likelihoods as states by records."""
        return pt.concatenate([pt.atleast_2d(part) for part in self.log_likelihood])


def add_hazard(
    hazard: HazardModel, records: Records, priors: Priors, counts: Floats | None = None
) -> HazardBlock:
    """Add log λ(t) = log λ0(t) + Σ terms to the open model (Lee 2017, equation 1).

    `counts` are as for `Records.grid`.
    """
    disease, ratio = hazard.options.disease, hazard.ratio
    priors, published = (priors.within(disease) if disease else priors).without_unsolved()
    with pm.Model(name=disease):
        terms = [term for term in ratio.terms if term.size or isinstance(term, Polygene)]
        values: Mapping[str, Any] = {term.parameter: term.to_pymc(priors) for term in terms}
        baseline = hazard.baseline.to_pymc(records.grid(hazard.onsets, counts), priors)
        at_birth = hazard.birth.to_pymc(ratio.genotypes.labels, priors) if hazard.birth else None
        values = with_published(values, published, priors.targets, hazard, records, baseline)
        for term in terms:
            term.record(values[term.parameter])
        histories = _Histories(records, ratio, values, *baseline(values), at_birth)
        log_likelihoods, exposures = zip(
            *map(histories.given, range(len(records.states))), strict=True
        )
    return HazardBlock(
        list(log_likelihoods), list(exposures), hazard.parameter_names, hazard.bounds
    )


class _Histories:
    """The records as data of the model. What a study does not need stays out of its graph."""

    def __init__(
        self,
        records: Records,
        ratio: HazardRatio,
        values: Mapping[str, Any],
        increments: Any,
        log_baseline: Any,
        at_birth: Any,
    ) -> None:
        def data(name: str, array: Any, needed: Any = True) -> Any:
            return pm.Data(name, array) if needed else None

        self._records, self._ratio, self._values = records, ratio, values
        self._increments, self._log_baseline, self._at_birth = increments, log_baseline, at_birth
        self._by_person = [term for term in ratio.by_person if term.size]
        # A column of log hazard ratios, which gives every result a row for each level.
        self._polygene = None
        if "polygene_sd" in values:
            levels = data("polygene_levels", ratio.polygene.levels)
            self._polygene = (values["polygene_sd"] * levels)[:, None]
        self._start = data("start", records.start, records.start.any())
        self._stop, self._onset = data("stop", records.stop), data("onset", records.onset)
        self._profile = data("profile", records.profile, self._by_person)
        self._exact = data(
            "exact", 1.0 * (records.onset > 0), self._by_person or self._polygene is not None
        )
        self._record = data("record", records.record, records.has_periods)
        self._windowed = data("windowed", records.windowed, len(records.windowed))
        self._in_cells = data("cell_splines", ratio.basis(records.cell_ages), ratio.by_age)
        self._at_onsets = self._in_cells
        if records.onset_ages is not records.cell_ages:
            self._at_onsets = data("onset_splines", ratio.basis(records.onset_ages), ratio.by_age)

    def given(self, state: int) -> tuple[Any, Any]:
        """The records' log-likelihoods, and their cumulative hazards while unaffected.

        A history's likelihood is exp(−Λ) while unaffected, times λ at an exact onset, or times
        1 − exp(−Λ) over the window that holds the onset.
        """
        count, cases = len(self._records), self._records.states[state]
        by_segment, at_onset = self._by_age(state)
        parts = [
            term.times(design_of(term, cases), self._values[term.parameter], state)
            for term in self._by_person
        ]
        if parts:
            linear = pt.add(*parts) if len(parts) > 1 else parts[0]
            by_segment *= pt.exp(linear)[self._profile]
            at_onset += self._exact * linear[self._profile[:count]]
        sums = by_segment
        if self._record is not None:
            sums = pt.zeros(count + len(self._records.windowed))[self._record].inc(by_segment)
        if self._polygene is not None:
            sums, at_onset = sums * pt.exp(self._polygene), at_onset + self._exact * self._polygene
        if self._windowed is None:
            return at_onset - sums, sums
        exposure, window = sums[..., :count], sums[..., count:]
        # A window that underflows would make the gradient 0 · inf for an impossible genotype.
        return (at_onset - exposure)[..., self._windowed].inc(
            pt.log1mexp(-window - 1e-300)
        ), exposure

    def _by_age(self, state: int) -> tuple[Any, Any]:
        """Of the baseline and the terms in age: each segment's integral, and each onset's log."""
        records, loadings = self._records, self._records.loadings
        used, shape = np.unique(records.shape[state, records.profile], return_inverse=True)
        # These have a row for each shape that occurs in this state.
        increments, log_hazard = self._increments[None], self._log_baseline[None]
        if loadings[used].any():
            values = pt.concatenate([self._values[term.parameter] for term in self._ratio.by_age])
            by_shape = (loadings[used] * values).T
            in_cells, at_onsets = (
                pt.concatenate([(basis @ by_shape).T] * records.strata, axis=1)
                for basis in (self._in_cells, self._at_onsets)
            )
            increments, log_hazard = increments * pt.exp(in_cells), log_hazard + at_onsets
        zeros = pt.zeros((len(used), 1))
        before = [zeros] * (1 + (self._at_birth is not None))
        totals = pt.concatenate([*before, pt.cumsum(increments, axis=1)], axis=1)
        log_hazard = pt.concatenate([zeros, log_hazard], axis=1)

        def read(table: Any, places: Any, rows: Any) -> Any:
            return (
                table[0][places]
                if len(used) == 1
                else table.ravel()[rows * table.shape[1] + places]
            )

        shape = pm.Data(f"shape_{state}", shape) if len(used) > 1 else shape
        by_segment = read(totals, self._stop, shape)
        if self._start is not None:
            by_segment -= read(totals, self._start, shape)
        if self._at_birth is not None:
            from_birth = pm.Data(f"from_birth_{state}", 1.0 * records.from_birth)
            by_segment += self._at_birth[records.genotype[state]] * from_birth
        return by_segment, read(log_hazard, self._onset, shape[: len(records)])
