"""Penetrance, the risk of disease by age, from family studies."""

from bayespen.case_control_family.frailty_model import CaseControlFrailty
from bayespen.case_control_family.model import CaseControlFamily
from bayespen.errors import DataError, FitWarning

__all__ = [
    "CaseControlFamily",
    "CaseControlFrailty",
    "DataError",
    "FitWarning",
]
