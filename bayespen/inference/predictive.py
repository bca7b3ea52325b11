"""Replicate studies from a fit, and the observed study beside them."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayespen.arrays import Bools, Floats, Parameters
from bayespen.inference.graph import ONSETS, Units
from bayespen.inference.replicates import Outcomes
from bayespen.nonparametric import kaplan_meier
from bayespen.results.axes import draw_curve, finish, new_axes
from bayespen.results.fit import Fit
from bayespen.results.uncertainty import Posterior, one_draw

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Replicate = Callable[[Parameters, np.random.Generator], tuple[Floats, Bools]]

_AGES = 100
# Draws times people that a design simulates at once.
_CHUNK = 250_000
_NAMES = {"carrier_prob": "Carrier probability", "group": ""}


def replicate_studies(
    fit: Fit, replicate: Replicate, people: int, chosen: Any, random_seed: Any
) -> tuple[Floats, Bools]:
    """The ages and statuses in one study for each chosen draw. Other fits repeat their estimate."""
    rng = np.random.default_rng(random_seed)
    if isinstance(fit.uncertainty, Posterior):
        draws = fit.uncertainty.draws
    else:
        draws, chosen = one_draw(fit.parameters), np.zeros_like(chosen)
    age, affected = np.empty((len(chosen), people)), np.empty((len(chosen), people), dtype=bool)
    size = max(1, _CHUNK // people)
    for part in (slice(start, start + size) for start in range(0, len(chosen), size)):
        parameters = {name: values[chosen[part]] for name, values in draws.items()}
        age[part], affected[part] = replicate(parameters, rng)
    return age, affected


def check_table(outcomes: Outcomes, ages: Floats, statuses: Bools, ci_prob: float) -> pd.DataFrame:
    """Each group's Kaplan–Meier risk, and the mean and range of the same in the replicates."""
    group, labels = pd.factorize(pd.Series(outcomes.group), sort=True)
    parts = []
    for number, label in enumerate(labels):
        rows = group == number
        entry, weights = (x if x is None else x[rows] for x in (outcomes.entry, outcomes.weights))
        first = 0 if entry is None else entry.min()
        grid = np.linspace(first, outcomes.age[rows].max(), _AGES + 1)[1:]
        studies = [(outcomes.age, outcomes.affected), *zip(ages, statuses, strict=True)]
        observed, *risks = (
            1 - kaplan_meier(age[rows], affected[rows], entry=entry, weights=weights)(grid)
            for age, affected in studies
        )
        lower, upper = np.quantile(risks, [(1 - ci_prob) / 2, (1 + ci_prob) / 2], axis=0)
        columns = {outcomes.group_name: label, "people": rows.sum(), "age": grid}
        curves = {"observed": observed, "predicted": np.mean(risks, axis=0)}
        parts.append(pd.DataFrame(columns | curves | {"lower": lower, "upper": upper}))
    return pd.concat(parts, ignore_index=True)


def plot_check(table: pd.DataFrame, ci_prob: float, ax: "Axes | None") -> "Axes":
    """Observed steps over each group's predicted curve and band."""
    ax, column = new_axes(ax), table.columns[0]
    kind = _NAMES.get(column, f"{column.replace('_', ' ').capitalize()}:")
    for (label, people), group in table.groupby([column, "people"], sort=False):
        name = f"{kind} {label} (n = {people:,})".strip()
        line = draw_curve(ax, group["age"], group["observed"], label=name, steps=True)
        limits = group["lower"], group["upper"]
        draw_curve(
            ax, group["age"], group["predicted"], *limits, color=line.get_color(), linewidth=0.7
        )
    title = f"Thick: Kaplan–Meier. Thin: the model, with {ci_prob:.0%} of its simulated studies"
    return finish(ax, "Age", "Cumulative risk", percent=True, legend_title=title)


def compact(onsets: Any) -> Any:
    """Counts in as few bytes as hold them."""
    return onsets.astype(np.int16) if onsets.dtype.kind == "i" and onsets.max() < 2**15 else onsets


def as_group(outcomes: Outcomes, units: Units, age: Floats, affected: Bools, **draws: Any) -> Any:
    """Outcomes as an ArviZ group. `draws` are the coordinates of their leading axes, if any."""
    import xarray as xr

    values = {
        ONSETS: (units.name, compact(outcomes.onsets_by_unit(len(units), affected))),
        "age": ("subject", age.astype(np.float32)),
        "affected": ("subject", affected.astype(np.int8)),
    }
    shape = [len(labels) for labels in draws.values()]
    variables = {k: ((*draws, dim), v.reshape(*shape, -1)) for k, (dim, v) in values.items()}
    coords = {units.name: np.asarray(units.labels), "subject": np.arange(len(outcomes.age))}
    return xr.Dataset(variables, coords=draws | coords)
