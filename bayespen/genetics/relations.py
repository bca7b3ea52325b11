"""Moved to `bayespen.genetics.columns`."""

from bayespen.genetics.columns import carrier_probability, marks_proband

__all__ = ["carrier_probability", "marks_proband"]
