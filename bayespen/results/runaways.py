"""Keep numbers that rest on a runaway coefficient from passing for estimates.

Where the likelihood rises for ever along a coefficient, the optimiser stops at an arbitrary size.
So the coefficient is pushed further, and whatever follows it is arbitrary too.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayespen.arrays import Bools, Floats, Parameters
from bayespen.errors import warn
from bayespen.results.curves import Curves, Kind
from bayespen.results.spread import DrawnSpread, Spread
from bayespen.results.uncertainty import Quantity, one_draw

# A table gains this column, with this text, if some of its risks or rates are arbitrary.
CAUTION, NOT_AN_ESTIMATE = "caution", "not an estimate: rests on a runaway coefficient"

# A log ratio that moves by more than this after a push owes a tenth of the ratio to them.
_ESTIMATE_FOLLOWS = 0.025
# In a bootstrap replicate, one that moves by this much has run away itself.
_REPLICATE_FOLLOWS = 0.5
# A risk or a rate is arbitrary if it grows by this share.
_RISK_FOLLOWS = 0.1


def pushes(curves: Curves, estimate: Parameters) -> list[Parameters]:
    """Changes that push the runaway coefficients further.

    They move together, because the sum of two that run in opposite directions may be well known.
    """
    steps = {name: step[0] for name, step in _steps(curves, one_draw(estimate)).items()}
    # In a spline's mean over age, though, opposite runaways cancel only by accident.
    apart = [
        {name: np.maximum(step, 0)}
        for name, step in steps.items()
        if name.endswith("log_ratio") and step.min() < 0 < step.max()
    ]
    return [steps, *apart] if steps else []


def _steps(curves: Curves, parameters: Parameters) -> Parameters:
    """About a quarter of each runaway coefficient, and equal for those of similar size."""
    steps = {}
    for name, mask in curves.runaways(parameters).items():
        if mask.any():
            size = np.where(mask, np.abs(parameters[name]), 1)
            steps[name] = 5 * 10 ** np.round(np.log10(size / 22)) * np.sign(parameters[name]) * mask
    return steps


def judged(
    spread: Spread,
    quantity: Quantity,
    kind: Kind,
    curves: Curves,
    estimate: Parameters,
    moves: Sequence[Parameters],
) -> Spread:
    """Blank the ratios that follow one of `moves`, and mark the risks and rates that do."""
    is_ratio = kind in ("ratio", "real")
    # When a whole group has no onsets, the baseline runs the other way and every risk is sound.
    moves = [move for move in moves if is_ratio or _varies_with_age(curves, estimate, move)]
    if not moves:
        return spread
    with np.errstate(all="ignore"):
        values = quantity(_moved(estimate, moves))
        if is_ratio:
            lost = ~(np.abs(_change(values, spread.estimate, kind)) <= _ESTIMATE_FOLLOWS)
        else:
            lost = ~(values <= (1 + _RISK_FOLLOWS) * spread.estimate + 1e-6)
    lost = lost.any(axis=0) & ~np.isnan(spread.estimate)
    if not lost.any():
        return spread
    if is_ratio:
        warn_of_blanks()
    shown = np.where(lost & is_ratio, np.nan, spread.estimate)
    return replace(spread, estimate=shown, arbitrary=lost)


def warn_of_blanks() -> None:
    """Say why some values are missing."""
    warn(
        "The data cannot estimate some of these values, so they are left blank: a hazard ratio "
        "runs off to 0 or infinity where a group has no onsets, or too few. Use sample(), fewer "
        "knots or a simpler formula."
    )


def with_unbounded_replicates(
    spread: Spread, quantity: Quantity, kind: Kind, curves: Curves, draws: Parameters
) -> Spread:
    """Note the bootstrap replicates whose ratio ran away, so that no limit is read from them."""
    if kind not in ("ratio", "real") or not isinstance(spread, DrawnSpread):
        return spread
    if not (steps := _steps(curves, draws)):
        return spread
    pushed = draws | {name: draws[name] + step for name, step in steps.items()}
    with np.errstate(all="ignore"):
        change = _change(quantity(pushed), spread.values, kind)
    return replace(spread, unbounded=np.sign(change) * (np.abs(change) > _REPLICATE_FOLLOWS))


def marked(inside: Bools, spread: Spread | None) -> Bools:
    """The arbitrary numbers that a table keeps, among rows that have values where `inside`."""
    rows = np.zeros(len(inside), dtype=bool)
    if spread is not None and spread.arbitrary is not None:
        rows[inside] = spread.arbitrary & ~np.isnan(spread.estimate)
    return rows


def cautions(rows: Bools) -> dict[str, list[str]]:
    """The column that says so, if any row is marked."""
    return {CAUTION: [NOT_AN_ESTIMATE * bool(row) for row in rows]} if rows.any() else {}


def blanked(table: pd.DataFrame) -> pd.DataFrame:
    """A table without its marked numbers, for a figure or a page that others will read."""
    if CAUTION not in table:
        return table
    warn_of_blanks()
    rows = table[CAUTION] == NOT_AN_ESTIMATE
    numbers = table.columns.intersection(["estimate", "se", "lower", "upper"])
    return table.assign(**{name: table[name].mask(rows) for name in numbers})


def _change(values: Floats, before: Floats, kind: Kind) -> Floats:
    return np.log(values / before) if kind == "ratio" else values - before


def _moved(estimate: Parameters, moves: Sequence[Parameters]) -> Parameters:
    return {
        name: np.stack([value + move.get(name, 0) for move in moves])
        for name, value in estimate.items()
    }


def _varies_with_age(curves: Curves, estimate: Parameters, move: Parameters) -> bool:
    both = _moved(estimate, [{}, move])
    for part in curves.parts().values():
        people = part.covariates.profiles if part.covariates else pd.DataFrame(index=[0])
        people = people.iloc[:: len(people) // 200 + 1]
        ages = np.linspace(*part.ages_of("hazard_ratio"), 100)
        for group in part.compared_groups:
            ratios = part.log_hazard_ratio(both, ages, group, people)
            if np.ptp(ratios[-1] - ratios[0], axis=-1).max() > 1e-6:
                return True
    return False
