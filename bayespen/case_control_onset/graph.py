"""The PyMC model of a case-control study of onset age."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayespen.arrays import Ints, distinct_rows
from bayespen.case_control_onset.counts import Rows
from bayespen.case_control_onset.spline import OnsetBasis
from bayespen.inference import log_spline
from bayespen.inference.compat import pm
from bayespen.inference.graph import HALF_ONSET, Graph
from bayespen.inference.priors import Priors


def step_graph(rows: Rows, pi: float | None, priors: Priors) -> Graph:
    """F0 jumps at each onset age, and the logs of the jumps of c·F0 have flat priors.

    That is the limit of Dirichlet jumps with no prior counts. A Dirichlet(1) prior would add a
    case at every onset age, and bias the curve by more than its standard error.
    """
    ages, onset = np.unique(rows.age_onset[rows.affected], return_inverse=True)
    onsets = np.bincount(onset, rows.count[rows.affected])
    # How many jumps each person has passed at the end and at the start of their age.
    passed = np.searchsorted(ages, rows.age_enrolled, side="right")
    surely = np.searchsorted(ages, rows.age_enrolled) if rows.is_rounded else passed
    example, cell = distinct_rows(passed + surely)

    with pm.Model(coords={"onset_age": ages}) as model:
        crude = pm.Data("log_crude_jump", np.log(onsets / rows.count[~rows.affected].sum()))
        free = pm.Flat("log_jump_ratio", dims="onset_age")
        if not priors.flat:
            # Near a fixed end the curve rests on a few onsets, and half an onset more gives it
            # Jeffreys's interval for a count. The upper end is fixed only if π is known.
            pm.Potential(HALF_ONSET, 0.5 * (free[0] if pi is None else free[0] + free[-1]))
        log_jumps = crude + free
        cumulative = pt.cumsum(pt.exp(log_jumps))
        c = cumulative[-1]
        pm.Deterministic("distribution", cumulative / c, dims="onset_age")
        from_zero = pt.concatenate([pt.zeros(1), cumulative])
        at_end = from_zero[_index("jumps_passed", passed[example])]
        at_start = from_zero[_index("jumps_surely_passed", surely[example])]
        by_row = _likelihood(rows, onset, cell, log_jumps, (at_end + at_start) / 2, c, pi, priors)
    # With a parameter for each jump, a low-rank mass matrix costs more than it saves.
    return Graph(model, ("distribution", "pi"), by_row, target_accept=0.95, low_rank=False)


def spline_graph(rows: Rows, basis: OnsetBasis, pi: float | None, priors: Priors) -> Graph:
    """The density of F0 is a mixture of M-splines whose log rates are a line plus a smooth bend."""
    onset_ages, onset = np.unique(rows.age_onset[rows.affected], return_inverse=True)
    ages, cell = np.unique(rows.age_enrolled, return_inverse=True)
    after_birth = rows.age_onset > 0
    onsets = np.repeat(rows.age_onset[after_birth] - rows.width / 2, rows.people[after_birth])
    cases, controls = (rows.count[arm].sum() for arm in (rows.affected, ~rows.affected))

    with pm.Model(coords={"spline": np.arange(basis.splines.size)}) as model:
        log_rates = log_spline.log_rates(
            "onset", basis.splines, priors, onsets, level=False, slope_at_onsets=True
        )
        mass = pt.exp(log_rates) * pm.Data("spline_widths", basis.splines.widths)
        shares = mass / mass.sum()
        if basis.at_birth:
            odds = pm.Data("crude_birth_odds", cases / rows.count[after_birth].sum() - 1)
            odds *= pt.exp(priors.variable("birth_level"))
            shares = pt.concatenate([shares, odds[None]]) / (1 + odds)
            pm.Deterministic("birth_share", shares[-1])
        pm.Deterministic("weights", shares[:-1] if basis.at_birth else shares, dims="spline")
        crude = pm.Data("log_crude_odds", np.log(cases / controls))
        c = pt.exp(crude + priors.variable("log_odds"))
        at_onset = pm.Data("at_onset", basis.at_onset(onset_ages))
        at_enrolment = pm.Data("at_enrolment", basis.at_enrolment(ages))
        log_density = pt.log(at_onset @ (c * shares))
        odds = at_enrolment @ (c * shares)
        by_row = _likelihood(rows, onset, cell, log_density, odds, c, pi, priors)
    return Graph(
        model, ("weights", "pi") + ("birth_share",) * basis.at_birth, by_row, target_accept=0.95
    )


def _likelihood(
    rows: Rows,
    onset: Ints,
    cell: Ints,
    log_density: Any,
    cumulative: Any,
    c: Any,
    known_pi: float | None,
    priors: Priors,
) -> Any:
    """Add Σ d·log(c·ΔF0) + Σ m·log s − Σ a·log D to the model, and return each row's part.

    `log_density` is log(c·ΔF0) at each distinct `onset`, and `cumulative` is c·F0 in each `cell`
    of enrolment ages. The cases' rows come first.
    """
    if known_pi is None:
        pi = priors.variable("pi")
    else:
        pi = pm.Deterministic("pi", pm.Data("known_pi", np.array(known_pi)) * 1.0)
    is_case = rows.affected
    # s may be 0 in a cell without controls, where its log must not be taken.
    control_cells, control = np.unique(cell[~is_case], return_inverse=True)
    s = 1 - pi * (cumulative / c)
    log_s = pt.log(s[_index("control_cells", control_cells)])
    log_total = pt.log(s + cumulative)

    # An onset in the year of enrolment had half of that year to happen in.
    log_share = -np.log(2) * rows.tied_onset
    pm.Potential(
        "likelihood",
        (pm.Data("onsets", np.bincount(onset, rows.count[is_case])) * log_density).sum()
        + (pm.Data("controls", np.bincount(control, rows.count[~is_case])) * log_s).sum()
        - (pm.Data("enrolled", np.bincount(cell, rows.count)) * log_total).sum()
        + pm.Data("log_shares", np.array(rows.count @ log_share)),
    )
    own = [log_density[_index("row_onset", onset)], log_s[_index("row_control", control)]]
    return (
        pt.concatenate(own)
        - log_total[_index("row_cell", cell)]
        + pm.Data("row_log_share", log_share)
    )


def _index(name: str, positions: Ints) -> Any:
    return pm.Data(name, positions.astype(np.int32))
