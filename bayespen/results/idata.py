"""A sampled fit's draws as an ArviZ user expects them, with the curves beside the parameters."""

from typing import Any

import numpy as np
import pandas as pd

from bayespen.arrays import Floats
from bayespen.results.arviz_compat import to_idata
from bayespen.results.curves import Curves
from bayespen.results.support import Support
from bayespen.results.uncertainty import Posterior

_MOST_AGES = 8
# A sample with more covariate profiles is stood for by this many, evenly spread.
_MOST_PROFILES = 2500


def idata_of(posterior: Posterior, curves: Curves, support: Support) -> Any:
    """The stored groups, without empty variables, and with `risk` and `hazard_ratio` in front."""
    groups = {name: group.copy() for name, group in posterior.groups.items()}
    stored = without_empty(groups[posterior.source])
    ages = round_ages(curves, support)
    if len(ages) and "risk" not in stored:
        names = list(stored.data_vars)
        added = _curves(posterior, curves, ages)
        stored = stored.assign_coords(age=ages)
        for name, (dim, labels, values) in added.items():
            by_chain = values.reshape(stored.sizes["chain"], -1, len(labels), len(ages))
            stored = stored.assign_coords({dim: list(labels)})
            stored[name] = (("chain", "draw", dim, "age"), by_chain)
        stored["risk"].attrs["conditional_on"] = curves.conditional_on
        stored = stored[[*added, *names]]
    return to_idata(groups | {posterior.source: stored})


def without_empty(group: Any) -> Any:
    """An xarray Dataset less its dimensions of length 0, on which ArviZ's plots fail."""
    return group.drop_dims([dim for dim, size in group.sizes.items() if size == 0])


def round_ages(curves: Curves, support: Support) -> Floats:
    """A few round ages, from the first onset on, at which the data inform every group."""
    first, last = curves.ages_of("risk")
    if curves.compared_groups:
        first, last = curves.ages_of("hazard_ratio")
    first = max(first, curves.zero_until, support.first_onset)
    last = min([last, *(part.last for part in support.parts if not part.levels and len(part.ages))])
    if not first < last:
        return np.empty(0)
    least = (last - first) / _MOST_AGES
    steps = np.array([1, 2, 5, 10]) * 10 ** np.floor(np.log10(least))
    step = steps[steps >= least][0]
    ages = (np.arange(first // step + 1, last // step + 1) * step).round(12)
    return ages[(first < ages) & (ages <= last)]


def _curves(posterior: Posterior, curves: Curves, ages: Floats) -> dict[str, Any]:
    """For each curve: the name of its dimension of groups, their labels, and its draws."""
    weights: Floats
    profiles, weights = pd.DataFrame(index=[0]), np.ones(1)
    if curves.covariates is not None:
        (sample,) = curves.covariates.strata(None, None, None)
        profiles, weights = sample.profiles, sample.weights
    if len(profiles) > _MOST_PROFILES:
        marks = (np.arange(_MOST_PROFILES) + 0.5) / _MOST_PROFILES
        profiles = profiles.iloc[np.searchsorted(np.cumsum(weights), marks)]
        weights = np.ones(_MOST_PROFILES) / _MOST_PROFILES
    kinds = {
        "risk": ("group", curves.groups, curves.mean_risk),
        "hazard_ratio": ("compared_group", curves.compared_groups, curves.mean_hazard_ratio),
    }
    return {
        name: (
            dim,
            labels,
            np.stack([curve(posterior.draws, ages, g, profiles, weights) for g in labels], axis=1),
        )
        for name, (dim, labels, curve) in kinds.items()
        if labels
    }
