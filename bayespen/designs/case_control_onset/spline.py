"""A smooth onset distribution: its basis, and its penalized maximum likelihood without PyMC."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayespen.arrays import Floats, Parameters, blocks
from bayespen.data.limits import MAX_KNOTS
from bayespen.designs.case_control_onset.counts import Rows
from bayespen.errors import DataError, check_count
from bayespen.inference import log_spline
from bayespen.inference.optimize import Objective, Optimum, maximize_after
from bayespen.results.tables import check_ages
from bayespen.splines import SplineBasis, merge_knots

_INTERIOR_KNOTS = 6
# Onsets start before the earliest one in the study, by this share of the span up to the oldest age.
_LEAD = 0.05
# Where the share with onset at birth stops falling in a resample without any, on the log scale.
_LEAST_AT_BIRTH = -20.0


@dataclass(frozen=True)
class OnsetBasis:
    """The parts of which a smooth F0 is a mixture: splines, and perhaps a jump at birth."""

    splines: SplineBasis
    at_birth: bool
    width: float  # of the span that ends at each age; 0 for exact ages

    @property
    def widths(self) -> Floats:
        """Each part's mass at a log coefficient of 0."""
        return np.append(self.splines.widths, [self.splines.widths.mean()] * self.at_birth)

    def _integrals(self, ages: Floats) -> Floats:
        columns = self.splines.i_splines(np.maximum(ages, self.splines.knots[0]))
        return np.column_stack([columns, ages >= 0]) if self.at_birth else columns

    def at_onset(self, ages: Floats) -> Floats:
        """Each part's density at an onset age, or its probability of that span."""
        if self.width:
            return self._integrals(ages) - self._integrals(ages - self.width)
        columns = self.splines.m_splines(ages)
        if self.at_birth:
            return np.column_stack([np.where(ages[:, None] > 0, columns, 0), ages == 0])
        return columns

    def at_enrolment(self, ages: Floats) -> Floats:
        """Each part's integral up to an enrolment age, or its mean over the ends of that span."""
        integrals = self._integrals(ages)
        return (integrals + self._integrals(ages - self.width)) / 2 if self.width else integrals


def onset_basis(rows: Rows, knots: int | Sequence[float] | None) -> OnsetBasis:
    """Cubic splines. A count of knots is spaced evenly: quantiles are sparse where π is decided."""
    earliest, oldest = rows.age_onset[rows.age_onset > 0].min(), rows.oldest
    first = min(max(earliest - _LEAD * (oldest - earliest), 0), earliest - rows.width)
    knots = _INTERIOR_KNOTS if knots is None else knots
    if isinstance(knots, int | np.integer | float):
        check_count("baseline_knots", knots, most=MAX_KNOTS)
        all_knots = np.linspace(first, oldest, knots + 2)
    else:
        ages = check_ages(knots, "baseline_knots")
        check_count("the length of baseline_knots", len(ages), most=MAX_KNOTS)
        all_knots = merge_knots(ages, first, oldest)
    if first == oldest:
        raise DataError('Every onset is at birth or at the oldest age. Use baseline="step".')
    return OnsetBasis(SplineBasis(all_knots), bool((rows.age_onset == 0).any()), rows.width)


@dataclass(frozen=True)
class SplineLikelihood:
    """The step model's likelihood with ΔF0 replaced by a density.

    Its parameters are the logs of the B-spline coefficients of c·F0′, that of any jump at
    birth, and then π.
    """

    basis: OnsetBasis
    onset_columns: Floats
    onsets: Floats
    enrolment_columns: Floats
    cases: Floats
    controls: Floats
    tied_onsets: float

    @classmethod
    def of(cls, rows: Rows, basis: OnsetBasis) -> "SplineLikelihood":
        """Count the rows by their distinct ages."""
        onset_ages, onset = np.unique(rows.age_onset[rows.affected], return_inverse=True)
        ages, cell = np.unique(rows.age_enrolled, return_inverse=True)
        return cls(
            basis,
            basis.at_onset(onset_ages),
            np.bincount(onset, rows.count[rows.affected]).astype(float),
            basis.at_enrolment(ages),
            np.bincount(cell, rows.count * rows.affected).astype(float),
            np.bincount(cell, rows.count * ~rows.affected).astype(float),
            float(rows.count[rows.tied_onset].sum()),
        )

    def __call__(self, point: Floats) -> tuple[float, Floats]:
        """The log-likelihood and its gradient."""
        mass, pi = self.basis.widths * np.exp(point[:-1]), point[-1]
        c = mass.sum()
        value, by_mass, by_pi = -self.tied_onsets * np.log(2), np.zeros_like(mass), 0.0
        for part in blocks(len(self.onsets)):
            columns, onsets = self.onset_columns[part], self.onsets[part]
            density = columns @ mass
            value += onsets @ np.log(density)
            by_mass += (onsets / density) @ columns
        for part in blocks(len(self.cases)):
            columns, controls = self.enrolment_columns[part], self.controls[part]
            enrolled, f0 = self.cases[part] + controls, np.minimum(columns @ (mass / c), 1)
            s = 1 - pi * f0
            total = s + c * f0
            s = np.where(controls > 0, s, 1.0)  # s may be 0 only where it has no controls
            value += controls @ np.log(s) - enrolled @ np.log(total)
            by_total = -enrolled / total
            by_s = controls / s + by_total
            by_pi -= by_s @ f0
            by_mass += (by_total - pi / c * by_s) @ columns
        return float(value), np.append((by_mass - pi * by_pi / c) * mass, by_pi)

    def fit(self, pi: float | None, pilot: "SplineLikelihood | None" = None) -> Optimum:
        """Maximise it, less the mild roughness penalty that flat priors keep.

        The fit to a `pilot`, a weighted part of a large study, saves most of the steps.
        """
        level = np.log(self.cases.sum() / self.controls.sum() / self.basis.widths.sum())
        size = len(self.basis.widths)
        start, lower, upper = (
            np.append(np.full(size, of_parts), of_pi)[: size + (pi is None)]
            for of_parts, of_pi in [(level, 0.5), (-np.inf, 0), (np.inf, 1)]
        )
        lower[self.basis.splines.size : size] = level + _LEAST_AT_BIRTH
        rough = None if pilot is None else pilot._objective(pi)
        best = maximize_after(rough, self._objective(pi), start, lower, upper)
        return best if pi is None else replace(best, point=np.append(best.point, pi))

    def _objective(self, pi: float | None) -> Objective:
        """A function of the parameters, which lack π if it is given."""
        penalty = np.pad(log_spline.penalty(self.basis.splines), (0, 1 + self.basis.at_birth))

        def objective(free: Floats) -> tuple[float, Floats]:
            point = free if pi is None else np.append(free, pi)
            value, gradient = self(point)
            pull = penalty @ point
            return float(value - pull @ point / 2), (gradient - pull)[: len(free)]

        return objective

    def parameters(self, point: Floats) -> Parameters:
        """What `SplineCurves` takes."""
        mass = self.basis.widths * np.exp(point[:-1])
        shares, size = mass / mass.sum(), self.basis.splines.size
        jump = {"birth_share": np.array(shares[-1])} if self.basis.at_birth else {}
        return {"weights": shares[:size], "pi": np.array(point[-1]), **jump}
