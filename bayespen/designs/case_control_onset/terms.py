"""The graph's sums over cases, controls and everyone, in PyTensor."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayespen.arrays import Floats, Ints, distinct_rows
from bayespen.designs.case_control_onset.counts import Rows
from bayespen.inference.compat import pm
from bayespen.inference.pymc_model import observe


class People:
    """A study by its distinct onset ages, and by cells of enrolment ages that share one F0."""

    def __init__(self, rows: Rows, steps: bool) -> None:
        self._rows = rows
        self.onset_ages, self._onset = np.unique(rows.age_onset[rows.affected], return_inverse=True)
        self.onsets: Floats = np.bincount(self._onset, rows.count[rows.affected]) * 1.0
        key = sum(self._jumps_passed(rows.age_enrolled)) if steps else rows.age_enrolled
        example, self._cell = distinct_rows(np.asarray(key))
        self.enrolment_ages = rows.age_enrolled[example]
        self._with_controls, self._control = np.unique(
            self._cell[~rows.affected], return_inverse=True
        )

    def _jumps_passed(self, ages: Floats) -> tuple[Ints, Ints]:
        """How many jumps come before the start, and by the end, of each age."""
        by_end = np.searchsorted(self.onset_ages, ages, side="right")
        return np.searchsorted(self.onset_ages, ages) if self._rows.is_rounded else by_end, by_end

    def at_enrolment(self, curve: Any) -> Any:
        """A step curve in each cell: its mean over the two ends of a rounded age."""
        from_zero = pt.concatenate([pt.zeros(1), curve])
        start, end = self._jumps_passed(self.enrolment_ages)
        return (from_zero[_index("jumps_before", start)] + from_zero[_index("jumps_by", end)]) / 2

    def of_controls(self, values: Any) -> Any:
        """The cells that hold controls. In the others nobody need be left unaffected."""
        return values[_index("control_cells", self._with_controls)]

    def observe(self, cases: Any, controls: Any, everyone: Any) -> Any:
        """Sum terms by onset age, by `of_controls` and by cell, and return each row's part."""
        rows = self._rows
        # An onset in the year of enrolment had half of that year to happen in.
        tied = -np.log(2) * rows.tied_onset
        counts = np.bincount(self._control, rows.count[~rows.affected])
        total = (
            (pm.Data("cases_by_onset", self.onsets) * cases).sum()
            + (pm.Data("controls_by_enrolment", counts) * controls).sum()
            + (pm.Data("enrolled", np.bincount(self._cell, rows.count)) * everyone).sum()
            + pm.Data("log_tied_shares", np.array(rows.count @ tied))
        )
        own = (
            cases[_index("row_onset", self._onset)],
            controls[_index("row_control", self._control)],
        )
        by_row = pt.concatenate(own) + everyone[_index("row_cell", self._cell)]
        return observe(by_row + pm.Data("row_tied_share", tied), total=total)


def _index(name: str, positions: Ints) -> Any:
    return pm.Data(name, positions.astype(np.int32))
