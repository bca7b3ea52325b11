"""Who is lost when rows or values go unused, and which way that moves the risk."""

import numpy as np

from bayespen.arrays import Bools
from bayespen.data.doubts.table import Table


def who_is_lost(table: Table, lost: Bools) -> str:
    """A sentence or two that set the `lost` rows against those that stay."""
    status = table.status
    cases, well = (np.count_nonzero(lost & (status == value)) for value in (1, 0))
    unknown = np.count_nonzero(lost) - cases - well
    if not cases + well:
        return (
            "Their status is unknown. If a blank stands for unaffected, leaving them out raises "
            "the risk."
        )
    counts = {"affected": cases, "unaffected": well, "of unknown status": unknown}
    parts = [f"{count:,} {name}" for name, count in counts.items() if count]
    staying = status[table.keep & ~lost & ~np.isnan(status)]
    if not len(staying):
        return f"They are {' and '.join(parts)}."
    share, usual = cases / (cases + well), staying.mean()
    who = f"They are {' and '.join(parts)}, while {usual:.0%} of the rest are affected"
    if "age_onset" in table.values:  # cases and controls are sampled apart
        return f"{who}. That moves the risk only if their ages differ from those of the rest."
    if abs(share - usual) <= 0.2 * min(usual, 1 - usual):
        return f"{who}, so the risk should change little."
    return f"{who}, so leaving them out tends to {'lower' if share > usual else 'raise'} the risk."
