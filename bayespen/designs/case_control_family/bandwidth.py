"""The two-stage bootstrap search for the bandwidth (Zucker and Gorfine 2019, sections 5 and 6)."""

from dataclasses import replace

import numpy as np

from bayespen.arrays import Floats, Ints
from bayespen.designs.case_control_family import kernel
from bayespen.designs.case_control_family.local_linear import place_relatives, triweight_moments
from bayespen.designs.case_control_family.tables import Tables

PILOT_BANDWIDTH = 0.5
DATA_SETS = 30


def search_bandwidth(tables: Tables, bounds: bool, rng: np.random.Generator) -> dict[float, float]:
    """The estimated mean squared error of each bandwidth tried: 0.1, …, 1, then the best ± 0.05."""
    pilot = kernel.conditional_at(tables, PILOT_BANDWIDTH)
    target = np.minimum.accumulate(kernel.marginal_survival(tables, pilot))
    if bounds:
        target = kernel.within(target, kernel.kaplan_meier_bounds(tables))
    drawn = draw_tables(tables, pilot, DATA_SETS, rng)
    limits = np.stack([kernel.kaplan_meier_bounds(one) for one in drawn], axis=1)

    def error(bandwidth: float) -> float:
        moments = triweight_moments(tables.rank, bandwidth).astype(np.float32)
        curves = np.array(
            [kernel.marginal_survival(t, kernel.conditional_curves(t, moments)) for t in drawn]
        )
        if bounds:
            curves = kernel.within(curves, limits)
        return float(np.mean((curves.mean(axis=0) - target) ** 2 + curves.var(axis=0, ddof=1)))

    errors = {tenths / 10: error(tenths / 10) for tenths in range(1, 11)}
    first = min(errors, key=errors.__getitem__)
    errors |= {h: error(h) for h in (round(first - 0.05, 2), round(first + 0.05, 2)) if h <= 1}
    return errors


def draw_tables(
    tables: Tables, pilot: kernel.Conditional, count: int, rng: np.random.Generator
) -> list[Tables]:
    """Keep the probands, and redraw their relatives from the pilot's curves and the censoring.

    The tables are in single precision, which halves the search's time. Its rounding error is far
    below the noise of 30 data sets.
    """
    survival = np.ones(tables.exits.shape)
    survival[:, 1:] = pilot.controls, pilot.cases
    survival = np.minimum.accumulate(survival, axis=1)
    followed = _still_followed(tables)[:, None]
    onset = -np.diff(survival, axis=1, prepend=1) * followed
    censored = survival * -np.diff(followed, axis=0, append=0)
    chances = np.concatenate([onset, censored], axis=1).transpose(0, 2, 1)
    relatives = np.rint(tables.exits.sum(axis=1)).astype(np.int64)
    counts = _multinomial(relatives, chances, count, rng)
    onsets, exits = np.split(counts, 2, axis=2)
    exits += onsets
    single = replace(tables, widths=tables.widths.astype(np.float32))
    return [replace(single, exits=e, onsets=o) for e, o in zip(exits, onsets, strict=True)]


def _multinomial(relatives: Ints, chances: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Counts [data set, group, outcome, proband age], drawn by relative or by cell: the fewer."""
    groups, columns, outcomes = chances.shape
    counts = np.zeros((count, groups, outcomes, columns), np.float32)
    if relatives.sum() > chances.size:
        counts[:] = rng.multinomial(relatives, chances, (count, groups, columns)).swapaxes(2, 3)
    else:
        cumulative = np.ascontiguousarray(np.cumsum(chances, axis=2))
        place_relatives(cumulative, relatives, rng.random(count * relatives.sum()), counts)
    return counts


def _still_followed(tables: Tables) -> Floats:
    """Reverse Kaplan-Meier: the chance that follow-up reaches each slot. Onsets come first."""
    exits, onsets = tables.exits.sum(axis=(0, 2)), tables.onsets.sum(axis=(0, 2))
    unaffected = np.cumsum(exits[::-1])[::-1] - onsets
    lost = np.divide(exits - onsets, unaffected, out=np.ones(len(exits)), where=unaffected > 0)
    return np.concatenate([[1.0], np.cumprod(1 - lost)[:-1]])
