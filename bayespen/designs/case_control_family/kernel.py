"""The local linear estimator of marginal survival (Zucker and Gorfine 2019, sections 3 and 5)."""

from dataclasses import dataclass

import numpy as np

from bayespen.arrays import Floats
from bayespen.designs.case_control_family.local_linear import fit_lines, triweight_moments
from bayespen.designs.case_control_family.tables import CASES, CONTROLS, Tables

# Below this share of s0·s2 a determinant is rounding error: one proband age holds all the weight.
_SINGULAR = {np.dtype(np.float64): np.float64(1e-10), np.dtype(np.float32): np.float32(1e-5)}


@dataclass(frozen=True)
class Conditional:
    """Relatives' curves given the proband, indexed [relative's age, proband's age]."""

    controls: Floats  # S0(u | t)
    cases: Floats  # S1(u | t)
    slope: Floats  # ∂Λ0(u | t)/∂z


def conditional_curves(tables: Tables, moments: Floats) -> Conditional:
    """Equations 3.1 and 3.2, with `moments` from `triweight_moments`."""
    lines, slopes = np.empty((2, *tables.exits[:, 1:].shape), moments.dtype)
    for group in (CONTROLS, CASES):
        counts = tables.exits[group, 1:], tables.onsets[group, 1:]
        fit_lines(*counts, moments, _SINGULAR[moments.dtype], lines[group], slopes[group])
    survival = _exp_in_place(lines)
    return Conditional(survival[CONTROLS], survival[CASES], slopes[CONTROLS])


def conditional_at(tables: Tables, bandwidth: float) -> Conditional:
    """The conditional curves at one bandwidth."""
    return conditional_curves(tables, triweight_moments(tables.rank, bandwidth))


def marginal_survival(tables: Tables, curves: Conditional) -> Floats:
    """Equations 2.3 and 2.4, integrated over the probands' rank by trapezoids from (0, 0)."""
    gap = curves.controls - curves.cases
    numerator = tables.widths @ (curves.controls * gap * curves.slope)
    denominator = tables.widths @ (gap * gap)
    # Rank 0 marks ages below a resample's youngest proband, where the integral has not begun.
    defined = (denominator > 0) & (tables.rank > 0)
    hazard = np.divide(-numerator, denominator, out=np.zeros(len(defined)), where=defined)
    areas = hazard * tables.rank
    areas[1:] = (hazard[1:] + hazard[:-1]) * (tables.rank[1:] - tables.rank[:-1])
    return _exp_in_place(np.cumsum(areas) / -2)


def kaplan_meier_bounds(tables: Tables) -> Floats:
    """Survival of the controls' and the cases' relatives from the youngest proband's age on."""
    at_risk = np.cumsum(tables.exits.sum(axis=2)[:, ::-1], axis=1)[:, ::-1]
    hazard = np.divide(
        tables.onsets.sum(axis=2), at_risk, out=np.zeros(at_risk.shape), where=at_risk > 0
    )
    hazard[:, : np.searchsorted(tables.onset_ages, tables.proband_ages[0]) + 1] = 0
    slots = np.searchsorted(tables.onset_ages, tables.proband_ages, side="right")
    return np.cumprod(1 - hazard, axis=1)[:, slots]


def within(survival: Floats, bounds: Floats) -> Floats:
    """Impose inequality 5.1. Where the two bounds cross, the cases' wins."""
    return np.maximum(np.minimum(survival, bounds[CONTROLS]), bounds[CASES])


def unbounded_survival(tables: Tables, bandwidth: float) -> Floats:
    """The estimate at each proband age, before any bounds."""
    return marginal_survival(tables, conditional_at(tables, bandwidth))


def estimate_risk(tables: Tables, bandwidth: float, bounds: bool, monotone: bool) -> Floats:
    """P(T ≤ t | T ≥ youngest proband's age) at each proband age t."""
    survival = unbounded_survival(tables, bandwidth)
    if bounds:
        survival = within(survival, kaplan_meier_bounds(tables))
    if monotone:
        # The nearest rising curve keeps within the bounds. A running maximum would be biased up.
        from scipy.optimize import isotonic_regression

        return np.maximum(isotonic_regression(1 - survival).x, 0)
    return 1 - survival


def _exp_in_place(logs: Floats) -> Floats:
    # A line through few points can give a hugely negative hazard. Products must stay finite.
    largest = np.finfo(logs.dtype).maxexp / 6
    if logs.max() > largest:
        np.minimum(logs, largest, out=logs)
    return np.exp(logs, out=logs)
