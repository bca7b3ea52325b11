"""The kernel estimator's whole procedure: tables, bandwidth, estimate and bootstrap."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from bayespen.arrays import Floats, Parameters
from bayespen.designs.case_control_family import kernel
from bayespen.designs.case_control_family.bandwidth import search_bandwidth
from bayespen.designs.case_control_family.families import Families
from bayespen.designs.case_control_family.tables import CASES, Cells, Tables
from bayespen.errors import listing, warn
from bayespen.inference.resampling import resampling_weights

# Exact ages allow about 1,000 proband ages with 2,000 onset ages; past that, half years.
_EXACT_WORK, _GRID_POINTS = 3_000_000, 250
# The search makes 360 estimates and its loss is flat, so it never looks closer than whole years.
_SEARCH_WORK, _SEARCH_POINTS = 35_000, 125
_FEW_ONSETS = 10
# A log-rank z value that chance gives once in 4,000 studies of a disease that is not familial.
_REVERSED = -3.5
# The narrowest bandwidth that the search tries, and the step of a sequence that spreads evenly.
_NARROWEST, _GOLDEN = 0.1, (5**0.5 - 1) / 2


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
                "little more than its bounds, and its bands are too narrow. Try CaseControlFrailty."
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
