"""The kernel estimator's whole procedure: tables, bandwidth, estimate and bootstrap."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from bayespen.arrays import Floats, Ints, Parameters
from bayespen.designs.case_control_family import kernel
from bayespen.designs.case_control_family.families import Families
from bayespen.designs.case_control_family.local_linear import place_relatives, triweight_moments
from bayespen.designs.case_control_family.tables import CASES, Cells, Tables
from bayespen.errors import listing, warn
from bayespen.inference.resampling import resampling_weights

# Exact ages allow about 1,000 proband ages with 2,000 onset ages; past that, half years.
_EXACT_WORK, _GRID_POINTS = 3_000_000, 250
# The search makes 360 estimates and its loss changes slowly, so whole years are fine enough for it.
_SEARCH_WORK, _SEARCH_POINTS = 35_000, 125
_FEW_ONSETS = 10
# A log-rank z value that chance gives once in 4,000 studies of a disease that is not familial.
_REVERSED = -3.5
# The narrowest bandwidth that the search tries, and the step of a sequence that spreads evenly.
_NARROWEST, _GOLDEN = 0.1, (5**0.5 - 1) / 2
PILOT_BANDWIDTH = 0.5
DATA_SETS = 30


@dataclass(frozen=True, eq=False)
class Estimator:
    """The estimate as a function of the families' weights. None stands for equal weights."""

    cells: Cells
    search_cells: Cells
    bounds: bool
    monotone: bool

    @classmethod
    def of(cls, families: Families, bounds: bool, monotone: bool) -> "Estimator":
        """Lay out the families for the estimate, and for the bandwidth search."""
        cells = search_cells = Cells.of(families, _EXACT_WORK, _GRID_POINTS)
        columns = len(cells.proband_ages)
        if columns * (columns + len(cells.onset_ages)) > _SEARCH_WORK:
            search_cells = Cells.of(families, _SEARCH_WORK, _SEARCH_POINTS)
        return cls(cells, search_cells, bounds, monotone)

    def search(self, rng: np.random.Generator, weights: Floats | None = None) -> dict[float, float]:
        """The estimated error of each bandwidth tried."""
        tables, families = self.search_cells.tables(weights), self.cells.families
        if families.is_weighted:
            # The search simulates studies, which must be as noisy as the weighted one.
            group = families.is_case[families.family]
            share = np.bincount(group, families.weight) / np.bincount(group, families.weight**2)
            exits, onsets = (share[:, None, None] * t for t in (tables.exits, tables.onsets))
            tables = replace(tables, exits=exits, onsets=onsets)
        return search_bandwidth(tables, self.bounds, rng)

    def risk(self, bandwidth: float, weights: Floats | None = None) -> Floats:
        """The risk at each proband age."""
        return kernel.estimate_risk(
            self.cells.tables(weights), bandwidth, self.bounds, self.monotone
        )

    @staticmethod
    def spread_bandwidths(count: int) -> Floats:
        """One for each draw of the weights, spread evenly on the log scale over the search's range.

        The search's loss is flat, and it mostly ends at the widest kernel. Draws at that one alone
        leave out the bias of smoothing.
        """
        return _NARROWEST ** (np.arange(count) * _GOLDEN % 1)

    def risks(self, bandwidths: Floats, log_weights: Floats) -> Floats:
        """The risks for each row of log weights, scaled to mean 1 within cases and controls."""
        group = self.cells.families.is_case.astype(np.int64)
        sizes = np.bincount(group)
        curves = np.empty((len(log_weights), len(self.cells.proband_ages)))
        for curve, bandwidth, logs in zip(curves, bandwidths, log_weights, strict=True):
            weights = np.exp(logs)
            scale = sizes / np.bincount(group, weights)
            curve[:] = self.risk(bandwidth, weights * scale[group])
        return curves

    def conditional_survival(self, bandwidth: float) -> Floats:
        """S0 and S1, indexed [controls or cases, onset age, proband age]."""
        tables = self.cells.tables()
        curves = kernel.conditional_at(tables, bandwidth)
        near = np.abs(tables.rank[:, None] - tables.rank) < bandwidth
        followed = np.cumsum(tables.exits[:, :0:-1], axis=1)[:, ::-1] @ near
        return np.where(followed > 0, np.stack([curves.controls, curves.cases]), np.nan)

    def diagnose(self, bandwidth: float) -> dict[str, float]:
        """How often the bounds decide the estimate. Warns where the kernel finds too little."""
        tables, families = self.cells.tables(), self.cells.families
        onsets = np.count_nonzero(families.affected & ~families.is_case[families.family])
        if onsets < _FEW_ONSETS:
            warn(
                f"The controls' relatives have only {onsets} onset(s), so the kernel estimate is "
                "little more than its bounds, and its intervals are too narrow. Try "
                "CaseControlFrailty."
            )
        if self.bounds and _log_rank(tables) < _REVERSED * np.sqrt(np.mean(families.weight**2)):
            warn(
                "The cases' relatives have clearly fewer onsets than the controls', so the bounds "
                "cross and the estimate is only the cases' relatives' curve. Check that "
                "proband_affected is 1 for a case, and that both groups' onsets are complete."
            )
        near = np.abs(tables.rank[:, None] - tables.rank) < bandwidth
        controls, cases = (tables.exits.sum(axis=1) > 0).astype(float) @ near
        blind = tables.proband_ages[(controls < 2) | (cases < 1)]
        if len(blind):
            warn(
                f"At {len(blind)} proband ages ({listing(blind, most=4)}) the kernel reaches no "
                "case, or controls of fewer than two ages, so the risk from there on is "
                "unreliable. Cases and controls should be matched by age; try a wider bandwidth."
            )
        survival = kernel.unbounded_survival(tables, bandwidth)
        outside = kernel.within(survival, kernel.kaplan_meier_bounds(tables)) != survival
        grid = {"age_grid": self.cells.grid} if self.cells.grid else {}
        return {"share_outside_bounds": float(outside.mean()), **grid}

    def replicate(
        self,
        bandwidth: float | Literal["searched", "drawn"],
        scheme: Literal["resample", "exponential"],
        rng: np.random.Generator,
    ) -> tuple[Parameters, bool]:
        """One bootstrap replicate, at a given bandwidth or at one of its own."""
        is_case = self.cells.families.is_case
        weights = resampling_weights(rng, len(is_case), scheme, strata=1 * is_case)
        if bandwidth == "searched":
            errors = self.search(rng, weights)
            chosen = min(errors, key=errors.__getitem__)
        else:
            chosen = _NARROWEST ** rng.random() if bandwidth == "drawn" else float(bandwidth)
        return {"risk": self.risk(chosen, weights), "bandwidth": np.array(chosen)}, True


def _log_rank(tables: Tables) -> float:
    """The excess of onsets among the cases' relatives, as a z value."""
    at_risk = np.cumsum(tables.exits.sum(axis=2)[:, ::-1], axis=1)[:, ::-1]
    onsets, share = tables.onsets.sum(axis=2), at_risk[CASES] / at_risk.sum(axis=0)
    variance = onsets.sum(axis=0) @ (share * (1 - share))
    return float((onsets[CASES].sum() - onsets.sum(axis=0) @ share) / np.sqrt(variance + 1e-12))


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
