"""The three step estimators: Lynden-Bell, the paper's efficient estimator, and the NPMLE."""

from dataclasses import dataclass, replace

import numpy as np

from bayespen.arrays import Floats
from bayespen.designs.case_control_onset.counts import Steps
from bayespen.designs.case_control_onset.information import Information
from bayespen.designs.case_control_onset.likelihood import Point

MAX_ITERATIONS = 100
# At π = 1 the expected information about π is infinite, so the plug-in stops just short of it.
LARGEST_PLUG_IN_PI = 1 - 1e-9


@dataclass(frozen=True)
class Solution:
    """Where Newton's method stopped."""

    point: Point
    iterations: int
    converged: bool


def lynden_bell(steps: Steps, plug_in: bool = False) -> tuple[Floats, Floats]:
    """The rises of log F0 from the cases alone, and the information about each.

    F0(t) = Π over tk > t of (1 − dk/Rk) (section 4 of the paper), and a rise has variance d/R².
    Where R = d the product is 0; as a `plug_in`, R is at least d + 1.

    With e cases enrolled in the very year of a step, its likelihood is λ^d·(1 − λ)^(R − d) divided
    by (1 − λ/2)^e, and λ solves a quadratic. It is d/R when e = 0.
    """
    d, emptied = steps.onsets[1:], steps.emptied
    at_risk = steps.at_risk[1:] + emptied
    tied = steps.per_step(steps.cases * steps.tied)[1:]
    middle = at_risk + (d - tied) / 2
    hazard = 2 * d / (middle + np.sqrt(middle**2 - 2 * d * (at_risk - tied)))
    if steps.has_ties:
        # The usual variance d/R² assumes small jumps, and a whole year's jump is not small.
        curvature = d / hazard**2 - tied / (2 - hazard) ** 2
        information = curvature * (1 - hazard) ** 2 + at_risk - d
    else:
        information = at_risk**2 / d
    return np.where(emptied & (not plug_in), np.inf, -np.log1p(-hazard)), information


def plug_in(steps: Steps, pi: float | None) -> Solution:
    """Lynden-Bell's F0, with the c and π that best fit who is a case and who is a control."""
    rises, _ = lynden_bell(steps, plug_in=True)
    start = Point(steps, rises, 0.0, 0.5 if pi is None else pi)
    f0 = np.exp(start.log_distribution)[steps.step]
    odds = (steps.cases @ (1 - start.pi * f0) + 1) / (steps.controls @ f0 + 1e-3)
    start = replace(start, log_c=float(np.log(odds)))
    return _climb(start, free_pi=pi is None, free_f0=False, largest_pi=LARGEST_PLUG_IN_PI)


def efficient_system(start: Point, free_pi: bool) -> tuple[Floats, Floats, Information]:
    """The score and information at the plug-in. The inverse is the paper's variance, (5)-(11)."""
    _, of_rises = lynden_bell(start.steps, plug_in=True)
    score, border_score, information = start.scoring_system(of_rises)
    return score, border_score[: 1 + free_pi], information.first(1 + free_pi)


def one_step(start: Point, free_pi: bool) -> tuple[Floats, Floats]:
    """F0 and F at each step by the paper's efficient estimator (sections 4 and 5).

    F(t) = π·F0(t) + Σ μ·(y − a·Φ) with the optimal weights μ is one step of Fisher scoring from
    the plug-in, taken on the scale of F.
    """
    score, border_score, information = efficient_system(start, free_pi)
    change, border_change = information.solve(score, border_score)
    f0 = np.exp(start.log_distribution)
    distribution = f0 * (1 + np.append(change, 0.0))
    return distribution, start.pi * distribution + (border_change[1] if free_pi else 0.0) * f0


def age_trend(start: Point) -> float:
    """A score test of the design, as a z value: is logit Φ steeper or flatter than F0 allows?

    It adds to logit Φ a term in the rank of the enrolment age. Holding π at its fitted value makes
    the test conservative.
    """
    steps = start.steps
    rank = (np.cumsum(steps.enrolled) - steps.enrolled / 2) / steps.enrolled.sum()
    _, of_rises = lynden_bell(steps, plug_in=True)
    score, border_score, information = start.scoring_system(of_rises, rank)
    slope = information.solve(score, border_score)[1][1]
    return float(slope / np.sqrt(information.border_covariance[1, 1]))


