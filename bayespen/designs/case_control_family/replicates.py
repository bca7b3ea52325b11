"""Replicate studies under the frailty model: the same probands, with new relatives."""

import numpy as np

from bayespen.arrays import Bools, Floats, Parameters
from bayespen.designs.case_control_family.curves import FrailtyCurves
from bayespen.designs.case_control_family.families import Families
from bayespen.designs.case_control_family.members import TAU_BOUNDS
from bayespen.inference.replicates import ages_reaching, censoring_ages

_GRID = 500
# Past this cumulative hazard a survivor's stable frailty is near enough to a gamma variable.
_MOST_PIECES = 8


def kanter_scale(uniform: Floats, alpha: Floats | float) -> Floats:
    """A positive stable variable is this, over an exponential to the power (1 − α)/α."""
    angle = np.pi * uniform
    ratio = np.sin((1 - alpha) * angle) ** (1 - alpha) / np.sin(angle)
    return np.sin(alpha * angle) * ratio ** (1 / alpha)


def replicate_relatives(
    families: Families, curves: FrailtyCurves, draws: Parameters, rng: np.random.Generator
) -> tuple[Floats, Bools]:
    """Draws by relatives: ages and statuses, from a frailty drawn given each family's proband."""
    tau = np.clip(draws["kendall_tau"], *TAU_BOUNDS)[:, None]
    of_proband = curves.cumulative(draws, families.proband_age)
    of_proband[:, families.is_case & (families.proband_age == 0)] /= 2
    of_proband = np.clip(np.nan_to_num(of_proband), 1e-12, 1e6)
    exponential = rng.standard_exponential((len(tau), len(families.age)))
    # A relative's onset comes when W·H reaches their exponential. `level` is Λ at that age.
    with np.errstate(divide="ignore", over="ignore"):
        if curves.law == "gamma":
            theta = 2 * tau / (1 - tau)
            frailty: Floats = rng.standard_gamma(1 / theta + families.is_case)  # W·exp(θΛ)/θ
            logs = (theta * of_proband - np.log(frailty))[:, families.family]
            level = np.logaddexp(0, np.log(exponential) + logs) / theta
        else:
            frailty = _stable_given_survival(of_proband, 1 - tau, rng)  # W·H
            frailty += rng.standard_gamma(tau * families.is_case)
            ratio = exponential / frailty[:, families.family]
            level = of_proband[:, families.family] * ratio ** (1 - tau)

    grid = np.linspace(0, curves.last_age, _GRID)
    onset = ages_reaching(curves.cumulative(draws, grid)[:, None], grid, 0 * families.family, level)
    followed = censoring_ages(families.age, families.affected, None, len(tau), rng, families.weight)
    return np.minimum(onset, followed), onset <= followed


def _stable_given_survival(cumulative: Floats, alpha: Floats, rng: np.random.Generator) -> Floats:
    """W·H among those who are unaffected when the population's cumulative hazard is Λ.

    That is a stable variable, kept with probability exp(−W·H). It is the sum of ⌈Λ⌉ such
    variables, each of which is kept at least one time in e.
    """
    alphas, totals = np.broadcast_to(alpha, cumulative.shape).ravel(), cumulative.ravel()
    pieces = np.where(totals > _MOST_PIECES, 0, np.ceil(totals)).astype(np.int64)
    sums = np.zeros(len(totals))
    waiting = np.repeat(np.arange(len(totals)), pieces)
    while len(waiting):
        index, share = alphas[waiting], totals[waiting] / pieces[waiting]
        exponentials = rng.standard_exponential((2, len(waiting)))
        drawn = kanter_scale(1 - rng.random(len(waiting)), index)
        drawn *= (share / exponentials[0] ** (1 - index)) ** (1 / index)
        kept = drawn < exponentials[1]
        np.add.at(sums, waiting[kept], drawn[kept])
        waiting = waiting[~kept]
    large = pieces == 0
    sums[large] = rng.gamma((totals * alphas / (1 - alphas))[large], 1 - alphas[large])
    return sums.reshape(cumulative.shape)
