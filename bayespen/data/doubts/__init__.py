"""What an epidemiologist would query in a table that breaks no rule.

A doubt is a function from a `Table` to the messages that it has about it, usually none.
`Columns.finish` gives each message as a warning.
"""

from collections.abc import Callable, Iterator

from bayespen.data.doubts import weights
from bayespen.data.doubts.table import Table

Doubt = Callable[[Table], Iterator[str]]

DOUBTS: tuple[Doubt, ...] = (weights.unused_weights,)


def doubts_about(table: Table) -> list[str]:
    """Every doubt's messages."""
    return [message for doubt in DOUBTS for message in doubt(table)]
