"""Doubts about sampling weights."""

import re
from collections.abc import Iterator

from bayespen.data.doubts.table import Table

_WEIGHT = re.compile(
    r"(sampl(e|ing)|survey|design|case|family|person|final|freq(uency)?|prob|ip|[pfsa])?"
    r"(weights?|wts?|wgts?)|ipw|iptw|wt(mec|int)\dyr"
)


def unused_weights(table: Table) -> Iterator[str]:
    """A column called weight is as often kilograms, so it is never used unasked."""
    if table.headers.get("weights", "") is None:
        for header in table.spare:
            if _WEIGHT.fullmatch(re.sub(r"[\W_]", "", header.casefold())):
                yield (
                    f"column {header!r} is not used, so every row counts once. If it holds "
                    f"sampling weights, pass weights={header!r}. If it is something else, such as "
                    "body weight, rename or remove it to silence this."
                )
