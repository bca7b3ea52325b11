"""The last line of every graph: the study's outcomes, observed."""

from typing import Any

from bayespen.arrays import Floats
from bayespen.inference.compat import pm
from bayespen.inference.graph import LIKELIHOOD


def observe(rows: Any, counts: Floats | None = None, *, total: Any = None) -> Any:
    """Add the likelihood to the open model, and return `rows` for the `Graph`.

    `rows` is the log-likelihood of each distinct row, and `counts` how often each occurs, if not
    once. `total` is the same sum, for a design that has a quicker way to it.
    """
    if total is None:
        total = (rows if counts is None else pm.Data("count", counts) * rows).sum()
    pm.Potential(LIKELIHOOD, total)
    return rows
