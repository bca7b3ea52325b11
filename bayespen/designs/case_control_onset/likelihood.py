"""The step model's log-likelihood and its derivatives, for the reference solvers.

With F = π·F0, s = 1 − F, c = π·exp(α) and D = s + c·F0, someone enrolled at a given age is a case
with probability Φ = c·F0/D. This is the "modified version" of section 2 of the paper.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import xlogy

from bayespen.arrays import Floats, blocks
from bayespen.designs.case_control_onset.counts import Steps
from bayespen.designs.case_control_onset.information import Information, onto_steps


@dataclass(frozen=True)
class Point:
    """The likelihood at one value of its parameters.

    F0 is held as the rises of log F0 from each step to the next, which stay accurate however many
    steps there are.
    """

    steps: Steps
    rises: Floats
    log_c: float
    pi: float

    @cached_property
    def log_distribution(self) -> Floats:
        """log F0 at each step."""
        logs = np.zeros(len(self.rises) + 1)
        np.cumsum(self.rises[::-1], out=logs[-2::-1])
        return np.subtract(0.0, logs, out=logs)

    @cached_property
    def reverse_hazard(self) -> Floats:
        """ΔF0/F0 at each step."""
        hazard = np.append(np.inf, self.rises)
        for function in (np.negative, np.expm1, np.negative):  # In place, as it may be long.
            function(hazard, out=hazard)
        return hazard

    @cached_property
    def _not_yet(self) -> Floats:
        """The fraction of its step's F0 that a cell has not lived through."""
        if not self.steps.has_ties:
            return np.zeros(1)
        return self.steps.tied * self.reverse_hazard[self.steps.step] / 2

    @cached_property
    def share(self) -> Floats:
        """The derivative of a cell's log F0 in that of its step."""
        if not self.steps.has_ties:
            return np.ones(1)
        return (1 - self.steps.tied / 2) / (1 - self._not_yet)

    @cached_property
    def _cells(self) -> tuple[Floats, Floats, Floats]:
        """F0, s and D of each cell."""
        f0 = self.log_distribution[self.steps.step]
        np.exp(f0, out=f0)
        f0 *= 1 - self._not_yet
        s = -self.pi * f0 + 1
        return f0, s, np.exp(self.log_c) * f0 + s

    @cached_property
    def log_likelihood(self) -> float:
        """Σ d·log ΔF0 + n·log c + Σ m·log s − Σ a·log D."""
        steps, (_, s, total) = self.steps, self._cells
        value = -steps.tied_onsets * np.log(2)
        for part in blocks(len(steps.onsets)):
            log_jumps = self.log_distribution[part] + np.log(self.reverse_hazard[part])
            value += steps.onsets[part] @ (log_jumps + self.log_c)
        for part in blocks(len(s)):
            value += xlogy(steps.controls[part], s[part]).sum()
            value -= steps.enrolled[part] @ np.log(total[part])
        return float(value)

    def border_system(self) -> tuple[Floats, Floats]:
        """The score for (log c, π), and their observed information."""
        score, corner = np.array([self.steps.onsets.sum(), 0.0]), np.zeros((2, 2))
        for part in blocks(len(self.steps.step)):
            f0, s, total = (values[part] for values in self._cells)
            m, a = self.steps.controls[part], self.steps.enrolled[part]
            per_s, per_total = f0 / np.where(m > 0, s, 1.0), f0 / total
            case_prob = np.exp(self.log_c) * per_total
            cases = a * case_prob
            score += [-cases.sum(), a @ per_total - m @ per_s]
            both = cases @ per_total
            corner += [[cases @ (1 - case_prob), both], [both, m @ per_s**2 - a @ per_total**2]]
        return score, corner

    def newton_system(self, concave: bool = False) -> tuple[Floats, Floats, Information]:
        """The score for log F0, the score for (log c, π), and the observed information.

        `concave` leaves out the terms that can make the block for log F0 indefinite.
        """
        steps, (f0, s, total) = self.steps, self._cells
        d, m, a = steps.onsets, steps.controls, steps.enrolled
        s = np.where(m > 0, s, 1.0)  # s may be 0 only where it has no controls to divide
        per_s, per_total = f0 / s, f0 / total
        case_prob = np.exp(self.log_c) * per_total
        slope = case_prob - self.pi * per_total  # of log D in log F0
        cell_score = -m * self.pi * per_s - a * slope

        pull = d[1:] / np.expm1(self.rises)
        score = d[:-1] - pull + onto_steps(steps, self.share, cell_score)
        score[1:] += pull[:-1]
        border_score, corner = self.border_system()

        of_cells = m * self.pi * per_s / s + a * slope * (1 - slope)
        of_ties: Floats = np.zeros(1)
        if steps.has_ties:
            of_ties = -steps.per_step(cell_score * self.share * (1 - self.share))[1:]
        if concave:
            of_cells, of_ties = np.abs(of_cells), np.abs(of_ties)
        information = Information.assemble(
            steps,
            self.share,
            of_rises=pull / self.reverse_hazard[1:] + of_ties,
            of_cells=of_cells,
            cross=[a * case_prob * (1 - slope), m * per_s / s - a * per_total * (1 - slope)],
            corner=corner,
        )
        return score, border_score, information

    def scoring_system(
        self, of_rises: Floats, covariate: Floats | None = None
    ) -> tuple[Floats, Floats, Information]:
        """The score of the case-control part alone, and the expected information of both parts.

        `of_rises` is the information in the cases' onset ages. Solving this system is solving the
        paper's integral equations (12)-(15) for every age at once. A `covariate` of the cells puts
        its coefficient in logit Φ in the place of π.
        """
        steps, (f0, s, total) = self.steps, self._cells
        # Only a π fixed at 1 gives s = 0. Everyone there is a case, which says nothing.
        informative = s > 0
        s = np.where(informative, s, 1.0)
        case_prob = np.exp(self.log_c) * f0 / total
        residual = informative * (steps.cases * s / total - steps.controls * case_prob)
        weight = informative * steps.enrolled * case_prob * s / total  # a·Φ·(1 − Φ)
        # The derivatives of logit Φ in the border's two parameters.
        slopes = np.array([np.ones_like(s), f0 / s if covariate is None else covariate])
        information = Information.assemble(
            steps,
            self.share,
            of_rises=of_rises,
            of_cells=weight / s**2,
            cross=list(slopes * weight / s),
            corner=slopes * weight @ slopes.T,
        )
        return onto_steps(steps, self.share, residual / s), slopes @ residual, information
