"""The log-likelihood for any censoring and truncation (Joly 1998, equation 1), in NumPy.

With Λ(a, b) the hazard integrated from a to b, a row adds

    −Λ(entry, lower)
    + log λ(lower)                              if its onset is exact
    + log(1 − exp(−Λ(lower, upper)))            if its onset lies in an interval
    − log(1 − exp(−Λ(entry, truncation)))       if it is right-truncated.

No survival probability is formed, so a cumulative hazard in the hundreds does no harm.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayespen.arrays import Bools, Floats, Ints, Parameters, blocks
from bayespen.designs.penalized_hazard import forms
from bayespen.designs.penalized_hazard.records import Records, Regression
from bayespen.inference.graph import tally
from bayespen.splines import SplineBasis

# Rows taken at a time: few, because each has a value for every spline.
_BLOCK = 2048

# From values to a function of each, with its first derivative and its negative second one.
Link = Callable[[Floats], tuple[Floats, Floats, Floats | None]]


class Expansion(NamedTuple):
    """A log-likelihood, its gradient and its negative Hessian."""

    value: float
    score: Floats
    information: Floats


class Piece(NamedTuple):
    """The sum over rows of weight × link(form)."""

    form: forms.Form
    link: Link
    weights: Floats


class Likelihood:
    """The spline bases of a study, evaluated once for every κ and every bootstrap replicate."""

    def __init__(self, records: Records, basis: SplineBasis, regression: Regression) -> None:
        self.records, self.basis, self.regression = records, basis, regression
        self.design = records.design - records.baseline_covariates(regression)
        # The length of θ, which has a last entry for birth if anyone was affected then.
        self.size = basis.size + bool(records.birth_share)
        self._exposure = self._integrals(records.entry, records.lower, records.unaffected_at_birth)
        heights = basis.m_splines(records.lower[records.exact])
        self._height = np.pad(heights, [(0, 0), (0, self.size - basis.size)])
        _, start, end, _ = records.windows
        self._window = self._integrals(start, end, start == 0)

    def parameters(self, x: Floats) -> Parameters:
        """The last axis of x, under the names that the curves take."""
        theta, birth, beta = np.split(x, [self.basis.size, self.size], axis=-1)
        named = {"theta": theta} | ({"beta": beta} if beta.size else {})
        return named | ({"birth_hazard": birth[..., 0]} if birth.size else {})

    def function(self, count: Floats, covariates: bool = True) -> Callable[[Floats], Expansion]:
        """The log-likelihood of (θ, β), or of θ alone, with each row counted `count` times."""
        exposure, height, window = self._forms(covariates and self.design.size > 0)
        weights = count
        # Time at risk enters linearly, so it can be added up before the iterations begin.
        if isinstance(exposure, forms.Linear):
            exposure, weights = forms.Linear((count @ exposure.rows)[None]), np.ones(1)
        elif isinstance(exposure, forms.Proportional):
            profile, size = self.records.profile, len(self.design)
            people = tally(profile, np.arange(len(count)), (size, len(count)), count)
            exposure = forms.Proportional(people @ self._exposure, self.design)
            weights = np.ones(size)
        rows, _, _, sign = self.records.windows
        exact = Piece(height, _density, count[self.records.exact])
        windows = Piece(window, _within, sign * count[rows])
        return _total([Piece(exposure, _survival, weights), exact, windows])

    def row_scores(self, x: Floats) -> Floats:
        """The gradient of one person's log-likelihood, for each distinct row.

        `x` is (θ, β), or θ for the model without covariates.
        """
        exposure, height, window = (form(x) for form in self._forms(len(x) > self.size))
        rows, _, _, sign = self.records.windows
        scores = -exposure.jacobian
        scores[self.records.exact] += height.jacobian / height.value[:, None]
        np.add.at(scores, rows, window.jacobian * (sign * _within(window.value)[1])[:, None])
        return scores

    def _forms(self, covariates: bool) -> tuple[forms.Form, forms.Form, forms.Form]:
        """Each row's time at risk, the hazard at exact onsets, and the windows' integrals."""
        if not covariates:
            return (
                forms.Linear(self._exposure),
                forms.Linear(self._height),
                forms.Linear(self._window),
            )
        records, basis = self.records, self.basis
        rows, start, end, _ = records.windows

        def design(chosen: Ints | slice) -> Floats:
            return self.design[records.profile[chosen]]

        everyone, exact, windows = design(slice(None)), design(records.exact), design(rows)
        if self.regression == "proportional":
            return (
                forms.Proportional(self._exposure, everyone),
                forms.Proportional(self._height, exact),
                forms.Proportional(self._window, windows),
            )
        if self.regression == "additive":
            time = records.lower - records.entry
            return (
                forms.Linear(np.hstack([self._exposure, everyone * time[:, None]])),
                forms.Linear(np.hstack([self._height, exact])),
                forms.Linear(np.hstack([self._window, windows * (end - start)[:, None]])),
            )
        birth = [rows[:, basis.size :] for rows in (self._exposure, self._height, self._window)]
        return (
            forms.AcceleratedIntegral(basis, records.entry, records.lower, everyone, birth[0]),
            forms.AcceleratedHazard(basis, records.lower[records.exact], exact, birth[1]),
            forms.AcceleratedIntegral(basis, start, end, windows, birth[2]),
        )

    def _integrals(self, start: Floats, end: Floats, include_birth: Bools) -> Floats:
        basis, integrals = self.basis, np.empty((len(end), self.size))
        for rows in blocks(len(end), _BLOCK):
            integrals[rows, : basis.size] = basis.i_splines(end[rows]) - basis.i_splines(
                start[rows]
            )
        integrals[:, basis.size :] = include_birth[:, None]
        return integrals


def _survival(integral: Floats) -> tuple[Floats, Floats, None]:
    return -integral, np.full(len(integral), -1.0), None


def _density(hazard: Floats) -> tuple[Floats, Floats, Floats]:
    inverse = 1 / hazard
    return np.log(hazard), inverse, inverse * inverse


def _within(integral: Floats) -> tuple[Floats, Floats, Floats]:
    probability = -np.expm1(-integral)
    odds_against = np.exp(-integral) / probability
    return np.log(probability), odds_against, odds_against / probability


def _total(pieces: list[Piece]) -> Callable[[Floats], Expansion]:
    # A row that a bootstrap replicate leaves out must not forbid a hazard of zero at its onset.
    used = [
        (forms.for_rows(form, rows), link, weights[rows], np.flatnonzero(weights[rows] == 0))
        for form, link, weights in pieces
        for rows in blocks(len(weights), _BLOCK)
        if weights[rows].any()
    ]

    def expand(x: Floats) -> Expansion:
        total, score, information = 0.0, np.zeros(len(x)), np.zeros((len(x), len(x)))
        for form, link, weights, left_out in used:
            value, jacobian, curvature = form(x)
            value[left_out] = 1.0
            term, slope, concavity = link(value)
            slope = weights * slope
            total += float(weights @ term)
            score += slope @ jacobian
            if concavity is not None:
                information += (jacobian.T * (weights * concavity)) @ jacobian
            if curvature is not None:
                information -= curvature(slope)
        return Expansion(total, score, information)

    return expand
