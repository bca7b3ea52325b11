"""Leave-one-out scores for the step model of exact ages, with each case's own jump integrated out.

Without a case, the jump at their onset age has no data left, and importance sampling fails. Under
flat priors on the logs, the jumps w of c·F0 are nearly Gamma(d, R), where R changes slowly with
age. So in a run of neighbouring jumps with D onsets, the shares R·w/Q of Q = Σ R·w are Dirichlet(d)
whatever the other parameters are. Integrating the shares out, a case of weight m has, for w^m,

    (Q/R)^m · Γ(d)·Γ(D − m) / (Γ(d − m)·Γ(D)).

Where d = m, the infinite Γ(d − m) is dropped: it is the same for every step model of these data.
Only the ratios of neighbouring R matter, and they are taken from the maximum likelihood fit.
"""

import numpy as np
from scipy.special import gammaln

from bayespen.arrays import Floats, Ints, Parameters
from bayespen.designs.case_control_onset import reference
from bayespen.designs.case_control_onset.counts import Rows, Steps

# The importance ratios' Pareto k is about 1 over the onsets in a run.
_RUN = 8


class IntegratedScores:
    """Called with draws of the parameters: each person's score, as draws by people."""

    def __init__(self, rows: Rows, row_of: Ints, steps: Steps, pi: float | None) -> None:
        self._rows, self._row_of = rows, row_of
        start = reference.plug_in(steps, pi).point
        best = reference.npmle(start, free_pi=pi is None)
        point = best.point if best.converged else start
        self._rate = steps.onsets / (np.exp(point.log_distribution) * point.reverse_hazard)

        weight = rows.weight[rows.affected]
        self._jump = np.searchsorted(steps.ages, rows.age_onset[rows.affected])
        passed = np.append(0.0, np.cumsum(steps.onsets))
        self._first, self._end = _runs(passed, max(_RUN * weight.mean(), 2 * weight.max()))
        d, run = steps.onsets[self._jump], (passed[self._end] - passed[self._first])[self._jump]
        others = np.where(d - weight > 1e-9, d - weight, 1.0)
        self._constant = gammaln(d) - gammaln(others) + gammaln(run - weight) - gammaln(run)
        self._constant -= weight * np.log(self._rate[self._jump])

        self._by_end = np.searchsorted(steps.ages, rows.age_enrolled, side="right")

    def __call__(self, draws: Parameters) -> Floats:
        rows, c = self._rows, draws["case_odds"][:, None]
        from_zero = np.pad(draws["distribution"], ((0, 0), (1, 0)))
        f0 = from_zero[:, self._by_end]
        s = 1 - draws["pi"][:, None] * f0
        sums = np.pad(np.cumsum(np.diff(from_zero) * self._rate, axis=1), ((0, 0), (1, 0)))
        log_q = np.log(c * (sums[:, self._end] - sums[:, self._first]))
        # The cases' rows come first.
        own = np.hstack([log_q[:, self._jump], np.log(s[:, len(self._jump) :])])
        scores = rows.weight * (own - np.log(s + c * f0))
        scores[:, : len(self._jump)] += self._constant
        return scores[:, self._row_of]


def _runs(passed: Floats, onsets: float) -> tuple[Ints, Ints]:
    """The first jump, and the one after the last, of a run about each that holds these `onsets`."""
    middle = (passed[1:] + passed[:-1]) / 2
    start = np.clip(middle - onsets / 2, 0, max(passed[-1] - onsets, 0))
    own = np.arange(len(middle))
    first = np.searchsorted(passed, start + 1e-9, side="right") - 1
    end = np.minimum(np.searchsorted(passed, start + onsets - 1e-9), len(middle))
    return np.minimum(first, own), np.maximum(end, own + 1)
