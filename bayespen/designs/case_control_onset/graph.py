"""The PyMC model of a case-control study of onset age. The risk is π·F0."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayespen.designs.case_control_onset.counts import Rows
from bayespen.designs.case_control_onset.spline import OnsetBasis
from bayespen.designs.case_control_onset.terms import People
from bayespen.inference import log_spline
from bayespen.inference.compat import pm
from bayespen.inference.graph import HALF_ONSET, Graph
from bayespen.inference.priors import Priors
from bayespen.inference.pymc_model import flat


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
