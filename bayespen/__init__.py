"""Penetrance, the risk of disease by age, from family studies."""

from bayespen.errors import DataError, FitWarning

__all__ = [
    "DataError",
    "FitWarning",
]
