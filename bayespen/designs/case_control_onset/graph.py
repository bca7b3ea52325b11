"""The PyMC model of a case-control study of onset age. The risk is π·F0."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayespen.arrays import Floats, Ints, distinct_rows
from bayespen.designs.case_control_onset.counts import Rows
from bayespen.designs.case_control_onset.spline import OnsetBasis
from bayespen.inference import log_spline
from bayespen.inference.compat import pm
from bayespen.inference.graph import HALF_ONSET, Graph
from bayespen.inference.priors import Priors
from bayespen.inference.pymc_model import flat, observe


class People:
    """A study by its distinct onset ages, and by cells of enrolment ages that share one F0."""

    def __init__(self, rows: Rows, steps: bool) -> None:
        self._rows = rows
        self.onset_ages, self._onset = np.unique(rows.age_onset[rows.affected], return_inverse=True)
        self.onsets: Floats = np.bincount(self._onset, rows.count[rows.affected]) * 1.0
        key = sum(self._jumps_passed(rows.age_enrolled)) if steps else rows.age_enrolled
        example, self._cell = distinct_rows(np.asarray(key))
        self.enrolment_ages = rows.age_enrolled[example]
        self._with_controls, self._control = np.unique(
            self._cell[~rows.affected], return_inverse=True
        )

    def _jumps_passed(self, ages: Floats) -> tuple[Ints, Ints]:
        """How many jumps come before the start, and by the end, of each age."""
        by_end = np.searchsorted(self.onset_ages, ages, side="right")
        return np.searchsorted(self.onset_ages, ages) if self._rows.is_rounded else by_end, by_end

    def at_enrolment(self, curve: Any) -> Any:
        """A step curve in each cell: its mean over the two ends of a rounded age."""
        from_zero = pt.concatenate([pt.zeros(1), curve])
        start, end = self._jumps_passed(self.enrolment_ages)
        return (from_zero[_index("jumps_before", start)] + from_zero[_index("jumps_by", end)]) / 2

    def of_controls(self, values: Any) -> Any:
        """The cells that hold controls. In the others nobody need be left unaffected."""
        return values[_index("control_cells", self._with_controls)]

    def observe(self, cases: Any, controls: Any, everyone: Any) -> Any:
        """Sum terms by onset age, by `of_controls` and by cell, and return each row's part."""
        rows = self._rows
        # An onset in the year of enrolment had half of that year to happen in.
        tied = -np.log(2) * rows.tied_onset
        counts = np.bincount(self._control, rows.count[~rows.affected])
        total = (
            (pm.Data("cases_by_onset", self.onsets) * cases).sum()
            + (pm.Data("controls_by_enrolment", counts) * controls).sum()
            + (pm.Data("enrolled", np.bincount(self._cell, rows.count)) * everyone).sum()
            + pm.Data("log_tied_shares", np.array(rows.count @ tied))
        )
        by_status = (
            cases[_index("row_onset", self._onset)],
            controls[_index("row_control", self._control)],
        )
        by_row = pt.concatenate(by_status) + everyone[_index("row_cell", self._cell)]
        return observe(by_row + pm.Data("row_tied_share", tied), total=total)


def _index(name: str, positions: Ints) -> Any:
    return pm.Data(name, positions.astype(np.int32))


def step_graph(rows: Rows, known_pi: float | None, priors: Priors) -> Graph:
    """F0 jumps at each onset age, and the logs of the jumps of c·F0 have flat priors.

    That is the limit of Dirichlet jumps with no prior counts. A Dirichlet(1) prior would add a
    case at every onset age, and bias the curve by more than its standard error.
    """
    people = People(rows, steps=True)
    with pm.Model(coords={"onset_age": people.onset_ages}) as model:
        crude = pm.Data("log_crude_jump", np.log(people.onsets / rows.count[~rows.affected].sum()))
        free = flat("log_jump_ratio", dims="onset_age")
        if not priors.flat:
            # Near a fixed end the curve rests on a few onsets, and half an onset more gives it
            # Jeffreys's interval for a count. The upper end is fixed only if π is known.
            pm.Potential(HALF_ONSET, 0.5 * (free[0] if known_pi is None else free[0] + free[-1]))
        odds = pt.cumsum(pt.exp(crude + free))  # c·F0
        c = pm.Deterministic("case_odds", odds[-1])
        pm.Deterministic("distribution", odds / c, dims="onset_age")
        by_row = _observe(people, crude + free, people.at_enrolment(odds), c, known_pi, priors)
    names = ("distribution", "pi", "case_odds")
    # With a parameter for each jump, a low-rank mass matrix costs more than it saves.
    return Graph(model, names, by_row, target_accept=0.95, low_rank=False)


def spline_graph(rows: Rows, basis: OnsetBasis, known_pi: float | None, priors: Priors) -> Graph:
    """The density of F0 is a mixture of M-splines whose log rates depart smoothly from a line."""
    people, later = People(rows, steps=False), rows.age_onset > 0
    onsets = np.repeat(rows.age_onset[later] - rows.width / 2, rows.people[later])
    cases, controls = (rows.count[arm].sum() for arm in (rows.affected, ~rows.affected))
    with pm.Model(coords={"spline": np.arange(basis.splines.size)}) as model:
        log_rates = log_spline.log_rates(
            "onset", basis.splines, priors, onsets, level=False, slope_at_onsets=True
        )
        mass = pt.exp(log_rates) * pm.Data("spline_widths", basis.splines.widths)
        shares = mass / mass.sum()
        if basis.at_birth:
            ratio = pm.Data("crude_birth_odds", cases / rows.count[later].sum() - 1)
            ratio *= pt.exp(priors.variable("birth_level"))
            shares = pt.concatenate([shares, ratio[None]]) / (1 + ratio)
            pm.Deterministic("birth_share", shares[-1])
        pm.Deterministic("weights", shares[:-1] if basis.at_birth else shares, dims="spline")
        c = pt.exp(
            pm.Data("log_crude_odds", np.log(cases / controls)) + priors.variable("log_odds")
        )

        density = pm.Data("at_onset", basis.at_onset(people.onset_ages)) @ (c * shares)
        odds = pm.Data("at_enrolment", basis.at_enrolment(people.enrolment_ages)) @ (c * shares)
        by_row = _observe(people, pt.log(density), odds, c, known_pi, priors)
    names = ("weights", "pi") + ("birth_share",) * basis.at_birth
    return Graph(model, names, by_row, target_accept=0.95)


def _observe(
    people: People, log_density: Any, odds: Any, c: Any, known_pi: float | None, priors: Priors
) -> Any:
    """Σ cases log(c·ΔF0) + Σ controls log s − Σ everyone log(s + c·F0), where s = 1 − π·F0."""
    if known_pi is None:
        pi = priors.variable("pi")
    else:
        pi = pm.Deterministic("pi", pm.Data("known_pi", np.array(known_pi)) * 1.0)
    s = 1 - pi * (odds / c)
    return people.observe(
        cases=log_density, controls=pt.log(people.of_controls(s)), everyone=-pt.log(s + odds)
    )
