"""The shared frailty log-likelihood and its gradient in NumPy, for the reference solver.

With H the cumulative hazard at frailty 1, and G_d the d-th derivative of the frailty's Laplace
transform times (−1)^d, a family whose proband has status e and D affected relatives contributes

    Σ δ·log H'(age) + log G_(e+D)(H(proband's age) + Σ H(age)) − log G_e(H(proband's age)).

Since G_0(H) = exp(−Λ) and G_1(H) = exp(−Λ)·λ/H', that is Λ(proband's age), plus log λ for each
affected relative, plus a part that depends on the law: log(H'/λ) for each affected member, and
log G_(e+D). Each family's terms count as often as its weight says.
"""

import numpy as np

from bayespen.arrays import Floats
from bayespen.designs.case_control_family.members import Members
from bayespen.splines import SplineBasis

# log(H'/λ) by age and log G by family, then their weighted sum's derivatives in Λ and in tau.
LawTerms = tuple[Floats, Floats, Floats, float]


class FrailtyLikelihood:
    """Called with the M-spline weights followed by Kendall's tau: the value and the gradient."""

    def __init__(self, members: Members, basis: SplineBasis, law: str) -> None:
        self.members = members
        self._law = self._gamma if law == "gamma" else self._stable
        size, onsets = len(members.ages), members.onsets
        self._onset_ages = np.unique(members.onset_age)
        self._onsets = onsets[self._onset_ages]
        self._m_splines = members.hazard_columns(basis, self._onset_ages)
        self._i_splines = members.cumulative_columns(basis)
        self._probands = np.bincount(members.proband_age, members.weight, size)
        cases = np.bincount(members.proband_age, members.weight * members.is_case, size)
        self._affected = onsets + cases
        self._other_oldest = members.oldest_age[members.other_family]
        self._weight_by_count = np.bincount(members.affected_count, members.weight)
        self._with_count = [
            np.flatnonzero(members.affected_count == count)
            for count in range(members.affected_count.max() + 1)
        ]

    def __call__(self, point: Floats) -> tuple[float, Floats]:
        weights, tau = point[:-1], point[-1]
        hazard, cumulative = self._m_splines @ weights, self._i_splines @ weights
        with np.errstate(all="ignore"):
            log_gain, log_g, by_cumulative, by_tau = self._law(cumulative, tau)
            value = self._affected @ log_gain + self.members.weight @ log_g
            value += self._probands @ cumulative + self._onsets @ np.log(hazard)
            by_weights = (by_cumulative + self._probands) @ self._i_splines
            by_weights += (self._onsets / hazard) @ self._m_splines
        gradient = np.append(by_weights, by_tau)
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            return -np.inf, np.zeros(len(point))
        return float(value), gradient

    def by_family(self, point: Floats) -> Floats:
        """Each family's log-likelihood, before its weight."""
        members, cumulative = self.members, self._i_splines @ point[:-1]
        log_gain, log_g, *_ = self._law(cumulative, point[-1])
        of_proband = (
            cumulative[members.proband_age] + members.is_case * log_gain[members.proband_age]
        )
        log_gain[self._onset_ages] += np.log(self._m_splines @ point[:-1])
        of_onsets = np.bincount(members.onset_family, log_gain[members.onset_age], len(log_g))
        return log_g + of_proband + of_onsets

    def _family_sums(self, values: Floats) -> Floats:
        sums = np.bincount(self.members.other_family, values, len(self.members.oldest_age))
        return sums.astype(float, copy=False)

    def _spread(self, by_oldest: Floats, relative: Floats) -> Floats:
        """Sum by age a derivative that, for the other members, is `relative` times the oldest's."""
        members, size = self.members, len(self.members.ages)
        by_others = by_oldest[members.other_family] * relative
        sums = np.bincount(members.oldest_age, by_oldest, size).astype(float, copy=False)
        return sums + np.bincount(members.other_age, by_others, size)

    def _gamma(self, cumulative: Floats, tau: float) -> LawTerms:
        """H = (exp(θΛ) − 1)/θ and G_d(s) = (1 + θs)^(−1/θ − d)·Π(1 + kθ), with θ = 2τ/(1 − τ)."""
        members, theta = self.members, 2 * tau / (1 - tau)
        scaled = theta * cumulative
        relative = np.exp(scaled[members.other_age] - scaled[self._other_oldest])
        excess = self._family_sums(relative * -np.expm1(-scaled)[members.other_age])
        log_total = scaled[members.oldest_age] + np.log1p(excess)  # log(1 + θs)
        power = 1 / theta + members.affected_count
        k = np.arange(len(self._with_count))
        log_rising = np.append(0.0, np.cumsum(np.log1p(k * theta)))
        more_than_k = members.weight.sum() - np.cumsum(self._weight_by_count)

        log_g = log_rising[members.affected_count] - power * log_total
        by_scaled = self._affected - self._spread(members.weight * power / (1 + excess), relative)
        by_theta = by_scaled @ cumulative + members.weight @ log_total / theta**2
        by_theta += more_than_k @ (k / (1 + k * theta))
        return scaled, log_g, theta * by_scaled, by_theta * 2 / (1 - tau) ** 2

    def _stable(self, cumulative: Floats, tau: float) -> LawTerms:
        """H = Λ^(1/α) and G_d(s) = exp(−y)·s^(−d)·Σ c[d, k]·y^k, with α = 1 − τ and y = s^α."""
        members, alpha = self.members, 1 - tau
        log_cumulative = np.log(cumulative)
        log_h = log_cumulative / alpha
        relative = np.exp(log_h[members.other_age] - log_h[self._other_oldest])
        excess = self._family_sums(relative)
        log_s = log_h[members.oldest_age] + np.log1p(excess)
        log_y = alpha * log_s
        y = np.exp(log_y)
        log_sum, by_log_y, by_alpha = self._stable_sums(log_y, alpha)

        log_g = log_sum - y - members.affected_count * log_s
        by_log_y = members.weight * (by_log_y - y)
        by_log_s = alpha * by_log_y - members.weight * members.affected_count
        by_log_h = self._affected + self._spread(by_log_s / (1 + excess), relative)
        by_alpha += by_log_y @ log_s - (by_log_h @ log_h + self._affected.sum()) / alpha
        by_cumulative = (by_log_h / alpha - self._affected) / cumulative
        return log_h - log_cumulative - np.log(alpha), log_g, by_cumulative, -by_alpha

    def _stable_sums(self, log_y: Floats, alpha: float) -> tuple[Floats, Floats, float]:
        """log Σ c[d, k]·y^k and its derivative in log y by family, and the total's in α."""
        log_sum, by_log_y, by_alpha = np.zeros(len(log_y)), np.zeros(len(log_y)), 0.0
        c, c_by_alpha = np.ones(1), np.zeros(1)
        for d, rows in enumerate(self._with_count[1:]):
            # c[d + 1, k] = α·c[d, k − 1] + (d − kα)·c[d, k]
            k = np.arange(d + 2)
            below, level = np.append(0, c), np.append(c, 0)
            carried = alpha * np.append(0, c_by_alpha) + (d - k * alpha) * np.append(c_by_alpha, 0)
            c, c_by_alpha = alpha * below + (d - k * alpha) * level, below - k * level + carried
            logs = np.log(c[1:, None]) + k[1:, None] * log_y[rows]
            largest = logs.max(axis=0)
            terms = np.exp(logs - largest)
            sums = terms.sum(axis=0)
            log_sum[rows] = largest + np.log(sums)
            by_log_y[rows] = k[1:] @ terms / sums
            by_alpha += (c_by_alpha[1:] / c[1:]) @ terms @ (self.members.weight[rows] / sums)
        return log_sum, by_log_y, by_alpha