def npmle(start: Point, free_pi: bool) -> Solution:
    """Maximise the whole likelihood over F0, c and perhaps π."""
    return _climb(start, free_pi=free_pi, free_f0=True, largest_pi=1.0)


def profile_limits(best: Point, z: float) -> tuple[Point, Point]:
    """The fits at the least and the greatest π whose deviance from `best` is within z²."""
    return _profile_limit(best, z, bound=0.0), _profile_limit(best, z, bound=1.0)


def _profile_limit(best: Point, z: float, bound: float) -> Point:
    fits = {best.pi: best}

    def excess(pi: float) -> float:
        if pi not in fits:
            nearest = fits[min(fits, key=lambda known: abs(known - pi))]
            fits[pi] = npmle(replace(nearest, pi=pi), free_pi=False).point
        return np.sqrt(2 * max(best.log_likelihood - fits[pi].log_likelihood, 0.0)) - z

    if bound == 1 and best.steps.controls[best.steps.after_last_onset].any():
        bound = max(LARGEST_PLUG_IN_PI, best.pi)
    # Fits near the best one are quick, so widen the bracket from a guess.
    inside, distance = best.pi, 4 * z / np.sqrt(best.steps.onsets.sum())
    while True:
        outside = float(np.clip(bound, best.pi - distance, best.pi + distance))
        if excess(outside) > 0:
            from scipy.optimize import brentq

            return fits[brentq(excess, inside, outside, xtol=1e-6)]
        if outside == bound:
            return fits[bound]
        inside, distance = outside, 2 * distance


def _climb(point: Point, *, free_pi: bool, free_f0: bool, largest_pi: float) -> Solution:
    """Damped Newton steps, with π kept between 0 and `largest_pi`."""
    for iteration in range(1, MAX_ITERATIONS + 1):
        try:
            change, (log_c, pi), gain = _newton_step(point, free_pi, free_f0, largest_pi)
        except np.linalg.LinAlgError:  # a part of F0 has run off towards 0
            return Solution(point, iteration, converged=False)
        # Rises change by a factor, so that F0 keeps increasing.
        growth = np.diff(np.append(change, 0.0)) / point.rises
        largest = max(np.abs(growth).max(initial=0.0), abs(log_c), abs(pi))
        room = ((largest_pi if pi > 0 else 0.0) - point.pi) / pi if pi else np.inf
        length = min(1.0, 2 / max(largest, 1.0), room)
        rounding = 1e-13 * (1 + abs(point.log_likelihood))
        for _ in range(40):
            trial = Point(
                point.steps,
                point.rises * np.exp(length * growth),
                point.log_c + length * log_c,
                largest_pi * (pi > 0) if length == room else point.pi + length * pi,
            )
            if trial.log_likelihood >= point.log_likelihood + 1e-4 * length * gain - rounding:
                break
            length /= 2
        else:
            return Solution(point, iteration, converged=False)
        point = trial
        if gain < 1e-9:
            # A long step that gains nothing is a parameter on its way to infinity.
            return Solution(point, iteration, converged=bool(largest < 0.01))
    return Solution(point, MAX_ITERATIONS, converged=False)


def _newton_step(
    point: Point, free_pi: bool, free_f0: bool, largest_pi: float
) -> tuple[Floats, Floats, float]:
    """The changes in log F0 and in (log c, π), and the slope of the likelihood along them."""

    def solve(concave: bool) -> tuple[Floats, Floats, float]:
        if free_f0:
            score, border_score, information = point.newton_system(concave)
        else:
            score, (border_score, corner) = np.empty(0), point.border_system()
            information = Information(score, score, np.empty((0, 2)), corner)
        change, border = information.first(1 + free_pi).solve(score, border_score[: 1 + free_pi])
        if free_pi and (point.pi <= 0 if border[1] < 0 else point.pi >= largest_pi):
            change, border = information.first(1).solve(score, border_score[:1])
        border = np.append(border, 0.0)[:2]
        gain = float(score @ change + border_score @ border)
        return (change if free_f0 else np.zeros_like(point.rises)), border, gain

    try:
        return solve(concave=False)
    except np.linalg.LinAlgError:
        return solve(concave=True)
