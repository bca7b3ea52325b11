"""Likelihood-ratio tests, AIC and BIC of maximum-likelihood fits."""

from dataclasses import dataclass, field
from typing import Any

from bayespen.storable import storable

# In `Maximum.settings`: a variance or SD that the fit estimates, rather than fixes.
ESTIMATED = "estimated"


@storable("maximum")
@dataclass(frozen=True, eq=False)
class Maximum:
    """What `compare` needs besides the log-likelihood, which is among a fit's diagnostics."""

    # Freely estimated numbers, apart from a step baseline's jumps and a pooled term's levels.
    parameters: int
    # The sample size in BIC.
    people: int
    # All that shapes the likelihood, other than the formula's fixed effects, as plain values. A
    # variance that is `ESTIMATED` contains any fixed one, and one that is absent is 0.
    settings: dict[str, Any] = field(default_factory=dict)
    # Why this fit has no AIC and no tests, as in "its spline baseline is penalised".
    refusal: str = ""
