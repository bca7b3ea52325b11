"""The counts that `model.check()` reports."""

from dataclasses import dataclass

from bayespen.data.doubts.table import Table


@dataclass(frozen=True, eq=False)
class Overview:
    """What a table holds, small enough for a model to keep."""

    rows: int

    @classmethod
    def of(cls, table: Table) -> "Overview":
        """Count a table."""
        return cls(len(table.keep))
