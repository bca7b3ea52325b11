"""A paper's risk or hazard ratio as a prior, and the check of the data against it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import chdtrc, ndtri

from bayespen.arrays import Floats
from bayespen.errors import check_fraction, listing, warn

# A conflict is reported below this two-sided p-value.
_CONFLICT = 0.01
_STANDARD = "_published_z"
_PARTS = ("centre", "slope", "skew", "discount")


@dataclass(frozen=True, kw_only=True)
class Published:
    """A result of an earlier study, to give as the prior of a log hazard ratio.

    The term takes whatever value gives the published quantity, whose prior has `interval` as its
    limits and the estimate as its median. The study must not share families with yours.

    Parameters
    ----------
    risk
        The published risk by `age`, as a fraction.
    hazard_ratio
        The published ratio, in place of `risk`. Without `age` it is that of the term's own row in
        `summary()`.
    interval
        The published lower and upper limits.
    age
        The age to which the result refers.
    group
        Whose result it is, as in a fit's tables. The default is the carriers of the term's own
        gene, with one copy if each copy counts.
    at
        Covariates that the result refers to, such as ``{"sex": "F"}``. The others are averaged
        over your sample.
    ci_prob
        The probability inside `interval`.
    weight
        Discounts the study: 0.25 counts a quarter of its information, and doubles its error.

    Examples
    --------
    >>> import bayespen as bp
    >>> model = bp.KinCohort(bp.simulate(random_seed=1).data, baseline="weibull")
    >>> paper = bp.Published(risk=0.26, age=80, interval=(0.18, 0.36))
    >>> prior = model.sample_prior(4000, priors={"carrier": paper}, random_seed=1)
    >>> prior.risk(80).loc[0, ["lower", "upper"]].astype(float).round(2).tolist()
    [0.18, 0.36]
    """

    risk: float | None = None
    hazard_ratio: float | None = None
    interval: tuple[float, float]
    age: float | None = None
    group: str | None = None
    at: Mapping[str, object] | None = None
    ci_prob: float = 0.95
    weight: float = 1.0

    def __post_init__(self) -> None:
        if (self.risk is None) == (self.hazard_ratio is None):
            raise ValueError("Published takes either risk= with age=, or hazard_ratio=.")
        if self.age is None and (self.risk is not None or self.group or self.at):
            raise ValueError("A published risk, or a result with group= or at=, needs its age=.")
        if self.age is not None and not (np.isreal(self.age) and 0 < self.age < np.inf):
            raise ValueError(f"age must be a number above 0, not {self.age!r}.")
        check_fraction("ci_prob", self.ci_prob)
        if self.weight != 1:
            check_fraction("weight, if it is not 1,", self.weight)
        try:
            lower, estimate, upper = self._stated
        except (TypeError, ValueError):
            raise ValueError(
                f"Published needs a number and its interval=(lower, upper), not {self!r}."
            ) from None
        if not 0 < lower < estimate < upper < (np.inf if self.risk is None else 1):
            rule = "." if self.risk is None else " < 1. Divide percentages by 100."
            raise ValueError(f"{self} must have 0 < lower < estimate < upper{rule}")
        slope, skew = self._shape[1:]
        if abs(skew) > 0.9 * slope:
            raise ValueError(
                f"In {self} the estimate lies almost at one end of its interval. Check the "
                "numbers; if they are right, give an estimate nearer to the middle."
            )

    def __str__(self) -> str:
        lower, estimate, upper = self._stated
        what = "hazard ratio" if self.risk is None else "risk"
        where = [f"at age {self.age:g}"] if self.age else []
        where += [f"in {self.group}"] if self.group else []
        where += [f"with {name} = {level}" for name, level in (self.at or {}).items()]
        where += [f"counted at weight {self.weight:g}"] * (self.weight != 1)
        text = f"published {what} {estimate:g} ({self.ci_prob:.0%}: {lower:g} to {upper:g})"
        return " ".join([text, *where])

    @property
    def _stated(self) -> Floats:
        lower, upper = self.interval
        return np.array(
            [lower, self.hazard_ratio if self.risk is None else self.risk, upper], float
        )

    @property
    def _shape(self) -> Floats:
        """The centre, slope and skew of the map in `_target`."""
        lower, centre, upper = np.log(
            self._stated if self.risk is None else -np.log1p(-self._stated)
        )
        z = ndtri((1 + self.ci_prob) / 2)
        skew = ((upper + lower) / 2 - centre) / (np.hypot(z, 1) - 1)
        return np.array([centre, (upper - lower) / (2 * z), skew])

    def _checked(self, name: str, about: str) -> "Published":
        """This result, if it suits the parameter whose default prior is `about` something."""
        if not about.startswith("log hazard ratio"):
            raise ValueError(
                f"A published result is a prior for a log hazard ratio, which {name!r} is not."
            )
        return self

    def _variable(self, name: str, label: str) -> Any:
        """Add the term `name` to the open model, if the published ratio is that term itself."""
        from bayespen.inference.compat import pm

        if self.age is not None:
            raise ValueError(
                f"This model takes a published result for {name!r} only as a hazard ratio without "
                "an age. KinCohort and PedigreePenetrance take risks too."
            )
        return pm.Deterministic(label, self._target(label))

    def _target(self, label: str) -> Any:
        """The log of the published ratio or cumulative hazard, in the open model.

        The free variable is a standard normal, which a smooth map takes through all three stated
        values.
        """
        from bayespen.inference.compat import pm

        centre, slope, skew, discount = (
            pm.Data(f"{label}_published_{part}", value)
            for part, value in zip(_PARTS, [*self._shape, self.weight**-0.5], strict=True)
        )
        z = discount * pm.Normal(label + _STANDARD, 0, 1)
        return centre + slope * z + skew * (pm.math.sqrt(z**2 + 1) - 1)


def check_posterior(posterior: Mapping[Any, Any]) -> None:
    """Warn where the data alone point to another value than a published one.

    If a standard normal prior becomes Normal(m, v), the two estimates lie m / √(1 − v) standard
    errors of their difference apart.
    """
    for name in posterior:
        if name.endswith(_STANDARD):
            z = np.asarray(posterior[name])
            # Where the data say next to nothing, 1 − v is Monte Carlo error.
            apart = z.mean() / np.sqrt(max(1 - z.var(), 0.1))
            way = "higher" if apart > 0 else "lower"
            _warn_if_apart(apart**2, [name.removesuffix(_STANDARD)], f"a {way} value")


def check_mode(
    overrides: Mapping[str, Any], height: float, height_under: Callable[[Any], float]
) -> None:
    """The same for a mode of log posterior `height`, by how much the published results lower it."""
    vague = {
        name: replace(prior, weight=1e-4 * prior.weight)
        for name, prior in overrides.items()
        if isinstance(prior, Published)
    }
    if vague:
        fall = height_under({**overrides, **vague}) - height
        _warn_if_apart(2 * fall, list(vague), "another value")


def _warn_if_apart(chi_square: float, names: list[str], what: str) -> None:
    p_value = chdtrc(len(names), max(chi_square, 0))
    if p_value < _CONFLICT:
        warn(
            f"The data conflict with the published result for {listing(names)}: alone they point "
            f"to {what} (p = {p_value:.1g}), so the fit is a compromise that neither supports. "
            "Check that both studies concern the same variant and people, and chose families "
            "alike. Give the result a lower weight=, or fit without it."
        )
