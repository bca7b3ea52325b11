"""A smooth onset distribution: its basis, and its penalized maximum likelihood without PyMC."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayespen.arrays import Floats, Parameters, blocks
from bayespen.case_control_onset.counts import Rows
from bayespen.data.limits import MAX_KNOTS
from bayespen.errors import check_count
from bayespen.inference import log_spline
from bayespen.inference.optimize import Objective, Optimum, curvature, maximize, refine
from bayespen.results.tables import check_ages
from bayespen.splines import SplineBasis, merge_knots

_INTERIOR_KNOTS = 6
# Onsets start before the earliest one seen, by this share of the span up to the oldest age.
_LEAD = 0.05


def onset_basis(rows: Rows, knots: int | Sequence[float] | None) -> SplineBasis:
    """Cubic splines. A count of knots is spaced evenly: quantiles are sparse where π is decided."""
    earliest, oldest = np.nanmin(rows.age_onset), rows.oldest
    first = min(max(earliest - _LEAD * (oldest - earliest), 0), earliest - rows.whole_years)
    knots = _INTERIOR_KNOTS if knots is None else knots
    if isinstance(knots, int | np.integer | float):
        check_count("baseline_knots", knots, most=MAX_KNOTS)
        return SplineBasis(np.linspace(first, oldest, knots + 2))
    ages = check_ages(knots, "baseline_knots")
    check_count("the length of baseline_knots", len(ages), most=MAX_KNOTS)
    return SplineBasis(merge_knots(ages, first, oldest))


def onset_columns(basis: SplineBasis, ages: Floats, whole_years: bool) -> Floats:
    """Each spline's density at an onset age, or its probability of that year."""
    if not whole_years:
        return basis.m_splines(ages)
    return basis.i_splines(ages) - basis.i_splines(ages - 1)


def enrolment_columns(basis: SplineBasis, ages: Floats, whole_years: bool) -> Floats:
    """Each spline's integral up to an enrolment age, or its mean over the ends of that year."""
    integrals = basis.i_splines(np.maximum(ages, basis.knots[0]))
    if not whole_years:
        return integrals
    return (integrals + basis.i_splines(np.maximum(ages - 1, basis.knots[0]))) / 2


@dataclass(frozen=True)
class SplineLikelihood:
    """The step model's likelihood with ΔF0 replaced by a density.

    Its parameters are the logs of the B-spline coefficients of c·F0′, and then π.
    """

    basis: SplineBasis
    onset_columns: Floats
    onsets: Floats
    enrolment_columns: Floats
    cases: Floats
    controls: Floats
    tied_onsets: float

    @classmethod
    def of(cls, rows: Rows, basis: SplineBasis) -> "SplineLikelihood":
        """Count the rows by their distinct ages."""
        onset_ages, onset = np.unique(rows.age_onset[rows.affected], return_inverse=True)
        ages, cell = np.unique(rows.age_enrolled, return_inverse=True)
        return cls(
            basis,
            onset_columns(basis, onset_ages, rows.whole_years),
            np.bincount(onset, rows.count[rows.affected]),
            enrolment_columns(basis, ages, rows.whole_years),
            np.bincount(cell, rows.count * rows.affected),
            np.bincount(cell, rows.count * ~rows.affected),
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
        free = self.basis.size + (pi is None)
        start, lower, upper = (
            np.append(np.full(self.basis.size, of_splines), of_pi)[:free]
            for of_splines, of_pi in [(level, 0.5), (-np.inf, 0), (np.inf, 1)]
        )
        objective, best = self._objective(pi), None
        if pilot is not None:
            rough = maximize(pilot._objective(pi), start, lower, upper).point
            information = curvature(pilot._objective(pi), rough, upper)
            best = refine(objective, rough, information, lower, upper)
        if best is None or not best.converged:
            best = maximize(objective, start, lower, upper)
        return best if pi is None else replace(best, point=np.append(best.point, pi))

    def _objective(self, pi: float | None) -> Objective:
        """A function of the parameters, which lack π if it is given."""
        penalty = np.pad(log_spline.penalty(self.basis), (0, 1))

        def objective(free: Floats) -> tuple[float, Floats]:
            point = free if pi is None else np.append(free, pi)
            value, gradient = self(point)
            return value - point @ penalty @ point / 2, (gradient - penalty @ point)[: len(free)]

        return objective

    def parameters(self, point: Floats) -> Parameters:
        """What `SplineCurves` takes."""
        mass = self.basis.widths * np.exp(point[:-1])
        return {"weights": mass / mass.sum(), "pi": np.array(point[-1])}
