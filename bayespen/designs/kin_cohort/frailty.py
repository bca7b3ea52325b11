"""A gamma frailty shared by each family, integrated by quadrature (Wang 2015, section 6).

Unknown genotypes leave no closed form. With σ the frailty's SD, the trapezoid rule runs over
log frailty = σ·NODES, whose spacing grows to the left, where the density has a long tail.
"""

import numpy as np

from bayespen.arrays import Floats
from bayespen.designs.kin_cohort.mixture import Mixture, sum_out
from bayespen.designs.kin_cohort.relatives import Relatives

_GRID = np.arange(-3.75, 5.6, 0.25)
NODES = _GRID - 0.35 * np.expm1(-_GRID)
LOG_SPACING = np.log1p(0.35 * np.exp(-_GRID))
# The SDs for which the rule is accurate. The largest is a Kendall's tau of 0.76.
SD_RANGE = (1e-3, 2.5)


def quadrature(sd: Floats) -> tuple[Floats, Floats]:
    """Nodes by SDs: the log frailties, and the logs of their probabilities."""
    logs = NODES[:, None] * sd
    log_density = (logs - np.expm1(logs)) / sd**2 + LOG_SPACING[:, None]
    return logs, log_density - sum_out(log_density)[0]


def check_frailty(relatives: Relatives, mixture: Mixture) -> None:
    """Refuse what the quadrature does not cover."""
    if not relatives.people.has_families or relatives.follow_up.entry.any():
        raise ValueError("A shared frailty needs a family column, and follow-up from birth.")
    relatives.require_exact_onsets("A shared frailty")
    if len(mixture.records.windowed):
        raise ValueError('With onsets at birth, a shared frailty needs baseline="step".')


def objective(mixture: Mixture, point: Floats, family_weights: Floats) -> tuple[float, Floats]:
    """The families' log-likelihood less any penalty, and its gradient. σ comes last in `point`."""
    sd = point[-1]
    evaluation = mixture.likelihood.evaluate(point[:-1])
    logs = sd * NODES
    excess = np.expm1(logs)
    log_density = (logs - excess) / sd**2
    d_density = -NODES * excess / sd**2 - 2 * log_density / sd
    norm, weights = sum_out(log_density + LOG_SPACING)

    exposure, exact = evaluation.exposure[:, :, None], (mixture.records.onset > 0)[:, None]
    joint = (mixture.log_prior + evaluation.log_likelihood)[:, :, None] - excess * exposure
    by_record, genotype = sum_out(joint)
    by_node = mixture.by_family @ (by_record + exact * logs) + log_density + LOG_SPACING - norm
    by_family, node = sum_out(by_node.T)

    node *= family_weights
    shares = genotype * (mixture.by_family.T @ node.T)
    gradient = evaluation.gradient(shares.sum(axis=2), shares @ (1 + excess))
    d_sd = (shares * (exact - (1 + excess) * exposure)).sum(axis=(0, 1)) @ NODES
    d_sd += node.sum(axis=1) @ (d_density - weights @ d_density)
    return float(family_weights @ by_family) - evaluation.penalty, np.append(gradient, d_sd)
