"""A predictive check: Kaplan–Meier curves of the carrier-probability groups against the model's."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayespen.arrays import Bools, Floats, Ints
from bayespen.kin_cohort.mixture import Mixture
from bayespen.kin_cohort.relatives import Relatives
from bayespen.nonparametric import kaplan_meier
from bayespen.results.axes import draw_curve, finish, new_axes
from bayespen.results.fit import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Groups are those known not to carry, these bands of probability, and known carriers.
_BANDS = np.array([0, 0.1, 0.4, 0.7, 1 - 1e-9])
_BINS, _REPLICATES = 100, 1000


def check_table(
    fit: Fit, relatives: Relatives, mixture: Mixture, ci_prob: float, random_seed: Any
) -> pd.DataFrame:
    """Each group's observed risk, and the range of that in studies simulated from the fit."""
    relatives.require_exact_onsets("The Kaplan–Meier check")
    rng, follow_up = np.random.default_rng(random_seed), relatives.follow_up
    carrier = (1 - relatives.prior[:, 0]).round(12)
    band = np.searchsorted(_BANDS, carrier)
    parts = []
    for rows in (band == value for value in np.unique(band)[::-1]):
        entry, age, affected = (
            follow_up.entry[rows],
            follow_up.lower[rows],
            follow_up.affected[rows],
        )
        if entry.min() == age.max():
            continue
        ages = np.linspace(entry.min(), age.max(), _BINS + 1)
        survival = _predicted_survival(fit, relatives, mixture, rows, ages)
        if ages[0] == 0:  # Onsets at birth belong to the first bin.
            survival = np.hstack([np.ones((len(survival), 1)), survival[:, 1:]])
        survival = survival[rng.integers(len(survival), size=_REPLICATES)]
        hazard = 1 - survival[:, 1:] / np.maximum(survival[:, :-1], 1e-300)
        weights = relatives.weights[rows]
        at_risk = _at_risk(ages, entry, age, affected, weights)
        onsets = rng.binomial(at_risk, hazard.clip(0, 1))
        risks = 1 - np.cumprod(1 - onsets / np.maximum(at_risk, 1), axis=1)
        lower, upper = np.quantile(risks, [(1 - ci_prob) / 2, (1 + ci_prob) / 2], axis=0)
        low, high = f"{carrier[rows].min():.2g}", f"{carrier[rows].max():.2g}"
        columns = {
            "carrier_prob": low if low == high else f"{low} to {high}",
            "people": rows.sum(),
            "age": ages[1:],
            "observed": 1 - kaplan_meier(age, affected, entry=entry, weights=weights)(ages[1:]),
            "predicted": 1 - (survival[:, 1:] / survival[:, :1]).mean(axis=0),
        }
        parts.append(pd.DataFrame(columns | {"lower": lower, "upper": upper}))
    return pd.concat(parts, ignore_index=True)


def _predicted_survival(
    fit: Fit, relatives: Relatives, mixture: Mixture, rows: Bools, ages: Floats
) -> Floats:
    """Draws by ages, for the group's own mix of genotypes and covariates."""
    curves = mixture.hazard.curves
    present, profile = np.unique(mixture.profile[rows], return_inverse=True)
    profiles = curves.covariates.profiles.iloc[present]
    weights = relatives.weights[rows] / relatives.weights[rows].sum()
    shares = [1.0 * np.bincount(profile, weights * column) for column in relatives.prior[rows].T]

    def survival(parameters: dict[str, Floats]) -> Floats:
        pairs = zip(curves.genotypes.labels, shares, strict=True)
        return 1 - np.sum(
            [curves.mean_risk(parameters, ages, g, profiles, w) for g, w in pairs], axis=0
        )

    spread = fit._spread(survival, "probability", ages)
    return spread.draws() if len(spread.draws()) else spread.estimate[None]


def _at_risk(ages: Floats, entry: Floats, age: Floats, affected: Bools, weights: Floats) -> Ints:
    """The actuarial number at risk in each bin: time observed, counting an onset's bin whole.

    Weights count in units of the typical onset's, which gives the onsets their true variance.
    """
    bin_end = ages[np.searchsorted(ages, age).clip(1, len(ages) - 1)]
    typical = weights[affected] if affected.any() else weights
    weights = weights * typical.sum() / (typical**2).sum()

    def time_before(moments: Floats) -> Floats:
        order = np.argsort(moments)
        passed = np.searchsorted(moments[order], ages)
        time, people = (np.append(0, np.cumsum(v[order])) for v in (weights * moments, weights))
        return time[passed] + ages * (people[-1] - people[passed])

    observed = time_before(np.where(affected, bin_end, age)) - time_before(entry)
    return np.rint(np.diff(observed) / np.diff(ages)).astype(int)


def plot_check(table: pd.DataFrame, ci_prob: float, ax: "Axes | None") -> "Axes":
    """Observed steps over each group's predicted curve and band."""
    ax = new_axes(ax)
    for (label, people), group in table.groupby(["carrier_prob", "people"], sort=False):
        name = f"Carrier probability {label} (n = {people:,})"
        line = draw_curve(ax, group["age"], group["observed"], label=name, steps=True)
        limits = group["lower"], group["upper"]
        draw_curve(
            ax, group["age"], group["predicted"], *limits, color=line.get_color(), linewidth=0.7
        )
    title = f"Thick: Kaplan–Meier. Thin: the model, with {ci_prob:.0%} of its simulated studies"
    return finish(ax, "Age", "Cumulative risk", percent=True, legend_title=title)
