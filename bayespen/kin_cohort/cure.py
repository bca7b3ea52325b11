"""Wang's two-step estimator of the cure rates (section 2.3), which censoring biases."""

import numpy as np

from bayespen.arrays import Floats
from bayespen.inference.optimize import maximize
from bayespen.kin_cohort.relatives import Relatives


def two_step_rates(relatives: Relatives, family_weights: Floats | None = None) -> Floats:
    """Maximise the last factor of equation (6), over those seen to fall ill or to be cured."""
    follow_up = relatives.follow_up
    cured = ~follow_up.affected & (follow_up.lower == relatives.cure_age)
    seen = follow_up.affected | (cured & (follow_up.entry < follow_up.lower))
    prior, cured = relatives.prior[seen], cured[seen]
    weights = relatives.weights[seen]
    if family_weights is not None:
        weights = weights * family_weights[relatives.people.family[seen]]
    sign = np.where(cured, 1.0, -1.0)

    def objective(rates: Floats) -> tuple[float, Floats]:
        chance = np.maximum(~cured + sign * (prior @ rates), 1e-300)
        return weights @ np.log(chance), (weights * sign / chance) @ prior

    return maximize(objective, np.full(prior.shape[1], 0.5), 0, 1).point
