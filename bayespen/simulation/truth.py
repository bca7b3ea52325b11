"""The true curves that the simulators share, and the variants whose effects differ.

Nothing here comes from the models, so a fit that recovers these curves is evidence for both.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from bayespen.arrays import Floats, Ints
from bayespen.errors import check_choice, check_count


@dataclass(frozen=True)
class Weibull:
    """The law of an age at onset whose cumulative hazard is `ratio` · (age / `scale`)^`shape`.

    Each of `steps` is an age, and a factor by which the hazard is multiplied from then on. The
    steps come in order of age. Any value may be an array, with one entry for each person.
    """

    shape: Any
    scale: Any
    ratio: Any = 1.0
    steps: tuple[tuple[Any, Any], ...] = ()
    # Risks are those of someone who is unaffected at this age.
    since: float = 0.0

    def times(self, ratio: Any) -> "Weibull":
        """The law with a hazard that is `ratio` times as high."""
        return replace(self, ratio=self.ratio * ratio)

    def hazard(self, ages: Any) -> Floats:
        hazard = self.ratio * self.shape / self.scale * (ages / self.scale) ** (self.shape - 1)
        for start, factor in self.steps:
            hazard = hazard * np.where(ages >= start, factor, 1)
        return hazard

    def cumulative(self, ages: Any) -> Floats:
        plain = (ages / self.scale) ** self.shape
        total, level = plain, 1.0
        for start, factor in self.steps:
            since = np.maximum(plain - (start / self.scale) ** self.shape, 0)
            total, level = total + level * (factor - 1) * since, level * factor
        return self.ratio * total

    def risk(self, ages: Any) -> Floats:
        return -np.expm1(np.minimum(self.cumulative(self.since) - self.cumulative(ages), 0))

    def age_at(self, cumulative: Any) -> Floats:
        """The inverse of `cumulative`. Standard exponential draws give ages at onset."""
        plain = cumulative / self.ratio
        for start, factor in self.steps:
            before = np.minimum(plain, (start / self.scale) ** self.shape)
            plain = before + (plain - before) / factor
        return self.scale * plain ** (1 / self.shape)

    def mean_risk(self, ages: Floats, mix: "Mix") -> Floats:
        """The risk of a group whose members' hazards differ."""
        return mix.shares @ self.times(mix.ratios[:, None]).risk(ages)

    def mean_hazard(self, ages: Floats, mix: "Mix") -> Floats:
        """The hazard among those of such a group who are still unaffected."""
        members = self.times(mix.ratios[:, None])
        cumulative = members.cumulative(ages)
        left = mix.shares[:, None] * np.exp(cumulative.min(axis=0) - cumulative)
        return np.average(members.hazard(ages), axis=0, weights=left)


@dataclass(frozen=True)
class Mix:
    """Hazard ratios, and the share of a group that has each. `*` joins independent causes."""

    ratios: Floats
    shares: Floats

    @classmethod
    def fixed(cls, ratio: float = 1.0) -> "Mix":
        return cls(np.array([ratio], dtype=float), np.ones(1))

    @classmethod
    def of_sex(cls, male_ratio: float, sex: str | None, men: float = 0.5) -> "Mix":
        """One sex, or with None both, of whom the share `men` are men."""
        check_choice("sex", sex, (None, "F", "M"))
        men = men if sex is None else float(sex == "M")
        return cls(np.array([1.0, male_ratio]), np.array([1 - men, men]))

    @classmethod
    def lognormal(cls, sd: float, points: int = 80) -> "Mix":
        """exp(sd · z) for a standard normal z."""
        z, weights = hermegauss(points if sd else 1)
        return cls(np.exp(sd * z), weights / weights.sum())

    def __mul__(self, other: "Mix") -> "Mix":
        return Mix(np.kron(self.ratios, other.ratios), np.kron(self.shares, other.shares))


@dataclass(frozen=True)
class Levels:
    """Variants or centres, each with its own addition to the log hazard."""

    column: str
    names: list[str]
    effects: Floats
    shares: Floats

    @classmethod
    def of(cls, rng: np.random.Generator, column: str, count: int, sd: float) -> "Levels":
        """Effects are normal. The k-th level is 1/k times as common as the first.

        With a count of 0 there is no such column, and no random number is drawn.
        """
        check_count(f"{column}s", count)
        if not sd >= 0:
            raise ValueError(f"{column}_sd must be 0 or more, not {sd!r}.")
        names = [f"{column[0]}{k:0{max(len(str(count)), 2)}}" for k in range(1, count + 1)]
        shares = 1 / np.arange(1, max(count, 1) + 1)
        effects = rng.normal(0, sd, count) if count else np.zeros(1)
        return cls(column, names, effects, shares / shares.sum())

    def draw(self, rng: np.random.Generator, size: int) -> Ints:
        if not self.names:
            return np.zeros(size, dtype=np.int64)
        return rng.choice(len(self.names), size, p=self.shares)

    def mix(self, name: str | None) -> Mix:
        """One level, or with None all of them, each as often as it is drawn."""
        if name is None:
            return Mix(np.exp(self.effects), self.shares)
        check_choice(self.column, name, self.names)
        return Mix.fixed(np.exp(self.effects[self.names.index(name)]))

    def columns(self, level: Ints) -> dict[str, Any]:
        """The column of the study's table, if it has one."""
        return {self.column: np.array(self.names, dtype=object)[level]} if self.names else {}

    def parameters(self, term: str, sd: float) -> dict[str, float]:
        """The true SD of the pooled `term`, and each level's effect."""
        name = f"{term} | {self.column}"
        effects = zip(self.names, self.effects.tolist(), strict=False)
        each = {f"{name}[{level}]": effect for level, effect in effects}
        return {f"sd({name})": sd} | each if each else {}


def rounded(ages: Floats, decimals: int | None) -> Floats:
    """Ages as they are recorded, never 0."""
    if decimals is None:
        return ages
    check_count("decimals", decimals)
    return np.maximum(ages.round(decimals), 10.0**-decimals)


def check_probability(argument: str, value: float) -> None:
    """Refuse an option that is not from 0 to 1."""
    if not 0 <= value <= 1:
        raise ValueError(f"{argument} must be a probability, not {value!r}.")


def check_positive(**options: Any) -> None:
    """Refuse an option that is not above 0."""
    for name, value in options.items():
        if not np.all(np.greater(value, 0)):
            raise ValueError(f"{name} must be positive, not {value!r}.")
